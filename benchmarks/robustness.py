"""Fit simulated records of many systems with default settings, and count the fits that miss the truth.

Run: python benchmarks/robustness.py [--records N] [SYSTEM ...]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from systems import SYSTEMS

from niff_toolbox import NIFFEstimator

WRONG = 5.0  # standard deviations


def record(name, seed):
    system = SYSTEMS[name]
    model = system.model(np.random.default_rng(seed))
    return model, system.X, model.simulate(system.X, system.truth, noise=True, random_state=seed)


def trial(name, seed, process_noise):
    model, X, y = record(name, seed)
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = NIFFEstimator(model.replace(process_noise=process_noise), random_state=seed).fit(X, y)
        except ValueError:
            return {"failed": True}
    seconds = time.perf_counter() - began
    table = fit.summary().loc[list(model.parameters)]
    truth = pd.Series(SYSTEMS[name].truth)[table.index]
    error = ((table["mean"] - truth) / table["sd"]).abs().max()
    return {
        "failed": False,
        "seconds": seconds,
        "error": error,
        "covered": truth.between(table["q05"], table["q95"]).mean(),
        "warned": bool(caught),
        "silently_wrong": not (error < WRONG or caught),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(SYSTEMS))
    parser.add_argument("--records", type=int, default=10)
    arguments = parser.parse_args()
    everything = []
    print(f"{'':<20}{'process noise':>14}{'median s':>10}{'most s':>8}{'worst sd':>10}  records with trouble")
    for name in arguments.systems:
        for process_noise in ("auto", 0) if SYSTEMS[name].is_exact else ("auto",):
            trials = [trial(name, seed, process_noise) for seed in range(arguments.records)]
            table = pd.DataFrame(trials, columns=["seconds", "error"])
            trouble = [
                f"{seed} {kind}"
                for seed, result in enumerate(trials)
                for kind in ("failed", "warned", "silently_wrong")
                if result.get(kind)
            ]
            print(
                f"{name:<20}{process_noise:>14}{table.seconds.median():10.2f}{table.seconds.max():8.2f}"
                f"{table.error.max():10.1f}  {', '.join(trouble)}",
                flush=True,
            )
            everything += trials
    table = pd.DataFrame(everything).astype(float)
    print(f"{len(table)} fits, median {table.seconds.median():.2f} s")
    print(f"90 % intervals hold the truth in {table.covered.mean():.1%}")
    print(*(f"{kind}: {table[kind].sum():.0f}" for kind in ("failed", "warned", "silently_wrong")), sep=", ")


if __name__ == "__main__":
    main()
