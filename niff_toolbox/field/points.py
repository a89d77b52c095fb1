"""The times at which the equations are held and the readings compared: all of them, or a minibatch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inference.survey import divided
from ..paths.piecewise import GAUSS_POINTS, GAUSS_WEIGHTS
from ..paths.track import Design, Track
from ..records.experiments import Experiment

_WHOLE = 10_000  # so few points are not worth subsampling
_POINTS_A_FUNCTION = 8


@dataclass
class Points:
    """``weights`` are spans of time for the equations, and counts for the readings."""

    times: Floats
    design: Design
    context: Floats
    weights: Floats
    readings: Floats

    def __len__(self) -> int:
        return len(self.times)

    def take(self, chosen: Any, factor: float = 1.0) -> Points:
        rest = self.context[chosen], self.weights[chosen] * factor, self.readings[chosen]
        return Points(self.times[chosen], self.design.take(chosen), *rest)


Batch = Sequence[tuple[Points, Points]]  # for each experiment, the collocation points and the readings


def _collocated(track: Track, experiment: Experiment, times: Floats, weights: Floats) -> Points:
    context = experiment.timeline.context(times)
    return Points(times, track.design(times, slopes=True), context, weights, np.empty((len(times), 0)))


def quadrature(track: Track, experiment: Experiment, knots: Floats, least_parts: int = 1) -> Points:
    """Gauss points between the knots, and as many more as the path needs."""
    cell = min(track.basis.cell, track.encoding.cell / 2 if track.encoding else np.inf)
    knots = divided(knots, np.ceil(np.diff(knots) / cell).clip(least_parts))
    widths = np.diff(knots)[:, None]
    times = (knots[:-1, None] + widths * GAUSS_POINTS).ravel()
    return _collocated(track, experiment, times, (widths * GAUSS_WEIGHTS).ravel())


def at_sample_times(track: Track, experiment: Experiment) -> Points:
    times = np.unique(experiment.times)
    if len(times) < track.basis.size:
        raise ValueError(
            f"collocation='samples' gives {len(times)} times{experiment.timeline.where}, too few for a path of "
            f"{track.basis.size} functions. Use collocation='quadrature'."
        )
    return _collocated(track, experiment, times, np.diff(np.r_[0, (times[1:] + times[:-1]) / 2, times[-1]]))


def readings_of(track: Track, experiment: Experiment) -> Points:
    times, context = experiment.times, experiment.timeline.context(experiment.times)
    return Points(times, track.design(times), context, np.ones(len(times)), experiment.readings)


class Batches:
    """Unbiased minibatches, with one point from each of equal strata. Experiments share them by length."""

    def __init__(
        self,
        tracks: Sequence[Track],
        experiments: Sequence[Experiment],
        whole: Batch,
        counts: tuple[int | None, int | None],
        random_times: bool,
    ) -> None:
        self.tracks, self.experiments, self.whole, self.random_times = (
            tracks,
            experiments,
            whole,
            random_times,
        )
        usual = max(_WHOLE, _POINTS_A_FUNCTION * sum(track.basis.size for track in tracks))
        lengths = np.array([[len(points) for points in pair] for pair in whole])
        wanted = np.array([count or min(usual, total) for count, total in zip(counts, lengths.sum(0))])
        self.counts = np.round(lengths * wanted / lengths.sum(0)).clip(1).astype(int)
        self.is_whole = not random_times and bool((self.counts >= lengths).all())

    def draw(self, rng: np.random.Generator, readings: bool = True) -> Batch:
        batch = []
        for track, experiment, (held, read), counts in zip(self.tracks, self.experiments, self.whole, self.counts):
            if self.random_times:
                span = np.full(counts[0], held.weights.sum() / counts[0])
                held = _collocated(track, experiment, _strata(counts[0], rng) * span, span)
            else:
                held = _subset(held, counts[0], rng)
            batch.append((held, _subset(read, counts[1], rng) if readings else read))
        return batch


def _strata(count: int, rng: np.random.Generator) -> Floats:
    return np.arange(count) + rng.random(count)


def _subset(points: Points, count: int, rng: np.random.Generator) -> Points:
    stride = len(points) / count
    if stride <= 1:
        return points
    return points.take(np.minimum(_strata(count, rng) * stride, len(points) - 1).astype(np.intp), stride)
