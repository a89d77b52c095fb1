"""A batch of Langevin chains, and a step size for them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .guides import Metric, Target

_STABLE_SHARE = 0.6  # of the inverse of the greatest curvature; steps diverge at 2
_MINIBATCH_HEAT = 0.05  # the share by which the noise of minibatches may raise a variance


@dataclass
class RMSprop:
    """The paper's diagonal preconditioner. Its memory reaches 1 after ``n_steps``, and it then stays fixed."""

    memory: float
    damping: float
    n_steps: int
    squares: Tensor | None = None

    def __call__(self, gradients: Tensor, step: int) -> Tensor:
        if self.squares is None:
            self.squares = (gradients**2).mean(0).expand_as(gradients)
        elif step < self.n_steps:
            self.squares = self.squares.lerp(gradients**2, (1 - self.memory) * (1 - step / self.n_steps))
        return 1 / (self.damping + self.squares.sqrt())


def langevin(gradients: Tensor, kicks: Tensor, sizes: Tensor) -> Tensor:
    return (2 * sizes).sqrt() * kicks - sizes * gradients


class Chains:
    """With ``smooth``, each kick is the mean of this step's noise and the last's (Leimkuhler and Matthews, 2013).

    A Gaussian is then sampled exactly at any stable step, where Euler's scheme would widen it.
    """

    def __init__(
        self,
        z: Tensor,
        metric: Metric,
        rng: np.random.Generator,
        smooth: bool,
        adaptation: RMSprop | None = None,
    ) -> None:
        self.z, self.metric, self.rng, self.smooth, self.adaptation = z, metric, rng, smooth, adaptation
        self.taken, self.update, self._noise = 0, langevin, self._normals()
        self.energies = torch.full_like(z[:, 0], torch.nan)

    def _normals(self) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(tuple(self.z.shape)))

    def step(self, target: Target, size: float) -> None:
        self.energies, gradients = target(self.z)
        gradients, noise = self.metric.whiten(gradients), self._normals()
        kicks, self._noise = (noise + self._noise) / 2 if self.smooth else noise, noise
        sizes = (
            size * self.adaptation(gradients, self.taken) if self.adaptation else torch.tensor(size, dtype=noise.dtype)
        )
        self.z, self.taken = self.z + self.metric.color(self.update(gradients, kicks, sizes)), self.taken + 1


def stable_step(whole: Target, sampled: Target | None, z: Tensor, metric: Metric, rng: np.random.Generator) -> float:
    """From power iteration on the curvature at each row of ``z``, and from the noise of ``sampled`` gradients."""
    exact, direction = whole(z)[1], torch.from_numpy(rng.standard_normal(tuple(z.shape)))
    for _ in range(12):
        direction = 1e-3 * direction / direction.norm(dim=1, keepdim=True)
        direction = metric.whiten(whole(z + metric.color(direction))[1] - exact)
    size = _STABLE_SHARE / max(float(direction.norm(dim=1).nan_to_num(0.0).quantile(0.75)) / 1e-3, 1e-300)
    if sampled:
        noise = torch.cat([metric.whiten(sampled(z)[1] - exact) for _ in range(30)])
        size = 1 / math.hypot(1 / size, float((noise**2).mean(0).nan_to_num(0.0).max()) / (2 * _MINIBATCH_HEAT))
    return size
