"""The mesh's error, estimated against a mesh twice as fine, and where to add knots to lower it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..paths.piecewise import DEGREE, GAUSS_POINTS, GAUSS_WEIGHTS, Mesh, unresolved_variance
from .factor import Factor
from .newton import JointStep
from .problem import Point, Problem
from .survey import Survey, distinct_knots, divided

_MOST_PARTS = 6
_CHECKPOINTS = np.array([0.3, 0.5])
_ORDER = DEGREE + 1  # of the error inside a piece


def _to_halves() -> Floats:
    """Carries weighted defects at a piece's Gauss points to those of its two halves."""
    finer = np.r_[GAUSS_POINTS, 1 + GAUSS_POINTS] / 2
    interpolation = np.vander(finer, DEGREE) @ np.linalg.inv(np.vander(GAUSS_POINTS, DEGREE))
    return np.sqrt(np.tile(GAUSS_WEIGHTS, 2) / 2)[:, None] * interpolation / np.sqrt(GAUSS_WEIGHTS)


_TO_HALVES = _to_halves()


@dataclass(frozen=True)
class MeshError:
    """``size`` is how far a finer mesh moves the posterior, in its standard deviations."""

    size: float
    tolerance: float
    smoothness: Floats  # by slot: the error of the polynomial, up to a common factor
    roughness: Floats  # by slot: what is lost by leaving process noise out of the readings inside it
    widening: Floats  # by slot: the relative error of the states' standard deviations


def estimate_error(problem: Problem, point: Point) -> MeshError:
    """Take one Gauss-Newton step on the mesh and one on its halving, and compare where they lead."""
    mesh, d = problem.mesh, len(problem.scales)
    real = mesh.widths > 0
    checks = mesh.everywhere(_CHECKPOINTS)
    finer, finer_point = problem.on(
        Mesh([divided(knots, np.full(len(knots) - 1, 2)) for knots in mesh.knots]), point
    )
    results = []
    for own, start, stations in (
        (problem, point, checks),
        (finer, finer_point, finer.mesh.locate(mesh.times(_CHECKPOINTS))),
    ):
        joint = JointStep(Factor(own, own.expand(start)))
        step = joint.factor.step(joint.theta)
        variances = joint.factor.state_covariances(stations, joint.covariance)[0].diagonal(0, 1, 2)
        unresolved = (unresolved_variance(stations.shares) * own.mesh.widths[stations.slots])[
            :, None
        ] * point.process**2
        moments = stations.read(start.path + step.path)[0], (variances.clip(0) + unresolved)
        results.append(
            (
                *(m.reshape(len(mesh), -1, d) for m in moments),
                joint.theta[0],
                joint.log_evidence[0],
                joint.factor.expansion,
            )
        )
        if own is problem:
            precision, freedom = joint.precision[0], (step.forcing**2).sum()
        del joint  # the factor is most of a fit's memory
    (
        (mean, variance, theta, evidence, expansion),
        (finer_mean, finer_variance, finer_theta, finer_evidence, finer_expansion),
    ) = results

    # A state known almost exactly, as at a stated start, is judged by its usual uncertainty.
    floor = 0.1 * variance[real].mean((0, 1)) + (1e-5 * problem.scales) ** 2
    yardstick = np.sqrt(variance.mean(1) + floor)
    drift = (np.abs(finer_mean - mean).max(1) / yardstick)[real]
    widening = np.abs(np.sqrt((finer_variance + floor) / (variance + floor)) - 1).max((1, 2)) * real
    shift = finer_theta - theta
    size = np.max(
        [
            np.quantile(drift.max(1), 1 - 1e-3 * (len(drift) > 2000)),
            np.sqrt(abs(shift @ precision @ shift)),
            0.5 * abs(finer_evidence - evidence) / np.sqrt(1 + freedom),
        ]
    )

    stations, evaluation = problem.stations, expansion.evaluation
    information = ((expansion.gains[0, :, :, None] * evaluation.outputs[0, :, :, 1 : 1 + d]) ** 2).sum(1)
    missed = unresolved_variance(stations.shares)[:, None] * information
    information, missed = (
        np.column_stack([np.bincount(stations.slots, c, len(mesh)) for c in a.T])
        for a in (information, missed)
    )
    brownian = mesh.widths[:, None] * point.process**2
    roughness = (np.sqrt(0.04 * brownian / yardstick**2 * np.minimum(brownian * missed, 1.0))).max(1)

    halves = finer_expansion.evaluation.defects[0, np.repeat(finer.mesh.widths > 0, DEGREE)].reshape(
        -1, 2 * DEGREE, d
    )
    unseen = halves - _TO_HALVES @ evaluation.defects[0].reshape(len(mesh), DEGREE, d)[real]
    damping = (
        np.abs(evaluation.dynamics[0, :, :, 1 : 1 + d].diagonal(0, 1, 2))
        .reshape(len(mesh), DEGREE, d)
        .mean(1)
    )
    error = np.zeros((len(mesh), d))
    error[real] = np.sqrt((unseen**2).sum(1) * mesh.widths[real, None])
    error *= np.sqrt(1 / yardstick**2 + information) / (1 + 0.2 * mesh.widths[:, None] * damping)
    size = np.nan_to_num(max(size, np.quantile(widening, 1 - 1e-3 * (len(drift) > 2000))), nan=np.inf)
    # Accuracy is cheap on a small mesh, and matters most where process noise shapes the path.
    tolerance = np.clip(0.005 * np.sqrt(len(mesh) / 100), 0.005 if freedom > 0.1 else 0.03, 0.2)
    return MeshError(
        float(size),
        float(tolerance),
        np.nan_to_num(error.max(1), nan=1e30, posinf=1e30),
        np.nan_to_num(roughness),
        np.nan_to_num(widening),
    )


def refined(problem: Problem, error: MeshError, target: float) -> Mesh:
    """A mesh that should bring the error under the target."""
    mesh = problem.mesh
    rough = error.roughness > target
    parts = np.where(error.widening > target, 2.0, 1.0)
    if error.smoothness.max() > 0.5 * target:
        # Lower the worst pieces' errors to a common ceiling, until their sum has fallen far enough.
        wanted = error.smoothness.sum() * min(0.5 * target / error.size, 0.5) ** 0.8
        ceiling = error.smoothness.max()
        for _ in range(100):
            ceiling /= 2
            needed = np.ceil((error.smoothness / ceiling) ** (1 / _ORDER)).clip(1, _MOST_PARTS)
            if (
                error.smoothness / needed**_ORDER
            ).sum() <= wanted or ceiling < error.smoothness.max() / _MOST_PARTS**_ORDER:
                break
        parts = np.maximum(parts, needed)
    if parts.max() == 1 and not rough.any():
        parts[:] = 2

    knots = []
    for own, span, experiment in zip(mesh.knots, mesh.spans, problem.experiments):
        times, pieces = np.unique(experiment.times), slice(span.start + 1, span.stop)
        inside = np.searchsorted(own[1:-1], times)
        # Every reading of a rough piece becomes a knot, or an even share of them if fewer will do.
        counts = np.bincount(inside, minlength=len(own) - 1)
        stride = np.floor(counts / np.maximum(3 * error.roughness[pieces] / target, 2)).clip(1)
        chosen = rough[pieces][inside] & (np.arange(len(times)) % stride[inside] == 0)
        already = np.bincount(inside[chosen], minlength=len(own) - 1) >= parts[pieces]
        cuts = divided(own, np.where(already, 1, parts[pieces]))
        knots.append(
            distinct_knots(
                np.r_[
                    own,
                    times[chosen],
                    _snapped(cuts, np.union1d(times, experiment.timeline.signals.joints())),
                ]
            )
        )
    return Mesh(knots)


def _snapped(knots: Floats, marks: Floats) -> Floats:
    """The inner knots, each moved to a nearby row if there is one: paths and inputs kink at rows."""
    inner, gaps = knots[1:-1], np.diff(knots)
    if not len(marks):
        return inner
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, inner)]
    return np.where(np.abs(nearest - inner) < 0.35 * np.minimum(gaps[:-1], gaps[1:]), nearest, inner)


def most_slots(problem: Problem, survey: Survey) -> int:
    """A limit on refinement that keeps time and memory in proportion to the record."""
    rows = sum(max(len(e.times), len(e.timeline.signals.times)) for e in problem.experiments)
    slot_bytes = 16 * DEGREE * len(problem.scales) * problem.row_width
    return max(4 * max(rows, len(survey.mesh)), int(6e7 / slot_bytes))
