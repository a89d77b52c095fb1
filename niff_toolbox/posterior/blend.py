"""A posterior with several modes, each a posterior of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ..arrays import Floats, Ints
from .base import Draws, Posterior


@dataclass
class BlendedDraws(Draws):
    parts: list[tuple[Posterior, Draws, Ints]]  # each mode's own draws, and their places among all


class Blend(Posterior):
    def __init__(self, modes: Sequence[Posterior], shares: Floats) -> None:
        self.modes, self.shares = list(modes), shares
        self.system, self.experiments = modes[0].system, modes[0].experiments
        self.initial_priors, self.scales = modes[0].initial_priors, modes[0].scales

    def draw(self, count: int, rng: np.random.Generator, joint: bool) -> BlendedDraws:
        owners = np.searchsorted(np.cumsum(self.shares)[:-1], (np.arange(count) + rng.random()) / count)
        owners = rng.permutation(owners) if joint else owners
        parts: list[tuple[Posterior, Draws, Ints]] = []
        for i, mode in enumerate(self.modes):
            if len(places := np.flatnonzero(owners == i)):
                parts.append((mode, mode.draw(len(places), rng, joint), places))
        order = np.argsort(np.concatenate([places for _, _, places in parts]))
        joined = {f.name: np.concatenate([getattr(own, f.name) for _, own, _ in parts])[order] for f in fields(Draws)}
        return BlendedDraws(**joined, parts=parts)

    def paths(
        self, draws: Draws, times: Sequence[Floats], most: int, rng: np.random.Generator, joint: bool
    ) -> Iterator[tuple[np.ndarray, Floats]]:
        assert isinstance(draws, BlendedDraws)
        for mode, own, places in draws.parts:
            for members, values in mode.paths(own, times, most, rng, joint):
                draws.initial[places[members]] = own.initial[members]  # a joint path brings its own start
                yield places[members], values

    @property
    def process_freedom(self) -> float:
        return self.modes[0].process_freedom

    def drifts(self, draws: Draws, times: Sequence[Floats], rng: np.random.Generator) -> Iterator[Floats]:
        assert isinstance(draws, BlendedDraws)
        for mode, own, _ in draws.parts:
            yield from mode.drifts(own, times, rng)
