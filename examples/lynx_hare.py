"""Fit a predator-prey model to the Hudson's Bay pelt counts, and forecast ten years.

Run: python examples/lynx_hare.py [PICTURE.png]
"""

import sys

from matplotlib.figure import Figure

from niff_toolbox import Model, NIFFEstimator
from niff_toolbox.datasets import load_lynx_hare

MODEL = Model(
    dynamics={"H": "a*H - b*H*L", "L": "d*H*L - c*L"},
    outputs={"hare": "H", "lynx": "L"},
    parameters={
        "a": "lognormal(0, 1)",
        "b": "lognormal(-3, 1)",
        "c": "lognormal(0, 1)",
        "d": "lognormal(-3, 1)",
    },
    noise={"hare": {"family": "lognormal"}, "lynx": {"family": "lognormal"}},
    process_noise=0,
    time="year",
)


def draw(fit):
    figure = Figure()
    panels = fit.plot_fit(until=1930, ax=figure)
    for axes in panels:
        axes.set(ylabel="thousands of pelts", ylim=(0, None))
    panels[-1].set_xlabel("year (counts: Hudson's Bay Company, in Hewitt 1921)")
    return figure


def main(picture="lynx_hare.png"):
    pelts = load_lynx_hare()
    print("Fitting. The first fit after installing also compiles the solver.", flush=True)
    fit = NIFFEstimator(MODEL, random_state=0).fit(pelts["year"], pelts[["hare", "lynx"]])
    print(fit.summary().to_string(float_format="{:.3g}".format))
    draw(fit).savefig(picture, dpi=120)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
