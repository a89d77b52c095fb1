"""The paper's four examples at default settings, beside its printed times and its recipe.

Run: python benchmarks/paper.py [1 2 3 4 recipe whole]
"""

import math
import sys
import time
import warnings

import numpy as np
import pandas as pd

from niff_toolbox import NPSGLD, NSGLD, NSVI, NIFFEstimator, RadialBasis, datasets

NSVI_, NPSGLD_, NESTED = {"inference": "nsvi"}, {"inference": "npsgld"}, {"partition": "nested"}
RECIPE_STEPS = 600  # enough to time a step
RECIPES = {NSVI: {}, NPSGLD: {}, NSGLD: {"step_size": 5e-8}}  # the printed 1e-6 is unstable

# By example: its data, then for each variant the paper's seconds and the settings beyond the paper's path.
EXAMPLES = {
    "1": (
        datasets.make_duffing,
        {
            "reparameterized NSVI": (8, NSVI_ | {"beta_initial": math.inf}),
            "relaxed NSVI": (7, NSVI_),
            "NSGLD": (77, {"inference": "nsgld"}),
            "NPSGLD": (90, NPSGLD_),
            "reparameterized NSVI, nested": (8, NSVI_ | NESTED | {"beta_initial": math.inf}),
            "relaxed NSVI, nested": (7, NSVI_ | NESTED),
            "NSGLD, nested": (77, {"inference": "nsgld"} | NESTED),
            "NPSGLD, nested": (90, NPSGLD_ | NESTED),
        },
    ),
    "2": (
        datasets.make_two_masses,
        {
            "NSVI, basis alone": (5, NSVI_ | {"path": RadialBasis(20, 0.05)}),
            "NPSGLD, basis alone": (25, NPSGLD_ | {"path": RadialBasis(20, 0.05)}),
            "NSVI": (26, NSVI_),
            "NPSGLD": (195, NPSGLD_),
        },
    ),
    "3": (
        datasets.make_twenty_storeys,
        {"NSVI": (196, NSVI_), "NPSGLD": (325, NPSGLD_), "default engine": (math.nan, {"path": None})},
    ),
    "4": (
        datasets.make_energy_sink,
        {
            "NSVI": (827, {"inference": NSVI(collocation="samples")}),
            "default engine": (math.nan, {"path": None}),
        },
    ),
}


def trial(data, settings):
    began = time.perf_counter()
    fit = NIFFEstimator(data.model, random_state=0, **(data.settings | settings)).fit(data.X, data.y)
    seconds, rows = time.perf_counter() - began, slice(None, None, len(data.X) // 5000 + 1)
    truth = pd.Series({name: value for name, value in data.truth.items() if "(" not in name})
    table = fit.summary().loc[truth.index]
    errors = 100 * (table["mean"] / truth - 1)
    states = fit.set_params(n_draws=200).predict_states(data.X[rows])
    state_error = np.sqrt(np.mean((states - data.states[rows]) ** 2))
    return seconds, (
        f"{fit.diagnostics_.get('n_steps', 0)} steps, state error {state_error:.2g}\n"
        f"    errors in %: {np.round(errors.to_numpy(), 1)}\n    sd: {table['sd'].to_numpy().round(3)}"
        + "".join(f"\n    warning: {text}" for text in fit.diagnostics_["warnings"])
    )


def recipe():
    """Each recipe, compiled, gets at least ten times as long as our defaults take. Its accuracy then is the measure."""
    data = datasets.make_duffing(random_state=0)
    for method, changes in RECIPES.items():

        def run(steps, compiled, method=method, changes=changes):
            return trial(data, {"inference": method.from_paper(n_steps=steps, compile=compiled, **changes)})

        first, costs = run(20, True)[0], {}
        for compiled in (False, True):
            costs[compiled] = (run(20 + RECIPE_STEPS, compiled)[0] - run(20, compiled)[0]) / RECIPE_STEPS
        ours = trial(data, {"inference": method()})[0]
        seconds, remarks = run(int(12 * ours / costs[True]), True)
        print(
            f"{method.__name__}.from_paper(): {1e3 * costs[False]:.1f} ms a step, or {1e3 * costs[True]:.1f} after "
            f"{first:.0f} s of compiling. In {seconds:.0f} s, {seconds / ours:.0f} times the default's, {remarks}",
            flush=True,
        )


def whole_recipe():
    seconds, remarks = trial(datasets.make_duffing(random_state=0), {"inference": NSVI.from_paper(compile=True)})
    print(f"NSVI.from_paper(compile=True): {seconds:.0f} s, {remarks}", flush=True)


def main(names):
    warnings.simplefilter("ignore")
    trial(datasets.make_duffing(random_state=1), NSVI_)  # loads PyTorch and the kernels
    for name in names or [*EXAMPLES, "recipe"]:
        if name in ("recipe", "whole"):
            (recipe if name == "recipe" else whole_recipe)()
            continue
        make, variants = EXAMPLES[name]
        data = make(random_state=0)
        for label, (printed, settings) in variants.items():
            seconds, remarks = trial(data, settings)
            print(f"Example {name}, {label}: {seconds:.1f} s (paper: {printed}), {remarks}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
