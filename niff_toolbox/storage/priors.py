"""The coordinates of the priors that a model states, and the priors that a fit took from the data."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..model.declaration import Declaration
from ..model.laws import Normal, Uniform
from ..model.priors import Prior
from ..model.system import System
from .sections import Fields, Section

_ENTRIES = ("parameter_values", "initial", "noise", "process_noise")
_LAWS = {"normal": Normal, "uniform": Uniform}


def stated_priors(model: Declaration) -> list[Prior]:
    return [entry for key in _ENTRIES for entry in getattr(model, key) if isinstance(entry, Prior)]


def coordinates_of(model: Declaration) -> Floats:
    return np.array([(prior.center, prior.spread) for prior in stated_priors(model)]).reshape(-1, 2)


def with_coordinates(model: Declaration, coordinates: Floats) -> Declaration:
    """A copy whose priors keep the fit's centres and spreads, which another release or machine may choose otherwise."""
    other = copy.copy(model)
    for key in _ENTRIES:
        setattr(other, key, list(map(copy.copy, getattr(model, key))))
    for prior, (center, spread) in zip(stated_priors(other), coordinates.tolist()):
        if not prior.is_gaussian:  # whose coordinate is its standard score
            prior.center, prior.spread = center, spread
    return other


def _written(prior: Prior) -> Fields:
    law = prior.law
    if isinstance(law, Normal) and prior.is_gaussian:
        return {"law": "normal", "a": law.mean, "b": law.sd, "logarithmic": prior.logarithmic}
    if isinstance(law, Uniform):
        return {"law": "uniform", "a": law.lower, "b": law.upper, "logarithmic": prior.logarithmic}
    raise NotImplementedError(f"the format has no default prior of the law {type(law).__name__}")


def _restored(section: Section) -> Prior:
    law = _LAWS[section.choice("law", _LAWS)](section.number("a"), section.number("b"))
    return Prior(law, section.flag("logarithmic"))


def start_entries(system: System) -> list[Any]:
    """For each free initial state, its stated prior or ``None``."""
    return [system.model.initial[i] for i in system.free]


def level_entries(system: System) -> list[Any]:
    """For each learned noise level, its stated prior or ``None``."""
    return [level for level in (*system.model.noise, *system.model.process_noise) if not isinstance(level, float)]


def write_defaults(entries: Sequence[Any], priors: Sequence[Prior]) -> list[Fields]:
    """Those of ``priors`` that stand where the model's ``entries`` state none."""
    return [_written(prior) for entry, prior in zip(entries, priors, strict=True) if entry is None]


def read_defaults(section: Section, key: str, entries: Sequence[Any]) -> list[Prior]:
    """``entries`` with the gaps filled."""
    defaults = map(_restored, section.sections(key, sum(entry is None for entry in entries)))
    return [next(defaults) if entry is None else entry for entry in entries]
