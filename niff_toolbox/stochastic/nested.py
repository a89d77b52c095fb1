"""∇ log Z as the prior's mean of ∇ log π, from an inner loop that persists between outer steps."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..field.arrow import Elimination, Whitening
from ..field.curvature import roaming_prior
from ..field.energy import Energy
from ..field.points import Batches
from .chains import Chains
from .guides import Guide, Target
from .mode import Mode


class Prior:
    """The target −log π(w | x0, θ) in the weights. It keeps the whole of its last gradient."""

    def __init__(self, energy: Energy, batches: Batches, outer: Tensor, rng: np.random.Generator) -> None:
        self.energy, self.batches, self.outer, self.rng = energy, batches, outer, rng
        self.gradients = torch.empty(0)

    def __call__(self, weights: Tensor, whole: bool = False) -> tuple[Tensor, Tensor]:
        z = torch.cat([weights, self.outer.expand(len(weights), -1)], 1)
        batch = self.batches.whole if whole else self.batches.draw(self.rng, readings=False)
        energies, self.gradients = self.energy(z, batch, prior_only=True)
        return energies, self.gradients[:, : weights.shape[1]]


class PriorMetric:
    """The inner loop's preconditioner, and how the prior's mode moves with each outer unknown."""

    def __init__(self, energy: Energy, batches: Batches, mode: Mode) -> None:
        arrow = roaming_prior(energy, mode.z, batches.whole)
        elimination, m = Elimination(arrow), mode.linearization.m
        reduced = elimination.reduced
        self.whitening = Whitening(elimination, reduced[:m, :m])
        crossed = torch.from_numpy(np.vstack([arrow.cross[:, m:-1], arrow.corner[:m, m:-1]])).T
        self.response = -self.whitening.color(self.whitening.whiten(crossed))
        self.diagonal = torch.from_numpy(arrow.diagonal()[: energy.unknowns.n_weights])


class Nested:
    """As in Algorithms 2 and 4: each outer draw has an inner one, which takes a few steps toward its prior."""

    def __init__(
        self, prior: Prior, inner: Chains | Guide, rate: Callable[[int], float], n_inner: int, n_anneal: float
    ) -> None:
        self.prior, self.inner, self.rate, self.n_inner, self.n_anneal = prior, inner, rate, n_inner, n_anneal
        self.taken = 0

    def _advance(self) -> Tensor:
        """One inner step. Returns the gradient of log π in everything, from just before it."""
        self.inner.step(self.prior, self.rate(self.taken))
        return -self.prior.gradients

    def _annealed(self, gradient: Tensor) -> Tensor:
        self.taken += 1
        return gradient * min(self.taken / max(self.n_anneal, 1), 1.0)

    def __call__(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        """Zeros in place of log Z, which has no estimate, and its gradients."""
        self.prior.outer = outer
        for _ in range(self.n_inner):
            self._advance()
        gradients = self._advance()
        return outer.new_zeros(len(outer)), self._annealed(gradients[:, gradients.shape[1] - outer.shape[1] :])


class SteadyNested(Nested):
    """The same mean with far less noise.

    One inner draw's gradient is several times noisier than the posterior is wide. So the inner loop runs at the
    running mean of the outer draws, its gradients are averaged, and the analytic form carries the result from
    there to each draw. The gradient in the weights, whose mean is zero, serves as a control variate.
    """

    def steady(self, analytic: Target, response: Tensor) -> None:
        self.analytic, self.response = analytic, response
        self.corrections = torch.zeros(1, len(response), dtype=response.dtype)

    def __call__(self, outer: Tensor) -> tuple[Tensor, Tensor]:
        share, n = 2 / (self.taken + 2), self.response.shape[1]  # early steps count for less
        self.prior.outer = self.prior.outer.lerp(outer.mean(0), min(share, 0.02))
        gradients = sum(self._advance() for _ in range(self.n_inner)) / self.n_inner
        assert isinstance(gradients, Tensor)
        surprise = gradients[:, n:] + gradients[:, :n] @ self.response.T - self.analytic(self.prior.outer[None])[1]
        self.corrections = self.corrections + share * (surprise - self.corrections)
        values, slopes = self.analytic(outer)
        return values, slopes + self._annealed(self.corrections.mean(0))

    def error(self, root: Tensor) -> float:
        """The standard error that the inner loop leaves in the outer unknowns, in their standard deviations."""
        whitened = self.corrections @ root.T
        if len(whitened) < 2 or not whitened.numel():
            return 0.0
        return float(whitened.std(0).max()) / math.sqrt(len(whitened))
