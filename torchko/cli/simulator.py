"""The simulator that --model, --simulator or --runs describes."""

from argparse import Namespace
from dataclasses import replace

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import SimulatorFunction
from torchko.api.emulate import emulate
from torchko.cli.data import Measurements, has_numbered_columns, split_columns
from torchko.cli.file_simulator import load_simulator
from torchko.cli.formula import Formulas
from torchko.cli.tables.columns import Columns, read_columns, refuse_missing
from torchko.cli.tables.options import Layout
from torchko.cli.tables.values.diagnostics import name_mismatches
from torchko.simulators.base import is_series


def check_simulator_flags(arguments: Namespace) -> None:
    """Refuse flags that describe no simulator or several, before any table is read."""
    given = [flag for flag in (arguments.model, arguments.simulator, arguments.runs) if flag]
    if len(given) != 1:
        raise ValueError("Give one of --model, --simulator and --runs.")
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
        return read_columns(arguments.runs, columns, plain, allow_missing=True)
