"""Random numbers that never touch a global generator, and evenly spread normal draws."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from .arrays import Floats

_SOBOL_DIMENSIONS = 64


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    is_seed = isinstance(random_state, numbers.Integral) and int(random_state) >= 0
    if not (is_seed or random_state is None or isinstance(random_state, np.random.Generator)):
        raise ValueError(f"random_state must be None, an integer from 0 up, or a NumPy generator, not {random_state!r}")
    return np.random.default_rng(random_state)


def even_levels(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Uniform draws that cover the cube more evenly than chance would (scrambled Sobol points)."""
    even = min(dimensions, _SOBOL_DIMENSIONS)
    levels = rng.random((count, dimensions))
    if even:
        levels[:, :even] = qmc.Sobol(even, rng=rng).random_base2(max(count - 1, 1).bit_length())[:count]
    return levels.clip(1e-9, 1 - 1e-9)


def matched(normals: Floats) -> Floats:
    """Draws adjusted to a mean of exactly 0 and, if there are enough of them, a covariance of exactly I."""
    count, dimensions = normals.shape
    if count < 4 or not dimensions:
        return normals
    centred = normals - normals.mean(0)
    if count < 2 * dimensions + 2:
        return centred / centred.std(0)
    root = np.linalg.cholesky(centred.T @ centred / count)
    return linalg.solve_triangular(root, centred.T, lower=True).T


def even_normals(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    return special.ndtri(even_levels(count, dimensions, rng))
