"""What a run of NSVI and of the Langevin methods share: the target, the inner loop, and the trace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..field.arrow import Scaling
from ..field.energy import Energy
from ..field.points import Batches
from ..progress import Report
from .chains import Chains, RMSprop, stable_step
from .guides import Gaussian, Guide, mirrored_normals
from .mode import Mode
from .monitor import Thinned
from .nested import Nested, Prior, PriorMetric, SteadyNested
from .reference import blank
from .settings import NSVI, Method

COLD_SPREAD = 0.01  # of a guide or of chains at a cold start, in the states' sizes and the priors' widths
_BUDGET = 40.0  # in estimated seconds
_TRUSTED = 4.0  # standard deviations
_INNER_DRAWS = 16
_ANNEAL_STEPS = 100


@dataclass
class Outcome:
    """``draws`` is a Gaussian, or rows of unknowns."""

    draws: Gaussian | Tensor
    diagnostics: dict[str, Any] = field(default_factory=dict)
    troubles: list[str] = field(default_factory=list)


class Run:
    def __init__(
        self,
        energy: Energy,
        batches: Batches,
        mode: Mode,
        partition: str,
        settings: Method,
        rng: np.random.Generator,
        report: Report,
    ) -> None:
        self.energy, self.batches, self.mode, self.settings = energy, batches, mode, settings
        self.rng, self.report, self.unknowns = rng, report, energy.unknowns
        self.is_cold = settings.start == "cold"
        self.is_nested = partition == "nested" and len(self.unknowns.priors) > 0
        self.origin = blank(self.unknowns, rng) if self.is_cold else mode.z
        self.laplace = Gaussian.of(mode.z, mode.laplace)
        self.outer_root = self.laplace.root_of_last(len(self.unknowns.priors))
        self._to_normals = torch.linalg.inv(self.outer_root)
        self.partition: Callable[[Tensor], tuple[Tensor, Tensor]] = self.analytic
        self.trace, self.budget = Thinned(1000), _BUDGET
        if settings.compile:
            energy.read = torch.compile(energy.unknowns.read, dynamic=False)

    def compiled(self, mover: Any) -> Any:
        if self.settings.compile:
            mover.update = torch.compile(mover.update, dynamic=False)
        return mover

    def analytic(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        """log Z and its gradient. Far from the mode its expansion would run off, so there its bend fades."""
        center = self.mode.partition.center
        squares = ((outer - center) @ self._to_normals).square().sum(1, keepdim=True)
        trusted = (len(center) ** 0.5 + _TRUSTED) ** 2
        return self.mode.partition(center + (outer - center) * trusted / squares.clip(min=trusted))

    def strayed(self, outcome: Outcome) -> list[str]:
        """A run that ends far from the mode has failed, however settled it looks."""
        mean = outcome.draws.mean if isinstance(outcome.draws, Gaussian) else outcome.draws.mean(0)
        shifts = (mean - self.mode.z)[self.unknowns.n_weights :].abs() / self.outer_root.norm(dim=0)
        if max(shifts.tolist(), default=0) < _TRUSTED:
            return []
        cure = "Raise n_steps, or use start='mode'" if self.is_cold else "Use inference='laplace', or the default path"
        return [f"The run ended {shifts.max():.2g} standard deviations from the mode, so it is likely wrong. {cure}."]

    def target(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._with(self.partition, z, self.batches.draw(self.rng))

    def whole_target(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._with(self.analytic, z, self.batches.whole)

    def _with(
        self, partition: Callable[[Tensor], tuple[Tensor, Tensor]], z: Tensor, batch: Any
    ) -> tuple[Tensor, Tensor]:
        energies, gradients = self.energy(z, batch)
        values, slopes = partition(z[:, self.unknowns.n_weights :])
        gradients[:, self.unknowns.n_weights :] += slopes
        return energies + values, gradients

    def by_curvature(self) -> Scaling:
        """Each unknown scaled by its own curvature."""
        diagonal, first = self.mode.linearization.diagonal.clone(), self.unknowns.n_weights
        diagonal[first:] = (diagonal[first:] + self.mode.partition.curvature.diagonal()).maximum(
            1e-6 * diagonal[first:]
        )
        return Scaling(diagonal**-0.5)

    def most_steps(self, draws: int) -> int:
        """A limit on a run that stops by itself. It is set by a count of operations, so that fits repeat."""
        unknowns, track = self.unknowns, self.unknowns.tracks[0]
        per_point = unknowns.n_states * (40 + 0.5 * track.basis.window + 2 * unknowns.system.dynamics.width)
        per_point += 20 * unknowns.system.dynamics.cost + (track.network.size if track.network else 0)
        solve = unknowns.n_linear * (256 + unknowns.size - unknowns.n_linear) * (2 + 0.3 * draws)
        seconds = 1e-3 * len(unknowns.tracks) + 1e-9 * (draws * self.batches.counts.sum() * per_point + solve)
        return self.settings.n_steps or int(np.clip(self.budget / seconds, 35 * self.budget, 20_000))

    def nest(self, draws: int, rate: Callable[[int], float], adaptation: RMSprop | None = None) -> None:
        """Start the inner loop. From a cold start it shares the outer loop's ``rate`` and number of ``draws``."""
        settings, n, rng = self.settings, self.unknowns.n_weights, self.rng
        prior, weights = Prior(self.energy, self.batches, self.origin[n:], rng), self.origin[:n]
        by_guide, none = isinstance(settings, NSVI) and settings.inner == "guide", weights.new_zeros(0, 0)
        n_anneal = 0 if self.is_cold else _ANNEAL_STEPS
        n_anneal = n_anneal if settings.anneal is None else round(settings.anneal * (settings.n_steps or 1000))
        inner: Guide | Chains
        if self.is_cold:
            plain = Scaling(torch.ones_like(weights))
            if by_guide:
                inner = Guide(weights, plain, Scaling(COLD_SPREAD * plain.scales), none, draws, rng)
            else:
                inner = Chains(weights.repeat(draws, 1), plain, rng, False, adaptation)
            self.partition = Nested(prior, self.compiled(inner), rate, settings.n_inner, n_anneal)
            return

        metric = PriorMetric(self.energy, self.batches, self.mode)
        if by_guide:
            assert isinstance(settings, NSVI)
            shape = metric.whitening if settings.guide == "correlated" else Scaling(metric.diagonal**-0.5)
            inner, size = (
                Guide(weights, metric.whitening, shape, none, _INNER_DRAWS, rng),
                settings.learning_rate,
            )
        else:
            starts = weights + metric.whitening.color(mirrored_normals(_INNER_DRAWS, n, rng))
            sampled = None if self.batches.is_whole else prior
            size = 0.5 * stable_step(lambda w: prior(w, whole=True), sampled, starts, metric.whitening, rng)
            inner = Chains(starts, metric.whitening, rng, smooth=True)
        self.partition = SteadyNested(prior, self.compiled(inner), lambda _: size, settings.n_inner, n_anneal)
        self.partition.steady(self.analytic, metric.response)

    @property
    def inner_error(self) -> float:
        return self.partition.error(self.outer_root) if isinstance(self.partition, SteadyNested) else 0.0

    def record(self, step: int, z: Tensor, objective: Any) -> None:
        """Add to the trace a row for each chain: the step, the objective, and the outer unknowns."""
        outer = z[:, self.unknowns.n_weights :].numpy()
        self.trace.add(np.column_stack([np.full(len(z), step), np.broadcast_to(objective, len(z)), outer]))

    def is_sane(self, z: Tensor) -> bool:
        return float((z - self.origin).abs().max()) < 1e6 * (1 + float(self.origin.abs().max()))


def falling(first: float, last: float | None, steps: int) -> Callable[[int], float]:
    """A rate that falls exponentially, and then stays."""
    return lambda step: first * ((last or first) / first) ** min(step / max(steps, 1), 1.0)
