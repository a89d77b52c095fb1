"""Identify the Silverbox, an electronic Duffing oscillator, and free-run it on the benchmark's test signals.

The measurements are from Wigren and Schoukens, European Control Conference 2013. Download them from
nonlinearbenchmark.org, and set NIFF_DATA to a folder that holds silverbox/SNLS80mV.csv.
Run: python examples/silverbox.py
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from niff_toolbox import Model, NIFFEstimator

RATE = 1e7 / 2**14
TRAINING = slice(40650, 105712)
TESTS = {"multisine": slice(105712, 127400), "arrow": slice(100, 40575)}
UNSCORED = 50  # rows in which the unknown start dies away

MODEL = Model(
    dynamics={"y": "v", "v": "g*V1 + f0 - a*v - b*y - c*y^3"},
    outputs={"V2": "y"},
    parameters={
        "a": "lognormal(4, 2)",
        "b": "lognormal(12, 2)",
        "c": "normal(0, 1e7)",
        "g": "lognormal(12, 2)",
        "f0": "normal(0, 1e4)",
    },
    inputs={"V1": "bandlimited"},  # straight lines between rows would double the error
)


def load(folder):
    record = pd.read_csv(Path(folder, "silverbox", "SNLS80mV.csv"), usecols=["V1", "V2"])
    return record.assign(t=np.arange(len(record)) / RATE)


def free_run_error(fit, record):
    """The root mean square error, in millivolts."""
    simulated = fit.simulate(record[["t", "V1"]], initial={"y": record["V2"].iloc[0], "v": 0.0})
    return 1e3 * np.sqrt(np.mean((simulated - record["V2"].to_numpy())[UNSCORED:] ** 2))


def main():
    if "NIFF_DATA" not in os.environ:
        sys.exit(__doc__)
    record = load(os.environ["NIFF_DATA"])
    training, began = record[TRAINING], time.perf_counter()
    fit = NIFFEstimator(MODEL, random_state=0).fit(training[["t", "V1"]], training["V2"])
    print(f"Fitted {len(training):,} rows in {time.perf_counter() - began:.0f} s")
    print(fit.summary().to_string(float_format="{:.5g}".format))
    for name, rows in TESTS.items():
        print(f"Free-run error on the {name} test: {free_run_error(fit, record[rows]):.3f} mV")


if __name__ == "__main__":
    main()
