"""One experiment's path as a PyTorch function of its weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats, Ints
from ..kernels import kernel
from .bases import Basis
from .network import Network


class Design(NamedTuple):
    """What a path needs to know of some times. A leading axis holds values, then perhaps slopes."""

    first: Tensor  # of each time's neighbours in the basis
    neighbours: Tensor
    lead: Tensor  # the weight of the initial state, on an anchored path
    encoded: Tensor  # the network's input

    def take(self, chosen: Any) -> Design:
        return Design(self.first[chosen], *(table[:, chosen] for table in self[1:]))


@kernel
def _gather(first: Ints, neighbours: Floats, weights: Floats, values: Floats) -> None:
    for order in range(len(neighbours)):
        for point in range(len(first)):
            for offset in range(neighbours.shape[2]):
                share, row = neighbours[order, point, offset], np.uintp(first[point] + offset)
                for column in range(weights.shape[1]):
                    values[order, point, column] += share * weights[row, column]


@kernel
def _scatter(first: Ints, neighbours: Floats, values: Floats, weights: Floats) -> None:
    for order in range(len(neighbours)):
        for point in range(len(first)):
            for offset in range(neighbours.shape[2]):
                share, row = neighbours[order, point, offset], np.uintp(first[point] + offset)
                for column in range(weights.shape[1]):
                    weights[row, column] += share * values[order, point, column]


class _NeighbourSum(torch.autograd.Function):
    """A banded matrix times the weights, at a cost that does not depend on how many they are."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, first: Tensor, neighbours: Tensor) -> Tensor:
        ctx.band, ctx.shape = (first.numpy(), neighbours.contiguous().numpy()), weights.shape
        values = np.zeros((*neighbours.shape[:2], weights.shape[1]))
        _gather(*ctx.band, weights.detach().contiguous().numpy(), values)
        return torch.from_numpy(values)

    @staticmethod
    def backward(ctx: Any, pulls: Tensor) -> tuple[Tensor, None, None]:
        weights = np.zeros(ctx.shape)
        _scatter(*ctx.band, pulls.contiguous().numpy(), weights)
        return torch.from_numpy(weights), None, None


@dataclass
class Track:
    """``center + sizes × (basis + network)``.

    On an ``anchored`` path the first function's weight is solved for, so that the path starts at the initial
    state (Hao and Bilionis, Proposition 1). Its place among the weights is kept, and has no effect.
    """

    basis: Basis
    network: Network | None
    encoding: Basis | None
    center: Tensor
    sizes: Tensor
    anchored: bool
    about: Tensor | None = None  # if set, the network is linearized about these weights

    def __post_init__(self) -> None:
        self._at_start = self.basis.at(np.zeros(1))[1][0, 0]
        self.opening = self.design(np.zeros(1))

    def design(self, times: Floats, slopes: bool = False) -> Design:
        first, neighbours = self.basis.at(times)
        neighbours = neighbours[:2] if slopes else neighbours[:1].copy()
        lead = neighbours[..., :1] * ((first == 0) * self.anchored / self._at_start[0])[:, None]
        if self.anchored:
            neighbours -= lead * self._at_start
        encoded = self.encoding.at(times)[1][: 1 + slopes] if self.encoding else lead[..., :0]
        return Design(*map(torch.from_numpy, (first, neighbours, lead, encoded)))

    def read(self, linear: Tensor, neural: Tensor, start: Tensor, design: Design) -> Tensor:
        """Shape (draws, 1 or 2, times, states), from linear weights of shape (draws, basis, states)."""
        columns = linear.transpose(0, 1).flatten(1)
        if self.basis.window == self.basis.size:
            total = design.neighbours @ columns
        elif torch.compiler.is_compiling():
            nearby = columns[design.first[:, None] + torch.arange(self.basis.window)]
            total = (design.neighbours[..., None] * nearby).sum(2)
        else:
            total = _NeighbourSum.apply(columns, design.first, design.neighbours)
        total = total.unflatten(2, (len(linear), -1)).permute(2, 0, 1, 3)
        if self.network:
            total = total + self.network(neural, design.encoded, self.about)
        if self.anchored:
            gap = ((start - self.center) / self.sizes)[:, None, None]
            total = total + design.lead * (
                gap - self.network(neural, self.opening.encoded, self.about) if self.network else gap
            )
        return torch.addcmul(torch.stack([self.center, 0 * self.center])[: total.shape[1], None], total, self.sizes)

    def neural_jacobian(self, neural: Tensor, design: Design) -> Tensor:
        """Of the path in one vector of the network's weights: (1 or 2, times, states, weights)."""
        assert self.network is not None
        neural = neural if self.about is None else self.about
        jacobian = self.network.jacobian(neural, design.encoded)
        if design.lead.any():
            jacobian -= design.lead[..., None] * self.network.jacobian(neural, self.opening.encoded)
        return jacobian.mul_(self.sizes[:, None])
