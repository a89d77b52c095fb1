"""``X`` and ``y``, in any form that a user may hold them, as checked arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Floats, Ints
from ..exceptions import shorten, suggestion
from ..model.declaration import Declaration


@dataclass(frozen=True)
class Table:
    """``X`` in the caller's row order. If it held date-times, ``times`` are seconds from ``epochs``."""

    times: Floats
    inputs: Floats
    rows: dict[Hashable, Ints]  # of each experiment; the only one of a model without that column is None
    epochs: dict[Hashable, pd.Timestamp]


def _columns(what: str, data: Any, names: Sequence[str]) -> list[pd.Series]:
    if data is None or sparse.issparse(data):
        raise TypeError(f"{what} must be a DataFrame or a dense array, not {type(data).__name__}")
    if hasattr(data, "detach"):
        data = data.detach().numpy()
    if hasattr(data, "columns") and any(isinstance(name, str) for name in data.columns):
        present = list(data.columns)
    elif isinstance(data, Mapping):
        present = list(data)
    else:
        return _positional_columns(what, data, names)
    for name in names:
        if name not in present:
            raise ValueError(
                f"{what} has no column {name!r}. Its columns are {shorten(present, 200)}.{_near(name, present)}"
            )
        if present.count(name) > 1:
            raise ValueError(f"{what} has more than one column named {name!r}")
    columns = [pd.Series(data[name]) for name in names]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(
            f"the columns of {what} differ in length: { {n: len(c) for n, c in zip(names, columns)} }"
        )
    return columns


def _near(name: str, present: Sequence[Any]) -> str:
    hint = suggestion(name, present)
    return f" {hint}" if hint.startswith("Did") else ""


def _positional_columns(what: str, data: Any, names: Sequence[str]) -> list[pd.Series]:
    if isinstance(data, np.ma.MaskedArray):
        data = data.astype(float).filled(np.nan)
    if isinstance(data, pd.Series | pd.Index):
        columns = [pd.Series(data)]
    else:
        try:
            array = np.atleast_1d(data)
        except ValueError:
            raise ValueError(f"the rows of {what} differ in length") from None
        if array.ndim > 2:
            raise ValueError(f"{what} must have one or two dimensions, not shape {array.shape}")
        columns = [pd.Series(column) for column in (array.T if array.ndim == 2 else [array])]
    if len(columns) != len(names):
        raise ValueError(
            f"{what} has {len(columns)} column(s), but the model needs {len(names)}: {list(names)}"
        )
    return columns


def _numbers(what: str, column: pd.Series, missing_allowed: bool = False) -> Floats:
    if column.dtype.kind in "cmM":
        raise TypeError(f"{what} must hold real numbers, not {column.dtype}")
    numeric = column if column.dtype.kind in "fiub" else pd.to_numeric(column.astype(object), errors="coerce")
    values = numeric.to_numpy(np.float64, na_value=np.nan, copy=True)
    wrong = ~np.isfinite(values)
    if missing_allowed and wrong.any():
        wrong &= column.notna().to_numpy()
    if wrong.any():
        row = int(np.argmax(wrong))
        value = column.iloc[row]
        found = (
            "NaN"
            if pd.isna(value)
            else "infinite"
            if np.isinf(values[row])
            else f"{shorten(value)}, not a number,"
        )
        raise ValueError(
            f"{what} is {found} in row {row}" + (". Mark a missing reading with NaN." * missing_allowed)
        )
    return values


def _label(value: Any) -> Hashable:
    """One label for 1, 1.0 and "1", as an array, a DataFrame and a file would each hold it."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value)


def _experiments(name: str, column: pd.Series) -> dict[Hashable, Ints]:
    codes, labels = pd.factorize(column, sort=True)
    if (codes < 0).any():
        raise ValueError(f"the experiment column {name!r} is NaN in row {np.argmax(codes < 0)}")
    distinct, merged = np.unique([str(_label(label)) for label in labels], return_inverse=True)
    codes = merged[codes]
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {str(distinct[code]): groups[code] for code in dict.fromkeys(merged)}


def read_x(model: Declaration, X: Any, fitted: Mapping[Hashable, pd.Timestamp] | None = None) -> Table:
    """Check ``X``. Date-times count from an experiment's ``fitted`` epoch, or else from its earliest stamp."""
    clock, *others = _columns("X", X, model.columns)
    if not len(clock):
        raise ValueError("X has no rows")
    rows: dict[Hashable, Ints] = {None: np.arange(len(clock))}
    if model.experiment is not None:
        rows = _experiments(model.experiment, others.pop())
    inputs = np.empty((len(clock), len(others)))
    for i, (name, column) in enumerate(zip(model.inputs, others)):
        inputs[:, i] = _numbers(f"the input {name!r}", column)

    what, epochs = f"the time {model.time!r}", {}
    if clock.dtype == object and pd.api.types.infer_dtype(clock) in ("date", "datetime", "datetime64"):
        clock = pd.to_datetime(clock, utc=getattr(clock.iloc[0], "tzinfo", None) is not None)
    if clock.dtype.kind == "M":
        seconds = np.empty(len(clock))
        for label, index in rows.items():
            stamps = clock.iloc[index]
            epochs[label] = (fitted or {}).get(label, stamps.min())
            if (epochs[label].tzinfo is None) != (stamps.dt.tz is None) and epochs[label] is not pd.NaT:
                raise ValueError(f"{what} must have a time zone if, and only if, the fitted times had one")
            seconds[index] = (stamps - epochs[label]) / pd.Timedelta(seconds=1)
        clock = pd.Series(seconds)
    elif clock.dtype.kind == "m":
        clock = clock / pd.Timedelta(seconds=1)
    return Table(_numbers(what, clock), inputs, rows, epochs)


def read_y(model: Declaration, y: Any, n_rows: int) -> Floats:
    """The readings, shape (rows, outputs), with NaN where one is missing."""
    columns = _columns("y", y, model.outputs)
    if len(columns[0]) != n_rows:
        raise ValueError(f"X and y differ in length: {n_rows} and {len(columns[0])} rows")
    readings = np.empty((n_rows, len(columns)))
    for i, (name, column, family) in enumerate(zip(model.outputs, columns, model.families)):
        readings[:, i] = values = _numbers(f"the reading {name!r}", column, missing_allowed=True)
        wrong = ~np.isnan(values) & ~family.admits(values)
        if wrong.any():
            row = int(np.argmax(wrong))
            raise ValueError(
                f"the reading {name!r} is {values[row]:g} in row {row}, "
                f"but {family.name} noise needs readings {family.domain}"
            )
    if np.isnan(readings).all():
        raise ValueError("y holds no readings: every value is NaN")
    return readings
