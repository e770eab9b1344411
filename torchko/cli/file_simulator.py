"""The function that --simulator names in a user's Python file."""

import importlib.util
import sys
import traceback
from pathlib import Path

import torch
from torch import Tensor

from torchko._utils.types import SimulatorFunction
from torchko.model.data.dataset import Dataset
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.base import Adapter, Uncertain, on_device
from torchko.simulators.signatures import argument_advice

_MODULE_NAME = "torchko_simulator"


class SimulatorFileError(TypeError):
    """An error in the user's file, as one line that points into it.

    It is a `TypeError`, since that is one of the errors after which another mode of autograd is
    tried.
    """


class FileSimulator(Adapter):
    """Calls a function from the file at `path`, and raises its errors as `SimulatorFileError`."""

    def __init__(self, function: SimulatorFunction, path: Path) -> None:
        self._function = function
        self._path = path
        if isinstance(function, Adapter):
            self.defaults = function.defaults
            self.takes_series = function.takes_series

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        try:
            return self._function(x, theta)
        except Exception as error:
            located = _located(error, self._path)
            advice = argument_advice(error)
            raise (SimulatorFileError(f"{located}. {advice}") if advice else located) from None

    def inner(self) -> object:
        return self._function

    def on(self, device: torch.device) -> Adapter:
        return FileSimulator(on_device(self._function, device), self._path)

    def check_dataset(self, dataset: Dataset) -> None:
        if isinstance(self._function, Adapter):
            self._function.check_dataset(dataset)


def simulator_file(target: str | None) -> str | None:
    """The file of "file.py:function", or None if --simulator was not given."""
    if target is None:
        return None
    return target.rpartition(":")[0]


def load_simulator(target: str) -> Adapter:
    """Run the file of "file.py:function", and give that function as a simulator."""
    file, _, name = target.rpartition(":")
    path = Path(file).resolve()
    spec = importlib.util.spec_from_file_location(_MODULE_NAME, path)
    if not name or spec is None or spec.loader is None:
        raise ValueError(f"--simulator must look like file.py:function, but is {target!r}.")
    module = importlib.util.module_from_spec(spec)
    sys.modules[_MODULE_NAME] = module  # dataclasses and pickle look for it there
    sys.path.append(str(path.parent))  # for the modules beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise _located(error, path) from None
    function = getattr(module, name, None)
    if not callable(function):
        raise ValueError(f"{file} has no function named {name}.")
    if isinstance(function, Uncertain):
        return function  # a wrapper would hide an emulator's uncertainty
    return FileSimulator(as_simulator(function), path)


def _located(error: Exception, path: Path) -> SimulatorFileError:
    """`error`, with the last line of the user's file that its traceback passes through."""
    cause = f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if lines:
        return SimulatorFileError(f"{path.name}, line {lines[-1]}: {cause}")
    if isinstance(error, TypeError):  # raised by the call itself, so the signature is wrong
        cause += " (it is called with x and the vector theta)"
    return SimulatorFileError(f"{path.name}: {cause}")
