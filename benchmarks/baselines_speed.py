"""Our Kalman filters beside a plain filterpy script, and the cost of partial_fit as a record grows.

Run: python benchmarks/baselines_speed.py
"""

import time

import numpy as np
from duffing_record import MODEL, NOISE, TRUTH, readings, true_states
from peers import filterpy_ukf
from threadpoolctl import threadpool_limits

from baselines import EKFEstimator, ParticleFilterEstimator, UKFEstimator

RECORDS = 5
GIVEN = MODEL.replace(noise=NOISE)


def ours(method, model, **settings):
    def run(t, y):
        return method(model, random_state=0, **settings).fit(t, y).summary()["mean"][list(TRUTH)].to_numpy()

    return run


def timed(method, t, y):
    began = time.perf_counter()
    estimate = method(t, y)
    return time.perf_counter() - began, np.abs(estimate - list(TRUTH.values())).max()


def beside_filterpy():
    t, states = true_states()
    methods = {
        "filterpy UKF, one forward pass": lambda t, y: filterpy_ukf(t)(y),
        "UKFEstimator, process noise learned": ours(UKFEstimator, GIVEN),
        "EKFEstimator, process noise learned": ours(EKFEstimator, GIVEN),
        "UKFEstimator, process_noise=0, one pass": ours(UKFEstimator, GIVEN.replace(process_noise=0), max_passes=1),
    }
    # The first record only warms up.
    runs = [[timed(run, t, readings(states, seed)) for run in methods.values()] for seed in range(RECORDS + 1)]
    seconds, errors = np.median(runs[1:], 0).T
    for name, own, error in zip(methods, seconds, errors):
        print(f"{name:<42}{own:7.3f} s, {seconds[0] / own:5.1f} times faster, worst error in k {error:.4f}")


def streaming():
    t, states = true_states(12_100)
    y = readings(states, 0)
    for estimator in (UKFEstimator(GIVEN), ParticleFilterEstimator(GIVEN, n_particles=1000)):
        estimator.set_params(random_state=0).fit(t[:1000], y[:1000])
        for first, last in ((1000, 1100), (12_000, 12_100)):
            if first > (done := estimator.diagnostics_["rows"]):
                estimator.partial_fit(t[done:first], y[done:first])
            seconds = []
            for row in range(first, last, 10):
                began = time.perf_counter()
                estimator.partial_fit(t[row : row + 10], y[row : row + 10])
                seconds.append(time.perf_counter() - began)
            print(f"{type(estimator).__name__}: 10 rows after {first:,} take {1e3 * np.median(seconds):.1f} ms")


if __name__ == "__main__":
    with threadpool_limits(1):
        beside_filterpy()
        streaming()
