"""The posteriors of the two particle methods."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Mapping

import numpy as np

from niff_toolbox.arrays import Floats, Ints
from niff_toolbox.kernels import kernel
from niff_toolbox.randomness import even_normals, matched

from ..legs import Tracks
from ..posterior import FilterDraws, FilterPosterior
from ..setting import Setting
from . import swarm
from .liu_west import Cloud, Memory
from .smc2 import Population

_CANDIDATES = 12


class ParticlePosterior(FilterPosterior):
    def __init__(self, setting: Setting, tracks: Tracks, cloud: Cloud) -> None:
        super().__init__(setting, tracks)
        self.cloud = cloud

    @abstractmethod
    def _kept(self, label: Hashable, nodes: Ints) -> Floats:
        """The filtered statics and states that were kept, shape (nodes, kept, width)."""

    def draw(self, count: int, rng: np.random.Generator, joint: bool) -> FilterDraws:
        cloud, shape = self.cloud, (count, 2 * len(self.scales))
        sources = rng.permutation(swarm.resampled(cloud.log_weights, count, rng))
        starts = np.stack([cloud.starts[label][sources] for label in self.tracks], 1)
        normals = rng.standard_normal(shape) if joint else matched(even_normals(*shape, rng))
        with np.errstate(over="ignore"):
            values, initial = swarm.decoded(self.setting, cloud.statics[sources]), self._free_values(starts)
        return FilterDraws(
            values.parameters, values.noise, values.process, initial, sources, cloud.statics[sources], normals
        )

    def _filtered(self, label: Hashable, draws: FilterDraws, nodes: Ints) -> tuple[Floats, Floats, Floats]:
        kept, k, d = self._kept(label, nodes), len(self.setting.theta), len(self.scales)
        count, size = len(draws.sources), kept.shape[1]
        points = kept[:, np.arange(count) * size // count]
        levels = self.setting.levels.stated(points[..., k:-d].reshape(len(nodes) * count, -1))
        return points[..., -d:], points[..., :k], levels[:, -d:].reshape(len(nodes), count, d)


class IslandPosterior(ParticlePosterior):
    """SMC²'s outer particles, each with its own path."""

    def __init__(self, setting: Setting, tracks: Tracks, population: Population) -> None:
        starts = {label: paths[:, 0] for label, paths in population.paths.items()}
        statics = population.outer[:, : len(swarm.static_priors(setting))]
        super().__init__(setting, tracks, Cloud(statics, np.zeros(len(statics)), starts))
        self.population = population

    def _kept(self, label: Hashable, nodes: Ints) -> Floats:
        return self.population.filtered[label][nodes]

    def _smoothed(
        self,
        label: Hashable,
        draws: FilterDraws,
        members: Ints,
        nodes: Ints,
        rng: np.random.Generator,
        joint: bool,
    ) -> Floats:
        return self.population.paths[label][np.ix_(draws.sources[members], nodes)]


class CloudPosterior(ParticlePosterior):
    """Liu and West's last cloud, from which paths are simulated backward.

    The usual backward weights need a transition density, which exact equations and static parameters lack.
    So a path steps back with a particle that arrived near it, and a regression closes the remaining gap.
    """

    def __init__(
        self, setting: Setting, tracks: Tracks, cloud: Cloud, memories: Mapping[Hashable, tuple[Memory, ...]]
    ) -> None:
        super().__init__(setting, tracks, cloud)
        self.memories = memories

    def _kept(self, label: Hashable, nodes: Ints) -> Floats:
        parts = [memory.filtered for memory in self.memories[label]]
        firsts, most = np.cumsum([0, *map(len, parts)]), max(part.shape[1] for part in parts)
        kept = np.empty((len(nodes), most, parts[0].shape[2]))
        for i, (node, leg) in enumerate(zip(nodes, np.searchsorted(firsts, nodes, "right") - 1)):
            points = parts[leg][node - firsts[leg]]  # later legs keep fewer
            kept[i] = points[np.arange(most) * len(points) // most]
        return kept

    def _smoothed(
        self,
        label: Hashable,
        draws: FilterDraws,
        members: Ints,
        nodes: Ints,
        rng: np.random.Generator,
        joint: bool,
    ) -> Floats:
        points = np.hstack([draws.statics[members], self.cloud.ends[label][draws.sources[members]]])
        pieces = []
        for memory in reversed(self.memories[label]):
            pieces.append(np.empty((len(members), len(memory.means), len(self.scales))))
            regressions = memory.means, memory.whiteners, memory.gains
            _step_back(points, memory.arrivals, memory.departures, *regressions, rng, pieces[-1])
        return np.concatenate(pieces[::-1], 1)[:, nodes]


@kernel
def _step_back(
    points: Floats,
    arrivals: Floats,
    departures: Floats,
    means: Floats,
    whiteners: Floats,
    gains: Floats,
    rng: np.random.Generator,
    paths: Floats,
) -> None:
    """Take ``points`` back through a leg, in place, and write their states at each node to ``paths``."""
    (_, kept, width), d = arrivals.shape, departures.shape[2]
    white = np.empty(width)
    for node in range(len(means) - 1, -1, -1):
        for draw in range(len(points)):
            for j in range(width):
                total = 0.0
                for i in range(width):
                    total += (points[draw, i] - means[node, i]) * whiteners[node, i, j]
                white[j] = total
            candidate, nearest, least = int(rng.random() * kept), 0, np.inf
            for _ in range(_CANDIDATES):
                distance = 0.0
                for j in range(width):
                    distance += (white[j] - arrivals[node, candidate, j]) ** 2
                if distance < least:
                    nearest, least = candidate, distance
                candidate = candidate + 1 if candidate + 1 < kept else 0
            for a in range(d):
                total = departures[node, nearest, a]
                for j in range(width):
                    total += white[j] * gains[node, j, a]
                paths[draw, node, a], points[draw, width - d + a] = points[draw, width - d + a], total
