"""Large arrays: whether they fit, and how to walk through them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchko._utils.allowance import free_host_memory

FLOAT_BYTES = 8
_GIB = 2**30
_ALWAYS_FITS = 2**27  # bytes for which asking the system is not worth its time
_BLOCK_ENTRIES = 2**18  # 2 MiB, which stays in the cache
_LEAST_BLOCK_ROWS = 64  # with fewer, Python's overhead outweighs the cache


def free_memory(device: torch.device) -> float:
    """Bytes that can still be allocated; infinite where the system does not say."""
    if device.type != "cuda":
        return free_host_memory()
    # The driver counts torch's cache as used, but torch hands it out again.
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def check_memory(size: int, copies: float, device: torch.device, remedy: str) -> None:
    """Refuse `copies` float64 matrices of `size` rows and columns that would not fit."""
    needed = FLOAT_BYTES * copies * size**2
    if needed <= _ALWAYS_FITS:
        return
    free = free_memory(device)
    if needed > free:
        raise ValueError(
            f"n = {size:,} is too large for exact dense algebra: it needs {needed / _GIB:,.1f} GiB "
            f"of memory and {free / _GIB:,.1f} GiB is free. {remedy}"
        )


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An empty float64 tensor on the device of `like`."""
    if like.device.type == "cpu":
        # NumPy asks the system for huge pages, which are much faster to fill.
        return torch.from_numpy(np.empty(shape))
    return like.new_empty(shape)


def block_rows(width: int) -> int:
    """How many rows of `width` entries stay in the cache."""
    return max(_BLOCK_ENTRIES // width, _LEAST_BLOCK_ROWS)


def in_blocks(function: Callable[[Tensor], Tensor], x: Tensor, width: int) -> Tensor:
    """Apply `function`, which builds `width` numbers for each row, to a few rows at a time."""
    rows = block_rows(width)
    first = function(x[:rows])
    result = allocate(first, len(x), *first.shape[1:])
    result[:rows] = first
    for start in range(rows, len(x), rows):
        result[start : start + rows] = function(x[start : start + rows])
    return result
