"""Time a Duffing fit beside one pass of filterpy's UKF, on one thread. Run: python benchmarks/speed.py"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from duffing_record import MODEL, NOISE, STEP, TRUTH, rates, readings, true_states
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from threadpoolctl import threadpool_limits

from niff_toolbox import NIFFEstimator

RECORDS = 9


def ukf(t, y):
    """The parameters ride in the state. It is told the noise level, and takes one midpoint step a row."""

    def advance(z, dt, now):
        x1, x2, *k = z.tolist()
        a, b = rates(now, x1, x2, *k)
        a, b = rates(now + dt / 2, x1 + a * dt / 2, x2 + b * dt / 2, *k)
        return np.array([x1 + a * dt, x2 + b * dt, *k])

    points = MerweScaledSigmaPoints(5, alpha=0.1, beta=2.0, kappa=0.0)
    kalman = UnscentedKalmanFilter(dim_x=5, dim_z=1, dt=STEP, hx=lambda z: z[:1], fx=advance, points=points)
    kalman.x = np.array([y[0], 0, 0, 0, 0])
    kalman.P, kalman.Q, kalman.R = np.diag([NOISE**2, 1, 1, 1, 1]), 1e-10 * np.eye(5), np.array([[NOISE**2]])
    for now, reading in zip(t[:-1], y[1:]):
        kalman.predict(now=now)
        kalman.update(reading)
    return kalman.x[2:]


def niff(model, inference):
    def run(t, y):
        summary = NIFFEstimator(model, inference=inference, random_state=0).fit(t, y).summary()
        return summary["mean"][list(TRUTH)].to_numpy()

    return run


def timed(method, t, y):
    began = time.perf_counter()
    estimate = method(t, y)
    return time.perf_counter() - began, np.abs(estimate - list(TRUTH.values())).max()


def first_calls():
    """The first fit of a new process, before and after the kernels are cached on disk."""
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first fit after installing", "first fit of a later process"):
            command, environment = (
                [sys.executable, __file__, "--once"],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            seconds = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
            print(f"{label:<42}{float(seconds):8.2f}")


def main():
    t, states = true_states()
    if "--once" in sys.argv:
        print(timed(niff(MODEL, "auto"), t, readings(states, 0))[0])
        return
    exact = MODEL.replace(process_noise=0)
    methods = {
        "filterpy UKF, one pass": ukf,
        "laplace, both noise levels learned": niff(MODEL, "laplace"),
        "default, both noise levels learned": niff(MODEL, "auto"),
        "laplace, process_noise=0": niff(exact, "laplace"),
        "default, process_noise=0": niff(exact, "auto"),
    }
    # Methods take turns on each fresh record, so that a busy moment slows them alike. The first warms up.
    runs = [[timed(method, t, readings(states, seed)) for method in methods.values()] for seed in range(RECORDS + 1)]
    seconds, errors = np.median(runs[1:], 0).T
    print(f"{f'medians of {RECORDS} records':<42}{'seconds':>8}{'faster':>8}{'worst error in k':>18}")
    for name, own, error in zip(methods, seconds, errors):
        print(f"{name:<42}{own:8.3f}{seconds[0] / own:8.1f}{error:18.4f}")
    if "--warm-only" not in sys.argv:
        first_calls()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
