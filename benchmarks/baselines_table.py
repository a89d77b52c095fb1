"""Error, coverage and time of NIFF and the three filters, over repeated simulated records.

Run: python benchmarks/baselines_table.py [SYSTEM ...] [--records N]
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

import lynx_hare
import silverbox
from compare_methods import compile_kernels, on_simulated

from niff_toolbox.datasets import make_duffing, make_two_masses


def simulated(model, X, truth, seed):
    y, states = model.simulate(X, truth, noise=True, return_states=True, random_state=seed)
    return Bunch(model=model, X=X, y=y, truth=truth, states=states)


def make_pelts(random_state):
    truth = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "H(0)": 33.0, "L(0)": 6.0}
    noise = {"noise(hare)": 0.25, "noise(lynx)": 0.25}
    return simulated(lynx_hare.MODEL, np.arange(1900.0, 1921), truth | noise, random_state)


def make_circuit(random_state):
    """1000 rows of a circuit like the Silverbox, driven by random tones below 200 Hz."""
    t, rng = np.arange(1000) / silverbox.RATE, np.random.default_rng(random_state)
    tones = np.cos(2 * np.pi * (np.outer(t, rng.uniform(0, 200, 200)) + rng.random(200)))
    truth = {"a": 42.0, "b": 1.84e5, "c": 7.4e5, "g": 1.93e5, "f0": -1000.0}
    truth |= {"y(0)": 0.0, "v(0)": 0.0, "noise(V2)": 5e-4}
    return simulated(silverbox.MODEL, pd.DataFrame({"t": t, "V1": 0.0022 * tones.sum(1)}), truth, rng)


SYSTEMS = {
    "lynx_hare": (make_pelts, 20),
    "two_masses": (make_two_masses, 8),
    "silverbox": (make_circuit, 6),
    "duffing": (make_duffing, 8),
}


def summary(tables):
    rows = pd.concat(tables)
    scores = rows.groupby(level=0, sort=False)
    medians = scores[["seconds", "state_rmse", "parameter_error"]].median()
    counts = scores[["warnings", "error"]].count().set_axis(["warned", "failed"], axis=1)
    return pd.concat([medians, scores[["state_coverage", "parameter_coverage"]].mean(), counts], axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help=f"any of {', '.join(SYSTEMS)}")
    parser.add_argument("--records", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"unknown systems: {sorted(unknown)}")
    compile_kernels()
    for name in arguments.systems or SYSTEMS:
        make, count = SYSTEMS[name]
        tables = [on_simulated(make(random_state=seed), seed) for seed in range(arguments.records or count)]
        print(f"\n{name}, {len(tables)} simulated records: median time and errors, mean coverage")
        print(summary(tables).to_string(float_format="{:.3g}".format), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
