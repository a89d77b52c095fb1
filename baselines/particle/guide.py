"""Priors narrowed to where an earlier pass found the posterior, in ways that can be undone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from niff_toolbox.arrays import Floats
from niff_toolbox.model.coordinates import Coordinates
from niff_toolbox.randomness import even_levels, even_normals

from ..setting import matched_gaussian
from . import swarm

WIDENING = 4.0  # so a guide holds a sixteenth of what the posterior knows
# Factors on the range of a noise level. A pass that began far off takes its own errors for noise, and the
# next must be free to come well down from there.
_MARGINS = (0.05, 1.5)


@dataclass(frozen=True)
class Guide:
    """A broad Gaussian bump that multiplies the priors of some coordinates."""

    mean: Floats
    whitener: Floats

    @classmethod
    def about(cls, points: Floats, weights: Floats, widening: float = WIDENING) -> Guide:
        mean, centred = swarm.centre(points, weights)
        return cls(mean, swarm.whitening(centred, weights)[0] / widening)

    def energy(self, points: Floats) -> Floats:
        return (((points - self.mean) @ self.whitener) ** 2).sum(1) / 2

    def draws(self, priors: Coordinates, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points, and the log weights that make them a sample of the priors times the bump."""
        centers, spreads, _ = matched_gaussian(priors, self.mean)
        spreads = np.maximum(spreads, 1.0)  # the tails of a bounded prior are wider than its peak suggests
        factor = np.vstack([self.whitener.T, np.diag(1 / spreads)])
        _, sizes, axes = np.linalg.svd(factor, full_matrices=False)
        normals = rng.permutation(even_normals(count, len(priors), rng))
        points = self.mean + (normals + axes @ ((centers - self.mean) / spreads**2) / sizes) / sizes @ axes
        proposal = (normals**2 / 2 + np.log(np.sqrt(2 * np.pi) / sizes)).sum(1)
        return points, proposal - priors.energy(points)[0] - self.energy(points)


def level_draws(
    priors: Coordinates, earlier: Floats, weights: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """As :meth:`Guide.draws`, for noise levels: their priors, cut off beyond an earlier cloud.

    A bump would reach far above the ceiling of a level that may be negligible.
    """
    points, log_mass = rng.permutation(even_levels(len(earlier), len(priors), rng)), 0.0
    for column, own, prior in zip(points.T, earlier.T, priors.priors):
        span = swarm.quantiles(own, weights, np.array([0.002, 0.998]))
        limits = prior.quantile(np.array([1e-6, 1 - 1e-6]))
        low, high = prior.coordinate((prior.value(span) * _MARGINS).clip(*limits))
        grid = np.linspace(min(low, span[0] - 1e-6), max(high, span[1] + 1e-6), 200)  # the cloud may be past a limit
        logs = np.nan_to_num(prior.log_density(grid), nan=-np.inf)
        density = np.exp(logs - logs.max())
        mass = np.r_[0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(grid))]
        column[:], log_mass = np.interp(column, mass / mass[-1], grid), log_mass + logs.max() + np.log(mass[-1])
    return points, np.full(len(points), log_mass)
