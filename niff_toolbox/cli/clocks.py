"""Dates and clock times, counted in the unit that the model's rates are in."""

from __future__ import annotations

import warnings

import pandas as pd

from ..exceptions import shorten
from .arguments import Selection, TimeUnit
from .selecting import stamp_like
from .terminal import say

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800, "year": 31_557_600}


def _calendar_years(stamps: pd.Series) -> pd.Series:
    """So that the same day of two years lies a whole number apart, or within a leap day of it."""
    days = stamps.dt.dayofyear - 1 + (stamps - stamps.dt.normalize()) / pd.Timedelta(days=1)
    return stamps.dt.year + days / (365 + stamps.dt.is_leap_year)


def counted(times: pd.Series, runs: pd.Series, selection: Selection) -> pd.Series:
    """Numbers in place of dates, if a unit or an origin is given. Otherwise the estimator counts seconds."""
    kind, unit = times.dtype.kind, selection.time_unit or TimeUnit.second
    if selection.time_origin is not None and kind != "M":
        raise ValueError("--time-origin is for dates, and the time column has none")
    if kind not in "mM":
        if selection.time_unit is not None:
            raise ValueError(
                "--time-unit is for dates and clock times. The time column holds numbers, which are used as they are."
            )
        return times
    if selection.time_unit is None:
        if times.groupby(runs).diff().abs().median() >= pd.Timedelta(hours=1):
            warnings.warn(
                "The rows are hours or more apart, but time is counted in seconds, so every rate is per second. "
                "If the model's priors are per day, say, pass --time-unit day.",
                stacklevel=1,
            )
        if selection.time_origin is None:
            say("Time is counted in seconds.")
            return times
    if kind == "m":
        return times / pd.Timedelta(seconds=_SECONDS[unit])

    origins = times.groupby(runs).transform("min")
    if selection.time_origin is not None:
        try:
            origins = pd.Series(stamp_like(times, selection.time_origin), times.index)
        except ValueError:
            raise ValueError(
                f"--time-origin must be a date written as {times.iloc[0]}, not {shorten(selection.time_origin)}"
            ) from None
    say(f"Time is counted in {unit}s from {origins.iloc[0] if origins.nunique() == 1 else 'the start of each run'}.")
    if unit is TimeUnit.year:
        return _calendar_years(times) - _calendar_years(origins)
    return (times - origins) / pd.Timedelta(seconds=_SECONDS[unit])
