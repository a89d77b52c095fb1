"""``torch.distributions`` objects as laws."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Transform

from ..arrays import Floats
from .laws import Law


def _in_double(value: Any) -> Any:
    """A float64 copy that checks no arguments: single precision is too coarse to differentiate."""
    if isinstance(value, torch.Tensor):
        return value.detach().double() if value.is_floating_point() else value
    if isinstance(value, list):
        return [_in_double(item) for item in value]
    if not isinstance(value, Distribution | Transform):
        return value
    clone = copy.copy(value)
    vars(clone).update({key: _in_double(item) for key, item in vars(clone).items()}, _validate_args=False)
    return clone


class TorchLaw(Law):
    """One element of a continuous distribution whose batch is a scalar or a vector."""

    def __init__(self, distribution: Distribution, element: int) -> None:
        self.distribution, self.element = _in_double(distribution), element
        support = self.distribution.support
        support = getattr(support, "base_constraint", support)
        if support.is_discrete or distribution.event_shape or len(distribution.batch_shape) > 1:
            raise ValueError(
                f"{type(distribution).__name__} cannot serve: a prior is a continuous distribution of one "
                "number, or a vector of independent ones"
            )
        self.lower = float(np.min(self._pick(getattr(support, "lower_bound", -np.inf))))
        self.upper = float(np.max(self._pick(getattr(support, "upper_bound", np.inf))))
        try:
            self.distribution.icdf(torch.tensor([0.5], dtype=torch.float64))
            self._sorted_draws = None
        except NotImplementedError:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                self._sorted_draws = np.sort(self._pick(self.distribution.sample((20_000,))))

    def _pick(self, values: Any) -> Floats:
        array = np.asarray(values, np.float64)
        return array[..., self.element] if self.distribution.batch_shape and array.ndim else array

    def _call(self, method: Any, argument: Any) -> Floats:
        column = torch.tensor(np.reshape(argument, (-1, 1)), dtype=torch.float64)
        return method(column)[:, self.element].numpy().reshape(np.shape(argument))

    def log_density(self, x: Floats) -> Floats:
        return self._call(self.distribution.log_prob, x)

    def quantile(self, level: Any) -> Floats:
        if self._sorted_draws is None:
            return self._call(self.distribution.icdf, level)
        return np.interp(level, np.linspace(0, 1, len(self._sorted_draws)), self._sorted_draws)


def torch_laws(distribution: Distribution) -> list[Law] | Law:
    """The law of a scalar distribution, or the laws of a vector of them."""
    if isinstance(distribution, torch.distributions.Independent):
        distribution = distribution.base_dist
    laws: list[Law] = [TorchLaw(distribution, i) for i in range(distribution.batch_shape.numel())]
    return laws if distribution.batch_shape else laws[0]
