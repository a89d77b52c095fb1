"""Time and peak memory of a default fit as the simulated Duffing record grows longer.

Run: python benchmarks/scaling.py
"""

import time
import tracemalloc

from duffing_record import MODEL, readings, true_states

from niff_toolbox import NIFFEstimator


def fit(t, y):
    NIFFEstimator(MODEL, random_state=0).fit(t, y).summary()


def main():
    print(f"{'rows':>9}{'seconds':>9}{'µs a row':>10}{'peak MB':>9}{'bytes a row':>13}")
    t, states = true_states(500_000)
    y = readings(states, 0)
    fit(t[:5000], y[:5000])
    for rows in (5_000, 50_000, 500_000):
        began = time.perf_counter()
        fit(t[:rows], y[:rows])
        seconds = time.perf_counter() - began
        tracemalloc.start()  # in a second fit, as tracing slows it
        fit(t[:rows], y[:rows])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{rows:9,}{seconds:9.2f}{1e6 * seconds / rows:10.1f}{peak / 1e6:9.0f}{peak / rows:13.0f}")


if __name__ == "__main__":
    main()
