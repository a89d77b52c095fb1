"""A check of the Laplace approximation against the marginal, and its correction by importance sampling.

Sampling happens in the space that the approximation maps to the outer unknowns, where a perfect one would
leave a standard normal. Each round fits a mixture of Student's t to all the draws so far, and weighs each
draw against all the proposals (Cornuet and others, Adaptive Multiple Importance Sampling, 2012).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import Floats, slices
from ..progress import Report
from ..randomness import even_levels
from .laplace import Laplace
from .marginal import Marginal, Sample
from .problem import COSTLY
from .transport import Transport, starts_need_sampling

GOOD_SPREAD = 0.25  # of the weights about their mean of 1. No mean is off by more standard deviations.
FEW_DRAWS, _COLLAPSED = 80, 10
_BUDGET = 6.0  # in the seconds of Problem.cost
_STEPS_A_DRAW = 4
_FEWEST_DRAWS = 4
_MOST_DRAWS = 30_000
_MOST_COMPONENTS = 6


@dataclass(frozen=True)
class _Proposal:
    """A mixture of multivariate Student's t."""

    shares: Floats
    means: Floats
    roots: Floats
    freedom: float

    def component_logs(self, points: Floats) -> Floats:
        n, nu = points.shape[1], self.freedom
        constant = math.lgamma((nu + n) / 2) - math.lgamma(nu / 2) - n / 2 * math.log(nu * math.pi)
        logs = []
        for share, mean, root in zip(self.shares, self.means, self.roots):
            squares = (linalg.solve_triangular(root, (points - mean).T, lower=True, check_finite=False) ** 2).sum(0)
            logs.append(np.log(share) - np.log(root.diagonal()).sum() - (nu + n) / 2 * np.log1p(squares / nu))
        return constant + np.array(logs)

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.component_logs(points), 0)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        levels = even_levels(count, 2 + self.means.shape[1], rng)
        component = np.searchsorted(np.cumsum(self.shares)[:-1], levels[:, -1])
        stretch = np.sqrt(self.freedom / (2 * special.gammaincinv(self.freedom / 2, levels[:, -2:-1])))
        return self.means[component] + np.einsum(
            "bij,bj->bi", self.roots[component], stretch * special.ndtri(levels[:, :-2])
        )


def _normalized(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _effective_size(weights: Floats) -> float:
    return float(1 / (weights @ weights))


def _fitted(points: Floats, log_weights: Floats, rng: np.random.Generator) -> _Proposal:
    """A proposal fitted to weighted draws by a few steps of EM. Weights too uneven to fit are tempered."""
    n = points.shape[1]
    for power in 0.7 ** np.arange(40):
        weights = _normalized(power * log_weights)
        if _effective_size(weights) > min(10 + 5 * n, len(points) / 3):
            break
    size = _effective_size(weights)
    kept = np.flatnonzero(weights > 1e-3 / len(weights))
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    count = 1 if size > 0.5 * len(log_weights) else int(np.clip(size / (5 * n + 10), 1, _MOST_COMPONENTS))
    centred = points - weights @ points
    overall = (size * (centred.T * weights) @ centred + n * np.eye(n)) / (size + n)
    means = points[rng.choice(len(points), count, replace=False, p=weights)]
    proposal = _Proposal(np.full(count, 1 / count), means, np.tile(np.linalg.cholesky(overall), (count, 1, 1)), 8.0)
    for _ in range(8 if count > 1 else 1):
        logs = proposal.component_logs(points)
        claims = np.exp(logs - np.logaddexp.reduce(logs, 0)) * weights + 1e-300
        shares = claims.sum(1)
        means = claims @ points / shares[:, None]
        scatter = np.array([((points - mean).T * own) @ (points - mean) for mean, own in zip(means, claims)])
        covariances = (size * scatter + 2 * overall) / (size * shares + 2)[:, None, None]
        proposal = _Proposal(0.9 * shares + 0.1 / count, means, np.linalg.cholesky(covariances), 8.0)
    return proposal


@dataclass
class Correction:
    """``sample`` is ``None`` if the approximation stands, because it is good or sampling costs too much."""

    spread: float
    log_evidence: float
    sample: Sample | None = None
    weights: Floats | None = None
    effective_size: float = math.nan
    marginal: Marginal | None = None


def correct(laplace: Laplace, rng: np.random.Generator, report: Report) -> Correction:
    if starts_need_sampling(laplace):
        correction = _sampled(Transport(laplace, starts=True), _BUDGET / 2, rng, report)
        if correction.spread < GOOD_SPREAD or correction.effective_size > 2 * FEW_DRAWS:
            return correction
    return _sampled(Transport(laplace, starts=False), _BUDGET, rng, report)


def _sampled(transport: Transport, budget: float, rng: np.random.Generator, report: Report) -> Correction:
    laplace, marginal, n = transport.laplace, transport.marginal, transport.size
    if not n:
        return Correction(0.0, laplace.log_evidence)
    cost = _STEPS_A_DRAW * marginal.problem.cost
    affordable = int(min(budget / cost, _MOST_DRAWS))
    wanted = np.clip(0.15 / cost, 200, 1500)
    samples: list[Sample] = []
    proposals: list[tuple[int, _Proposal]] = []
    points, targets, proposed = np.empty((0, n)), np.empty(0), np.empty(0)

    def extend(proposal: _Proposal, count: int) -> Floats:
        """Draw more, and return the log weights of all the draws."""
        nonlocal points, targets, proposed
        fresh, heights = proposal.draw(count, rng), np.empty(count)
        for part in slices(count, marginal.problem.batch_size):
            report("checking the posterior", 0.6 + 0.4 * (len(points) + part.start) / max(affordable, count))
            sample, heights[part] = transport(fresh[part])
            samples.append(sample)
        earlier = np.logaddexp.reduce(
            [np.log(c) + p.log_density(fresh) for c, p in proposals] or np.empty((0, count)), 0
        )
        points, targets = np.vstack([points, fresh]), np.r_[targets, heights]
        proposed = np.logaddexp(np.r_[proposed, earlier], np.log(count) + proposal.log_density(points))
        proposals.append((count, proposal))
        return targets - proposed

    def standard(freedom: float) -> _Proposal:
        return _Proposal(np.ones(1), np.zeros((1, n)), np.eye(n)[None], freedom)

    # A first few draws settle the clear cases. Where draws are cheap, a smaller flaw is worth mending.
    good = GOOD_SPREAD * (0.4 if wanted > 500 else 1.0)
    if marginal.problem.cost > COSTLY:
        # A perfect approximation gives every draw its own evidence, so very few can show that it is nearly so.
        misses = extend(standard(1e6), _FEWEST_DRAWS) + math.log(_FEWEST_DRAWS) - laplace.log_evidence
        if (spread := float(np.sqrt(np.mean(misses**2)))) < good / 3:
            return Correction(spread, laplace.log_evidence + float(misses.mean()))
    for count, bar in (((16 if affordable > 8 else 8) - len(points), good / 2), (min(affordable // 16, 48), good)):
        log_weights = extend(standard(1e6), count) if count else targets - proposed
        spread = float(_normalized(log_weights).std() * len(points)) if np.isfinite(log_weights).any() else math.inf
        if spread < bar:
            return Correction(spread, float(special.logsumexp(log_weights)))
    if affordable < 200 or not np.isfinite(log_weights).any():
        return Correction(spread, laplace.log_evidence)

    log_weights = extend(standard(20.0 if spread < 0.7 else 4.0), int(min(wanted, 256)))
    while (size := _effective_size(_normalized(log_weights))) < wanted and len(points) < affordable:
        needed = 1.1 * (wanted - size) * len(points) / size
        count = int(min(np.clip(needed, 64, max(256, 0.6 * len(points))), affordable - len(points)))
        log_weights = extend(_fitted(points, log_weights, rng), count)
    if size < _COLLAPSED:  # so few draws would claim a spread of nearly 0
        return Correction(spread, laplace.log_evidence, effective_size=size)
    evidence = float(special.logsumexp(log_weights))
    return Correction(spread, evidence, Sample.join(samples), _normalized(log_weights), size, marginal)
