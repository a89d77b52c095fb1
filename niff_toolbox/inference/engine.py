"""The default engine from end to end, and what it has to say about its own result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..exceptions import ModelMismatchWarning
from ..model.system import System
from ..progress import Report
from ..records.experiments import Experiment
from .importance import FEW_DRAWS, Correction, correct
from .laplace import Laplace, fit_laplace
from .search import Candidate, search
from .survey import survey
from .tails import error_in_tails

_WORRYING_MESH_ERROR = 0.5
_WORRYING_SPREAD = 1.0
_MOST_MESHES = 6
_MOST_PIECES_TO_RESAMPLE = 2000
_WRONG_NOISE = 2.0


@dataclass
class Result:
    laplace: Laplace
    correction: Correction | None
    log_evidence: float
    diagnostics: dict[str, Any]
    doubts: list[Warning]


def infer(
    system: System, experiments: Sequence[Experiment], check: bool, rng: np.random.Generator, report: Report
) -> Result:
    with np.errstate(all="ignore"):  # trial steps may overflow, and are then refused
        surveyed = survey(system, experiments)
        found, starts = search(system, experiments, surveyed, rng, report)
        for attempt in range(_MOST_MESHES):
            laplace = fit_laplace(found, surveyed, report)
            if not np.isfinite(laplace.log_evidence):
                raise ValueError(
                    "the equations gave NaN or overflowed near the best fit. Check them, list the states that "
                    "must stay above zero as positive, and keep the priors to values for which they are defined."
                )
            correction = correct(laplace, rng, report) if check else None
            error, mesh = error_in_tails(correction) if correction else (0.0, None)
            laplace.mesh_error = max(laplace.mesh_error, error)
            if mesh is None or attempt == _MOST_MESHES - 1 or len(mesh) > _MOST_PIECES_TO_RESAMPLE:
                break
            problem, point = found.problem.on(mesh, found.point)
            found = replace(found, problem=problem, point=point)
    converged = bool(laplace.mode.remaining < 1 and laplace.center.sample.settled.gain[0] < 1)
    diagnostics = {
        "converged": converged,
        "starts": starts,
        "pieces": len(laplace.center.marginal.problem.mesh) - len(experiments),
        "mesh_error": laplace.mesh_error,
        "posterior": "importance sampling" if correction and correction.sample else "laplace",
        "laplace_error": correction.spread if correction else np.nan,
        "effective_draws": correction.effective_size if correction else np.nan,
    }
    doubts = _doubts(found, laplace, correction, converged)
    return Result(laplace, correction, (correction or laplace).log_evidence, diagnostics, doubts)


def _doubts(found: Candidate, laplace: Laplace, correction: Correction | None, converged: bool) -> list[Warning]:
    troubles = []
    if not converged and not (correction and correction.effective_size >= FEW_DRAWS):
        troubles.append(
            "The search for the posterior's mode did not converge, so the result may be wrong. Narrow the "
            "priors, or smooth any sign(), abs() or where() of a state."
        )
    if laplace.mesh_error > _WORRYING_MESH_ERROR:
        troubles.append(
            f"The mesh reached its limit, and a finer one still moves the result by {laplace.mesh_error:.2g} "
            "standard deviations. Smooth any jump in the equations, or allow some process_noise."
        )
    if correction and np.isnan(correction.effective_size) and correction.spread > _WORRYING_SPREAD:
        troubles.append(
            "The posterior is far from Gaussian and the problem is too large to correct by sampling, so the "
            "intervals may be wrong. Give the noise levels and poorly determined parameters narrower priors."
        )
    if correction and correction.effective_size < FEW_DRAWS:
        troubles.append(
            f"The posterior is far from Gaussian and sampling it gave only {correction.effective_size:.0f} "
            "effective draws, so the estimates and intervals may be wrong. Give poorly determined parameters "
            "narrower priors, or state the noise levels."
        )
    return [*map(ConvergenceWarning, troubles), *mismatch(found)]


def mismatch(found: Candidate) -> list[Warning]:
    model, doubts = found.problem.system.model, list[Warning]()
    correlated = [f"{name!r} ({r:.2f})" for name, r in zip(model.outputs, found.correlations) if r]
    if correlated:
        doubts.append(
            ModelMismatchWarning(
                f"Neighbouring residuals of {', '.join(correlated)} are correlated, so the intervals are too "
                "narrow or the fit is wrong. Check the equations and that the priors cover the truth, or let "
                "process_noise be 'auto'."
            )
        )
    for name, size in zip(model.outputs, found.sizes):
        if size > _WRONG_NOISE:
            doubts.append(
                ModelMismatchWarning(
                    f"The residuals of {name!r} are {size:.2g} times as large as its noise allows, so the intervals "
                    "are too narrow or the fit is wrong. Check the equations, or leave the noise level to be learned."
                )
            )
    return doubts
