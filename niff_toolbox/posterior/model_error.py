"""The posterior of ``x' − f``, averaged over the shortest time that the readings resolve.

Process noise is white, so at one instant its variance is infinite. Its average over a window is not.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..records.tables import Table
from .base import Draws, Posterior
from .statistics import moments

_LEAST_WINDOWS = 20


def averaging_window(posterior: Posterior) -> float:
    """Half the time that the readings give to each degree of freedom of the process noise."""
    ends = [experiment.end for experiment in posterior.experiments]
    return sum(ends) / max(2 * posterior.process_freedom, _LEAST_WINDOWS * len(ends)) or 1.0


def model_error(posterior: Posterior, table: Table, draws: Draws, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean and standard deviation in the path's coordinates. Beyond the readings they are the prior's."""
    window, shape = averaging_window(posterior), (len(table.times), len(posterior.scales))
    mean, std = np.zeros(shape), np.tile(np.sqrt((draws.process_noise**2).mean(0) / window), (shape[0], 1))
    times, rows, places, first = [], [], [], 0
    for experiment in posterior.experiments:
        timeline, ends = experiment.timeline, np.empty(0)
        if timeline.label in table.rows and experiment.end > 0:
            inside = (elapsed := timeline.elapsed(table)) <= experiment.end
            edges = (elapsed[inside, None] + [-window / 2, window / 2]).clip(0, experiment.end)
            ends, own = np.unique(edges, return_inverse=True)
            rows.append(table.rows[timeline.label][inside])
            places.append(first + own.reshape(edges.shape))
        times.append(ends)
        first += len(ends)
    if not first:
        return mean, std
    before, after = np.concatenate(places).T
    lengths = (np.concatenate(times)[after] - np.concatenate(times)[before])[:, None]

    def averages() -> Iterator[Floats]:
        for drifts in posterior.drifts(draws, times, rng):
            yield (drifts[:, after] - drifts[:, before]) / lengths

    mean[np.concatenate(rows)], std[np.concatenate(rows)] = moments(averages())
    return mean, std
