"""A table made of a MATLAB file's vectors, matrices and scalars."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from ..exceptions import shorten, suggestion
from . import limits
from .columns import Column, assemble
from .matfiles import variables
from .options import Options, Reading

_EXPORT = (
    "Only MATLAB can read that. There, export plain arrays, as in t = s.Time; y = s.Data; save('data.mat', 't', 'y') "
    "for a timeseries s (from a Simulink Dataset, s = data{1}.Values), or use writetable for a table."
)
_SHORT = 10  # a vector of settings, such as a filter's coefficients


def read_matlab(content: bytes, options: Options) -> Reading:
    found = _chosen(variables(content), options.variable)
    arrays = {name: np.squeeze(value) for name, value in found.items() if not isinstance(value, str) and value.size}
    others = {name: value for name, value in found.items() if isinstance(value, str)}
    others |= {name: f"an array of shape {array.shape}" for name, array in arrays.items() if array.ndim > 2}
    series = {name: array for name, array in arrays.items() if array.ndim in (1, 2)}
    if not series:
        listed = "; ".join(f"{name!r} is {what}" for name, what in list(others.items())[:5])
        is_opaque = any(what.endswith("object") for what in others.values())
        raise ValueError(f"the file holds no vector or matrix{listed and ': '}{listed}. {_EXPORT * is_opaque}".strip())

    rows = _row_count(series)
    columns = []
    for name, array in series.items():
        if rows not in array.shape:
            others[name] = f"an array of shape {array.shape}"
        elif array.ndim == 1:
            columns.append((name, array))
        else:
            upright = array if len(array) == rows else array.T
            limits.require_shape(rows, len(columns) + upright.shape[1])
            columns += [(f"{name}_{i}", column) for i, column in enumerate(upright.T, 1)]
    scalars = [(name, array) for name, array in arrays.items() if array.ndim == 0 and array.dtype != object]
    limits.require_shape(rows, len(columns) + len(scalars))
    columns += [(name, np.full(rows, array)) for name, array in scalars]
    names = _without_common_struct([name for name, _ in columns])
    reading = assemble([Column(name, _series(array)) for name, (_, array) in zip(names, columns)], options)
    if others:
        listed = "; ".join(f"{name!r}, {what}" for name, what in list(others.items())[:5])
        reading.notes.append(
            f'left out of the {rows:,} rows: {listed}. Name the wanted ones, as in variable="{next(iter(series))}".'
        )
    return reading


def _chosen(found: dict[str, np.ndarray | str], wanted: tuple[str, ...]) -> dict[str, np.ndarray | str]:
    chosen = {} if wanted else found
    for name in wanted:
        inside = {key: value for key, value in found.items() if re.match(rf"{re.escape(name)}(?:$|\.|_\d+\.)", key)}
        if not inside:
            raise ValueError(f"there is no variable {shorten(name)}. {suggestion(name, found)}")
        chosen |= inside
    return chosen


def _row_count(series: dict[str, np.ndarray]) -> int:
    """A matrix is as long as the vector that it matches, or else as its longer side."""
    lengths = {len(array) for array in series.values() if array.ndim == 1 and array.dtype != object}
    by_length = defaultdict(list)
    for name, array in series.items():
        matching = [size for size in array.shape if size in lengths and size > _SHORT]
        by_length[max(matching or array.shape)].append(name)
    rows = max(by_length)
    if any(size != rows and (size > _SHORT or 2 * size > rows) for size in by_length):
        listed = "; ".join(f"{shorten(names)} of {size:,}" for size, names in sorted(by_length.items())[::-1][:6])
        raise ValueError(
            f"the variables differ in length: {listed}. Name those that make the table, or the struct that holds them, "
            f'as in variable="{by_length[rows][0]}".'
        )
    return rows


def _without_common_struct(names: list[str]) -> list[str]:
    """Fields lose the name of their struct where that leaves them distinct and there is only one struct."""
    while len({name.partition(".")[0] for name in names if "." in name}) == 1:
        shorter = [name.split(".", 1)[-1] for name in names]
        if len(set(shorter)) < len(names):
            break
        names = shorter
    return names


def _series(array: np.ndarray) -> pd.Series:
    # MATLAB saves whole doubles in the smallest integers that hold them, in which sums would overflow.
    is_narrow = array.dtype.kind in "fiub" and (array.dtype.itemsize < 8 or array.dtype.kind == "f")
    return pd.Series(array.astype(np.float64 if is_narrow else array.dtype.newbyteorder("=")))
