"""The names under which unknowns other than parameters are reported and given."""

from __future__ import annotations

from collections.abc import Hashable


def initial_name(state: str, experiment: Hashable) -> str:
    return f"{state}(0)" if experiment is None else f"{state}(0)[{experiment}]"


def noise_name(output: str) -> str:
    return f"noise({output})"


def process_noise_name(state: str) -> str:
    return f"process_noise({state})"
