"""The residual network as functions of a flat vector of weights, with its slope in time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats

_IMAGINARY_STEP = 1e-30


def _affine(signal: Tensor, layer: Tensor) -> Tensor:
    """The bias is added to values, and not to their slopes."""
    has_bias = signal.new_zeros(*signal.shape[:-1], 1)
    has_bias[:, 0] = 1.0
    return (torch.cat([signal, has_bias], -1).flatten(1, 2) @ layer).unflatten(1, signal.shape[1:3])


class Network:
    """Each layer is stored as a matrix with its bias for a last row. The output layer comes last."""

    def __init__(self, widths: Sequence[int]) -> None:
        self.shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(widths)]
        self.counts = [rows * columns for rows, columns in self.shapes]
        self.size, self.n_hidden = sum(self.counts), sum(self.counts[:-1])

    def initial(self, rng: np.random.Generator) -> Floats:
        """Hidden layers that keep their inputs' size, under a nearly silent output layer."""
        layers = [rng.standard_normal(rows * columns) * np.sqrt(2 / rows) for rows, columns in self.shapes]
        return np.concatenate([*layers[:-1], 0.01 * layers[-1]])

    def _layers(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split(self.counts, -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, self.shapes)]

    def __call__(self, weights: Tensor, encoded: Tensor, about: Tensor | None = None) -> Tensor:
        """``encoded`` holds the features and perhaps their slopes. Gives (draws, 1 or 2, times, outputs).

        With ``about``, the result is expanded to first order in the weights, about those.
        """
        base, change = encoded[None], None
        layers = self._layers(weights if about is None else about[None])
        moves = self._layers(weights - about) if about is not None else [None] * len(layers)
        for depth, (layer, move) in enumerate(zip(layers, moves)):
            if move is not None:
                carried = 0.0 if change is None else change @ layer[0, :-1]
                change = _affine(base, move) + carried
            base = _affine(base, layer)
            if depth == len(layers) - 1:
                break
            value, slope = base[:, :1], base[:, 1:]
            gate = torch.sigmoid(value)
            rise = gate * (1 + value * (1 - gate))
            base = torch.cat([value * gate, rise * slope], 1)
            if change is not None:
                bend = gate * (1 - gate) * (2 + value * (1 - 2 * gate))
                change = rise * change + torch.cat([0 * value, bend * slope], 1) * change[:, :1]
        return base if change is None else base + change

    def jacobian(self, weights: Tensor, encoded: Tensor) -> Tensor:
        """Of the result in one vector of weights, shape (1 or 2, times, outputs, weights).

        Backpropagation at a complex time gives the slope's Jacobian as the imaginary part of the value's.
        """
        signal = encoded[0] + 1j * _IMAGINARY_STEP * encoded[1] if len(encoded) > 1 else encoded[0]
        layers = [layer.to(signal.dtype) for layer in self._layers(weights)]
        inputs, bends = [], []
        for layer in layers:
            inputs.append(torch.cat([signal, torch.ones_like(signal[:, :1])], 1))
            value = inputs[-1] @ layer
            gate = torch.sigmoid(value)
            signal = value * gate
            bends.append(gate + signal * (1 - gate))
        n_outputs = self.shapes[-1][1]
        result = torch.empty(*encoded.shape[:2], n_outputs, self.size, dtype=torch.float64)
        back = torch.eye(n_outputs, dtype=signal.dtype).expand(len(signal), -1, -1)
        for depth, part in reversed(list(enumerate(result.split(self.counts, -1)))):
            block = (inputs[depth][:, None, :, None] * back[:, :, None, :]).flatten(2)
            part[0] = block.real
            if len(encoded) > 1:
                part[1] = block.imag / _IMAGINARY_STEP
            if depth:
                back = back @ layers[depth][:-1].T * bends[depth - 1][:, None]
        return result
