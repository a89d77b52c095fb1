"""The Laplace approximation to the outer unknowns, on a mesh fine enough for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..progress import Report
from .factor import Factor
from .levels import Levels, levels_of, rescaled
from .marginal import Center, Marginal, Mode, climb
from .newton import descend
from .problem import Point
from .profiles import Profile, scan
from .refinement import estimate_error, most_slots, refined
from .search import Candidate
from .survey import Survey

_WEAK_PROCESS, _WEAK_NOISE = 10.0, 4.0  # a level behind fewer degrees of freedom is scanned


@dataclass
class Laplace:
    """A map from standard normals to the outer unknowns: first the weak levels, then all the rest."""

    mode: Mode
    weak: Ints
    profiles: list[Profile]
    pivots: Floats
    mesh_error: float

    @property
    def center(self) -> Center:
        return self.mode.center

    @property
    def log_root(self) -> float:
        return float(np.linalg.slogdet(np.delete(self.mode.root, self.weak, 0))[1])

    @property
    def log_evidence(self) -> float:
        gaussian = self.log_root + 0.5 * np.log(2 * np.pi) * self.mode.root.shape[1]
        return float(self.center.sample.log_density[0] + gaussian + sum(p.log_mass for p in self.profiles))

    def weak_levels(self, normals: Floats) -> tuple[Floats, Floats]:
        """The center with its weak levels drawn, and the log of that map's determinant."""
        outer, log_slope = np.tile(self.center.outer, (len(normals), 1)), np.zeros(len(normals))
        for index, profile, column in zip(self.weak, self.profiles, normals.T):
            outer[:, index], own = profile(column)
            log_slope += own
        return outer, log_slope

    def conditioned(self, outer: Floats) -> tuple[Factor, Floats, Floats]:
        """For other weak levels: the factor, and the shift and stretch that they give the parameters."""
        joint, own = self.center.refactored(outer), self.center.joint
        return joint.factor, joint.theta - own.theta, joint.root @ np.linalg.inv(own.root)

    def transport(self, normals: Floats) -> tuple[Floats, Point, Floats]:
        """Outer coordinates, paths to start from, and the log of the map's determinant.

        More process noise moves and widens the parameters. The map follows that, so no funnel is left.
        """
        center, k = self.center, self.center.marginal.n_theta
        outer, log_slope = self.weak_levels(normals)
        offsets = normals[:, len(self.weak) :] @ self.mode.root.T
        if not len(self.weak):
            return outer + offsets, center.starts(outer + offsets), log_slope + self.log_root
        factor, shift, stretch = self.conditioned(outer)
        offsets[:, :k] = shift + np.einsum("bij,bj->bi", stretch, offsets[:, :k])
        start = factor.step(offsets[:, :k]).applied(factor.expansion.point)
        return outer + offsets, start, log_slope + self.log_root + np.linalg.slogdet(stretch)[1]


def _on_fine_mesh(center: Center, survey: Survey, report: Report) -> tuple[Center, float]:
    """Refine until the error is within tolerance, or the mesh has reached its limit."""
    marginal, problem, point = center.marginal, center.marginal.problem, center.point
    for attempt in range(15):
        report("refining the mesh", 0.3)
        error = estimate_error(problem, point)
        if error.size < error.tolerance or attempt == 14:
            break
        mesh = refined(problem, error, error.tolerance)
        if len(mesh) > most_slots(problem, survey) or len(mesh) == len(problem.mesh):
            break
        problem, point = problem.on(mesh, point)
        if error.size > 1:
            point = descend(problem, problem.expand(point), tolerance=0.01, max_steps=30).expansion.point
    if problem is marginal.problem:
        return center, error.size
    marginal = Marginal(problem, marginal.levels)
    outer = np.r_[point.theta[0], center.outer[marginal.n_theta :]]
    return Center(marginal, marginal.sample(outer[None], point, 0.01 * center.tolerance)), error.size


def fit_laplace(found: Candidate, survey: Survey, report: Report) -> Laplace:
    problem, point = rescaled(found.problem, found.point)
    levels = Levels(problem, survey, levels_of(point)[0], found.freedom)
    marginal, k = Marginal(problem, levels), len(problem.theta)
    outer = np.r_[point.theta[0], levels.coordinates_of(levels_of(point)[0])]
    center = Center(marginal, marginal.sample(outer[None], point, 0.2))
    thresholds = np.where(levels.is_process[levels.learned], _WEAK_PROCESS, _WEAK_NOISE)

    # Scans, mesh and mode each depend a little on the others.
    for _ in range(5):
        report("weighing the noise levels", 0.2)
        freedom = center.freedom
        weak = np.flatnonzero(freedom < thresholds)
        pivots = (levels_of(center.point)[0, levels.learned] / np.sqrt(freedom.clip(1e-9, 1)))[weak]
        profiles = [scan(center, k + i, pivot) for i, pivot in zip(weak, pivots)]
        if profiles:
            outer = center.outer.copy()
            outer[k + weak] = [profile.median for profile in profiles]
            center = Center(center.marginal, center.near(outer[None]))
        medians = levels_of(center.point)[0, levels.learned[weak]] * np.sqrt(freedom[weak].clip(1))
        center, mesh_error = _on_fine_mesh(center, survey, report)
        report("finding the mode", 0.5)
        mode = climb(center, np.delete(np.arange(len(outer)), k + weak))
        climbed = mode.center.sample.log_density[0] - center.sample.log_density[0]
        center = mode.center
        # Freedom grows at most as the square of a level, so this bounds it at the medians.
        if climbed < 2 and (medians < pivots * np.sqrt(3 * thresholds[weak])).all():
            break
    return Laplace(mode, k + weak, profiles, pivots, mesh_error)
