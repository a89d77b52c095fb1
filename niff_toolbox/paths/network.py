"""The residual network as functions of a flat vector of weights, with its slope in time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..arrays import Floats

_IMAGINARY_STEP = 1e-30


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

    def __call__(self, weights: Tensor, encoded: Tensor) -> Tensor:
        """``encoded`` holds the features and perhaps their slopes. Gives (draws, 1 or 2, times, outputs)."""
        signal = encoded[None]
        for depth, layer in enumerate(self._layers(weights)):
            signal = (signal.flatten(1, 2) @ layer[:, :-1]).unflatten(1, encoded.shape[:2])
            value, slope = signal[:, :1] + layer[:, None, -1:], signal[:, 1:]
            if depth < len(self.shapes) - 1:
                gate = torch.sigmoid(value)
                value = value * gate
                slope = slope * (gate + value * (1 - gate))
            signal = torch.cat([value, slope], 1)
        return signal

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
