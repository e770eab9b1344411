"""Noticing that a module has changed.

GPyTorch keeps its prediction cache whatever happens to the parameters, and its setters write
through `.data`, which leaves no trace on the tensor. So the values themselves are compared.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

_PLAIN_VALUES = (float, int, str, Tensor)


def attributes_of(module: Module) -> list[Any]:
    """All that a module's values can depend on: its parts' classes, tensors and numbers."""
    found: list[Any] = []
    for part in module.modules():
        plain = [value for name, value in vars(part).items() if name != "training"]
        found += [type(part), *part.parameters(recurse=False), *part.buffers(recurse=False)]
        found += [value for value in plain if isinstance(value, _PLAIN_VALUES)]
    return found


def is_frozen(module: Module) -> bool:
    return not any(isinstance(one, Tensor) and one.requires_grad for one in attributes_of(module))


def copied(values: list[Any]) -> list[Any]:
    return [one.detach().clone() if isinstance(one, Tensor) else one for one in values]


def are_equal(values: list[Any], others: list[Any], *tests: Tensor) -> bool:
    """Whether they are equal and any further `tests` are true, at one trip to the host."""
    if len(values) != len(others):
        return False
    results = list(tests)
    for value, other in zip(values, others):
        if isinstance(value, Tensor) and isinstance(other, Tensor):
            if not are_alike(value, other):
                return False
            if not value.is_cpu:
                results.append((value == other).all())
            elif not torch.equal(value, other):
                return False
        elif type(value) is not type(other) or value != other:
            return False
    return not results or bool(
        torch.stack([result.to(results[0].device) for result in results]).all()
    )


def are_alike(value: Tensor, other: Tensor) -> bool:
    return (value.shape, value.dtype, value.device) == (other.shape, other.dtype, other.device)
