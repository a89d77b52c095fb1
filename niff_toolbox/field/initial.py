"""The kernel that ties the path's start to the auxiliary initial state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats
from ..exceptions import shorten

_DECADES = torch.logspace(-12, 6, 181, dtype=torch.float64)


@dataclass
class Kernel:
    """``beta`` is β₂ for each state. With a user's ``function`` it is that of a Gaussian of equal width."""

    beta: Tensor
    function: Callable[[Tensor, Tensor], Tensor] | None = None

    def energy(self, path_starts: Tensor, initial: Tensor) -> Tensor:
        """Minus the log kernel of each draw."""
        if self.function is None:
            return (path_starts - initial) ** 2 @ self.beta
        return -torch.stack([self.function(*pair).sum() for pair in zip(path_starts, initial)])


def user_kernel(function: Callable[[Tensor, Tensor], Tensor], start: Floats, sizes: Floats) -> Kernel:
    """Probe each state for the gap at which the log kernel has fallen by a half."""
    initial = torch.tensor(start)
    peak = function(initial.clone(), initial) if callable(function) else None
    if not isinstance(peak, Tensor) or not peak.isfinite().all():
        raise ValueError(f"kernel(path_start, x0) must give a finite tensor for equal states, not {shorten(peak)}")
    kernel, widths = Kernel(torch.empty(0), function), []
    for state, direction in enumerate(torch.diag(torch.tensor(sizes))):
        gaps = _DECADES[:, None] * direction
        rise = sum(kernel.energy(initial + sign * gaps, initial.expand_as(gaps)) for sign in (1, -1)) / 2
        risen = np.flatnonzero(np.asarray(rise + peak.sum()) > 0.5)
        if not len(risen):
            raise ValueError(f"kernel must fall as path_start[{state}] leaves x0[{state}]. It is a log kernel.")
        energy = float(np.asarray(rise + peak.sum())[risen[0]].clip(max=1.0))
        widths.append(float(gaps[risen[0], state]) / np.sqrt(2 * energy))
    return Kernel(0.5 / torch.tensor(widths, dtype=torch.float64) ** 2, function)
