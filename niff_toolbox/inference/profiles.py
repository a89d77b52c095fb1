"""Tabulated posteriors for noise levels that the data barely determine.

When the equations are exact, the evidence is flat in the log of the process noise up to a cliff. No
Gaussian describes that, so such a level is scanned instead.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from ..arrays import Floats, slices
from .marginal import Center

_STRIDE = 0.8  # in the log of the level
_DEPTH = 8.0  # a scan stops this far below the highest log density
_GRID = np.linspace(-1, 1, 801)


@dataclass(frozen=True)
class Profile:
    """A map from a standard normal to one outer coordinate, piecewise linear between table entries."""

    normals: Floats
    coordinates: Floats
    log_mass: float  # the integral over the coordinate, relative to the density at the median

    def __call__(self, normals: Floats) -> tuple[Floats, Floats]:
        """The coordinates, and the log of their slopes."""
        cell = np.searchsorted(self.normals[1:-1], normals)
        slopes = (np.diff(self.coordinates) / np.diff(self.normals))[cell]
        return self.coordinates[cell] + slopes * (normals - self.normals[cell]), np.log(slopes)

    @property
    def median(self) -> float:
        return float(self(np.zeros(1))[0][0])


def scan(center: Center, index: int, pivot: float) -> Profile:
    """The posterior of one outer coordinate, the parameters integrated out and the other levels held.

    ``pivot`` is a level near which the evidence starts to change.
    """
    marginal = center.marginal
    prior = marginal.levels.coordinates.priors[index - marginal.n_theta]
    ends = prior.quantile(np.array([1e-6, 1 - 1e-6])).clip(1e-300)
    lowest, highest = np.log(ends)
    evidence: dict[float, float] = {}

    def visit(logs: Floats) -> None:
        logs = np.array(sorted(set(logs.clip(lowest, highest)) - set(evidence)))
        outer = np.tile(center.outer, (len(logs), 1))
        outer[:, index] = prior.coordinate(np.exp(logs))
        for part in slices(len(logs), marginal.problem.batch_size):
            evidence.update(
                zip(logs[part], np.nan_to_num(center.refactored(outer[part]).log_evidence, nan=-1e300))
            )

    visit(np.clip(np.log(pivot), lowest, highest) + _STRIDE * np.array([-2.5, -1.2, 0, 1, 2, 3, 4]))
    for _ in range(25):
        logs = np.array(sorted(evidence))
        heights = np.array([evidence[log] for log in logs])
        coordinates = prior.coordinate(np.exp(logs))
        per_log = prior.log_density(coordinates) + np.log(
            np.exp(logs) / prior.value_and_slope(coordinates)[1]
        )
        depths = (heights + per_log).max() - heights - per_log
        alive, high = depths < _DEPTH, depths < _DEPTH / 3
        rises = np.abs(np.diff(heights))
        wanted = list(
            ((logs[1:] + logs[:-1]) / 2)[(high[1:] | high[:-1]) & (rises > 7) & (np.diff(logs) > 0.1)]
        )
        if alive[0] and logs[0] > lowest and not (len(rises) and rises[0] < 0.15 and logs[0] < np.log(pivot)):
            wanted.append(logs[0] - 2 * _STRIDE)
        if alive[-1] and logs[-1] < highest:
            wanted.append(logs[-1] + _STRIDE * (3 if len(rises) and rises[-1] < 0.05 else 1))
        if not wanted:
            break
        visit(np.array(wanted))

    heights = np.maximum(heights - heights.max(), -1e3)
    curve = interpolate.PchipInterpolator(logs, heights)
    outermost = prior.coordinate(ends)
    first, last = (
        (outermost[0] if alive[0] else coordinates[0]),
        (outermost[1] if alive[-1] else coordinates[-1]),
    )
    grid = (first + last) / 2 + (last - first) / 2 * _GRID
    log_density = curve(np.log(prior.value(grid)).clip(logs[0], logs[-1])) + prior.log_density(grid)
    log_density -= log_density.max()
    cumulative = np.r_[
        0, np.cumsum(np.exp(log_density[1:]) + np.exp(log_density[:-1])) * (grid[1] - grid[0]) / 2
    ]
    normals = np.linspace(-3.5, 3.5, 71)
    table = np.interp(special.ndtr(normals) * cumulative[-1], cumulative, grid)
    return Profile(
        normals, table, float(np.log(cumulative[-1]) - np.interp(table[len(table) // 2], grid, log_density))
    )
