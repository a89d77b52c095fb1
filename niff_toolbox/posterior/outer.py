"""The two forms that the posterior of the outer unknowns takes: Laplace's, and weighted draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints, slices
from ..inference.engine import Peak, Result
from ..inference.laplace import Laplace
from ..inference.marginal import Marginal, Sample
from ..inference.profiles import Profile
from ..randomness import even_normals, matched
from .base import Posterior
from .blend import Blend
from .mixture import Anchors, PathMixture

_MOST_ANCHORS = 6


class LaplacePosterior(PathMixture):
    """Gaussian but for the weak noise levels. Anchors are spread over those, as they shape all the rest."""

    def __init__(
        self,
        marginal: Marginal,
        anchors: Anchors,
        levels: Floats,
        stretches: Floats,
        root: Floats,
        profiles: Sequence[Profile],
    ) -> None:
        """``levels`` are each anchor's coordinates of the learned levels."""
        super().__init__(marginal, anchors)
        self.anchor_outer, self.stretches = np.hstack([self.anchors.theta, levels]), stretches
        self.profiles, self.root = profiles, root
        self.weak = np.array([profile.index for profile in profiles], np.intp)

    @classmethod
    def of(cls, laplace: Laplace, rng: np.random.Generator) -> LaplacePosterior:
        marginal, profiles, outer = laplace.center.marginal, laplace.profiles, laplace.center.outer[None]
        if profiles:
            drawn = laplace.weak_levels(even_normals(256, len(profiles), rng))[0]
            count = int(np.clip(0.5 / marginal.problem.cost, 3, _MOST_ANCHORS))
            outer = drawn[_representatives(_effects(profiles, drawn), count)]
        anchors, stretches = [], []
        for part in slices(len(outer), marginal.problem.batch_size):
            factor, shift, stretch = laplace.conditioned(outer[part])
            anchors.append(Anchors(factor.step(shift).applied(factor.expansion.point), factor.local_spread()))
            stretches.append(stretch)
        levels = outer[:, marginal.n_theta :]
        return cls(marginal, Anchors.join(anchors), levels, np.vstack(stretches), laplace.mode.root, profiles)

    def _draw_outer(self, count: int, rng: np.random.Generator, joint: bool) -> tuple[Floats, Ints, Floats]:
        n_weak, n_outer, k = len(self.weak), len(self.root), len(self.problem.theta)
        shape = (count, n_outer + len(self.scales))
        normals = rng.standard_normal(shape) if joint else even_normals(*shape, rng)
        drawn = np.zeros((count, n_outer))
        for index, profile, column in zip(self.weak, self.profiles, normals.T):
            drawn[:, index] = profile(column)[0]
        anchors = _nearest(_effects(self.profiles, drawn), _effects(self.profiles, self.anchor_outer))
        for anchor in () if joint else np.unique(anchors):
            normals[anchors == anchor, n_weak:] = matched(normals[anchors == anchor, n_weak:])
        offsets = normals[:, n_weak:n_outer] @ self.root.T
        offsets[:, :k] = np.einsum("bij,bj->bi", self.stretches[anchors], offsets[:, :k])
        outer = self.anchor_outer[anchors] + offsets
        outer[:, self.weak] = drawn[:, self.weak]
        return outer, anchors, normals[:, n_outer:]


def _effects(profiles: Sequence[Profile], outer: Floats) -> Floats:
    """Weak levels on an axis that gives no room to values too small to matter."""
    effects = [np.hypot(p.prior.value(outer[:, p.index]), 0.5 * p.pivot) for p in profiles]
    return np.log(effects).T.reshape(len(outer), len(effects))


def _nearest(points: Floats, centers: Floats) -> Ints:
    return ((points[:, None] - centers) ** 2).sum(2).argmin(1)


def _representatives(points: Floats, count: int) -> Ints:
    """Indices of the points nearest to the centers of k-means, started from points far apart."""
    centers = np.median(points, 0)[None]
    for _ in range(count - 1):
        gaps = ((points - centers[_nearest(points, centers)]) ** 2).sum(1)
        centers = np.vstack([centers, points[gaps.argmax()]])
    for _ in range(5):
        labels = _nearest(points, centers)
        centers = np.array([points[labels == label].mean(0) for label in np.unique(labels)])
    return np.unique(_nearest(centers, points))


class WeightedPosterior(PathMixture):
    """Importance draws, each its own anchor."""

    def __init__(self, marginal: Marginal, anchors: Anchors, levels: Floats, weights: Floats) -> None:
        super().__init__(marginal, anchors)
        self.outer, self.weights = np.hstack([self.anchors.theta, levels]), weights
        self.cumulative = np.cumsum(weights) / weights.sum()

    @classmethod
    def of(cls, marginal: Marginal, sample: Sample, weights: Floats) -> WeightedPosterior:
        kept = weights > 1e-3 / len(weights)
        anchors = Anchors(sample.settled.point, sample.settled.local_spread)[kept]
        return cls(marginal, anchors, sample.outer[kept, marginal.n_theta :], weights[kept])

    def _draw_outer(self, count: int, rng: np.random.Generator, joint: bool) -> tuple[Floats, Ints, Floats]:
        anchors = np.searchsorted(self.cumulative[:-1], (np.arange(count) + rng.random()) / count)
        if joint:
            anchors = rng.permutation(anchors)
        return self.outer[anchors], anchors, matched(even_normals(count, len(self.scales), rng))


def posterior_of(result: Result, rng: np.random.Generator) -> Posterior:
    modes = [_of_peak(peak, rng) for peak in result.peaks]
    return Blend(modes, result.shares) if len(modes) > 1 else modes[0]


def _of_peak(peak: Peak, rng: np.random.Generator) -> PathMixture:
    correction = peak.correction
    if correction and correction.marginal and correction.sample and correction.weights is not None:
        return WeightedPosterior.of(correction.marginal, correction.sample, correction.weights)
    with np.errstate(all="ignore"):
        return LaplacePosterior.of(peak.laplace, rng)
