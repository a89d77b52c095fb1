"""Fits of simulated records, with their warnings caught."""

import warnings

import pandas as pd

from niff_toolbox import NIFFEstimator


def fit_noting(model, X, y, **settings):
    """The fit, and the text of its warnings by class."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = NIFFEstimator(model, random_state=0, **settings).fit(X, y)
    noted = {}
    for warning in caught:
        noted[warning.category] = f"{noted.get(warning.category, '')} {warning.message}"
    return fit, noted


def readings(model, X, truth, seed=0):
    return model.simulate(X, truth, noise=True, random_state=seed)


def errors(fit, truth):
    """How many standard deviations each parameter lies from its truth."""
    table = fit.summary().loc[[name for name in truth if "(" not in name]]
    return ((table["mean"] - pd.Series(truth)[table.index]) / table["sd"]).abs()
