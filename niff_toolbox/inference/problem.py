"""A model and its readings on a mesh, and the energy's expansion about a point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Batch, Bools, Floats
from ..kernels import padded
from ..model.priors import Coordinates
from ..model.system import System
from ..paths.piecewise import DEGREE, GAUSS_POINTS, GAUSS_SLOPES, GAUSS_VALUES, GAUSS_WEIGHTS, Mesh
from ..records.experiments import Experiment
from .sweeps import measure_defects

_HELD_FORCING = 5.0
_BATCH_BYTES = 3e6  # the factors of a batch should stay in cache


@dataclass
class Point(Batch):
    """Everything that is unknown."""

    theta: Floats  # prior coordinates of the unknown parameters: (members, parameters)
    local: Floats  # prior coordinates of the free initial states: (members, experiments, free)
    path: Floats  # (members, nodes, states)
    noise: Floats  # the scale of each output's noise: (members, outputs)
    process: Floats  # each state's process noise, never quite zero: (members, states)


@dataclass
class Evaluation(Batch):
    """What the equations give at a point, whatever the noise levels."""

    theta_slope: Floats  # of each parameter in its coordinate
    dynamics: Floats  # jets at the Gauss points
    outputs: Floats  # jets at the readings
    starts: Floats  # as sweeps.eliminate takes them
    defects: Floats
    local_energy: Floats
    local_root: Floats  # the root of the prior's curvature in each free initial coordinate
    local_pull: Floats  # the prior's slope there, over that root


@dataclass
class Expansion(Batch):
    """The Gauss-Newton model of the energy about a point."""

    point: Point
    evaluation: Evaluation
    forcing: Floats  # the defects over the process noise: standard normal under the prior
    residuals: Floats
    gains: Floats
    misfit: Floats  # the energy of the readings and of the initial states


class Problem:
    """``scales`` holds the typical change in each state's coordinate. ``held`` starts stay as a point has them."""

    def __init__(
        self,
        system: System,
        experiments: Sequence[Experiment],
        mesh: Mesh,
        theta: Coordinates,
        local: Coordinates,
        scales: Floats,
        held: bool = False,
    ) -> None:
        self.system, self.experiments, self.mesh = system, experiments, mesh
        self.theta, self.local, self.scales, self.held = theta, local, scales, held
        self.gauss = mesh.everywhere(GAUSS_POINTS)
        self.gauss_context = self.context(mesh.times(GAUSS_POINTS))
        self.start_context = self.gauss_context[mesh.openings * DEGREE]
        self.start_nodes = (mesh.openings + 1) * DEGREE - 1
        times = [experiment.times for experiment in experiments]
        self.stations, self.reading_context = mesh.locate(times), self.context(times)
        self.readings = np.concatenate([experiment.readings for experiment in experiments])
        self.families, self.present = system.model.families, ~np.isnan(self.readings)
        self.channels = [slice(None) if column.all() else np.flatnonzero(column) for column in self.present.T]
        self._positive_free = np.flatnonzero(system.model.positive[system.free])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, (
            self.system,
            self.experiments,
            self.mesh,
            self.theta,
            self.local,
            self.scales,
            self.held,
        )

    def with_held_starts(self) -> Problem:
        other = object.__new__(Problem)
        vars(other).update(vars(self), held=True)
        return other

    @cached_property
    def _cell_context(self) -> Floats:
        middles = np.cumsum(GAUSS_WEIGHTS) - GAUSS_WEIGHTS / 2 - GAUSS_POINTS
        cells = self.mesh.widths[:, None, None] * np.column_stack([np.ones(DEGREE), middles, GAUSS_WEIGHTS])
        return np.hstack([self.gauss_context, cells.reshape(len(self.gauss), -1)])

    def context(self, times: Sequence[Floats]) -> Floats:
        return np.concatenate([e.timeline.context(own) for e, own in zip(self.experiments, times)])

    def on(self, mesh: Mesh, point: Point) -> tuple[Problem, Point]:
        """This problem and a point of it, on another mesh."""
        problem = Problem(self.system, self.experiments, mesh, self.theta, self.local, self.scales, self.held)
        return problem, replace(point, path=self.mesh.transfer(point.path, mesh))

    @property
    def row_width(self) -> int:
        return padded((DEGREE + 1) * len(self.scales) + len(self.theta) + 1)

    @property
    def batch_size(self) -> int:
        factor = 2 * len(self.gauss) * len(self.scales) * self.row_width
        return max(1, int(_BATCH_BYTES / (8 * (factor + self.readings.size * (self.system.outputs.width + 4)))))

    @property
    def cost(self) -> float:
        """Rough seconds for one step. Effort is budgeted by this and not by the clock, so fits repeat."""
        n, width, system = DEGREE * len(self.scales), self.row_width, self.system
        algebra = len(self.mesh) * (400 + 0.03 * width**3 + 100 * n) + (20 + 0.02 * width**2) * self.present.sum()
        algebra += 0.3 * len(self.mesh) * max(width - 24, 0) ** 3  # larger matrices leave the fastest cache
        equations = 10 * (len(self.gauss) * system.dynamics.cost + len(self.stations) * system.outputs.cost)
        return 1e-9 * float(algebra + equations)

    def local_start(self, local: Floats) -> tuple[Floats, Floats]:
        """Path coordinates of the free initial states, and their slopes in the prior coordinates."""
        values, slopes = self.local.values_and_slopes(local)
        if len(self._positive_free):
            slopes[..., self._positive_free] /= values[..., self._positive_free]
            values[..., self._positive_free] = np.log(values[..., self._positive_free])
        return values, slopes

    def evaluate(self, point: Point) -> Evaluation:
        """Also sets the path's first node, in place, to the initial state that the point implies."""
        system, path = self.system, point.path
        unknown, theta_slope = self.theta.values_and_slopes(point.theta)
        parameters = system.all_parameters(unknown)
        starts = system.stated_start(self.start_context, parameters)
        values, slopes = self.local_start(point.local)
        energy, pull, curvature = self.local.energy(point.local)
        root = np.sqrt(curvature) + (np.inf if self.held else 0.0)
        starts[:, :, system.free, 0] = values
        path[:, self.start_nodes] = starts[..., 0]
        starts[..., 0] = 0.0
        starts[:, :, system.free, 0] = slopes / root
        context = self._cell_context if system.softened else self.gauss_context
        dynamics = (system.softened or system.dynamics).jets(context, self.gauss.read(path), parameters)
        outputs = system.outputs.jets(self.reading_context, self.stations.read(path), parameters)
        defects = np.empty_like(path)
        measure_defects(self.mesh.widths, path, dynamics, defects)
        return Evaluation(theta_slope, dynamics, outputs, starts, defects, energy.sum(1), root, pull / root)

    def ramping(self, expansion: Expansion) -> Bools:
        """The slots of a lone member in which a softened jump is under way."""
        if self.system.softened is None:
            return np.zeros(len(self.mesh), bool)
        point = expansion.point
        parameters = self.system.all_parameters(self.theta.values(point.theta))
        hard = self.system.dynamics.values(self.gauss_context, self.gauss.read(point.path), parameters)
        same = np.isclose(hard, expansion.evaluation.dynamics[..., 0], 1e-9, 0)
        return np.asarray(~same.reshape(len(self.mesh), -1).all(1))

    def expand(self, point: Point, evaluation: Evaluation | None = None) -> Expansion:
        """An evaluation may be reused where only the noise levels have changed."""
        evaluation = self.evaluate(point) if evaluation is None else evaluation
        residuals, gains = np.zeros((2, len(point), *self.readings.shape))
        misfit = evaluation.local_energy.copy()
        for i, (family, rows) in enumerate(zip(self.families, self.channels)):
            energy, residuals[:, rows, i], gains[:, rows, i] = family.expand(
                self.readings[rows, i], evaluation.outputs[:, rows, i, 0], point.noise[:, i, None]
            )
            misfit += energy.sum(1)
        return Expansion(point, evaluation, evaluation.defects / point.process[:, None], residuals, gains, misfit)

    def channel(self, expansion: Expansion, i: int) -> tuple[Floats, Floats, Floats]:
        """One output's readings, values and scale, as its family takes them."""
        rows = self.channels[i]
        return self.readings[rows, i], expansion.evaluation.outputs[:, rows, i, 0], expansion.point.noise[:, i, None]

    def scores(self, expansion: Expansion) -> list[Floats]:
        """By output, the normal scores of a lone member's readings."""
        return [family.score(*self.channel(expansion, i))[0] for i, family in enumerate(self.families)]

    def held_forcing(self, expansion: Expansion) -> Floats:
        """The forcing about which to expand. A huge one only says that the equations do not hold yet."""
        held = expansion.forcing.clip(-_HELD_FORCING, _HELD_FORCING)
        held[:, self.start_nodes[:, None], self.system.free] = expansion.evaluation.local_pull
        return held

    def log_z(self, evaluation: Evaluation) -> Floats:
        """The part of log Z that depends on the equations: the Jacobian of the defects in the nodes."""
        d = len(self.scales)
        slopes = evaluation.dynamics[..., 1 : 1 + d].reshape(-1, len(self.mesh), DEGREE, d, 1, d)
        moved = self.mesh.widths[:, None, None, None, None] * slopes * GAUSS_VALUES[:, None, 1:, None]
        still = np.kron(GAUSS_SLOPES[:, 1:], np.eye(d))
        blocks = still - moved.reshape(*moved.shape[:2], *still.shape)
        return (np.linalg.slogdet(still)[1] - np.linalg.slogdet(blocks)[1]).sum(1)

    def local_log_volume(self, evaluation: Evaluation) -> Floats:
        """What the initial states' coordinates add to the Laplace integral over the path."""
        if self.held:
            return np.zeros(len(evaluation))
        return (0.5 * math.log(2 * math.pi) - np.log(evaluation.local_root)).sum((1, 2))
