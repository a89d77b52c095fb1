"""Nested stochastic gradient Langevin dynamics, preconditioned or not (Hao and Bilionis, Algorithm 4)."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..arrays import Floats
from ..field.arrow import Scaling
from .chains import Chains, RMSprop, stable_step
from .guides import Metric, mirrored_normals
from .monitor import Thinned, mixing
from .run import COLD_SPREAD, Diverged, Outcome, Run, falling
from .settings import NPSGLD, NSGLD

_GOOD_R_HAT, _POOR_R_HAT = 1.01, 1.05
_GOOD_SIZE, _POOR_SIZE = 800, 100
_INNER_ERROR = 0.1
_MOST_KEPT_BYTES = 2e9


def _burn_in(run: Run, settings: NSGLD) -> int:
    if settings.burn_in is not None:
        return int(settings.burn_in * (settings.n_steps or 0) if settings.burn_in < 1 else settings.burn_in)
    return settings.n_steps // 4 if settings.n_steps else 300 if run.is_nested else 100


def _store(run: Run, settings: NSGLD, n_steps: int) -> Thinned:
    size = 8 * settings.n_chains * run.unknowns.size
    if settings.thin is None:
        return Thinned(np.clip(0.1 * _MOST_KEPT_BYTES / size, 32, 256))
    if size * n_steps / settings.thin > _MOST_KEPT_BYTES:
        raise ValueError(f"the draws would take {size * n_steps / settings.thin / 1e9:.1f} GB. Raise thin.")
    return Thinned(math.inf, min(settings.thin, n_steps))


def _mixing(run: Run, kept: list[Floats]) -> tuple[float, float]:
    """The worst R-hat and effective size, over the outer unknowns and each state at three times."""
    z, unknowns = np.array(kept), run.unknowns
    rows, columns = torch.from_numpy(z.reshape(-1, unknowns.size)), [z[..., unknowns.n_weights :]]
    for e, (track, experiment) in enumerate(zip(unknowns.tracks, unknowns.problem.experiments)):
        design = track.design(experiment.end * np.array([0.25, 0.6, 1.0]))
        columns.append(unknowns.path(rows, e, design).reshape(*z.shape[:2], -1))
    r_hats, sizes = mixing(np.concatenate(columns, 2))
    return float(r_hats.max()), float(sizes.min())


def _sample(run: Run, settings: NSGLD, caution: float) -> Outcome:
    name, burn_in, rng = type(settings).__name__, _burn_in(run, settings), run.rng
    preconditioner = settings.preconditioner if isinstance(settings, NPSGLD) else None
    metric: Metric = Scaling(torch.ones_like(run.origin)) if run.is_cold else run.by_curvature()
    metric = run.mode.metric if preconditioner == "gauss-newton" else metric
    normals = mirrored_normals(settings.n_chains, run.unknowns.size, rng)
    z = run.origin + COLD_SPREAD * normals if run.is_cold else run.laplace(normals)

    def adaptation() -> RMSprop | None:
        if isinstance(settings, NPSGLD) and preconditioner == "rmsprop":
            return RMSprop(settings.memory, settings.damping, burn_in)
        return None

    run.partition, run.trace = run.mode.partition, Thinned(run.trace.limit)
    sampled = None if run.batches.is_whole else run.target
    size = settings.step_size or caution * stable_step(run.whole_target, sampled, z, metric, rng)
    schedule = falling(size, settings.final_step_size, burn_in)
    if run.is_nested:
        run.nest(settings.n_chains, schedule, adaptation())
    chains = run.compiled(Chains(z, metric, rng, not run.is_cold, adaptation()))
    most = settings.n_steps or burn_in + run.most_steps(settings.n_chains)
    kept, check, troubles = _store(run, settings, most - burn_in), burn_in + 200, []
    try:
        while chains.taken < most:
            chains.step(run.target, schedule(chains.taken))
            run.require_sane(chains.z)
            if run.trace.is_due():
                run.record(chains.taken, chains.z, chains.energies.numpy())
            if chains.taken > burn_in and kept.is_due():
                kept.add(chains.z.numpy())
            run.report("sampling", 0.4 + 0.6 * chains.taken / most)
            if (
                settings.n_steps is None
                and chains.taken == check
                and (check := int(1.3 * check))
                and kept.values
            ):
                r_hat, effective = _mixing(run, kept.values)
                enough = min(_GOOD_SIZE, 40 * settings.n_chains + 2 * _POOR_SIZE)
                if (
                    r_hat < _GOOD_R_HAT + 1 / enough * settings.n_chains
                    and effective > enough
                    and run.inner_error < _INNER_ERROR
                ):
                    break
    except KeyboardInterrupt:
        troubles.append(f"{name} was interrupted after {chains.taken:,} steps. The draws so far are kept.")
    except Diverged:
        raise Diverged(
            f"{name} diverged at step {chains.taken:,}. Lower its step_size from {size:.2g}"
        ) from None

    draws = kept.values or [chains.z.numpy()]
    r_hat, effective = _mixing(run, draws)
    if not (r_hat < _POOR_R_HAT and effective > _POOR_SIZE):
        cure = "Raise n_steps" + ("" if preconditioner == "gauss-newton" else ", or use NPSGLD() as it comes")
        troubles.append(
            f"The chains of {name} have not mixed in {chains.taken:,} steps: R-hat is {r_hat:.3g} and the effective "
            f"sample size {effective:.0f}, so means and intervals are rough. {cure}."
        )
    if run.inner_error > 4 * _INNER_ERROR:
        troubles.append(
            f"The nested estimate of log Z leaves the result uncertain by {run.inner_error:.2g} standard "
            "deviations. Raise n_inner, or use partition='analytic'."
        )
    diagnostics = {"n_steps": chains.taken, "step_size": size, "r_hat": r_hat, "effective_draws": effective}
    return Outcome(torch.from_numpy(np.concatenate(draws)), diagnostics, troubles)


def run_langevin(run: Run, settings: NSGLD) -> Outcome:
    """A step size that was chosen here is cut, and the run begun again, if it diverges."""
    for caution in (1.0, 0.25, 0.04) if settings.step_size is None else (1.0,):
        try:
            return _sample(run, settings, caution)
        except Diverged as error:
            message = str(error)
    raise ValueError(f"{message}, or keep the priors to values for which the equations are defined.")
