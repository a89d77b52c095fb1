"""Inputs as functions of time, each in its stated shape between rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import interpolate, ndimage, special

from ..arrays import Floats

_SINC_REACH = 32  # rows on each side
_SINC_TAPER = 9.0  # Kaiser's beta: about 90 dB of stop band
_SINC_DEGREE = 7
_UNEVENNESS = 0.02  # of a step: leaves room for rounded time stamps


class Signals:
    """Piecewise polynomials in the share of each gap between rows. They are constant beyond both ends."""

    def __init__(self, shapes: Mapping[str, str], times: Floats, values: Floats, start: float = 0.0) -> None:
        """``times`` count from ``start``."""
        self.shapes, self.times, self.values = shapes, times, values
        pieces = [_pieces(name, shape, times, column, start) for (name, shape), column in zip(shapes.items(), values.T)]
        order = max((piece.shape[1] for piece in pieces), default=1)
        self.coefficients = np.zeros((len(times), len(pieces), order))
        self.coefficients[:, :, 0] = values
        for i, piece in enumerate(pieces):
            self.coefficients[:-1, i, : piece.shape[1]] = piece
        self.gaps = np.diff(times, append=np.inf)

    def __call__(self, times: Floats) -> Floats:
        if not self.shapes:
            return np.empty((len(times), 0))
        row = np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)
        share = np.maximum((times - self.times[row]) / self.gaps[row], 0.0)[:, None]
        total = np.zeros((len(times), len(self.shapes)))
        for power in range(self.coefficients.shape[2] - 1, -1, -1):
            total = total * share + self.coefficients[row, :, power]
        return total

    def jumps(self) -> Floats:
        """Times at which a held input changes."""
        held = [shape == "hold" for shape in self.shapes.values()]
        return self.times[1:][np.diff(self.values[:, held], axis=0).any(1)]

    def joints(self) -> Floats:
        """Times at which any input's polynomial may give way to a different one."""
        moving = self.coefficients[:, :, 1:].any((1, 2))
        return np.union1d(self.times[moving | np.roll(moving, 1)], self.jumps())


def _pieces(name: str, shape: str, times: Floats, values: Floats, start: float) -> Floats:
    """Coefficients in rising powers, shape (gaps, order)."""
    gaps = np.diff(times)
    if shape == "hold" or np.ptp(values) == 0:
        return values[:-1, None]
    if shape == "linear":
        return np.column_stack([values[:-1], np.diff(values)])
    if shape == "cubic":
        unit = gaps.mean()
        spline = interpolate.CubicSpline((times - times[0]) / unit, values)
        return spline.c[::-1].T * (gaps[:, None] / unit) ** np.arange(4)
    uneven = np.abs(gaps / np.median(gaps) - 1) > _UNEVENNESS
    if uneven.any():
        raise ValueError(
            f"the input {name!r} is 'bandlimited', which needs evenly spaced rows, but the step after time "
            f"{start + times[np.argmax(uneven)]:.12g} differs from the others. Use 'cubic' for uneven rows."
        )
    return _bandlimited(values)


def _bandlimited(values: Floats) -> Floats:
    """Windowed-sinc interpolation, with the kernel replaced by a polynomial in each gap (a Farrow filter)."""
    shares = (1 - np.cos(np.linspace(0, np.pi, _SINC_DEGREE + 1))) / 2
    distance = shares[:, None] - np.arange(-_SINC_REACH, _SINC_REACH + 1)
    taper = special.i0(_SINC_TAPER * np.sqrt(np.maximum(1 - (distance / _SINC_REACH) ** 2, 0.0)))
    kernel = np.sinc(distance) * taper * (np.abs(distance) < _SINC_REACH)
    filters = np.linalg.solve(np.vander(shares, increasing=True), kernel / kernel.sum(1, keepdims=True))
    padded = np.pad(values, _SINC_REACH, "reflect", reflect_type="odd")
    return np.column_stack([ndimage.correlate1d(padded, taps)[_SINC_REACH : -_SINC_REACH - 1] for taps in filters])
