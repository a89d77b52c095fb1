"""The kinds of figure in Hao and Bilionis, for the scripts of their four examples."""

import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from niff_toolbox import NIFFEstimator

TRUE = {"color": "black", "linestyle": "--", "linewidth": 0.9}


def fit_all(data, variants, seed=0):
    """Fit each variant, a dict of settings, and print how it went."""
    fits = {}
    for label, settings in variants.items():
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are printed below
            fits[label] = fit = NIFFEstimator(data.model, random_state=seed, **settings).fit(data.X, data.y)
        print(f"\n{label}: {time.perf_counter() - began:.1f} s", *fit.diagnostics_["warnings"], sep="\n")
        table = fit.summary().loc[parameter_names(data), ["mean", "sd"]]
        print(table.assign(truth=table.index.map(data.truth)).to_string(float_format="{:.4g}".format))
    return fits


def parameter_names(data):
    return [name for name in data.truth if "(" not in name]


def _panels(title, fits, count, columns, width=3.2, height=2.0):
    rows = -(-count // columns)
    figure = Figure(figsize=(max(width * columns, 8), height * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    handles = [Line2D([], [], color=f"C{i}", label=label) for i, label in enumerate(fits)]
    handles.append(Line2D([], [], label="truth", **TRUE))
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5), frameon=False)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def bands(title, results, t, truth, names, columns=1):
    """``results`` maps labels to (mean, sd), with a column for each name."""
    figure, panels = _panels(f"{title}, with 90 % bands", results, len(names), columns, width=5)
    for j, (axes, name) in enumerate(zip(panels, names)):
        for i, (mean, sd) in enumerate(results.values()):
            axes.plot(t, mean[:, j], color=f"C{i}", linewidth=1)
            edges = (mean[:, j] + sign * 1.645 * sd[:, j] for sign in (-1, 1))
            axes.fill_between(t, *edges, color=f"C{i}", alpha=0.25, linewidth=0)
        axes.plot(t, truth[:, j], **TRUE)
        axes.set(ylabel=name, xlabel="time" if j >= len(names) - columns else None)
    return figure


def states(fits, data, rows=slice(None), shown=slice(None), columns=1):
    X, names = data.X[rows], np.array(data.model.state_names)[shown]
    results = {k: [a[:, shown] for a in fit.predict_states(X, return_std=True)] for k, fit in fits.items()}
    return bands("States", results, X["t"], data.states[rows][:, shown], names, columns)


def predictions(fits, data, X, initial, shown=slice(None), columns=1):
    """Runs of the fitted equations, which see no readings."""
    names = np.array(data.model.output_names)[shown]
    results = {k: [a[:, shown] for a in fit.simulate(X, initial, return_std=True)] for k, fit in fits.items()}
    return bands("Predictions", results, X["t"], data.model.simulate(X, data.truth)[:, shown], names, columns)


def posteriors(fits, data, columns=4):
    names = parameter_names(data)
    figure, panels = _panels("Posteriors of the parameters", fits, len(names), min(columns, len(names)))
    for i, fit in enumerate(fits.values()):
        draws = fit.sample(n_samples=4000).parameters
        for axes, name in zip(panels, names):
            counts, edges = np.histogram(draws[name], 30, np.quantile(draws[name], [0.002, 0.998]))
            axes.stairs(counts / counts.max(), edges, color=f"C{i}")
    for axes, name in zip(panels, names):
        axes.axvline(data.truth[name], **TRUE)
        axes.set(xlabel=name, yticks=[])
        axes.locator_params("x", nbins=4)
    return figure


def traces(fits, data, columns=4):
    fits, names = {k: fit for k, fit in fits.items() if hasattr(fit, "trace_")}, parameter_names(data)
    figure, panels = _panels("Convergence: guide means and first chains", fits, len(names), min(columns, len(names)))
    for axes, name in zip(panels, names):
        for i, fit in enumerate(fits.values()):
            axes.plot(fit.trace_[name].xs(0, level="chain"), color=f"C{i}", linewidth=0.7)
        axes.axhline(data.truth[name], **TRUE)
        axes.set(xlabel="step", ylabel=name, xscale="log")
    return figure


def save(prefix, folder=".", **figures):
    for kind, figure in figures.items():
        figure.savefig(path := Path(folder, f"{prefix}_{kind}.png"), dpi=110)
        print(f"Saved {path}")
