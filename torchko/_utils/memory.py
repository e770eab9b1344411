"""Large arrays: whether they fit in the memory that is left, and how to walk through them.

Containers, Slurm and systemd set their limits through Linux's control groups, which psutil does not
read. A limit binds a group and all below it, and counts page cache that the kernel would drop.
"""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
_PROCESS_LIMITS = {"RLIMIT_AS": "vms", "RLIMIT_DATA": "data"}  # ulimit -v and -d, and their use

FLOAT_BYTES = 8
_GIB = 2**30
_ALWAYS_FITS = 2**27  # bytes for which asking the system is not worth its time
_BLOCK_ENTRIES = 2**18  # 2 MiB, which stays in the cache
_LEAST_BLOCK_ROWS = 64  # with fewer, Python's overhead outweighs the cache


@dataclass(frozen=True)
class _Version:
    """What one version of control groups calls things.

    Attributes:
        controller: Its name in the list of a process's groups, and its folder under the mount.
        limit: The file with a group's limit.
        usage: The file with its use.
        reclaimable: The entries of memory.stat that are in the use, but give way on demand.
    """

    controller: str
    limit: str
    usage: str
    reclaimable: tuple[str, ...]


_VERSIONS = (
    _Version(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    _Version(
        "", "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")
    ),
)


def free_host_memory() -> float:
    """In bytes; infinite where the system does not say."""
    rooms = [math.inf, *_room_in_groups()]
    with suppress(OSError, psutil.Error):
        rooms.append(psutil.virtual_memory().available)
    with suppress(OSError, psutil.Error):
        rooms.extend(_room_in_process())
    return max(min(rooms), 0)


def _room_in_process() -> Iterator[int]:
    process = psutil.Process()
    for resource, use in _PROCESS_LIMITS.items():
        if hasattr(psutil, resource):  # not on Windows or macOS
            limit, _ = process.rlimit(getattr(psutil, resource))
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), use)


def _room_in_groups() -> Iterator[float]:
    for version in _VERSIONS:
        group = _own_group(version)
        # A container may see its own group at the mount, under whatever name the host has for it.
        for level in (group, *group.parents):
            yield _room_in(_MOUNT / version.controller / level, version)


def _own_group(version: _Version) -> PurePosixPath:
    """Relative to the mount. Lines read "number:controllers:path"."""
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if version.controller in controllers.split(","):
            return PurePosixPath(path.lstrip("/"))
    return PurePosixPath()


def _room_in(folder: Path, version: _Version) -> float:
    limit = _read(folder / version.limit)
    if not limit.isdecimal():  # "max", or no such group
        return math.inf
    usage = int(_read(folder / version.usage) or 0)
    entries = (line.partition(" ") for line in _read(folder / "memory.stat").splitlines())
    reclaimable = sum(int(size) for name, _, size in entries if name in version.reclaimable)
    return int(limit) - max(usage - reclaimable, 0)


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""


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


def is_out_of_memory(error: BaseException) -> bool:
    # On the CPU, torch raises a plain `RuntimeError` that names its allocator.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "CPUAllocator" in str(error)


class PeakMemory(TorchFunctionMode):
    """Measures the most bytes that the tensors made within it hold at once, as `peak`."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._held = 0
        self._counted: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for one in result if isinstance(result, tuple) else (result,):
            # A view, or the result of an operation in place, takes no memory of its own.
            is_new = isinstance(one, Tensor) and one._base is None  # noqa: SLF001
            if is_new and id(one) not in self._counted and not (args and one is args[0]):
                size = one.numel() * one.element_size()
                self._counted.add(id(one))
                self._held += size
                weakref.finalize(one, self._release, id(one), size)
        self.peak = max(self.peak, self._held)
        return result

    def _release(self, key: int, size: int) -> None:
        self._counted.discard(key)
        self._held -= size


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
