"""Whether the readings contradict a prior."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..arrays import Floats
from ..exceptions import ModelMismatchWarning
from ..inference.marginal import Center
from ..inference.twins import spreads_of, unknowns_of
from ..model.names import initial_name, noise_name
from ..model.priors import Prior
from .findings import Findings

_CONFLICT = 4.0  # standard deviations
_NORMALS = np.linspace(-7, 7, 57)


def _conflict(prior: Prior, coordinate: Floats, spread: float) -> tuple[float, bool]:
    """How far apart prior and likelihood are, and whether that is at a bound.

    For a Gaussian pair this is their distance over the root of their summed variances. A value may come as
    near to a bound as it likes, so there only the likelihood's pull across the bound counts.
    """
    normal = float(np.interp(prior.value(coordinate), prior.quantile(special.ndtr(_NORMALS)), _NORMALS))
    at_bound = bool(np.isfinite(prior.law.upper if normal > 0 else prior.law.lower))
    if abs(normal) < 1.5:
        return 0.0, at_bound
    below, middle, above = prior.log_density(coordinate + np.array([-1e-3, 0, 1e-3]))
    slope, curvature = (above - below) / 2e-3, max((2 * middle - above - below) / 1e-6, 1e-2)
    information = max(spread**-2 - curvature, 1e-4)
    return float(np.hypot(slope / np.sqrt(information), 0.0 if at_bound else normal)), at_bound


def prior_conflicts(center: Center) -> Findings:
    problem, model = center.marginal.problem, center.marginal.problem.system.model
    unknowns: list[tuple[str, object]] = [(model.parameters[i], model.parameter_values[i]) for i in model.unknown]
    for experiment in problem.experiments:
        unknowns += [
            (initial_name(model.states[i], experiment.timeline.label), model.initial[i]) for i in problem.system.free
        ]
    coordinates, spreads = [*unknowns_of(center.point)[0]], [*spreads_of(center.joint)]
    for name, prior, level in zip(model.outputs, model.noise, center.point.noise[0]):
        if isinstance(prior, Prior) and level > prior.quantile(0.5):  # quieter readings than feared do no harm
            unknowns.append((noise_name(name), prior))
            coordinates.append(prior.coordinate(level))
            spreads.append(1e-9)

    found, doubts = {}, list[Warning]()
    with np.errstate(all="ignore"):
        for (name, stated), coordinate, spread in zip(unknowns, coordinates, spreads):
            if not isinstance(stated, Prior):
                continue
            distance, at_bound = _conflict(stated, coordinate, spread)
            if distance > _CONFLICT:
                found[name], value = distance, float(stated.value(coordinate))
                where = "press it against its bound" if at_bound else "pull it into its far tail"
                doubts.append(
                    ModelMismatchWarning(
                        f"The readings conflict with the prior of {name!r}: they {where}, at {value:.4g}, so the "
                        "result is a compromise that fits neither. Widen that prior, or check its units and the "
                        "equations."
                    )
                )
    return Findings({"prior_conflicts": found}, doubts[:4])
