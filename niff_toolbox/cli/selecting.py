"""The rows that ``--rows`` and ``--where`` keep."""

from __future__ import annotations

import operator
import re
from typing import Any

import pandas as pd

from ..exceptions import shorten
from ..readers.options import Reading
from .arguments import Selection
from .matching import require_column

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _slice(text: str) -> slice:
    match = re.fullmatch(r"\[?(-?\d+)?:(-?\d+)?(?::([1-9]\d*)?)?\]?", text.replace(" ", ""))
    if not match:
        raise ValueError(f"--rows must be a slice, such as 100:5000, :2000 or ::10, not {shorten(text)}")
    return slice(*(None if part is None else int(part) for part in match.groups()))


def _like(column: pd.Series, text: str) -> Any:
    try:
        if column.dtype.kind == "b":
            return {"true": True, "1": True, "false": False, "0": False}[text.lower()]
        if column.dtype.kind == "M":
            return stamp_like(column, text)
        return {"m": pd.Timedelta, "f": float, "i": float, "u": float}.get(column.dtype.kind, str)(text)
    except (ValueError, KeyError):
        raise ValueError(
            f"--where: {shorten(text)} is not like the values of {column.name!r}, such as {column.iloc[0]}"
        ) from None


def stamp_like(column: pd.Series, text: str) -> pd.Timestamp:
    """A date in ISO form, in the column's time zone unless it has its own."""
    stamp = pd.to_datetime(text, format="ISO8601")
    if stamp is pd.NaT or (stamp.tzinfo is not None and column.dt.tz is None):
        raise ValueError(text)
    return stamp if stamp.tzinfo else stamp.tz_localize(column.dt.tz)


def _passing(frame: pd.DataFrame, test: str, doubts: dict[str, str]) -> pd.Series:
    if not (match := re.fullmatch(r"([^<>=]+?)\s*(<=|>=|!=|==?|<|>)\s*(.+)", test.strip())):
        raise ValueError(f"--where must be such as split=train or t<5, not {shorten(test)}")
    column, sign, text = frame[require_column(match[1], frame.columns)], match[2], match[3]
    if column.name in doubts and (sign in _ORDERS or "is not a number" not in doubts[column.name]):
        raise ValueError(doubts[column.name].partition(": ")[2])
    if column.dtype.kind == "O":
        column = column.astype(str)
    if sign in _ORDERS:
        return _ORDERS[sign](column, _like(column, text))
    is_listed = column.isin([_like(column, part.strip()) for part in text.split(",")])
    if not is_listed.any() and sign != "!=":
        raise ValueError(
            f"no row has {test}. That column holds {shorten(column.drop_duplicates()[:20].tolist(), 200)}."
        )
    return ~is_listed if sign == "!=" else is_listed


def selected(reading: Reading, selection: Selection) -> pd.DataFrame:
    """The chosen rows, indexed by their place in the whole table."""
    frame = reading.frame if selection.rows is None else reading.frame.iloc[_slice(selection.rows)]
    for test in selection.where or ():
        frame = frame[_passing(frame, test, reading.doubts)] if len(frame) else frame
    if frame.empty:
        raise ValueError(f"--rows and --where leave none of its {len(reading.frame):,} rows")
    return frame
