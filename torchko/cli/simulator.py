"""The simulator that --model, --simulator or --runs describes."""

import importlib.util
import sys
import traceback
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.types import SimulatorFunction
from torchko.api.emulate import emulate
from torchko.cli.data import Measurements, has_numbered_columns, split_columns
from torchko.cli.formula import Formulas
from torchko.cli.tables.columns import Columns, read_columns, refuse_missing
from torchko.cli.tables.options import Layout
from torchko.cli.tables.values.diagnostics import name_mismatches
from torchko.model.data.dataset import Dataset
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.base import Adapter, Uncertain, is_series
from torchko.simulators.signatures import argument_advice

_MODULE_NAME = "torchko_simulator"


def check_simulator_flags(arguments: Namespace) -> None:
    """Refuse flags that describe no simulator or several, before any table is read."""
    given = [flag for flag in (arguments.model, arguments.simulator, arguments.runs) if flag]
    if len(given) + bool(arguments.program) != 1:
        raise ValueError("Give one of --model, --simulator and --runs, or to calibrate, --command.")
    if not arguments.x and not arguments.runs:
        raise ValueError("Give the input columns with --x.")


def build_simulator(
    arguments: Namespace, measurements: Measurements, parameters: list[str]
) -> tuple[SimulatorFunction, list[Diagnostic]]:
    """The simulator, and what is odd about its formulas or its table of runs."""
    if arguments.simulator:
        simulator = load_simulator(arguments.simulator)
        if arguments.replicates and is_series(simulator):
            raise ValueError(
                "--replicates puts the --y columns end to end, which from_series would run as one "
                "long series. Give each repeat its own rows, and use --group."
            )
        return simulator, []
    if arguments.runs:
        return _emulate_runs(arguments, measurements, parameters)
    formulas = _parse_formulas(arguments, measurements, parameters)
    diagnostics = [
        Diagnostic.warning(
            "constant_or_input",
            f"In --model, {name} is the mathematical constant, and the input "
            f"{measurements.inputs[column]} is not used. For that input, write x{column + 1}.",
        )
        for column, name in formulas.hidden_inputs.items()
    ]
    return formulas, diagnostics


def _parse_formulas(
    arguments: Namespace, measurements: Measurements, parameters: list[str]
) -> Formulas:
    outputs = 1 if arguments.replicates else len(measurements.outputs)
    if len(arguments.model) != outputs:
        raise ValueError(
            f"Give one --model for each of the {outputs} outputs, "
            "or --replicates if the --y are repeats."
        )
    others = [name for name in measurements.header if name not in measurements.inputs]
    return Formulas(arguments.model, measurements.inputs, parameters, others)


def _emulate_runs(
    arguments: Namespace, measurements: Measurements, parameters: list[str]
) -> tuple[SimulatorFunction, list[Diagnostic]]:
    if not parameters or arguments.replicates or has_numbered_columns(arguments):
        raise ValueError(
            "--runs needs --param, takes --x and --y by name, and does not go with --replicates."
        )
    runs = _read_runs(arguments, [*arguments.x, *parameters, *arguments.y], measurements)
    x, theta, y = split_columns(runs.values, arguments.x, parameters, arguments.y)
    # A missing output is a failed run, which the emulator drops.
    refuse_missing(arguments.runs, runs.values.iloc[:, : -len(arguments.y)])
    mismatches = name_mismatches(
        [*x.columns, *y.columns], [*measurements.inputs, *measurements.outputs]
    )
    diagnostics = [
        Diagnostic(found.code, found.severity, f"{arguments.runs}: {found.message}")
        for found in (*runs.diagnostics, *mismatches)
    ]
    theta = theta.set_axis(parameters, axis=1)
    emulator = emulate(x if arguments.x else None, theta, y, device=arguments.device)
    return emulator, diagnostics


def _read_runs(arguments: Namespace, columns: list[str], measurements: Measurements) -> Columns:
    """With the marks and the encoding of the measurements, unless those flags were theirs alone."""
    timelines = measurements.timelines
    plain = Layout(missing=arguments.missing, inputs=len(timelines), timelines=timelines)
    shared = replace(plain, decimal=arguments.decimal, encoding=arguments.encoding)
    try:
        return read_columns(arguments.runs, columns, shared, allow_missing=True)
    except ValueError:
        pass
    try:
        return read_columns(arguments.runs, columns, plain, allow_missing=True)
    except ValueError as error:
        raise ValueError(
            f"{error} The flags for a table's layout do not apply to --runs, whose header must "
            "have the names of --x, --y and --param."
        ) from None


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
            self.has_own_inputs = function.has_own_inputs

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        try:
            return self._function(x, theta)
        except RUN_FAILURES as error:  # a search steps back from these
            raise np.linalg.LinAlgError(str(_located(error, self._path))) from None
        except Exception as error:
            located = _located(error, self._path)
            advice = argument_advice(error)
            raise (SimulatorFileError(f"{located}. {advice}") if advice else located) from None

    def inner(self) -> object:
        return self._function

    def named(self, names: tuple[str, ...]) -> Adapter:
        function = as_simulator(self._function, names)
        return self if function is self._function else FileSimulator(function, self._path)

    def wrapped(self) -> SimulatorFunction:
        return self._function

    def around(self, function: SimulatorFunction) -> Adapter:
        return FileSimulator(function, self._path)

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
