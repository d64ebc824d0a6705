"""Rounding weights to 8 or 16 bits, so that they take less flash. The arithmetic stays in float32."""

import copy

import torch
from torch import Tensor, nn

INTEGER_TYPES = {8: torch.int8, 16: torch.int16}
_ROUNDING_ERROR = 0.02  # of a step: float32 holds a rounded weight this exactly
_FEWEST_WEIGHTS = 8  # in a row; fewer save less than their scale costs


def _steps(weight: Tensor, bits: int) -> Tensor:
    """For each row, the step with which its largest weight becomes the largest integer."""
    largest = weight.abs().amax(-1, keepdim=True).clamp(min=1e-20)
    return largest / torch.iinfo(INTEGER_TYPES[bits]).max


def with_rounded_weights(network: nn.Module, bits: int) -> nn.Module:
    """A copy in which each row of a linear layer's weights holds whole multiples of one step."""
    network = copy.deepcopy(network)
    for layer in network.modules():
        if isinstance(layer, nn.Linear):
            steps = _steps(layer.weight.data, bits)
            layer.weight.data = (layer.weight.data / steps).round() * steps
    return network


def as_integers(weight: Tensor) -> tuple[Tensor, Tensor] | None:
    """Rounded weights as integers, and each row's step. None for weights that were not rounded."""
    for bits, dtype in INTEGER_TYPES.items() if weight.shape[-1] >= _FEWEST_WEIGHTS else ():
        steps = _steps(weight, bits)
        multiples = weight / steps
        if (multiples - multiples.round()).abs().max() < _ROUNDING_ERROR:
            return multiples.round().to(dtype), steps
    return None
