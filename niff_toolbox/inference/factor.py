"""A factorized Gauss-Newton system, and the steps, draws and variances that it yields."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Batch, Floats, Ints
from ..paths.piecewise import DEGREE, Stations
from . import sweeps
from .problem import Expansion, Point, Problem

_NO_NOISE = np.empty((0, 0))


@dataclass
class Step(Batch):
    theta: Floats
    local: Floats
    path: Floats
    forcing: Floats  # after the step, not its change

    def applied(self, point: Point, share: Floats | float = 1.0) -> Point:
        share = np.reshape(share, (-1, 1, 1))
        theta = point.theta + share[:, 0] * self.theta
        local, path = point.local + share * self.local, point.path + share * self.path
        return Point(theta, local, path, point.noise.copy(), point.process.copy())


class Factor:
    """An expansion with the path eliminated. Parameters are in prior coordinates, their prior left out.

    ``energy`` is the least that the expansion reaches with the parameters held; ``gradient`` and
    ``curvature`` say how it moves with them; ``log_volume`` completes Laplace's integral over the path.
    """

    def __init__(self, problem: Problem, expansion: Expansion) -> None:
        self.problem, self.expansion = problem, expansion
        point, evaluation, stations = expansion.point, expansion.evaluation, problem.stations
        members, k = point.theta.shape
        self._held = problem.held_forcing(expansion)
        self._transfers, self._pivots = np.empty((2, point.path.size, problem.row_width))
        reduced, log_determinant = np.empty((members, k + 1, k + 1)), np.empty(members)
        sweeps.eliminate(
            *(problem.mesh.widths, stations.offsets, stations.weights, problem.scales, point.process),
            *(evaluation.dynamics, evaluation.starts, expansion.forcing, self._held),
            *(evaluation.outputs, expansion.residuals, expansion.gains),
            *(self._transfers, self._pivots, reduced, log_determinant),
        )
        slope = evaluation.theta_slope
        self.curvature = reduced[:, :k, :k] * slope[:, :, None] * slope[:, None, :]
        self.gradient = reduced[:, :k, k] * slope
        squares = sum(np.einsum("bij,bij->b", terms, terms) for terms in (expansion.residuals, evaluation.local_pull))
        self.energy = expansion.misfit + 0.5 * (reduced[:, k, k] - squares)
        self.log_volume = problem.local_log_volume(evaluation) - 0.5 * log_determinant
        if not problem.system.normalized:
            self.log_volume += problem.log_z(evaluation)

    def step(self, theta: Floats, owners: Ints | None = None, noise: Floats = _NO_NOISE, offset: float = 1.0) -> Step:
        """The path's best step for each step in the parameters, or with ``noise`` a draw about that.

        ``owners`` says which member each row of ``theta`` belongs to. An ``offset`` of 0 keeps only the
        part that is linear in ``theta``.
        """
        problem, evaluation = self.problem, self.expansion.evaluation
        members = slice(None) if owners is None else owners
        borders = np.full((len(theta), theta.shape[1] + 1), offset)
        borders[:, :-1] = theta * evaluation.theta_slope[members]
        path, forcing = np.empty((2, len(theta), *self._held.shape[1:]))
        indices = np.arange(len(theta)) if owners is None else owners
        sweeps.substitute(self._transfers, self._pivots, indices, borders, noise, path, forcing)
        local = forcing[:, problem.start_nodes[:, None], problem.system.free] / evaluation.local_root[members]
        forcing += self._held[members]
        forcing[:, problem.start_nodes] = 0.0
        return Step(theta, local, path, forcing)

    def local_spread(self) -> Floats:
        """The free initial coordinates as a linear map of (standard normal noise, step in the parameters).

        Shape (members, experiments, free, free + parameters).
        """
        problem, evaluation = self.problem, self.expansion.evaluation
        d, k, free = len(problem.scales), len(problem.theta), problem.system.free
        columns = (DEGREE - 1) * d + free
        rows = self._pivots.reshape(len(self.energy), -1, d, problem.row_width)[:, problem.start_nodes[:, None], free]
        block, identity = rows[..., columns], np.eye(len(free))
        by_theta = -rows[..., (DEGREE + 1) * d : (DEGREE + 1) * d + k] * evaluation.theta_slope[:, None, None]
        spread = np.concatenate([identity / np.sqrt(block.diagonal(0, 2, 3))[..., None], by_theta], -1)
        for i in range(len(free) - 2, -1, -1):
            spread[:, :, i] -= np.einsum("bej,bejc->bec", block[:, :, i, i + 1 :], spread[:, :, i + 1 :])
        return spread / evaluation.local_root[..., None]

    def _propagate(self, covariance: Floats | None, stations: Stations, outputs: bool) -> tuple[Floats, Floats]:
        evaluation, d = self.expansion.evaluation, len(self.problem.scales)
        slope, members = evaluation.theta_slope, len(self.energy)
        natural = slope[:, :, None] * slope[:, None, :] * (0.0 if covariance is None else covariance)
        leverage = np.zeros((members, d))
        variances = np.zeros((members, len(stations), evaluation.outputs.shape[2] * outputs))
        states = np.empty((members, len(stations), *[0 if outputs else d] * 2))
        used = self.problem.system.outputs.used if outputs else np.arange(d + slope.shape[1]) < d
        sweeps.propagate(
            *(self.problem.mesh.widths, self._transfers, self._pivots, natural),
            *(stations.offsets, stations.weights, evaluation.outputs, used, leverage, variances, states),
        )
        return leverage, variances if outputs else states

    def state_covariances(self, stations: Stations, covariance: Floats | None = None) -> Floats:
        """Shape (members, stations, states, states). ``covariance`` is the parameters'; none holds them."""
        return self._propagate(covariance, stations, outputs=False)[1]

    def leverages(self, covariance: Floats) -> Floats:
        """The share of each reading's own fitted value that it decides, shape (members, readings, outputs)."""
        return self._propagate(covariance, self.problem.stations, outputs=True)[1] * self.expansion.gains**2

    def balance(self, forcing: Floats, covariance: Floats | None = None) -> tuple[Floats, Floats]:
        """The upward and downward pulls of the evidence on the log of each noise level.

        Outputs come first, then states. The upward pull is a sum of squares, and the downward pull is the
        number of degrees of freedom behind it (MacKay, Bayesian Interpolation, 1992).
        """
        problem, expansion = self.problem, self.expansion
        leverage, variances = self._propagate(covariance, problem.stations, outputs=True)
        up, down = np.empty((2, len(leverage), len(problem.channels)))
        for i, (family, rows) in enumerate(zip(problem.families, problem.channels)):
            shares = variances[:, rows, i] * expansion.gains[:, rows, i] ** 2
            pulls = family.scale_balance(*problem.channel(expansion, i), expansion.residuals[:, rows, i], shares)
            up[:, i], down[:, i] = (pull.sum(1) for pull in pulls)
        return np.hstack([up, np.einsum("bnd,bnd->bd", forcing, forcing)]), np.hstack([down, leverage])


def inverse_root(precision: Floats) -> Floats:
    """A smooth choice of ``R`` with ``R Rᵀ`` the inverse. Rounding may have left a matrix indefinite."""
    scale = 1 / np.sqrt(np.abs(precision.diagonal(0, -2, -1)))
    scaled = precision * scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    return scale[..., :, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))[..., None, :]) @ transposed(vectors)


def transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)
