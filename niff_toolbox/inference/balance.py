"""One descent to a joint mode, with the noise levels moved toward the highest evidence on the way."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..model.priors import Prior
from ..model.system import System
from ..paths.piecewise import DEGREE, Mesh
from ..progress import Report
from .levels import levels_of, with_levels
from .newton import descend
from .problem import Point, Problem
from .refinement import estimate_error, most_slots, refined
from .survey import Survey

_MAX_STAGES = 60
_PATIENCE = 4  # stages in a row whose descents neither end nor near their end
_NEGLIGIBLE_FREEDOM = 0.02  # process noise that bends the path by fewer degrees of freedom is as good as none
_ABSURD_DEFECT = 1e6  # in a state's scale


@dataclass
class Candidate:
    """A joint mode. ``freedom`` is the number of degrees of freedom behind each noise level."""

    problem: Problem
    point: Point
    freedom: Floats
    log_evidence: float
    converged: bool
    correlations: Floats  # of neighbouring residuals, by output; 0 where chance could explain it
    sizes: Floats  # of the residuals over the noise level, by output; 0 where chance could explain it
    strain: float = 0.0  # the log evidence that was lost in holding the equations to their stated noise
    loose: Candidate | None = None  # the mode before that
    finer: Mesh | None = None  # a mesh that it needs, but that was too costly for a mere candidate


def _limits(system: System, survey: Survey, problem: Problem) -> tuple[Floats, Floats, Floats]:
    """The least and greatest value of each noise level, and its stated value or NaN."""
    stated = [*system.model.noise, *system.model.process_noise]
    lower = np.r_[1e-7 * survey.additive_spread, 1e-30 * problem.scales * np.sqrt(survey.rate)]
    upper = np.full(len(stated), np.inf)
    for i, level in enumerate(stated):
        if isinstance(level, Prior):
            lower[i], upper[i] = np.maximum(level.quantile(np.array([1e-3, 1 - 1e-3])), lower[i])
        elif level is not None:
            lower[i] = upper[i] = max(level, lower[i] if level == 0 else 0)
    return lower, upper, np.array([level if isinstance(level, float) else np.nan for level in stated])


def _correlations(scores: list[Floats]) -> Floats:
    found = []
    for residuals in scores:
        # Residuals far below the noise level, as from noise-free data, are no sign of a misfit.
        correlation = residuals[1:] @ residuals[:-1] / max(float(residuals @ residuals), len(residuals) / 2, 1)
        found.append(correlation * (correlation > max(0.2, 3.3 / np.sqrt(len(residuals) + 1))))
    return np.array(found)


def _balance(problem: Problem, point: Point, survey: Survey, report: Report, loose: bool) -> Candidate:
    """Alternate descents with moves of the noise levels toward the highest evidence.

    If ``loose``, process noise may stay above what the model allows, for as long as the evidence wants it.
    """
    lower, upper, stated = _limits(problem.system, survey, problem)
    is_process = np.arange(len(lower)) >= point.noise.shape[1]
    ceiling = np.where(is_process & loose, np.inf, upper)
    expansion, previous = problem.expand(point), np.zeros(len(lower))
    power = np.where(is_process, 1.0, 0.5)
    # The levels can move before a descent has ended, once what it has left is small beside the misfit.
    tolerance, least_gain, stalls = 0.2 + 0.01 * problem.present.sum(), np.inf, 0
    for _ in range(_MAX_STAGES):
        report("searching", 0.0)
        descent = descend(problem, expansion, tolerance, max_steps=10)
        if not np.isfinite(descent.gain):
            raise FloatingPointError("the equations gave NaN or overflowed")
        up, down = (
            pull[0].clip(1e-12) for pull in descent.factor.balance(descent.step.forcing, descent.joint.covariance)
        )
        levels, ratio = levels_of(descent.expansion.point)[0], np.log(up / down)
        # The fixed point creeps where the evidence is flat, so a move that repeats itself grows. One that
        # undoes itself shrinks.
        repeats, reverses = ratio * previous > 0.5 * previous**2, ratio * previous < -0.5 * previous**2
        usual = np.where(is_process, 1.0, 0.5)
        power = np.select([repeats, reverses], [np.minimum(2 * power, 8), np.minimum(power, usual) / 2], usual)
        previous = ratio
        longest: Floats = np.log(np.where(down < 2, 10, 3.5))
        wanted = np.minimum(levels * np.exp(np.clip(power * ratio, -longest, longest)), ceiling)
        pressed = levels > ceiling * (1 + 1e-9)
        wanted = np.where(pressed, np.maximum(ceiling, levels * np.exp(-longest)), wanted)
        idle = is_process & (down < _NEGLIGIBLE_FREEDOM) & (up < 1) & (wanted < levels)
        wanted = np.maximum(np.where(idle, levels, wanted), lower)
        moves = np.abs(np.log(wanted / levels))
        unfinished = (moves * np.sqrt(np.where(is_process, 1, 2) * np.maximum(up, down)) > 0.4) | (pressed & ~idle)
        unfinished |= (moves > 1e-9) & ~np.isnan(stated) & (levels < stated)
        if not unfinished.any() and descent.gain < 1 + 1e-4 * len(problem.mesh):
            break
        if descent.converged or descent.gain < 0.7 * least_gain:
            least_gain, stalls = np.inf if descent.converged else descent.gain, 0
        elif (stalls := stalls + 1) > _PATIENCE * (3 if unfinished.any() else 1):
            break
        advanced = descent.advanced()
        if not unfinished.any() and np.array_equal(advanced.point.path, descent.expansion.point.path):
            break
        expansion = problem.expand(with_levels(advanced.point, wanted[None]), advanced.evaluation)
    # The merit forgives defects that a step promises to remove, even where rounding has made nonsense of the step.
    defects = descent.expansion.evaluation.defects[0] * np.sqrt(problem.mesh.widths.repeat(DEGREE))[:, None]
    if not (
        np.abs(defects) < _ABSURD_DEFECT * np.maximum(problem.scales, np.ptp(descent.expansion.point.path[0], 0))
    ).all():
        raise FloatingPointError("the equations gave enormous rates")
    converged = descent.gain < 5 + 1e-3 * len(problem.mesh) and not (pressed & ~idle).any()
    evidence = float(descent.joint.log_evidence[0]) - 2 * descent.gain * (not converged)
    scores = [
        own.clip(-2.5, 2.5) if family.is_robust else own
        for family, own in zip(problem.families, problem.scores(descent.expansion))
    ]
    squares, counts = np.array([own @ own for own in scores]), problem.present.sum(0).clip(1)
    sizes = np.sqrt(squares / counts) * (special.chdtrc(counts, squares) < 1e-5)
    return Candidate(problem, descent.expansion.point, down, evidence, converged, _correlations(scores), sizes)


def balance_on_fair_mesh(
    problem: Problem, point: Point, survey: Survey, report: Report, loose: bool, share: float = 0.25
) -> Candidate:
    """``share`` is how much of the largest mesh may be used."""
    n_outputs = point.noise.shape[1]
    failures = 0
    for _ in range(8):
        found = _balance(problem, point, survey, report, loose)
        failures = 0 if found.converged else failures + 1
        if failures == 3:
            break  # so the mesh is not the cause
        if loose and found.freedom[n_outputs:].sum() < 10:
            break  # the equations hold already, so the mesh cannot be far wrong
        error = estimate_error(problem, found.point)
        if error.size < survey.fair_mesh_error:
            break
        mesh = refined(problem, error, 0.1 * survey.fair_mesh_error)
        if len(mesh) > share * most_slots(problem, survey):
            return replace(found, finer=mesh)
        problem, point = problem.on(mesh, found.point)
    return found


def tightened(problem: Problem, point: Point, survey: Survey, report: Report, dispensable: bool = False) -> Candidate:
    """The mode under the model's own process noise. A ``dispensable`` descent is dropped if it goes badly."""
    loose = balance_on_fair_mesh(problem, point, survey, report, loose=True)
    if all(level is None for level in problem.system.model.process_noise) or (dispensable and not loose.converged):
        return loose
    tight = balance_on_fair_mesh(loose.problem, loose.point, survey, report, loose=False)
    return replace(tight, strain=loose.log_evidence - tight.log_evidence, loose=loose)
