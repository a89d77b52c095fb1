"""Fewer points that draw the same picture. Taking every n-th would hide outliers and alias oscillations."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints

COLUMNS = 700  # about as many as a wide panel has pixels
_ROWS = 200
_FEW_DOTS = 5000


def _cells(values: Floats, count: int) -> Ints:
    return np.minimum((values - values.min()) / (np.ptp(values) or 1.0) * count, count - 1).astype(np.intp)


def _column_starts(x: Floats, count: int) -> Ints:
    return np.flatnonzero(np.diff(_cells(x, count), prepend=-1))


def distinct_dots(x: Floats, y: Floats) -> Ints:
    """One point from each occupied cell of a fine grid, so that a lone point is always kept."""
    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(finite) <= _FEW_DOTS:
        return finite
    x, y = x[finite], y[finite]
    # Cells are sized by the bulk: by the whole range, one wild value would leave the rest a single row.
    low, high = np.quantile(y[:: len(y) // _FEW_DOTS], [0.001, 0.999])
    rows = np.floor(((y - low) / ((high - low) or np.ptp(y) or 1.0) * _ROWS).clip(-1e12, 1e12)).astype(np.int64)
    kept = np.unique(rows * COLUMNS + _cells(x, COLUMNS), return_index=True)[1]
    return finite[np.union1d(kept, [y.argmin(), y.argmax()])]


def lone_dots(x: Floats, y: Floats) -> Ints:
    """The points with next to no others near them."""
    across, up = _cells(x, 20), _cells(y, 24)
    counts = ndimage.uniform_filter(
        np.bincount(24 * across + up, minlength=480).reshape(20, 24) * 9.0, 3, mode="constant"
    )
    return np.flatnonzero(counts[across, up] < 2.5)


def extremes(x: Floats, y: Floats, count: int = COLUMNS) -> Ints:
    """The lowest and the highest point in each of ``count`` columns, and both ends. ``x`` is sorted."""
    if len(x) <= 4 * count:
        return np.arange(len(x))
    starts, kept = _column_starts(x, count), [np.array([0, len(x) - 1])]
    for pick in (np.fmin, np.fmax):
        hits = np.flatnonzero(y == np.repeat(pick.reduceat(y, starts), np.diff(starts, append=len(x))))
        kept.append(hits[np.unique(np.searchsorted(starts, hits, "right"), return_index=True)[1]])
    return np.unique(np.concatenate(kept))


def envelope(x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """A band that covers the given one in each column. ``x`` is sorted."""
    if len(x) <= 4 * COLUMNS:
        return x, lower, upper
    starts = _column_starts(x, COLUMNS)
    sides = np.column_stack([x[starts], x[np.r_[starts[1:], len(x)] - 1]]).ravel()
    return sides, np.fmin.reduceat(lower, starts).repeat(2), np.fmax.reduceat(upper, starts).repeat(2)
