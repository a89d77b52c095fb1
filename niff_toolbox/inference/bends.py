"""Shears that lay a Gaussian along a curved ridge.

A poorly determined parameter is often tied to the others through its value, while its coordinate is a logarithm.
Each shear moves the other unknowns by a function of that one alone, so it keeps volumes and costs no Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .factor import Factor
from .marginal import Center
from .newton import JointStep, Merit, backtrack
from .problem import Point, Problem

_PLACES = np.arange(-3.0, 4.0)  # standard deviations
_CURVED = 0.1  # the change in the log of a value's slope over one standard deviation
_MOST_BENDS, _STEPS = 4, 8
_BUDGET = 1.0  # in the seconds of Problem.cost


@dataclass(frozen=True)
class Bend:
    index: int
    knots: Floats  # of that parameter's coordinate
    shifts: Point  # at each knot; only its parameters, starts and path count

    def apply(self, point: Point) -> None:
        """In place."""
        weights = np.array(
            [np.interp(point.theta[:, self.index], self.knots, unit) for unit in np.eye(len(self.knots))]
        )
        for field in ("theta", "local", "path"):
            getattr(point, field)[...] += np.tensordot(weights.T, getattr(self.shifts, field), 1)


def _refitted(problem: Problem, point: Point, index: int) -> tuple[Point, bool]:
    """The best of all the other unknowns, and whether every member has reached it."""
    expansion, held = problem.expand(point), np.broadcast_to(np.arange(len(problem.theta)) == index, point.theta.shape)
    for _ in range(_STEPS):
        joint = JointStep(Factor(problem, expansion))
        step = joint.factor.step(problem.theta.shortened(joint.holding(held)))
        merit = Merit(step, with_theta=True)
        start = merit(expansion)
        gain = start - joint.energy_after(step.theta)
        expansion = backtrack(problem, expansion, step, merit, start, gain)[0]
        if not (gain > 0.05).any():
            break
    return expansion.point, bool((gain < 1).all())


def find_bends(center: Center) -> list[Bend]:
    problem, covariance, bends = center.marginal.problem, center.joint.covariance[0], list[Bend]()
    spreads, k = np.sqrt(covariance.diagonal()), len(problem.theta)
    below, above = np.log(problem.theta.values_and_slopes(center.point.theta + np.outer([-1, 1], spreads))[1])
    curvatures, affordable = np.abs(above - below) / 2, int(_BUDGET / (len(_PLACES) * _STEPS * problem.cost))
    for index in np.argsort(-curvatures)[: min(_MOST_BENDS, affordable, k - 1)].tolist():
        if not curvatures[index] > _CURVED:
            break
        outer = np.tile(center.outer, (len(_PLACES), 1))
        outer[:, :k] += np.outer(_PLACES, covariance[index] / spreads[index])
        straight = center.starts(outer)
        for bend in bends:
            bend.apply(straight)
        ridge, is_found = _refitted(problem, straight.repeat(1), index)
        moves = [new - old for new, old in zip(vars(ridge).values(), vars(straight).values())]
        knots = straight.theta[:, index]
        if is_found and (np.diff(knots) > 0).all():
            bends.append(Bend(index, knots, Point(*(move - move[len(move) // 2] for move in moves))))
    return bends
