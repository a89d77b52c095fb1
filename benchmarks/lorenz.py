"""Fit 20 time units of the chaotic Lorenz system from x alone. Run: python benchmarks/lorenz.py"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from niff_toolbox import Model, NIFFEstimator

TRUTH = pd.Series({"s": 10.0, "r": 28.0, "b": 8 / 3})
DYNAMICS = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}


def rates(_, state):
    (x, y, z), (s, r, b) = state, TRUTH.to_numpy()
    return s * (y - x), x * (r - z) - y, x * y - b * z


def main():
    t = np.linspace(0, 20, 1001)
    x = solve_ivp(rates, (0, 20), [-5, -7, 20], "DOP853", t, rtol=1e-11, atol=1e-11).y[0]
    rows = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        medians = TRUTH * 2.0 ** rng.choice([-1, 1], 3)
        model = Model(DYNAMICS, {"X": "x"}, {name: f"lognormal({np.log(own)}, 1)" for name, own in medians.items()})
        began = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = NIFFEstimator(model, random_state=seed).fit(t, x + rng.normal(0, 0.5, len(t)))
        error = (fit.summary()["mean"][TRUTH.index] / TRUTH - 1).abs().max()
        rows.append({"worst error": error, "warnings": len(caught), "seconds": time.process_time() - began})
    table = pd.DataFrame(rows)
    print(table.agg(["median", "max"]), f"within 3 %: {(table['worst error'] < 0.03).sum()} of {len(table)}", sep="\n")


if __name__ == "__main__":
    main()
