"""Models whose equations are PyTorch functions: calling them, checking them, choosing their route."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..arrays import Floats
from ..exceptions import shorten, suggestion
from ..lowering.eager import DoublePrecision, PointwiseField, TorchField
from ..lowering.fields import Field, NativeField
from ..lowering.graph import Graph
from ..lowering.tracing import trace
from .declaration import Declaration, split
from .priors import Prior
from .values import Shapes, require_known

_PROBES = 6


class _Names(dict[str, torch.Tensor]):
    def __init__(self, kind: str, values: dict[str, torch.Tensor]) -> None:
        super().__init__(values)
        self.kind = kind

    def __missing__(self, name: str) -> torch.Tensor:
        raise ValueError(f"the function asks for the unknown {self.kind} {name!r}. {suggestion(name, self)}")


class FlatFunction:
    """The user's ``fn(t, x, p, u)`` as a map between flat vectors, in the path's coordinates."""

    def __init__(self, declaration: Declaration, key: str) -> None:
        self.declaration, self.key = declaration, key

    def call(self, context: torch.Tensor, states: torch.Tensor, parameters: torch.Tensor) -> dict[str, Any]:
        model = self.declaration
        # Copies, so that a function which updates an argument in place harms nothing.
        context, states, parameters = context.clone(), states.clone(), parameters.clone()
        with DoublePrecision():
            results = model.functions[self.key](
                context[0],
                _Names("state", split(states, model.state_shapes)),
                _Names("parameter", split(parameters, model.parameter_shapes)),
                _Names("input", dict(zip(model.inputs, context[1:]))),
            )
        if not isinstance(results, Mapping):
            raise TypeError(f"{self.key} must return a dict from names to tensors, not {shorten(results)}")
        return {name: self._tensor(name, value) for name, value in results.items()}

    def _tensor(self, name: str, value: Any) -> torch.Tensor:
        if isinstance(value, list | tuple):
            return torch.stack([self._tensor(name, item) for item in value])
        if not isinstance(value, torch.Tensor | float | int | np.number | np.ndarray):
            raise TypeError(f"{self.key} returns {shorten(value)} for {name!r}, which is not a tensor")
        return value.double() if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=torch.float64)

    def __call__(
        self, context: torch.Tensor, coordinates: torch.Tensor, parameters: torch.Tensor
    ) -> torch.Tensor:
        model, states = self.declaration, coordinates
        if model.positive.any():
            states = torch.stack([z.exp() if is_log else z for z, is_log in zip(coordinates, model.positive)])
        results = self.call(context, states, parameters)
        shapes = model.state_shapes if self.key == "dynamics" else model.output_shapes
        require_known(self.key, results, shapes, "a state" if self.key == "dynamics" else "an output")
        for name, shape in shapes.items():
            if name not in results:
                raise ValueError(f"{self.key} returns nothing for {name!r}")
            if results[name].shape != shape and (shape or results[name].shape != (1,)):
                raise ValueError(
                    f"{self.key} returns shape {tuple(results[name].shape)} for {name!r}, not {shape}"
                )
        flat = torch.cat([results[name].reshape(-1) for name in shapes])
        if self.key == "dynamics" and model.positive.any():
            return torch.stack([f / x if is_log else f for f, x, is_log in zip(flat, states, model.positive)])
        return flat


def _probes(model: Declaration) -> tuple[Floats, Floats, Floats]:
    """Plausible and varied arguments: one point, and several draws of the states and parameters."""
    rng = np.random.default_rng(0)
    levels = rng.uniform(0.1, 0.9, (model.layout.n_states, _PROBES))
    states = np.column_stack(
        [entry.quantile(u) if isinstance(entry, Prior) else u for entry, u in zip(model.initial, levels)]
    )
    states[:, model.positive] = np.log(states[:, model.positive])
    parameters = np.array([model.typical_parameters(u) for u in rng.uniform(0.3, 0.7, _PROBES)])
    context = rng.uniform(0.5, 1, (_PROBES, model.layout.n_context))
    context[:, 0] += model.start or 0
    return context, np.stack([np.roll(states, i, 0) for i in range(_PROBES)]), parameters


def _example(model: Declaration) -> list[torch.Tensor]:
    context, states, parameters = _probes(model)
    return [torch.tensor(array) for array in (context[0], states[0, 0], parameters[0])]


def output_shapes(model: Declaration) -> Shapes:
    """Call the functions once, to check the dynamics and to learn what the outputs are."""
    context, states, parameters = _example(model)
    with torch.no_grad():
        if "dynamics" in model.functions:
            FlatFunction(model, "dynamics")(context, states, parameters)
        if "outputs" not in model.functions:
            return {}
        states = torch.where(torch.tensor(model.positive), states.exp(), states)
        results = FlatFunction(model, "outputs").call(context, states, parameters)
    for name, value in results.items():
        if value.ndim > 1:
            raise ValueError(
                f"outputs returns shape {tuple(value.shape)} for {name!r}, not a scalar or a vector"
            )
    return {name: tuple(value.shape) for name, value in results.items()}


def lower(model: Declaration, key: str) -> tuple[Field, str | None]:
    """The fastest field that agrees with the function itself, and why it is not native, if it is not."""
    function, probes = FlatFunction(model, key), _probes(model)
    size = len(model.states if key == "dynamics" else model.outputs)
    pointwise = PointwiseField(model.layout, size, function)
    expected = pointwise.values(*probes)
    if not np.array_equal(expected, pointwise.values(*probes), equal_nan=True):
        raise ValueError(
            f"{key} gives different values for the same arguments. State randomness as process_noise."
        )

    def native() -> Field:
        graph = Graph()
        nodes = trace(graph, lambda c, x, p: function(c, x, p), _example(model), model.leaves(graph))
        return NativeField(model.layout, graph.program(nodes.tolist()))

    reason = None
    for build in (native, lambda: TorchField(model.layout, size, function)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                field = build()
                # Tracing can freeze a value that left PyTorch, so every route must reproduce the function.
                got = field.jets(*probes)[..., 0]
            scale = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max((0, 1))
            if np.allclose(got, expected, rtol=1e-9, atol=1e-12 * scale, equal_nan=True):
                return field, reason
            reason = reason or "its traced form gives other values"
        except Exception as error:  # tracing fails in many ways, and each means only "take the next route"
            reason = reason or shorten(str(error).split("\n")[0], 120).strip("'\"")
    return pointwise, reason
