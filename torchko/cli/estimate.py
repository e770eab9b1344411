"""`torchko calibrate` and `torchko sample`."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from torchko._utils.diagnostics import warning_messages
from torchko._utils.files import write_atomically
from torchko._utils.types import SimulatorFunction
from torchko._utils.wording import rows_as_lines
from torchko.api.calibrate import calibrate
from torchko.api.calibrate_many import calibrate_many
from torchko.api.sample_posterior import sample_posterior
from torchko.cli.data import Measurements, find_active_dims, read_measurements
from torchko.cli.flags import number_or_text
from torchko.cli.output import (
    check_targets,
    merge_repeats,
    print_answer,
    print_warnings,
    quietly,
    write_table,
)
from torchko.cli.parameters import Params, as_theta0, parameter_names, parse_params, parse_priors
from torchko.cli.program import build_program, calibrate_program, check_program_flags, templates_of
from torchko.cli.simulator import build_simulator, check_simulator_flags, simulator_file
from torchko.cli.tables.names import name_or_number
from torchko.results.export import (
    Result,
    as_plain,
    save_result,
    summarise,
    with_diagnostics,
)
from torchko.results.fits import Fits
from torchko.results.summary import Summary
from torchko.simulators.base import defaults_of

_TASKS: dict[str, Callable[..., Result]] = {"calibrate": calibrate, "sample": sample_posterior}

# The flags that have the name of a Python argument. Each command has some of them.
_OPTIONS = (
    *("method", "nu", "lengthscale", "lam", "lam_z", "noise", "transform", "solver"),
    *("starts", "seed", "device", "progress", "max_runs", "draws", "budget", "discrepancy"),
)
_NOT_WITH_EACH = (
    *("group", "per_group", "random", "discrepancy", "prior", "save", "report"),
    *("active_dims", "lam_z", "transform", "solver", "max_runs"),
)


def estimate(arguments: Namespace, command: str) -> None:
    """Estimate the parameters, print the result, and write the files that were asked for.

    Args:
        arguments: The parsed flags.
        command: The command line, for the report to quote.
    """
    _check_each(arguments)
    check_program_flags(arguments)
    targets = {"--save": arguments.save, "--report": arguments.report, "--output": arguments.output}
    sources = [arguments.table, arguments.runs, simulator_file(arguments.simulator)]
    sources += templates_of(arguments).values()
    check_targets(targets | {"--run-log": arguments.run_log}, sources)
    check_simulator_flags(arguments)
    params = parse_params(arguments.param)
    options = _given_options(arguments)
    for name in options.get("priors", ()):
        params.starts.setdefault(name, None)  # a prior alone declares a parameter
    measurements = read_measurements(arguments)
    if arguments.active_dims:
        options["active_dims"] = find_active_dims(arguments, measurements.inputs)
    parameters = parameter_names(params, arguments)

    with quietly() as caught:
        if arguments.program:
            simulator, of_simulator = build_program(arguments, measurements)
        else:
            simulator, of_simulator = build_simulator(arguments, measurements, parameters)
        with rows_as_lines(measurements.lines):
            result = _run_task(arguments, simulator, measurements, params, options)
    of_input = [*merge_repeats(measurements.diagnostics), *merge_repeats(of_simulator)]
    if isinstance(result, Fits):
        _write_each(arguments, result, measurements)
        print_warnings(warning_messages([*of_input, *caught]))
        return
    result = with_diagnostics(result, [*of_input, *caught])

    # The answer comes first, so that a full disk does not lose it.
    if arguments.json:
        with rows_as_lines(measurements.lines):
            plain = as_plain(result) | {"source": measurements.source.as_plain()}
        print_answer(json.dumps(plain, indent=2, allow_nan=False) + "\n")
        print_warnings(result.warnings)
    else:
        print_answer(f"{_summary(result, measurements)}\n")
    with quietly():
        if arguments.save:
            stored = _needed_to_predict(arguments, measurements, parameters)
            save_result(result, arguments.save, stored)
        if arguments.report:
            from torchko.results.report import render_page  # matplotlib is slow to import

            page = render_page(result, command, _summary(result, measurements))
            write_atomically(arguments.report, page.encode(errors="backslashreplace"))


def _check_each(arguments: Namespace) -> None:
    """Refuse the flags that mean nothing with --each, or without it. Its column is the groups'."""
    if arguments.each is None:
        if arguments.output:
            raise ValueError("--output is for the table of --each. For one fit, use --report.")
        return
    for name in _NOT_WITH_EACH:
        if getattr(arguments, name) not in (None, []):
            raise ValueError(f"--each does not go with --{name.replace('_', '-')}; leave one out.")
    arguments.group = arguments.each


def _write_each(arguments: Namespace, fits: Fits, measurements: Measurements) -> None:
    assert measurements.groups is not None
    with quietly():
        table = fits.to_frame()
    column = str(measurements.groups.name)
    while column in table:
        column += "_"
    write_table(table.rename_axis(column).reset_index(), arguments.output, arguments.json)


def _summary(result: Result, measurements: Measurements) -> Summary:
    """That of the result, with its source, and in terms of lines."""
    with rows_as_lines(measurements.lines):  # the notes are made only now
        summary = summarise(result)
    diagnostics = merge_repeats(summary.diagnostics, rest="--json lists them")
    source = measurements.source.describe()
    return replace(summary, details=[*source, *summary.details], diagnostics=diagnostics)


def _given_options(arguments: Namespace) -> dict[str, Any]:
    """Only those given, so that Python sets the defaults, and no --lam is not --lam improved."""
    flags = vars(arguments)
    options = {name: flags[name] for name in _OPTIONS if flags.get(name) is not None}
    if "lam" in options:
        options["lam"] = number_or_text(options["lam"])
    if "lengthscale" in options:
        values = [number_or_text(part) for part in options["lengthscale"].split(",")]
        options["lengthscale"] = values[0] if len(values) == 1 else values
    if arguments.prior:
        options["priors"] = parse_priors(arguments.prior)
    return options


def _run_task(
    arguments: Namespace,
    simulator: SimulatorFunction,
    measurements: Measurements,
    params: Params,
    options: dict[str, Any],
) -> Result | Fits:
    known = [name for defaults in defaults_of(simulator) for name in defaults.start]
    if not params.starts and not known:
        raise ValueError("Give each parameter with --param, as in --param g=6:14.")
    task: Callable[..., Result | Fits] = (
        calibrate_many if arguments.each else _TASKS[arguments.command]
    )
    if arguments.program:
        task = partial(calibrate_program, arguments)
    else:
        options = options | {"groups": measurements.groups}
    return task(
        simulator,
        measurements.x,
        measurements.y,
        theta0=as_theta0(params, arguments, known),
        bounds=params.bounds,
        weights=measurements.weights,
        noise_std=measurements.noise_std,
        nan_policy=measurements.nan_policy,
        **options,
    )


def _needed_to_predict(
    arguments: Namespace, measurements: Measurements, parameters: list[str]
) -> dict[str, list[Any]]:
    """What `predict` finds in the saved file. The keys are part of that file's format."""
    # Names are stored even for columns given by number, since a new table may order them otherwise.
    stored: dict[str, list[Any]] = {"x": [name_or_number(label) for label in measurements.inputs]}
    if any(measurements.timelines):
        stored["times"] = [
            None if timeline is None else asdict(timeline) for timeline in measurements.timelines
        ]
    if arguments.model:
        stored["formulas"] = arguments.model
    if measurements.groups is not None:
        stored["group"] = [name_or_number(str(measurements.groups.name))]
        stored["parameters"] = parameters  # without the labels of the groups
    return stored
