"""Fit a predator-prey model to the Hudson's Bay pelt counts, and forecast ten years.

Run: python examples/lynx_hare.py [PICTURE.png]
"""

import sys

import numpy as np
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


def draw(fit, pelts):
    years = np.linspace(1900, 1930, 301)
    mean, bands = fit.predict(years), [fit.predict_interval(years, noise=noise) for noise in (True, False)]
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for i, (axes, name, color) in enumerate(zip(panels, MODEL.output_names, ("C0", "C1"))):
        for (lower, upper), alpha, label in zip(bands, (0.15, 0.35), ("a new count", "the population")):
            band = (years, lower[:, i], upper[:, i])
            axes.fill_between(*band, color=color, alpha=alpha, linewidth=0, label=f"90 % for {label}")
        axes.plot(years, mean[:, i], color=color, label="mean")
        axes.plot(pelts["year"], pelts[name], "k.", label="counted")
        axes.axvline(pelts["year"].max(), color="gray", linestyle=":")
        axes.set(ylabel=f"{name} pelts (thousands)", ylim=(0, None), xlim=(1899.7, 1930))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].annotate(" forecast →", (1920, 0.98), xycoords=("data", "axes fraction"), color="gray")
    panels[1].set_xlabel("year (counts: Hudson's Bay Company, in Hewitt 1921)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def main(picture="lynx_hare.png"):
    pelts = load_lynx_hare()
    print("Fitting. The first fit after installing also compiles the solver.", flush=True)
    fit = NIFFEstimator(MODEL, random_state=0).fit(pelts["year"], pelts[["hare", "lynx"]])
    print(fit.summary().to_string(float_format="{:.3g}".format))
    draw(fit, pelts).savefig(picture, dpi=120)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
