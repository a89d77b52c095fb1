"""Noise families: how a reading scatters about its output."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ..arrays import Bools, Floats

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Family(ABC):
    """All that an estimator knows of a likelihood. Arguments broadcast against each other."""

    name: str
    domain = "finite"

    @abstractmethod
    def expand(self, reading: Floats, output: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the log likelihood, and its Gauss-Newton model in a step ``δ`` of the output.

        Returns ``(energy, residual, gain)``: the energy changes as ``(residual + gain δ)² / 2`` does.
        """

    @abstractmethod
    def quantile(self, output: Floats, scale: Floats, level: Floats) -> Floats:
        """The reading below which this share falls. Uniform levels give new readings."""

    def scale_balance(self, residual: Floats, leverage: Floats) -> tuple[Floats, Floats]:
        """Each reading's pull on the log of the scale, upward and downward. The evidence balances them."""
        return residual**2, 1 - leverage

    def additive(self, reading: Floats) -> Floats:
        """Readings on the axis along which the scale is a spread."""
        return reading

    def admits(self, reading: Floats) -> Bools:
        return np.isfinite(reading)


class NormalNoise(Family):
    name = "normal"

    def expand(self, reading: Floats, output: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
        gain = 1 / scale
        residual = (output - reading) * gain
        return 0.5 * residual**2 + (np.log(scale) + _LOG_ROOT_TWO_PI), residual, gain

    def quantile(self, output: Floats, scale: Floats, level: Floats) -> Floats:
        return output + scale * special.ndtri(level)


class LognormalNoise(Family):
    name = "lognormal"
    domain = "above 0"

    # Below this share of the reading the logarithm goes on as a straight line, so that a search
    # which strays to an output of zero or less is pushed back instead of meeting NaN.
    _KNEE = 1e-6

    def expand(self, reading: Floats, output: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
        ratio = output / reading
        safe = np.maximum(ratio, self._KNEE)
        residual = (np.log(safe) + (ratio - safe) / self._KNEE) / scale
        energy = 0.5 * residual**2 + np.log(reading) + (np.log(scale) + _LOG_ROOT_TWO_PI)
        return energy, residual, 1 / (safe * reading * scale)

    def quantile(self, output: Floats, scale: Floats, level: Floats) -> Floats:
        return output * np.exp(scale * special.ndtri(level))

    def additive(self, reading: Floats) -> Floats:
        return np.log(reading)

    def admits(self, reading: Floats) -> Bools:
        return np.isfinite(reading) & (reading > 0)


FAMILIES: dict[str, Family] = {family.name: family for family in (NormalNoise(), LognormalNoise())}
