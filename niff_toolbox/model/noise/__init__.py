"""Noise families: how a reading scatters about its output."""

from .base import Family
from .continuous import AngleNoise, LognormalNoise, NormalNoise, StudentNoise
from .counts import NegativeBinomialNoise, PoissonNoise

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        NormalNoise(),
        LognormalNoise(),
        StudentNoise(4.0),
        AngleNoise(),
        PoissonNoise(),
        NegativeBinomialNoise(),
    )
}

__all__ = ["FAMILIES", "Family", "NormalNoise", "StudentNoise"]
