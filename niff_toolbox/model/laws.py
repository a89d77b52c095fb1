"""Probability laws on a line, with just what a prior needs: support, density and quantiles.

SciPy's frozen distributions cost tens of microseconds a call, which would be most of a small fit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize, special

from ..arrays import Floats


class Law(ABC):
    lower: float = -math.inf
    upper: float = math.inf

    @abstractmethod
    def log_density(self, x: Floats) -> Floats: ...

    @abstractmethod
    def quantile(self, level: Any) -> Floats: ...


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise ValueError(f"{name} must be above 0, not {value:g}")


def _require_order(lower: float, upper: float) -> None:
    if not lower < upper:
        raise ValueError("the lower bound must be below the upper bound")


class Normal(Law):
    def __init__(self, mean: float, sd: float, lower: float = -math.inf, upper: float = math.inf) -> None:
        _require_positive(sd=sd)
        _require_order(lower, upper)
        self.mean, self.sd, self.lower, self.upper = mean, sd, lower, upper
        # Work in the lower tail, where the normal distribution function keeps its digits.
        self._side = -1.0 if lower > mean else 1.0
        self._levels = special.ndtr(self._side * (np.array([lower, upper]) - mean) / sd)
        mass = abs(self._levels[1] - self._levels[0])
        if not mass > 0:
            raise ValueError("the bounds leave no probability between them")
        self._log_constant = -math.log(mass) - math.log(sd * math.sqrt(2 * math.pi))

    def log_density(self, x: Floats) -> Floats:
        return self._log_constant - 0.5 * ((x - self.mean) / self.sd) ** 2

    def quantile(self, level: Any) -> Floats:
        first, last = self._levels
        return self.mean + self._side * self.sd * special.ndtri(first + level * (last - first))


class Uniform(Law):
    def __init__(self, lower: float, upper: float) -> None:
        _require_order(lower, upper)
        self.lower, self.upper = lower, upper

    def log_density(self, x: Floats) -> Floats:
        return np.full_like(x, -math.log(self.upper - self.lower))

    def quantile(self, level: Any) -> Floats:
        return self.lower + level * (self.upper - self.lower)


class HalfCauchy(Law):
    lower = 0.0

    def __init__(self, scale: float) -> None:
        _require_positive(scale=scale)
        self.scale = scale

    def log_density(self, x: Floats) -> Floats:
        return math.log(2 / (math.pi * self.scale)) - np.log1p((x / self.scale) ** 2)

    def quantile(self, level: Any) -> Floats:
        return self.scale * np.tan(math.pi / 2 * level)


class Gamma(Law):
    lower = 0.0

    def __init__(self, shape: float, rate: float) -> None:
        _require_positive(shape=shape, rate=rate)
        self.shape, self.rate = shape, rate

    def log_density(self, x: Floats) -> Floats:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        return special.xlogy(self.shape - 1, x) - self.rate * x + constant

    def quantile(self, level: Any) -> Floats:
        return special.gammaincinv(self.shape, level) / self.rate


class Beta(Law):
    lower, upper = 0.0, 1.0

    def __init__(self, a: float, b: float) -> None:
        _require_positive(a=a, b=b)
        self.a, self.b = a, b

    def log_density(self, x: Floats) -> Floats:
        return special.xlogy(self.a - 1, x) + special.xlog1py(self.b - 1, -x) - special.betaln(self.a, self.b)

    def quantile(self, level: Any) -> Floats:
        return special.betaincinv(self.a, self.b, level)


class AboveZero(Law):
    """Another law, given that the value is positive."""

    lower = 0.0

    def __init__(self, law: Law) -> None:
        edge = 1e-9
        if not law.quantile(1 - edge) > 0:
            raise ValueError("the state is listed as positive, but its prior has no probability above 0")
        self.law, self.upper = law, law.upper
        self._cut = optimize.brentq(law.quantile, edge, 1 - edge) if law.quantile(edge) < 0 else edge

    def log_density(self, x: Floats) -> Floats:
        return self.law.log_density(x) - math.log1p(-self._cut)

    def quantile(self, level: Any) -> Floats:
        return self.law.quantile(self._cut + level * (1 - self._cut))
