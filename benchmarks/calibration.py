"""How often the 90 % intervals hold on simulated Duffing records, with both noise levels unknown.

Run: python benchmarks/calibration.py [RECORDS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from duffing_record import MODEL, TRUTH, readings, true_states

from niff_toolbox import NIFFEstimator


def trial(t, states, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = NIFFEstimator(MODEL, random_state=seed).fit(t, readings(states, seed))
        mean, std = fit.predict_states(t, return_std=True)
    table = fit.summary().loc[list(TRUTH)]
    held = pd.Series(TRUTH).between(table["q05"], table["q95"])
    return {
        **{f"{name} held": held[name] for name in TRUTH},
        "all three, pooled": held.mean(),
        "states held": np.mean(np.abs(mean - states) < 1.645 * std),
        "state error (RMS)": np.sqrt(np.mean((mean - states) ** 2)),
        "fits that warned": bool(caught),
    }


def main(records=200):
    t, states = true_states()
    table = pd.DataFrame([trial(t, states, seed) for seed in range(int(records))])
    print(f"Means over {len(table)} records")
    print(table.mean().to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main(*sys.argv[1:])
