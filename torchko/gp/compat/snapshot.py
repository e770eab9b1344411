"""Noticing that a module has changed.

GPyTorch keeps its prediction cache whatever happens to the parameters, and its setters write
through `.data`, which leaves no trace on the tensor. So the values themselves are compared.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import Module


def take_snapshot(module: Module) -> list[Tensor]:
    """Copies of the parameters and the buffers."""
    return [tensor.detach().clone() for tensor in _tensors(module)]


def has_changed(module: Module, snapshot: Sequence[Tensor]) -> bool:
    tensors = _tensors(module)
    return len(tensors) != len(snapshot) or not all(map(_identical, tensors, snapshot))


def _tensors(module: Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _identical(left: Tensor, right: Tensor) -> bool:
    return left.dtype == right.dtype and left.device == right.device and torch.equal(left, right)
