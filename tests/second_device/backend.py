"""Builds and registers the device of `backend.cpp`, and counts its trips to the host."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shutil
import subprocess
import sys
import types
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch

NAME = "second"
COMPILER = shutil.which(os.environ.get("CXX", "c++"))

_SOURCE = Path(__file__).with_name("backend.cpp")
_ROOT = Path(__file__).parents[2]
_OUR_CODE = (str(_ROOT / "torchko"), str(_ROOT / "examples"))
_Listener = ctypes.CFUNCTYPE(None)


def build() -> Path:
    """The library, which is compiled once for each source and version of torch."""
    digest = hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:12]
    library = _ROOT / "build" / "second_device" / f"{torch.__version__}-{digest}.so"
    if library.exists():
        return library
    library.parent.mkdir(parents=True, exist_ok=True)
    unfinished = library.with_suffix(f".{os.getpid()}")
    home = Path(torch.__file__).parent
    abi = int(torch.compiled_with_cxx11_abi())
    compiling = ["-std=c++20", "-shared", "-fPIC", f"-D_GLIBCXX_USE_CXX11_ABI={abi}"]
    linking = [f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-lc10", "-ltorch_cpu"]
    command = [COMPILER, *compiling, f"-I{home}/include", _SOURCE, *linking, "-o", unfinished]
    subprocess.run(command, check=True)
    return unfinished.replace(library)


@functools.cache
def register() -> ctypes.CDLL:
    """From now on, `device=NAME` works throughout this process."""
    library = ctypes.CDLL(str(build()))
    torch.utils.rename_privateuse1_backend(NAME)
    # What torch asks of the likes of `torch.cuda`. Random numbers come from the CPU's generator.
    module = types.ModuleType(NAME)
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=lambda device: contextlib.nullcontext(),
        synchronize=lambda device=None: None,
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
        _is_in_bad_fork=lambda: False,
    )
    torch._register_device_module(NAME, module)
    torch.utils.generate_methods_for_privateuse1_backend(for_storage=True)
    return library


def device() -> torch.device:
    register()
    return torch.device(NAME, 0)


@contextlib.contextmanager
def without_float64() -> Iterator[None]:
    """The device behaves as Apple's MPS does."""
    register().set_float64(False)
    try:
        yield
    finally:
        register().set_float64(True)


@contextlib.contextmanager
def counting_trips() -> Iterator[Counter[str]]:
    """How often the host waits for the device, by the line of our code that made it."""
    trips: Counter[str] = Counter()

    @_Listener
    def listener() -> None:
        frame = sys._getframe()
        while frame.f_back and not frame.f_code.co_filename.startswith(_OUR_CODE):
            frame = frame.f_back
        trips[f"{frame.f_code.co_filename}:{frame.f_lineno}"] += 1

    register().set_trip_listener(listener)
    try:
        yield trips
    finally:
        register().set_trip_listener(None)
