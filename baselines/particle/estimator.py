"""The particle filter as a scikit-learn estimator."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from niff_toolbox.estimators.base import Fitted
from niff_toolbox.exceptions import require_choice, require_count, shorten
from niff_toolbox.model.model import Model
from niff_toolbox.model.system import System
from niff_toolbox.progress import Report
from niff_toolbox.records.experiments import Experiment

from ..base import FilterEstimator
from ..checks import innovation_doubts
from ..legs import Leg, make_leg, with_legs
from ..setting import Setting, is_deterministic
from . import swarm
from .liu_west import AGREEMENT, Pass, liu_west, repeated_liu_west
from .posterior import CloudPosterior, IslandPosterior, ParticlePosterior
from .smc2 import Sampler, TooFewInnerError

_CLOUD_SIZE = 4000
_ISLANDS = (500, 1000)  # with process noise, and without
_INNER_PARTICLES = (16, 64, 256, 1024)
_AFFORDABLE_STEPS = 6000  # nodes times inner particles, for "auto" to choose SMC²
_KEPT_CELLS = 8_000_000
_COLLAPSED = 20  # effective particles


class ParticleFilterEstimator(FilterEstimator):
    """A bootstrap particle filter and smoother that learns parameters and takes every noise family.

    Parameters
    ----------
    model : Model
    method : {"auto", "smc2", "liu-west"}
        "smc2" is exact as the particles grow, but goes over the record many times. "liu-west" is
        approximate, and takes two to four passes.
        "auto" is SMC² on short records, and Liu-West on long ones and in ``partial_fit``.
    n_particles : int, optional
        By default 4000 for Liu-West, and for SMC² 500 outer particles, or 1000 without process noise.
    discount : float
        Liu and West's δ, from 0.5 to 1. The lower it is, the more the particles are jittered.
    n_draws : int
        The number of posterior draws behind predictions and intervals.
    progress : {"auto", True, False}
        "auto" shows a bar during long work, in a terminal or notebook only.
    random_state : int or NumPy generator, optional
        Makes the fit, and all that follows from it, repeatable.
    """

    _posterior: ParticlePosterior

    def __init__(
        self,
        model: Model,
        *,
        method: str = "auto",
        n_particles: int | None = None,
        discount: float = 0.9,
        n_draws: int = 1000,
        progress: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.method = method
        self.n_particles = n_particles
        self.discount = discount
        self.n_draws = n_draws
        self.progress = progress
        self.random_state = random_state

    def _check_settings(self, system: System, streaming: bool) -> None:
        require_choice("method", self.method, ("auto", "smc2", "liu-west"))
        if self.n_particles is not None:
            require_count("n_particles", self.n_particles, 2)
        if not (isinstance(self.discount, numbers.Real) and 0.5 <= self.discount < 1):
            raise ValueError(f"discount must be from 0.5 to below 1, not {shorten(self.discount)}")
        if streaming and self.method == "smc2":
            raise ValueError(
                "SMC² goes back over all the earlier rows, so it has no partial_fit. Use method='liu-west' "
                "or 'auto', or UKFEstimator."
            )

    def _can_resume(self) -> bool:
        return isinstance(self._posterior, CloudPosterior)

    def _filter(
        self,
        setting: Setting,
        experiments: Sequence[Experiment],
        rng: np.random.Generator,
        report: Report,
        streaming: bool,
    ) -> Fitted:
        legs = [make_leg(setting, experiment) for experiment in experiments]
        nodes, width = sum(map(len, legs)), len(swarm.static_priors(setting)) + len(setting.scales)
        kept = int(np.clip(_KEPT_CELLS // (2 * nodes * width), 24, 1000))
        sizes = [1] if is_deterministic(setting.system) else _INNER_PARTICLES
        for inner in sizes if self.method != "liu-west" and not streaming else ():
            if self.method == "auto" and nodes * inner > _AFFORDABLE_STEPS:
                break
            try:
                sampler = Sampler(setting, legs, inner, rng)
                may_give_up = self.method == "auto" or inner < sizes[-1]
                found = sampler.run(self.n_particles or _ISLANDS[inner == 1], kept, may_give_up, report)
            except TooFewInnerError:
                continue
            share = min(found.least_share, found.distinct_share)
            doubts, diagnostics = _health(setting, found.innovations, share, len(found.outer))
            diagnostics |= {"method": "smc2", "inner_particles": inner, "resamplings": found.resamplings}
            return Fitted(
                IslandPosterior(setting, with_legs({}, legs), found), found.log_evidence, diagnostics, doubts
            )

        count = self.n_particles or _CLOUD_SIZE
        run, passes, gap = repeated_liu_west(setting, legs, count, self.discount, kept, rng, report)
        fitted = _streamed(CloudPosterior(setting, {}, run.cloud, {}), legs, run, 0.0)
        fitted.diagnostics |= {"passes": passes, "disagreement": gap}
        if not gap < 2 * AGREEMENT:  # a cloud that has drifted off looks healthy from within
            fitted.doubts.append(
                ConvergenceWarning(
                    f"The last two passes of the Liu-West filter ended {gap:.2g} standard deviations apart, "
                    "so its intervals are too narrow. Raise n_particles, narrow the priors, or use "
                    "method='smc2' or UKFEstimator."
                )
            )
        return fitted

    def _resume(self, legs: Sequence[Leg], rng: np.random.Generator, report: Report) -> Fitted:
        earlier = self._posterior
        assert isinstance(earlier, CloudPosterior)
        kept = next(iter(earlier.memories.values()))[0].filtered.shape[1]
        run = liu_west(earlier.setting, earlier.cloud, legs, self.discount, kept, rng, report)
        return _streamed(earlier, legs, run, self.log_evidence_)


def _streamed(earlier: CloudPosterior, legs: Sequence[Leg], run: Pass, log_evidence: float) -> Fitted:
    memories = {
        leg.label: (*earlier.memories.get(leg.label, ()), new) for leg, new in zip(legs, run.memories)
    }
    tracks = with_legs(earlier.tracks, legs)
    posterior = CloudPosterior(earlier.setting, tracks, run.cloud, {**earlier.memories, **memories})
    doubts, diagnostics = _health(earlier.setting, run.innovations, run.least_share, len(run.cloud.statics))
    diagnostics |= {"method": "liu-west", "resamplings": run.resamplings}
    return Fitted(posterior, log_evidence + run.log_evidence, diagnostics, doubts)


def _health(
    setting: Setting, innovations: np.ndarray, share: float, count: int
) -> tuple[list[Warning], dict[str, Any]]:
    doubts, size = innovation_doubts(setting.system.model.outputs, innovations), share * count
    if size < max(_COLLAPSED, 0.02 * count):
        doubts.append(
            ConvergenceWarning(
                f"The effective sample size collapsed to {size:.3g} of {count} particles, so the intervals "
                "are too narrow and the result may be wrong. Raise n_particles, narrow the priors, look for "
                "a wild reading, or use UKFEstimator."
            )
        )
    return doubts, {"particles": count, "least_effective_size": size}
