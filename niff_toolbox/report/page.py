"""A fit as one HTML file, and as a few lines in a notebook."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .. import __version__
from ..atomic import replacing, writable_path
from ..estimators.base import StateEstimator
from ..exceptions import shorten
from . import tables
from .model_error import inexact_states
from .runs import model_of

_DPI, _CSS_DPI = 150, 100
_MOST_SWINGS, _FEW_SWINGS = 60, 10


@cache
def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__)
    settings: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "undefined": jinja2.StrictUndefined}
    return jinja2.Environment(loader=loader, autoescape=True, **settings).get_template(name)


def _overview(fit: Any) -> dict[str, Any]:
    return {"facts": tables.facts(fit), "warnings": fit.diagnostics_["warnings"], "summary": tables.summary_rows(fit)}


def notebook_view(fit: Any) -> str:
    return _template("notebook.html").render(_overview(fit))


def _picture(plot: Callable[..., Any]) -> dict[str, Any]:
    figure, buffer = Figure(dpi=_DPI, facecolor="white"), io.BytesIO()
    plot(ax=figure)
    # savefig would draw it twice.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    width, height = (figure.get_size_inches() * _CSS_DPI).round().astype(int)
    return {"data": base64.b64encode(buffer.getvalue()).decode(), "width": width, "height": height}


def _close_up(fit: Any) -> Callable[..., Any] | None:
    """A few swings from the middle of the longest record, if it has too many to tell apart."""
    record = max(fit._posterior.experiments, key=lambda own: (own.end > 0, np.isfinite(own.readings).sum()))
    readings = pd.DataFrame(record.readings).dropna(how="all")
    spectra = np.abs(np.fft.rfft((readings - readings.mean()).fillna(0), axis=0))
    swings = spectra.argmax(0).max()
    if swings < _MOST_SWINGS:
        return None
    first, label = record.timeline.start + record.end / 2, record.timeline.label
    return partial(fit.plot_fit, experiments=label, since=first, until=first + record.end * _FEW_SWINGS / swings)


def _pictures(fit: Any, X: Any, y: Any) -> dict[str, dict[str, Any]]:
    model, unknowns = model_of(fit), len(fit.summary())
    spans_time = any(experiment.end > 0 for experiment in fit._posterior.experiments)
    plots = {
        "fit": partial(fit.plot_fit, X, y),
        "close_up": spans_time and _close_up(fit),
        "states": partial(fit.plot_states, X),
        "parameters": unknowns > 0 and fit.plot_parameters,
        "pairs": unknowns > 1 and fit.plot_pairs,
        "residuals": fit.plot_residuals,
        "model_error": inexact_states(model) and spans_time and fit.plot_model_error,
        "trace": hasattr(fit, "trace_") and fit.plot_trace,
    }
    return {name: _picture(plot) for name, plot in plots.items() if plot}


def write_report(
    fit: StateEstimator, path: str | os.PathLike[str], X: Any = None, y: Any = None, title: str = "Fit report"
) -> Path:
    """Write one HTML file with the warnings, summary, plots, equations, priors and diagnostics of a fit.

    The file needs no network and runs no script. A write that fails leaves an earlier file whole.

    Parameters
    ----------
    fit : estimator
        Any of the four, fitted.
    path : str or path
        The file to write, in a folder that exists.
    X, y : DataFrame or array, optional
        Further rows to forecast, and readings held out at them. The fitted rows need not be passed again.
    title : str
        The heading of the page.

    Returns
    -------
    Path
        The file written.
    """
    if not isinstance(fit, StateEstimator):
        raise TypeError(f"fit must be a fitted estimator, such as a NIFFEstimator, not {shorten(fit)}")
    check_is_fitted(fit)
    path = writable_path(path, "report.html")
    with warnings.catch_warnings(record=True) as caught:  # the reader must know of a forecast that diverged
        warnings.simplefilter("always", ConvergenceWarning)
        pictures = _pictures(fit, X, y)
    doubts = {str(own.message): own.category for own in caught}
    page = _template("report.html").render(
        _overview(fit),
        plot_warnings=[text for text, kind in doubts.items() if kind is ConvergenceWarning][:1],
        title=str(title),
        version=__version__,
        equations=tables.equations(fit),
        assumptions=tables.assumptions(fit),
        priors=tables.prior_rows(fit),
        diagnostics=tables.diagnostic_rows(fit),
        pictures=pictures,
    )
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    for text, kind in doubts.items():
        warnings.warn(text, kind, stacklevel=2)
    return path
