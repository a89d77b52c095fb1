"""What a filter needs before it starts: the priors that the model left out, sizes, and first guesses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from niff_toolbox.arrays import Floats
from niff_toolbox.inference.levels import Levels, levels_of, rescaled
from niff_toolbox.inference.problem import Point, Problem
from niff_toolbox.inference.start import parameter_coordinates, starting_point
from niff_toolbox.inference.survey import Survey, survey
from niff_toolbox.model.priors import Coordinates
from niff_toolbox.model.system import System
from niff_toolbox.records.experiments import Experiment

_TRIES = 16
_SPEED_PROBES = 32


@dataclass(frozen=True)
class Setting:
    """*Levels* are the noise of each output, then the process noise of each state."""

    system: System
    theta: Coordinates  # of the unknown parameters
    initial: Coordinates  # of the free initial states
    levels: Levels
    scales: Floats  # the typical change in each state
    level_guess: Floats  # its process noise could explain all the motion
    start_guess: Floats  # each experiment's initial coordinates, as far as the readings show them
    speed: float  # nodes are at most 1 / speed apart, so that process noise enters along the way
    precision: float  # the least ratio of an output's noise to its spread

    @property
    def n_outputs(self) -> int:
        return len(self.system.model.outputs)

    def parameters(self, theta: Floats) -> Floats:
        return self.system.all_parameters(self.theta.values(theta))


def is_deterministic(system: System) -> bool:
    return all(level == 0 for level in system.model.process_noise)


def fastest_rate(system: System, context: Floats, states: Floats, parameters: Floats) -> float:
    """The median, over some of the points, of the largest eigenvalue of the dynamics."""
    picks = np.linspace(0, len(context) - 1, _SPEED_PROBES).astype(int)
    jets = system.dynamics.jets(context[picks], states[None, picks], parameters[None])[0]
    slopes = np.nan_to_num(jets[:, :, 1 : 1 + states.shape[1]], posinf=0, neginf=0)
    return float(np.median(np.abs(np.linalg.eigvals(slopes)).max(1)))


def _through_readings(
    system: System, experiments: Sequence[Experiment], surveyed: Survey, rng: np.random.Generator
) -> tuple[Problem, Point]:
    """A curve through the readings. It uses the equations only to size the hidden states."""
    theta, failures = np.zeros(len(parameter_coordinates(system))), []
    for _ in range(_TRIES):
        try:
            return rescaled(*starting_point(system, experiments, surveyed, theta))
        except FloatingPointError as error:
            failures.append(error)
            theta = rng.standard_normal(len(theta))
    raise ValueError(
        f"{failures[0]} for each of {_TRIES} draws from the priors. Check the equations, and keep the "
        "priors to values for which they are defined."
    )


def make_setting(system: System, experiments: Sequence[Experiment], rng: np.random.Generator) -> Setting:
    """The default priors are those of ``NIFFEstimator``, sized from the readings instead of from a fit."""
    surveyed = survey(system, experiments)
    problem, point = _through_readings(system, experiments, surveyed, rng)
    guess, speed = levels_of(point)[0], 0.0
    if not is_deterministic(system):
        parameters = system.all_parameters(problem.theta.values(point.theta))[0]
        path = problem.gauss.read(point.path)[0]
        speed = max(surveyed.rate, fastest_rate(system, problem.gauss_context, path, parameters))
    return Setting(
        system,
        problem.theta,
        problem.local,
        Levels(problem, surveyed, point, np.zeros(len(guess))),
        problem.scales,
        guess,
        problem.mesh.locate([np.zeros(1)] * len(experiments)).read(point.path)[0],
        speed,
        float((point.noise[0] / surveyed.additive_spread).min()),
    )
