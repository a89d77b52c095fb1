"""Minus the log posterior, without log Z, and its gradient.

PyTorch differentiates the path. The equations and the likelihood are the default engine's native code.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats
from .initial import Kernel
from .points import Batch, Points
from .unknowns import Outer, Unknowns


@dataclass
class Misses:
    """Standardized residuals at some points, shape (draws, points, rows), and how they move."""

    energy: Floats
    residuals: Floats
    gains: Floats  # the slope of each residual in the value that ``jets`` holds
    jets: Floats
    by_noise: Floats  # the energy's slope in the log of each output's noise


class Energy:
    """``process`` is each state's process noise. ``kernel`` is ``None`` on an anchored path."""

    def __init__(self, unknowns: Unknowns, process: Floats, kernel: Kernel | None) -> None:
        self.unknowns, self.system, self.process, self.kernel = unknowns, unknowns.system, process, kernel
        self.read: Callable[..., Tensor] = unknowns.read

    def defects(self, points: Points, path: Floats, outer: Outer) -> Misses:
        jets = self.system.dynamics.jets(points.context, path[:, 0], outer.parameters)
        gains = -np.sqrt(points.weights)[:, None] / self.process
        residuals = (jets[..., 0] - path[:, 1]) * gains
        return Misses(0.5 * np.einsum("bpi,bpi->b", residuals, residuals), residuals, gains, jets, 0 * outer.noise)

    def misfits(self, points: Points, path: Floats, outer: Outer) -> Misses:
        jets = self.system.outputs.jets(points.context, path[:, 0], outer.parameters)
        residuals, gains = np.zeros((2, *jets.shape[:3]))
        energy, by_noise = np.zeros(len(jets)), np.zeros_like(outer.noise)
        for i, family in enumerate(self.system.model.families):
            missing = np.isnan(points.readings[:, i])
            rows = np.flatnonzero(~missing) if missing.any() else slice(None)
            own, residual, gain = family.expand(points.readings[rows, i], jets[:, rows, i, 0], outer.noise[:, i, None])
            jets[:, missing, i] = 0.0
            counts = points.weights[rows]
            residuals[:, rows, i], gains[:, rows, i] = residual * np.sqrt(counts), gain * np.sqrt(counts)
            energy += own @ counts
            if i in self.unknowns.learned_noise:
                up, down = family.scale_balance(
                    points.readings[rows, i], jets[:, rows, i, 0], outer.noise[:, i, None], residual, np.zeros(1)
                )
                by_noise[:, i] = (down - up) @ counts
        return Misses(energy, residuals, gains, jets, by_noise)

    def __call__(
        self, z: Tensor, batch: Batch, prior_only: bool = False, gradient: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The energy of each row of ``z``, and its gradient. ``prior_only`` gives those of −log π(w | x0, θ)."""
        unknowns, d = self.unknowns, self.unknowns.n_states
        coordinates = z[:, unknowns.n_weights :].numpy()
        outer = unknowns.decode(coordinates)
        weights = z[:, : unknowns.n_weights].detach().requires_grad_(gradient)
        starts = torch.from_numpy(outer.starts).requires_grad_(gradient)
        shrinkage = weights.detach().numpy() * unknowns.weight_precision
        total, slopes = 0.5 * (shrinkage * weights.detach().numpy()).sum(1), np.zeros_like(coordinates)
        if not prior_only:
            own, slopes, _ = unknowns.priors.energy(coordinates)
            total += own

        results, pulls = [], []
        with torch.enable_grad():
            for e, pair in enumerate(batch):
                for points, measure in zip(pair[:1] if prior_only else pair, (self.defects, self.misfits)):
                    results.append(self.read(weights, starts, e, points.design))
                    misses = measure(points, results[-1].detach().numpy(), outer)
                    total += misses.energy
                    if not gradient:
                        continue
                    forces = misses.residuals * misses.gains
                    moved = np.einsum("bpi,bpij->bpj", forces, misses.jets)
                    slopes[:, unknowns.theta] += np.einsum("bpj->bj", moved[..., 1 + d :]) * outer.theta_slope
                    slopes[:, unknowns.noise] += misses.by_noise[:, unknowns.learned_noise] * outer.noise_slope
                    by_path = [moved[..., 1 : 1 + d], -forces][: results[-1].shape[1]]
                    pulls.append(torch.from_numpy(np.stack(by_path, 1)))
                if self.kernel:
                    opening = self.read(weights, starts, e, unknowns.tracks[e].opening)[:, 0, 0]
                    results.append(self.kernel.energy(opening, starts[:, e]))
                    pulls.append(torch.ones_like(results[-1]))
                    total += results[-1].detach().numpy()
        if not gradient:
            return torch.from_numpy(total), torch.empty(0)

        by_weight, by_start = torch.autograd.grad(results, (weights, starts), pulls)
        slopes[:, unknowns.theta] += np.einsum("bei,beij->bj", by_start.numpy(), outer.start_by_theta)
        by_local = by_start.numpy()[:, :, self.system.free] * outer.start_by_local
        slopes[:, unknowns.local] += by_local.reshape(len(z), unknowns.local.stop)
        return torch.from_numpy(total), torch.from_numpy(np.hstack([by_weight.numpy() + shrinkage, slopes]))
