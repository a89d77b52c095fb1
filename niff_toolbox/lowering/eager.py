"""Fields that stay in PyTorch, for functions that have no native form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ..arrays import Floats, slices
from .fields import Field, Layout

# Takes the context, states and parameters of one instant, each a vector, and returns a vector.
Instant = Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor]

_POINTS_AT_ONCE = 50_000


def _holds_tensor(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) else ()
    return any(isinstance(item, torch.Tensor) or _holds_tensor(item) for item in items)


def _stacked(value: Any) -> torch.Tensor:
    if isinstance(value, list | tuple):
        return torch.stack([_stacked(item) for item in value])
    return value.double() if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=torch.float64)


class DoublePrecision(TorchFunctionMode):
    """Lets a float32 module or matrix meet float64 states, without changing the user's objects."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widen(value: Any) -> Any:
            return (
                value.double() if isinstance(value, torch.Tensor) and value.dtype == torch.float32 else value
            )

        kwargs = kwargs or {}
        if func in (torch.tensor, torch.as_tensor) and args and _holds_tensor(args[0]):
            return _stacked(args[0])  # torch.tensor would freeze the values and lose their slopes
        if func is torch.tensor and "dtype" not in kwargs and func(*args, **kwargs).is_floating_point():
            return func(*args, **kwargs, dtype=torch.float64)  # keeps the digits of a literal such as 0.1
        if func.__name__ in ("__setitem__", "__get__"):
            return func(*args, **kwargs)
        return widen(func(*tree_map(widen, args), **tree_map(widen, kwargs)))


class TorchField(Field):
    """Evaluated in batches and differentiated by ``torch.func``."""

    route = "torch.func"
    cost = 20.0

    def __init__(self, layout: Layout, size: int, function: Instant) -> None:
        super().__init__(layout, size)
        self.function = function

    def _jet(self, context: torch.Tensor, states: torch.Tensor, parameters: torch.Tensor) -> torch.Tensor:
        def twice(x: torch.Tensor, p: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            value = self.function(context, x, p)
            return value, value

        (by_state, by_parameter), value = torch.func.jacrev(twice, (0, 1), has_aux=True)(states, parameters)
        slopes = torch.cat([by_state, by_parameter[:, list(self.layout.unknown)]], 1)
        return torch.cat([value[:, None], slopes.nan_to_num(0.0, 0.0, 0.0)], 1)

    def _map(self, function: Instant, *arguments: torch.Tensor) -> torch.Tensor:
        return torch.func.vmap(function)(*arguments)

    def _run(self, function: Instant, context: Floats, states: Floats, parameters: Floats) -> Floats:
        draws, points, _ = states.shape
        flat = np.tile(context, (draws, 1)), states.reshape(draws * points, -1), parameters.repeat(points, 0)
        with torch.no_grad():
            parts = [
                self._map(function, *(torch.tensor(array[part]) for array in flat))
                for part in slices(draws * points, _POINTS_AT_ONCE)
            ]
        results = torch.cat(parts).detach().contiguous().numpy()
        return results.reshape(draws, points, *results.shape[1:])

    def values(self, context: Floats, states: Floats, parameters: Floats) -> Floats:
        return self._run(self.function, context, states, parameters)

    def jets(self, context: Floats, states: Floats, parameters: Floats) -> Floats:
        return self._run(self._jet, context, states, parameters)


class PointwiseField(TorchField):
    """Called one point at a time and differenced, for functions that branch on values or leave PyTorch."""

    route = "pointwise"
    cost = 2000.0

    def _jet(self, context: torch.Tensor, states: torch.Tensor, parameters: torch.Tensor) -> torch.Tensor:
        n_states, both = len(states), torch.cat([states, parameters])
        columns = [self.function(context, states, parameters)]
        for index in [*range(n_states), *(n_states + i for i in self.layout.unknown)]:
            step = torch.zeros_like(both)
            step[index] = 1e-5 * abs(both[index]) or 1e-8
            up, down = (
                self.function(context, z[:n_states], z[n_states:]) for z in (both + step, both - step)
            )
            columns.append(((up - down) / (2 * step[index])).nan_to_num(0.0, 0.0, 0.0))
        return torch.stack(columns, 1)

    def _map(self, function: Instant, *arguments: torch.Tensor) -> torch.Tensor:
        return torch.stack([function(*point) for point in zip(*arguments)])
