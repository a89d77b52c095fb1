"""Simulated records from given values: the work behind ``Model.simulate``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Floats
from ..exceptions import located, shorten
from ..model.declaration import Declaration
from ..model.names import initial_name, noise_name, process_noise_name
from ..model.system import System
from ..model.values import element_names, elements, number, require_known
from ..randomness import generator
from ..records.experiments import new_timeline
from ..records.tables import read_x
from .runs import Course


def named_numbers(key: str, values: Any) -> dict[str, float]:
    """A user's mapping by element: a vector under ``"s"`` becomes ``"s[0]"``, ``"s[1]"`` and so on."""
    if not isinstance(values, Mapping) and not hasattr(values, "items"):
        raise TypeError(f"{key} must be a dict from names to numbers, not {shorten(values)}")
    flat = {}
    for name, value in values.items():
        with located(f"{key}[{name!r}]"):
            entries, shape = elements(value)
            stem, mark, rest = str(name).partition("(0)")
            flat |= {n + mark + rest: number(e) for n, e in zip(element_names({stem: shape}), entries)}
    return flat


def override_start(system: System, start: Floats, index: int, value: float) -> None:
    """Set one state's initial coordinate, for all draws, from a value in the user's units."""
    is_positive = system.model.positive[index]
    if is_positive and value <= 0:
        raise ValueError(
            f"{system.model.states[index]!r} is listed as positive, so it cannot start at {value:g}"
        )
    start[:, index] = np.log(value) if is_positive else value


def synthesize(
    model: Declaration, X: Any, values: Any, noise: bool, random_state: Any
) -> tuple[Floats, Floats]:
    """Outputs and states at the rows of ``X``."""
    table, given, rng = read_x(model, X), named_numbers("values", values), generator(random_state)
    starts = [initial_name(state, None) for state in model.states]
    levels = [*map(noise_name, model.outputs), *map(process_noise_name, model.states)]
    unlabelled = [
        name for name in given if name.partition("(0)[")[0] + "(0)" not in starts or "(0)[" not in name
    ]
    require_known("values", unlabelled, [*model.parameters, *starts, *levels], "an unknown of the model")
    for name in levels:
        if given.get(name, 0) < 0:
            raise ValueError(f"values[{name!r}] cannot be negative")

    def look_up(name: str, stated: Any) -> float:
        if name not in given and not isinstance(stated, float):
            raise ValueError(f"values has no {name!r}, and the model gives it no number")
        return given.get(name, stated)

    parameters = np.array([list(map(look_up, model.parameters, model.parameter_values))])
    process_noise = [
        look_up(process_noise_name(state), stated if isinstance(stated, float) else 0.0)
        for state, stated in zip(model.states, model.process_noise)
    ]
    scales = list(map(look_up, map(noise_name, model.outputs), model.noise)) if noise else []

    system = System(model)
    outputs, states = (np.empty((len(table.times), len(names))) for names in (model.outputs, model.states))
    for label, rows in table.rows.items():
        timeline = new_timeline(model, table, label)
        start = system.stated_start(timeline.context(np.zeros(1)), parameters)[:, 0, :, 0]
        for i, state in enumerate(model.states):
            name = (
                starts[i]
                if initial_name(state, label) not in given and starts[i] in given
                else initial_name(state, label)
            )
            if name in given or i in system.free:
                override_start(system, start, i, look_up(name, None))
        times, inverse = np.unique(timeline.elapsed(table), return_inverse=True)
        course = Course(system, timeline, 0.0, times)
        path = course.run(
            start, parameters, np.array([process_noise]), np.zeros(len(starts)), rng, tolerance=1e-10
        )
        readings = system.outputs.values(timeline.context(times), path, parameters)[0]
        for key, results in (("dynamics", path[0]), ("outputs", readings)):
            for row, _ in np.argwhere(~np.isfinite(results))[:1]:
                raise ValueError(
                    f"{key} gives NaN or diverges by time {timeline.start + times[row]:.6g}{timeline.where}"
                )
        outputs[rows], states[rows] = readings[inverse], system.to_states(path[0])[inverse]
    for i, scale in enumerate(scales):
        outputs[:, i] = model.families[i].quantile(
            outputs[:, i], np.array(scale), rng.uniform(1e-16, 1, len(outputs))
        )
    return outputs, states
