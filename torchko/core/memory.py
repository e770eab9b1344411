"""Large arrays: whether they fit, and how to walk through them."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_BLOCK_ENTRIES = 2**18


def free_memory(device: torch.device) -> float:
    """Bytes that can still be allocated; infinite where the system does not say."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_memory(size: int, copies: float, device: torch.device, advice: str) -> None:
    """Refuse `copies` float64 matrices of `size` rows and columns that would not fit."""
    needed = 8.0 * copies * size**2
    if needed > 2**27 and needed > (free := free_memory(device)):
        raise ValueError(
            f"n = {size:,} is too large for exact dense algebra: it needs {needed / 2**30:,.1f} GiB "
            f"of memory and {free / 2**30:,.1f} GiB is free. {advice}"
        )


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An empty float64 tensor. NumPy asks the system for huge pages, which are much faster to fill."""
    return torch.from_numpy(np.empty(shape)) if like.device.type == "cpu" else like.new_empty(shape)


def block_rows(width: int) -> int:
    """How many rows of `width` entries stay in the cache."""
    return max(_BLOCK_ENTRIES // width, 64)


def in_blocks(function: Callable[[Tensor], Tensor], x: Tensor, width: int) -> Tensor:
    """Apply `function`, which builds `width` numbers for each row, to a few rows at a time."""
    rows = block_rows(width)
    first = function(x[:rows])
    result = allocate(first, len(x), *first.shape[1:])
    result[:rows] = first
    for start in range(rows, len(x), rows):
        result[start : start + rows] = function(x[start : start + rows])
    return result
