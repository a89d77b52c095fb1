"""Find the mass and friction of a positioning drive, from its motor force and its position alone.

The measurements are the EMPS benchmark of Janot, Gautier and Brunot, 2019. Download them from
nonlinearbenchmark.org, and set NIFF_DATA to a folder that holds emps/DATA_EMPS.mat.
Run: python examples/emps.py
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd
from scipy.io import loadmat

from niff_toolbox import Model, NIFFEstimator

PUBLISHED = pd.Series({"M": 95.11, "Fv": 203.5, "Fc": 20.39, "offset": -3.165})

MODEL = Model(
    dynamics={"q": "v", "v": "(force - Fv*v - Fc*direction - offset)/M"},
    definitions={"direction": "tanh(v/0.001)"},  # sign(v), smoothed over 1 mm/s
    outputs={"position": "q"},
    parameters={
        "M": "lognormal(4, 2)",
        "Fv": "lognormal(4, 2)",
        "Fc": "lognormal(2, 2)",
        "offset": "normal(0, 20)",
    },
    inputs=["force"],
)


def load(folder):
    raw = loadmat(Path(folder, "emps", "DATA_EMPS.mat"), squeeze_me=True)
    return pd.DataFrame({"t": raw["t"], "force": raw["gtau"] * raw["vir"], "position": raw["qm"]})


def beside_published(fit):
    table = fit.summary().loc[PUBLISHED.index, ["mean", "sd"]].assign(published=PUBLISHED)
    return table.assign(percent_off=100 * (table["mean"] / table["published"] - 1))


def main():
    if "NIFF_DATA" not in os.environ:
        sys.exit(__doc__)
    record, began = load(os.environ["NIFF_DATA"]), time.perf_counter()
    fit = NIFFEstimator(MODEL, random_state=0).fit(record[["t", "force"]], record["position"])
    print(f"Fitted {len(record):,} rows in {time.perf_counter() - began:.0f} s")
    print(beside_published(fit).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
