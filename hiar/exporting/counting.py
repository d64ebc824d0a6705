"""Small tensor functions for the scripted modules, in forms that the ONNX exporter translates correctly.

ONNX has no `searchsorted`, `bincount` or `cummax`, so those modules find places by counting.
"""

import torch
from torch import Tensor


def count_each(numbers: Tensor, size: int) -> Tensor:
    """How often each of 0 to `size - 1` occurs among `numbers`."""
    numbers = numbers.reshape(-1)  # which tells the ONNX exporter its rank
    return torch.zeros(size, dtype=torch.int64).scatter_add(0, numbers, torch.ones_like(numbers).reshape(-1))


def count_true(mask: Tensor) -> int:
    return int(mask.long().sum())


def as_vector(number: int) -> Tensor:
    """A whole number as float64 `(1,)`. In ONNX, `torch.full` would take it through float32."""
    return (torch.zeros(1, dtype=torch.int64) + number).double()


def places_of(mask: Tensor) -> Tensor:
    """The indices at which a vector is true."""
    return mask.nonzero().reshape(-1)
