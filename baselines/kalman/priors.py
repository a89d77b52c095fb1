"""The priors as one Gaussian, matched to them about a point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from niff_toolbox.arrays import Floats
from niff_toolbox.model.priors import Coordinates

from ..legs import Leg
from ..setting import Setting
from .passes import Belief


def _matched(priors: Coordinates, at: Floats) -> tuple[Floats, Floats, float]:
    """The means and spreads with the priors' slopes and curvatures at a point, and the mass that is off."""
    energy, slope, curvature = priors.energy(at)
    curvature = np.maximum(curvature, np.minimum(slope**2, 1.0))  # or an exponential tail puts the mean far off
    own_energy = (slope**2 / curvature + np.log(2 * math.pi / curvature)).sum(-1) / 2
    return at - slope / curvature, curvature**-0.5, float(np.sum(own_energy - energy))


def _free_coordinates(setting: Setting, starts: Floats) -> Floats:
    values = setting.system.to_states(starts)[:, setting.system.free]
    for i, prior in enumerate(setting.initial.priors):
        if not prior.is_gaussian or prior.logarithmic:  # a Gaussian estimate may have left the support
            values[:, i] = values[:, i].clip(*prior.quantile(np.array([1e-6, 1 - 1e-6])))
        values[:, i] = prior.coordinate(values[:, i])
    return values


def gaussian_prior(setting: Setting, legs: Sequence[Leg], theta: Floats, starts: Floats | None = None) -> Belief:
    """``starts`` are the legs' initial coordinates. By default, they are the priors' medians."""
    system, k, d = setting.system, len(theta), len(setting.scales)
    free, positive = system.free, system.model.positive[system.free]
    values, slopes = setting.theta.values_and_slopes(theta[None])
    context = np.concatenate([leg.context[:1] for leg in legs])
    jets = system.stated_start(context, system.all_parameters(values))[0]
    entries = np.zeros((len(legs), d, 1 + k + d))
    entries[..., 1 : 1 + k] = jets[..., 1 + d :] * slopes
    entries[..., 0] = jets[..., 0] - entries[..., 1 : 1 + k] @ theta

    at = np.zeros((len(legs), len(free))) if starts is None else _free_coordinates(setting, starts)
    centers, spreads, own_mass = _matched(setting.initial, at)
    values, slopes = setting.initial.values_and_slopes(at)
    slopes = np.where(positive, slopes / values, slopes)
    entries[:, free] = 0.0
    entries[:, free, 0] = np.where(positive, np.log(values), values) + slopes * (centers - at)
    entries[:, free, 1 + k + free] = slopes * spreads
    mean, spread, mass = _matched(setting.theta, theta)
    return Belief(mean, np.diag(spread), entries, mass + own_mass)
