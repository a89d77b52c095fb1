"""The search for the posterior's main mode: let the path follow the data, then tighten the equations."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..model.priors import Prior
from ..model.system import System
from ..paths.piecewise import Mesh
from ..progress import Report
from ..randomness import even_normals
from ..records.experiments import Experiment
from .levels import levels_of, with_levels
from .newton import descend
from .problem import Point, Problem
from .refinement import estimate_error, most_slots, refined
from .scan import leads
from .start import parameter_coordinates, starting_point
from .survey import Survey

_MAX_STAGES = 60
_NEGLIGIBLE_FREEDOM = 0.02  # process noise that bends the path by fewer degrees of freedom is as good as none
_FEW_READINGS = 60
_MOST_STARTS, _MOST_SWEEPS = 16, 4
_SAME_EVIDENCE = 2.0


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
    tolerance = 0.2 + 0.01 * problem.present.sum()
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
        advanced = descent.advanced()
        if not unfinished.any() and np.array_equal(advanced.point.path, descent.expansion.point.path):
            break
        expansion = problem.expand(with_levels(advanced.point, wanted[None]), advanced.evaluation)
    converged = descent.gain < 5 + 1e-3 * len(problem.mesh) and not (pressed & ~idle).any()
    evidence = float(descent.joint.log_evidence[0]) - 2 * descent.gain * (not converged)
    scores = [
        own.clip(-2.5, 2.5) if family.is_robust else own
        for family, own in zip(problem.families, problem.scores(descent.expansion))
    ]
    squares, counts = np.array([own @ own for own in scores]), problem.present.sum(0).clip(1)
    sizes = np.sqrt(squares / counts) * (special.chdtrc(counts, squares) < 1e-5)
    return Candidate(problem, descent.expansion.point, down, evidence, converged, _correlations(scores), sizes)


def _balance_on_fair_mesh(
    problem: Problem, point: Point, survey: Survey, report: Report, loose: bool, share: float = 0.25
) -> Candidate:
    """``share`` is how much of the largest mesh may be used."""
    n_outputs = point.noise.shape[1]
    for _ in range(8):
        found = _balance(problem, point, survey, report, loose)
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


def _attempt(
    system: System,
    experiments: Sequence[Experiment],
    survey: Survey,
    theta: Floats,
    slack: float,
    report: Report,
) -> Candidate:
    problem, point = starting_point(system, experiments, survey, theta)
    point.process *= slack
    return _tightened(problem, point, survey, report)


def _tightened(problem: Problem, point: Point, survey: Survey, report: Report) -> Candidate:
    loose = _balance_on_fair_mesh(problem, point, survey, report, loose=True)
    if all(level is None for level in problem.system.model.process_noise):
        return loose
    tight = _balance_on_fair_mesh(loose.problem, loose.point, survey, report, loose=False)
    return replace(tight, strain=loose.log_evidence - tight.log_evidence, loose=loose)


def _explains_little(found: Candidate, survey: Survey) -> bool:
    """Whether white noise about a constant would account for the readings nearly as well."""
    problem, white = found.problem, 0.0
    for family, column, rows, spread in zip(
        problem.families, problem.readings.T, problem.channels, survey.additive_spread
    ):
        if len(readings := column[rows]):
            centers = np.array([[np.median(readings)], [readings.mean()]])
            white -= family.expand(readings, centers, spread)[0].sum(1).min()
    return found.log_evidence < white + 0.25 * problem.present.sum()


def _rank(candidate: Candidate) -> tuple[bool, float]:
    return candidate.converged, float(np.nan_to_num(candidate.log_evidence, nan=-np.inf))


def _after_sweeps(best: Candidate, survey: Survey, report: Report) -> Candidate:
    """Follow the leads of parameter sweeps for as long as they find better modes."""
    for _ in range(_MOST_SWEEPS):
        before = best
        for origin in (best.loose, best) if best.loose and best.strain > _SAME_EVIDENCE else (best,):
            for lead in leads(
                origin.problem, origin.point, survey, origin is before and _explains_little(origin, survey)
            ):
                with suppress(FloatingPointError):
                    best = max(best, _tightened(*lead, survey, report), key=_rank)
        if best.log_evidence < before.log_evidence + _SAME_EVIDENCE or not _doubt(best, survey):
            break
    return best


def _doubt(found: Candidate, survey: Survey) -> int:
    """2 if the fit looks wrong, 1 if a wrong fit could look like this one, else 0."""
    model, n_outputs = found.problem.system.model, len(found.correlations)
    if not found.converged or found.correlations.any() or found.sizes.any() or found.strain > 10:
        return 2
    learned = [level is None for level in model.process_noise]
    is_bent = found.freedom[n_outputs:][learned].sum() > 8
    return int(is_bent or found.problem.present.sum() < _FEW_READINGS or _explains_little(found, survey))


def search(
    system: System,
    experiments: Sequence[Experiment],
    survey: Survey,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Candidate, int]:
    """The best mode found, and the number of starts. After the priors' medians, doubt brings more starts."""
    coordinates = parameter_coordinates(system)
    thetas = np.zeros((_MOST_STARTS, len(coordinates)))
    found: list[Candidate] = []
    failures, spent = [], 0.0
    for start in range(_MOST_STARTS):
        if start == 1:
            thetas[1:] = even_normals(_MOST_STARTS - 1, len(coordinates), rng)
            thetas[1::4] *= 0.1  # a prior may be far wider than anything that the equations can bear
        slack = (1.0, 0.03, 0.3, 1.0, 0.003)[start % 5]
        try:
            found.append(_attempt(system, experiments, survey, thetas[start], slack, report))
        except FloatingPointError as error:
            failures.append(error)
            continue
        best = max(found, key=_rank)
        agreeing = sum(candidate.log_evidence > best.log_evidence - _SAME_EVIDENCE for candidate in found)
        doubt = _doubt(best, survey)
        spent += 150 * found[-1].problem.cost
        if agreeing >= (1, 3, 6)[doubt] or spent > (0, 0.5, 10)[doubt]:
            break
    if not found:
        raise ValueError(
            f"{failures[0]} from each of {_MOST_STARTS} starts drawn from the priors. Check the equations, "
            "and keep the priors to values for which they are defined."
        )
    if _doubt(best, survey):
        best = _after_sweeps(best, survey, report)
    if best.finer is not None and len(best.finer) <= most_slots(best.problem, survey):
        # Process noise has stood in for the mesh's error. This is the cheap place to let it fall.
        with suppress(FloatingPointError):
            best = _balance_on_fair_mesh(*best.problem.on(best.finer, best.point), survey, report, False, 1.0)
    return best, start + 1
