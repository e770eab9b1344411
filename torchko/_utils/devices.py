"""How tensors and modules get to the device of the data."""

import copy
import itertools
from typing import TypeVar

import torch
from torch import Tensor

Module = TypeVar("Module", bound=torch.nn.Module)


def moved(value: Tensor, device: torch.device | str, dtype: torch.dtype = torch.float64) -> Tensor:
    """Moved and then cast. In one step MPS would cast first, to a float64 that it lacks."""
    return value.to(device).to(dtype)


def module_on(module: Module, device: torch.device) -> Module:
    """`module` if all its tensors are on `device`, and else a copy that is."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    if all(tensor.device == device for tensor in tensors):
        return module
    with torch.inference_mode(False):  # the copy may later enter a gradient
        return copy.deepcopy(module).to(device)


def check_float64(device: torch.device) -> None:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        raise TypeError(
            f"torchko computes in float64, which the device {device} does not have. "
            'Move the data to the CPU with .cpu(), or pass device="cpu".'
        ) from None
