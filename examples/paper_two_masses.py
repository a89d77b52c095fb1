"""Example 2 of Hao and Bilionis, on simulated data: a network mends a basis that is too coarse.

Run: python examples/paper_two_masses.py [FOLDER]
"""

import sys

import figures

from niff_toolbox.datasets import make_two_masses


def variants(data):
    paths = {"basis alone": data.settings["path"].basis, "with network": data.settings["path"]}
    return {
        f"{method.upper()}, {label}": data.settings | {"inference": method, "path": path}
        for label, path in paths.items()
        for method in ("nsvi", "npsgld")
    }


def main(folder="."):
    data = make_two_masses(random_state=0)
    fits = figures.fit_all(data, variants(data))
    initial = {name: data.truth[f"{name}(0)"] for name in data.model.state_names}
    figures.save(
        "two_masses",
        folder,
        states=figures.states(fits, data, columns=2),
        parameters=figures.posteriors(fits, data),
        traces=figures.traces(fits, data),
        predictions=figures.predictions(fits, data, data.X, initial),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
