"""Fit NIFF and the three filters to four systems, print their scores, and save a picture of each table.

Run: python examples/compare_methods.py [duffing] [two_masses] [lynx_hare] [silverbox]

The first two records are simulated, and the last two measured. The Silverbox needs NIFF_DATA, as
silverbox.py explains. benchmarks/baselines_table.py repeats this over many simulated records.
"""

import os
import sys

import lynx_hare
import silverbox

from baselines import EKFEstimator, ParticleFilterEstimator, UKFEstimator
from niff_toolbox import NIFFEstimator, compare, plot_comparison
from niff_toolbox.datasets import load_lynx_hare, make_duffing, make_two_masses

METHODS = {
    "NIFF": NIFFEstimator,
    "UKF": UKFEstimator,
    "EKF": EKFEstimator,
    "Particle": ParticleFilterEstimator,
}


def estimators(model, seed=0):
    return {name: method(model, random_state=seed) for name, method in METHODS.items()}


def compile_kernels():
    """So that the first method's time does not include compiling, or loading what the others share."""
    pelts = load_lynx_hare()[:8]
    model = lynx_hare.MODEL.replace(process_noise=0.1)
    methods = estimators(model) | {"Particle": ParticleFilterEstimator(model, method="liu-west")}
    compare(methods, pelts, pelts)


def on_simulated(record, seed=0):
    truth = {name: value for name, value in record.truth.items() if name in record.model.parameters}
    return compare(estimators(record.model, seed), record.X, record.y, truth=truth, states=record.states)


def on_measured(model, record, n_fitted):
    """Fit the first rows, and forecast the rest."""
    fitted, later = record[:n_fitted], record[n_fitted:]
    return compare(estimators(model), fitted, fitted, test=(later, later))


def on_silverbox():
    if "NIFF_DATA" not in os.environ:
        return None
    record = silverbox.load(os.environ["NIFF_DATA"])[silverbox.TRAINING]
    return on_measured(silverbox.MODEL, record[:4000], 3000)


SYSTEMS = {
    "duffing": lambda: on_simulated(make_duffing(random_state=0)),
    "two_masses": lambda: on_simulated(make_two_masses(random_state=0)),
    "lynx_hare": lambda: on_measured(lynx_hare.MODEL, load_lynx_hare(), 16),
    "silverbox": on_silverbox,
}


def main(*names):
    if not set(names) <= set(SYSTEMS):
        sys.exit(__doc__)
    compile_kernels()
    for name in names or SYSTEMS:
        if (table := SYSTEMS[name]()) is None:
            print(f"\n{name}: skipped, as NIFF_DATA is not set")
            continue
        print(f"\n{name}\n{table.drop(columns=['warnings', 'error']).to_string(float_format='{:.5g}'.format)}")
        for (method, _), remark in table[["warnings", "error"]].stack().dropna().items():
            print(f"{method}: {remark}")
        plot_comparison(table).savefig(f"compare_{name}.png", dpi=120)
        print(f"Saved compare_{name}.png", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
