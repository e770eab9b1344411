"""Warnings, and refusals that several layers share."""

import contextlib
import inspect
import math
import os
import warnings
from pathlib import Path

import torch

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class CalibrationWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


class FactorError(ValueError):
    """The covariance matrix is singular to working precision."""


def warn(message: str) -> None:
    """Raise a `CalibrationWarning` that points at the user's line."""
    inside = (_PACKAGE, os.path.dirname(torch.__file__) + os.sep)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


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
