"""One pass of a bootstrap filter whose particles carry their own parameters (Liu and West, 2001).

After each resampling the particles are shrunk toward their mean and jittered, which keeps the cloud's mean
and covariance. The states are jittered too, so exact equations do not starve it. A reading that would leave
too few particles is taken in by parts (Musso, Oudjane and Le Gland, 2001).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from niff_toolbox.arrays import Floats
from niff_toolbox.progress import Report
from niff_toolbox.randomness import even_normals, matched

from ..legs import Leg
from ..setting import Setting
from . import swarm

_MOST_PARTS = 50
_DRAGGING_PARTS = 8
_SURPRISE = 5.0  # standard deviations of the forecast
_MOST_PASSES = 4
_WIDENING = 4.0
AGREEMENT = 1.0  # posterior standard deviations between two passes


@dataclass(frozen=True)
class Cloud:
    """Weighted particles: their statics, and the first and latest states of each experiment."""

    statics: Floats
    log_weights: Floats
    starts: Mapping[Hashable, Floats] = field(default_factory=dict)
    ends: Mapping[Hashable, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Memory:
    """What the smoother needs of a leg. For each node, with *points* as statics then states:"""

    filtered: Floats  # (nodes, kept, width): some points, after the node's reading
    arrivals: Floats  # (nodes, kept, width): some points before its reading, centred and whitened
    departures: Floats  # (nodes, kept, d): their states at the node before, less the regression on arrivals
    means: Floats  # (nodes, width)
    whiteners: Floats  # (nodes, width, width)
    gains: Floats  # (nodes, width, d): that regression


@dataclass
class Pass:
    cloud: Cloud
    memories: list[Memory]
    log_evidence: float
    innovations: Floats
    least_share: float  # the smallest effective sample that was resampled, as a share of the particles
    resamplings: int


class _Filter:
    """The changing state of one pass."""

    def __init__(self, setting: Setting, cloud: Cloud, discount: float, rng: np.random.Generator) -> None:
        self.setting, self.rng, self.shrinkage = setting, rng, (3 * discount - 1) / (2 * discount)
        self.statics, self.log_weights = cloud.statics, cloud.log_weights
        self.starts, self.ends = dict(cloud.starts), {label: x.copy() for label, x in cloud.ends.items()}
        self.values = swarm.decoded(setting, self.statics)
        self.log_evidence, self.least_share, self.resamplings = 0.0, 1.0, 0

    def _renew(self) -> None:
        self.least_share = min(self.least_share, float(swarm.effective_share(self.log_weights)))
        blocks = [self.statics, *self.starts.values(), *self.ends.values()]
        count, weights = len(self.statics), np.exp(self.log_weights)
        mean, centred = swarm.centre(np.hstack(blocks), weights)
        whitener, root = swarm.whitening(centred, weights)
        white = centred[swarm.resampled(self.log_weights, count, self.rng)] @ whitener
        white = self.shrinkage * white + np.sqrt(1 - self.shrinkage**2) * self.rng.standard_normal(white.shape)
        points = mean + matched(white) @ root
        edges = np.cumsum([block.shape[1] for block in blocks])[:-1]
        self.statics, *states = (part.copy() for part in np.hsplit(points, edges))
        self.starts, self.ends = (
            dict(zip(self.starts, states)),
            dict(zip(self.ends, states[len(self.starts) :])),
        )
        self.log_weights, self.values = (
            np.full(count, -np.log(count)),
            swarm.decoded(self.setting, self.statics),
        )
        self.resamplings += 1

    def _absorb(self, leg: Leg, node: int, logs: Floats, is_surprise: bool) -> None:
        left, at_once = 1.0, self.log_weights + logs
        for part in range(_MOST_PARTS):
            if is_surprise and part == _DRAGGING_PARTS:
                # Parts can narrow a cloud, but dragging it to a far reading shrivels it. That is a collapse.
                self.least_share = min(self.least_share, float(swarm.effective_share(at_once)))
            swarm.require_survivors(leg, node, self.log_weights + logs)
            power = left if part == _MOST_PARTS - 1 else swarm.bearable_power(self.log_weights, logs, left)
            self.log_weights, gain = swarm.reweighted(self.log_weights, power * logs)
            self.log_evidence, left = self.log_evidence + float(gain), left - power
            if left > 0 or swarm.effective_share(self.log_weights) < swarm.RESAMPLE_BELOW:
                self._renew()
            if left <= 0:
                return
            logs = swarm.weigh(self.setting, leg, node, self.ends[leg.label], self.values)[0]

    def _remember(self, memory: Memory, node: int, before: Floats, after: Floats, weights: Floats) -> None:
        some = slice(None, None, max(len(weights) // max(4 * memory.arrivals.shape[1], 1000), 1))
        some = some if weights[some].any() else slice(None)
        before, weights = before[some], weights[some] / weights[some].sum()
        memory.means[node], centred = swarm.centre(np.hstack([self.statics[some], after[some]]), weights)
        memory.whiteners[node] = whitener = swarm.whitening(centred, weights)[0]
        origin, moved = swarm.centre(before, weights)
        memory.gains[node] = gain = whitener.T @ ((centred.T * weights) @ moved)
        picks = swarm.systematic(weights[None], self.rng.random(1), memory.arrivals.shape[1])[0]
        memory.arrivals[node] = arrivals = centred[picks] @ whitener
        residuals = moved[picks] - arrivals @ gain
        memory.departures[node] = origin + residuals - residuals.mean(0)

    def follow(self, leg: Leg, kept: int, report: Report) -> tuple[Memory, Floats]:
        setting, label, count = self.setting, leg.label, len(self.statics)
        if label not in self.ends:
            free = swarm.prior_draws(setting.initial, count, self.rng)
            self.starts[label] = swarm.initial_states(setting, leg, self.values.parameters, free)
            self.ends[label] = self.starts[label].copy()
        d = len(setting.scales)
        width = self.statics.shape[1] + d
        shapes = (kept, width), (kept, width), (kept, d), (width,), (width, width), (width, d)
        memory = Memory(*(np.empty((len(leg), *shape)) for shape in shapes))
        errors = np.full(leg.readings.shape, np.nan)
        for node in range(len(leg)):
            report("filtering", node / len(leg))
            states, before = self.ends[label], self.ends[label].copy()
            swarm.move(setting, leg, node, states, self.values, self.rng)
            logs, residuals = swarm.weigh(setting, leg, node, states, self.values)
            swarm.require_survivors(leg, node, self.log_weights + logs)
            weights = np.exp(self.log_weights) * (logs > -np.inf)
            errors[node] = swarm.innovations(residuals, weights)
            self._remember(memory, node, before, states, weights)
            self._absorb(leg, node, logs, bool((np.abs(errors[node]) > _SURPRISE).any()))
            picks = swarm.resampled(self.log_weights, kept, self.rng)
            memory.filtered[node] = np.hstack([self.statics[picks], self.ends[label][picks]])
        return memory, errors


def liu_west(
    setting: Setting,
    cloud: Cloud,
    legs: Sequence[Leg],
    discount: float,
    kept: int,
    rng: np.random.Generator,
    report: Report,
) -> Pass:
    """Carry a cloud over legs, keeping ``kept`` particles of each node for the smoother."""
    state = _Filter(setting, cloud, discount, rng)
    memories, errors = zip(*(state.follow(leg, kept, report) for leg in legs))
    cloud = Cloud(state.statics, state.log_weights, state.starts, state.ends)
    return Pass(cloud, list(memories), state.log_evidence, np.vstack(errors), state.least_share, state.resamplings)


def _disagreement(cloud: Cloud, other: Cloud) -> float:
    """The largest gap between two clouds' means, in the first one's standard deviations."""
    moments = []
    for own in (cloud, other):
        weights = np.exp(own.log_weights)
        mean, centred = swarm.centre(np.hstack([own.statics, *own.ends.values()]), weights)
        moments.append((mean, np.sqrt(weights @ centred**2)))
    (mean, spread), (other_mean, _) = moments
    return float((np.abs(mean - other_mean) / (spread + 1e-9 * np.abs(mean) + 1e-300)).max())


def repeated_liu_west(
    setting: Setting,
    legs: Sequence[Leg],
    count: int,
    discount: float,
    kept: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Pass, int, float]:
    """Passes until two agree. Returns the last, their number, and their disagreement.

    Jitter blurs what the first readings say, while the cloud is still wide and far from Gaussian. So later
    passes draw their statics from the last posterior, widened, and end by reweighting to the true prior.
    The filtered states stay those of the first pass, which alone has not seen ahead.
    """
    priors, even = swarm.static_priors(setting), np.full(count, -np.log(count))
    run = liu_west(setting, Cloud(swarm.prior_draws(priors, count, rng), even), legs, discount, kept, rng, report)
    filtered, passes, gap = [memory.filtered for memory in run.memories], 1, np.inf
    while passes < (_MOST_PASSES if len(priors) else 2) and not gap < AGREEMENT:
        earlier, weights = run.cloud, np.exp(run.cloud.log_weights)
        mean, centred = swarm.centre(earlier.statics, weights)
        variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
        spreads = np.sqrt(variances.clip(1e-30))
        spreads = np.minimum(_WIDENING * spreads, np.maximum(1.5 * spreads, 1.0))
        statics = mean + rng.permutation(even_normals(count, len(priors), rng)) * spreads @ axes.T
        del run  # its memories are large
        run = liu_west(setting, Cloud(statics, even), legs, discount, kept, rng, report)
        white = (run.cloud.statics - mean) @ axes / spreads
        energy = (white**2 / 2 + np.log(spreads * np.sqrt(2 * np.pi))).sum(1)
        log_weights, gain = swarm.reweighted(run.cloud.log_weights, energy - priors.energy(run.cloud.statics)[0])
        run.cloud, run.log_evidence = (
            replace(run.cloud, log_weights=log_weights),
            run.log_evidence + float(gain),
        )
        run.least_share = min(run.least_share, float(swarm.effective_share(log_weights)))
        passes, gap = passes + 1, _disagreement(run.cloud, earlier)
    run.memories = [replace(memory, filtered=own) for memory, own in zip(run.memories, filtered)]
    return run, passes, gap
