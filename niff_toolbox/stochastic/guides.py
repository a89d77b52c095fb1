"""Gaussian guides, and the Adam step that fits one to a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..field.arrow import Scaling, Whitening

Target = Callable[[Tensor], tuple[Tensor, Tensor]]  # rows of unknowns to their energies and gradients
Metric = Whitening | Scaling


@dataclass
class Gaussian:
    """Standard normals are scaled, the last of them mixed by ``block``, and all coloured by ``shape``."""

    mean: Tensor
    shape: Metric
    scales: Tensor
    block: Tensor

    @classmethod
    def of(cls, mean: Tensor, shape: Metric) -> Gaussian:
        return cls(mean, shape, torch.ones_like(mean), torch.empty(0, 0, dtype=mean.dtype))

    def __call__(self, normals: Tensor) -> Tensor:
        n = len(self.scales)
        return self.mean + self.shape.color(torch.cat([normals[:, :n] * self.scales, normals[:, n:] @ self.block], 1))

    def root_of_last(self, count: int) -> Tensor:
        """The last unknowns are their mean, plus their own normals times this."""
        normals = torch.zeros(count, len(self.mean), dtype=self.mean.dtype)
        normals[:, len(self.mean) - count :] = torch.eye(count)
        return (self(normals) - self.mean)[:, len(self.mean) - count :]


def mirrored_normals(count: int, size: int, rng: np.random.Generator) -> Tensor:
    """Each odd row is minus the row before."""
    half = rng.standard_normal((-(-count // 2), 1, size))
    return torch.from_numpy(np.hstack([half, -half]).reshape(2 * len(half), size)[:count])


def adam(moments: Tensor, gradient: Tensor, corrections: Tensor) -> tuple[Tensor, Tensor]:
    """The new moments, and the step for a unit rate (Kingma and Ba, with their defaults)."""
    first, second = moments[0].lerp(gradient, 0.1), moments[1].lerp(gradient**2, 0.001)
    return torch.stack([first, second]), first / corrections[0] / ((second / corrections[1]).sqrt() + 1e-8)


class Guide:
    """The mean moves from ``center`` in the coordinates of ``metric``. The spread is learned on top of ``shape``.

    The last unknowns have a full covariance, which starts as ``baseᵀ base``. The others have a scale each.
    """

    def __init__(
        self,
        center: Tensor,
        metric: Metric,
        shape: Metric,
        base: Tensor,
        n_samples: int,
        rng: np.random.Generator,
    ) -> None:
        self.center, self.metric, self.shape, self.base = center, metric, shape, base
        self.n_samples, self.rng, self.taken, self.update = n_samples, rng, 0, adam
        self.sizes = [len(center), len(center) - len(base), len(base), base.numel()]
        self.parameters = torch.zeros(sum(self.sizes), dtype=center.dtype)
        self.moments = torch.zeros(2, sum(self.sizes), dtype=center.dtype)
        self.elbo = torch.nan

    def _unpacked(self, parameters: Tensor) -> tuple[Gaussian, Tensor]:
        shift, log_scales, log_diagonal, above = parameters.split(self.sizes)
        mixing = torch.diag(log_diagonal.exp()) + above.reshape(self.base.shape)
        mean = self.center + self.metric.color(shift[None])[0]
        return Gaussian(mean, self.shape, log_scales.exp(), mixing @ self.base), mixing

    def gaussian(self, parameters: Tensor | None = None) -> Gaussian:
        return self._unpacked(self.parameters if parameters is None else parameters)[0]

    def step(self, target: Target, rate: float) -> None:
        """One ascent of the ELBO. The entropy's gradient is sampled too, so it cancels the noise of the energy's
        where the guide is right (Roeder, Wu and Duvenaud, Sticking the Landing, 2017).
        """
        (gaussian, mixing), n = self._unpacked(self.parameters), self.sizes[1]
        normals = mirrored_normals(self.n_samples, len(self.center), self.rng)
        energies, gradients = target(gaussian(normals))
        pulls, last = -self.shape.whiten(gradients), normals[:, n:]
        by_scale = ((pulls[:, :n] * gaussian.scales + normals[:, :n]) * normals[:, :n]).mean(0)
        entropic = torch.linalg.solve_triangular(mixing.T, last, upper=False, left=False)
        by_mixing = last.T @ (pulls[:, n:] @ self.base.T + entropic) / self.n_samples
        by_shift = pulls.mean(0) if self.shape is self.metric else -self.metric.whiten(gradients.mean(0)[None])[0]
        gradient = torch.cat([by_shift, by_scale, (by_mixing * mixing).diagonal(), by_mixing.triu(1).ravel()])
        corrections = torch.tensor([1 - 0.9 ** (self.taken + 1), 1 - 0.999 ** (self.taken + 1)], dtype=gradient.dtype)
        self.moments, direction = self.update(self.moments, gradient, corrections)
        self.elbo = float(self.parameters[len(self.center) : 2 * len(self.center)].sum() - energies.mean())
        self.parameters, self.taken = self.parameters + rate * direction, self.taken + 1
