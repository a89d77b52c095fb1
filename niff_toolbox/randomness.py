"""Random numbers that never touch a global generator, and evenly spread normal draws."""

from __future__ import annotations

import numbers
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from .arrays import Floats

_SOBOL_DIMENSIONS, _SOBOL_BITS = 64, 30


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    is_seed = isinstance(random_state, numbers.Integral) and int(random_state) >= 0
    if not (is_seed or random_state is None or isinstance(random_state, np.random.Generator)):
        raise ValueError(f"random_state must be None, an integer from 0 up, or a NumPy generator, not {random_state!r}")
    return np.random.default_rng(random_state)


@lru_cache(maxsize=32)
def _sobol(dimensions: int, bits: int) -> np.ndarray:
    points = qmc.Sobol(dimensions, bits=_SOBOL_BITS, rng=0).random_base2(bits)
    return (points * 2**_SOBOL_BITS).astype(np.uint32)


def even_levels(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    """Uniform draws that cover the cube more evenly than chance would (Sobol points, with a random digital shift)."""
    even = min(dimensions, _SOBOL_DIMENSIONS)
    levels = np.empty((count, dimensions))
    levels[:, even:] = rng.random((count, dimensions - even))
    if even:
        shift = rng.integers(2**_SOBOL_BITS, size=even, dtype=np.uint32)
        levels[:, :even] = (_sobol(even, max(count - 1, 1).bit_length())[:count] ^ shift) / 2**_SOBOL_BITS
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
    return centred @ np.linalg.inv(root).T


def mirrored(values: Floats, count: int, about: float = 0.0) -> Floats:
    """Each row followed by its mirror image, up to ``count`` rows. That steadies a mean."""
    return np.stack([values, 2 * about - values], 1).reshape(2 * len(values), *values.shape[1:])[:count]


def even_normals(count: int, dimensions: int, rng: np.random.Generator) -> Floats:
    return special.ndtri(even_levels(count, dimensions, rng))
