"""The simulated Duffing record that the benchmarks share: example 1 of Hao and Bilionis."""

import numpy as np
from scipy.integrate import solve_ivp

from niff_toolbox import Model

TRUTH = {"k1": 0.3, "k2": -1.0, "k3": 1.0}
NOISE = 0.075
STEP = 0.01
MODEL = Model(
    dynamics={"x1": "x2", "x2": "-k1*x2 - k2*x1 - k3*x1^3 + 0.37*cos(1.2*t)"},
    outputs={"y": "x1"},
    parameters=dict.fromkeys(TRUTH, "normal(0, 1)"),
    initial={"x1": "normal(0, 1.5)", "x2": "normal(0, 1)"},
)


def rates(t, x1, x2, k1, k2, k3):
    return x2, -k1 * x2 - k2 * x1 - k3 * x1**3 + 0.37 * np.cos(1.2 * t)


def true_states(rows=5001):
    """Times and states, by SciPy so that the truth owes nothing to the library."""
    t = STEP * np.arange(rows)
    solution = solve_ivp(
        lambda time, x: rates(time, *x, *TRUTH.values()),
        t[[0, -1]],
        [1, 0],
        "DOP853",
        t,
        rtol=1e-11,
        atol=1e-11,
    )
    return t, solution.y.T


def readings(states, seed):
    return states[:, 0] + np.random.default_rng(seed).normal(0, NOISE, len(states))
