"""Exact answers for linear equations with process noise, by dense Gaussian conditioning."""

import numpy as np
from scipy import linalg, stats


def transition(A, diffusion, dt):
    """The matrix exponential and the noise that a step gathers (Van Loan, 1978)."""
    d = len(A)
    block = linalg.expm(np.block([[-A, np.diag(np.square(diffusion))], [np.zeros((d, d)), A.T]]) * dt)
    return block[d:, d:].T, block[d:, d:].T @ block[:d, d:]


def prior(A, diffusion, mean, sd, times):
    """Mean (times, states) and covariance (times × states, times × states) at sorted times."""
    d, n = len(A), len(times)
    means, covariance = np.empty((n, d)), np.zeros((n * d, n * d))
    means[0], covariance[:d, :d] = mean, np.diag(np.square(sd))
    for i in range(1, n):
        F, Q = transition(A, diffusion, times[i] - times[i - 1])
        now, before = slice(i * d, (i + 1) * d), slice((i - 1) * d, i * d)
        means[i] = F @ means[i - 1]
        covariance[now, : i * d] = F @ covariance[before, : i * d]
        covariance[: i * d, now] = covariance[now, : i * d].T
        covariance[now, now] = F @ covariance[before, before] @ F.T + Q
    return means, covariance


def condition(A, diffusion, mean, sd, H, noise, t, y, queries):
    """Mean, joint covariance and standard deviation at the queries, and the log evidence.

    The record starts at the earliest time. NaN in ``y`` is a missing reading.
    """
    A, H, y = np.array(A, float), np.array(H, float), np.reshape(y, (len(t), -1))
    times, places = np.unique(np.r_[t, queries], return_inverse=True)
    means, covariance = prior(A, diffusion, mean, sd, times)
    picks = np.eye(len(times))[places]
    present = ~np.isnan(y.ravel())
    read, ask = np.kron(picks[: len(t)], H)[present], np.kron(picks[len(t) :], np.eye(len(A)))
    spread = read @ covariance @ read.T + np.diag(np.tile(np.square(noise), len(t))[present])
    surprise, crossed = y.ravel()[present] - read @ means.ravel(), ask @ covariance @ read.T
    gain = linalg.solve(spread, crossed.T, assume_a="pos").T
    joint = ask @ covariance @ ask.T - gain @ crossed.T
    shape = (len(queries), len(A))
    evidence = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(spread)))
    return (
        (ask @ means.ravel() + gain @ surprise).reshape(shape),
        joint,
        np.sqrt(joint.diagonal().clip(0)).reshape(shape),
        evidence.logpdf(surprise),
    )
