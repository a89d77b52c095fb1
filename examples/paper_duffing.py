"""Example 1 of Hao and Bilionis, on simulated data: four methods agree on a Duffing oscillator.

Run: python examples/paper_duffing.py [FOLDER]
"""

import math
import sys

import figures

from niff_toolbox.datasets import make_duffing


def variants(data):
    return {
        "reparameterized NSVI": data.settings | {"inference": "nsvi", "beta_initial": math.inf},
        "relaxed NSVI": data.settings | {"inference": "nsvi"},
        "NSGLD": data.settings | {"inference": "nsgld"},
        "NPSGLD": data.settings | {"inference": "npsgld"},
    }


def main(folder="."):
    data = make_duffing(random_state=0)
    fits = figures.fit_all(data, variants(data))
    draws = fits["NPSGLD"].sample([0.0])
    for i, name in enumerate(data.model.state_names):
        gaps = draws.states[:, 0, i] - draws.parameters[f"{name}(0)"]
        print(f"The path's start and the auxiliary {name}(0) differ by {gaps.mean():.4f} ± {gaps.std():.4f}")
    figures.save(
        "duffing",
        folder,
        states=figures.states(fits, data, slice(None, None, 10)),
        parameters=figures.posteriors(fits, data),
        traces=figures.traces(fits, data),
        predictions=figures.predictions(fits, data, data.X[::10], {"x1": 1.0, "x2": 0.0}),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
