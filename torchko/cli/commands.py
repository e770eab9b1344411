"""What each command does."""

import contextlib
import json
import re
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchko.cli.cells import Layout
from torchko.cli.formula import Formulas
from torchko.cli.models import load_simulator, parse_params, parse_priors
from torchko.cli.names import Remembered, in_flags
from torchko.cli.suspicions import other_meanings, other_units
from torchko.cli.tables import Columns, MissingValue, read_columns, refuse_gaps
from torchko.core.errors import CalibrationWarning, warn
from torchko.reports import results, storage, summary
from torchko.reports.files import write_atomically
from torchko.workflows.emulate import emulate

_OPTIONS = ("method", "nu", "lam_z", "solver", "starts", "seed", "device", "progress", "draws", "budget")


def run(arguments: Namespace, command: str) -> None:
    _check_targets(arguments)
    if arguments.command == "predict":
        predict(arguments)
    else:
        estimate(arguments, command)


def _check_targets(arguments: Namespace) -> None:
    """Before the work, so that a slip in a path costs neither a fit nor a file."""
    sources = [getattr(arguments, name, None) for name in ("table", "fit", "runs")]
    taken = [Path(path).resolve() for path in (*sources, (arguments.simulator or "").rpartition(":")[0]) if path]
    for flag in ("save", "report", "output"):
        if (name := getattr(arguments, flag, None)) is None:
            continue
        if (path := Path(name).resolve()) in taken:
            raise ValueError(f"--{flag} {name} would overwrite another file of this command.")
        if flag != "save" and path.suffix.lower() in (".xlsx", ".xls", ".pdf", ".docx", ".png"):
            raise ValueError(f"--{flag} writes {'HTML' if flag == 'report' else 'CSV or JSON'}, not {path.suffix}.")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"--{flag} {name} must name a file in a folder that exists.")
        taken.append(path)


@contextlib.contextmanager
def _quiet(shown: list[str]) -> Iterator[None]:
    """Keep what a simulator prints off standard output, and gather warnings as plain lines."""
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        yield
    shown += dict.fromkeys(str(warning.message) for warning in caught)


def _read(arguments: Namespace, wanted: list[str], gaps: bool = False) -> Columns:
    layout = Layout(**{field.name: getattr(arguments, field.name) for field in fields(Layout)})
    return read_columns(arguments.table, wanted, layout, gaps)


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _noise(text: str, arguments: Namespace) -> float | str:
    """A value or a column. Where columns go by number, a whole number could be either."""
    if text.isdecimal() and any(name.isdecimal() for name in arguments.x + arguments.y):
        raise ValueError(
            f"--noise-std {text} is ambiguous: write {text}.0 for the value, or column{text} for the column."
        )
    return match[1] if (match := re.fullmatch(r"column(\d+)", text)) else _number_or_text(text)


def _refuse_repeats(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The column {repeated[0]} would be used more than once; check --x and --y.")


def _data(arguments: Namespace) -> tuple[dict[str, Any], Columns]:
    """x, y and the noise, as `calibrate` takes them."""
    policy = arguments.nan_policy or ("omit" if arguments.missing else "raise")
    noise = {"weights": arguments.weights, "noise_std": [_noise(text, arguments) for text in arguments.noise_std]}
    wanted = [
        *arguments.x,
        *arguments.y,
        *(each for given in noise.values() for each in given if isinstance(each, str)),
    ]
    try:
        columns = _read(arguments, wanted, gaps=policy == "omit")
    except MissingValue as error:
        raise ValueError(f"{error} To drop missing values, give --nan-policy omit.") from None
    series = (column for _, column in columns.values.items())
    x, y = (
        pd.concat([next(series) for _ in names] or [pd.DataFrame()], axis=1) for names in (arguments.x, arguments.y)
    )
    _refuse_repeats([*x.columns, *y.columns])
    data = {"x": x.iloc[:, 0] if x.shape[1] == 1 else x if arguments.x else None, "y": y}
    for name, given in noise.items():
        if len(given) not in (0, 1, y.shape[1]):
            raise ValueError(f"Give --{name.replace('_', '-')} once, or once for each --y.")
        if given:
            parts = [next(series) if isinstance(each, str) else np.full(len(y), each) for each in given]
            if name == "noise_std":
                columns.remarks.extend(
                    other_units([getattr(part, "name", "") for part in parts] * y.shape[1], y.columns)
                )
            data[name] = np.broadcast_to(np.transpose(parts), y.shape)
            if (data[name] <= 0).any():
                line = y.index[(data[name] <= 0).any(1)][0]
                raise ValueError(f"--{name.replace('_', '-')} must be positive, but is not in line {line}.")
    if arguments.replicates:
        columns.remarks.extend(other_units(y.columns[1:], y.columns))
        data = {name: np.ravel(value, order="F") for name, value in data.items() if name != "x"} | {
            "x": pd.concat([data["x"]] * y.shape[1])
        }
    return data | {"nan_policy": policy}, columns


def _emulator(arguments: Namespace, parameters: list[str], measured: list[str]) -> Any:
    if not parameters or arguments.replicates or any(name.isdecimal() for name in arguments.x + arguments.y):
        raise ValueError("--runs needs --param, takes --x and --y by name, and does not go with --replicates.")
    layout = Layout(missing=arguments.missing, decimal=arguments.decimal, encoding=arguments.encoding)
    read = partial(read_columns, arguments.runs, [*arguments.x, *parameters, *arguments.y], gaps=True)
    try:
        runs = read(layout)
    except ValueError:
        runs = read(Layout(missing=arguments.missing))  # the flags were for the measurements alone
    start, stop, names = len(arguments.x), len(arguments.x) + len(parameters), list(runs.values.columns)
    for remark in runs.remarks + other_meanings(names[:start] + names[stop:], measured):
        warn(f"{arguments.runs}: {remark}")
    refuse_gaps(arguments.runs, runs.values.iloc[:, :stop])
    x, theta, y = (runs.values.iloc[:, part] for part in (slice(start), slice(start, stop), slice(stop, None)))
    return emulate(x if start else None, theta.set_axis(parameters, axis=1), y, device=arguments.device)


def _simulator(arguments: Namespace, columns: Columns, parameters: list[str]) -> tuple[Any, dict[str, Any]]:
    """The simulator, and what a saved file needs to make it again."""
    inputs, outputs = list(columns.values.columns[: len(arguments.x)]), 1 if arguments.replicates else len(arguments.y)
    if arguments.simulator:
        return load_simulator(arguments.simulator), {}
    if arguments.runs:
        return _emulator(arguments, parameters, list(columns.values.columns)), {}
    if len(arguments.model) != outputs:
        raise ValueError(f"Give one --model for each of the {outputs} outputs, or --replicates if the --y are repeats.")
    others = [name for name in columns.header if name not in inputs]
    return Formulas(arguments.model, inputs, parameters, others), {"formulas": arguments.model}


def estimate(arguments: Namespace, command: str) -> None:
    if sum(map(bool, (arguments.model, arguments.simulator, arguments.runs))) != 1:
        raise ValueError("Give one of --model, --simulator and --runs.")
    if not arguments.x and not arguments.runs:
        raise ValueError("Give the input columns with --x.")
    starts, bounds = parse_params(arguments.param)
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name, None)) is not None}
    if arguments.lam is not None:
        options["lam"] = _number_or_text(arguments.lam)
    if arguments.lengthscale is not None:
        lengths = [_number_or_text(part) for part in arguments.lengthscale.split(",")]
        options["lengthscale"] = lengths[0] if len(lengths) == 1 else lengths
    if arguments.command == "sample":
        options["priors"] = parse_priors(arguments.prior)
        starts = starts | {name: None for name in options["priors"] if name not in starts}
    data, columns = _data(arguments)
    remarks = list(columns.remarks)
    with _quiet(remarks):
        simulator, recipe = _simulator(arguments, columns, list(starts))
        if not starts and not hasattr(simulator, "defaults"):
            raise ValueError("Give each parameter with --param, as in --param g=6:14.")
        task: Any = results.sample_posterior if arguments.command == "sample" else results.calibrate
        result = task(simulator, theta0=starts, bounds=bounds, **data, **options)
    result = replace(result, warnings=tuple(dict.fromkeys([*remarks, *result.warnings])))
    # The answer comes first, so that a full disk does not lose it.
    print(json.dumps(summary.as_plain(result), indent=2, allow_nan=False) if arguments.json else in_flags(str(result)))
    for text in result.warnings if arguments.json else ():
        print("torchko: warning:", text, file=sys.stderr)
    # The header's names are stored even for columns given by number, since a new table may order them otherwise.
    inputs = columns.values.columns[: len(arguments.x)]
    with _quiet([]):
        if arguments.save:
            storage.save(result, arguments.save, {"x": [name.removeprefix("column ") for name in inputs], **recipe})
        if arguments.report:
            from torchko.reports.page import render  # matplotlib is slow to import

            write_atomically(arguments.report, render(result, command).encode())


def predict(arguments: Namespace) -> None:
    stored = storage.read(arguments.fit)
    recipe, table = stored["command_line"], stored["studies"][0]["table"]
    if len(stored["studies"]) > 1:
        raise ValueError(f"{arguments.fit} holds several experiments; predict from it in Python.")
    wanted = arguments.x or list(map(Remembered, recipe.get("x") or table["input_names"] or ()))
    if len(wanted) != table["x"].shape[1]:
        raise ValueError(f"The fit has {table['x'].shape[1]} inputs; give that many columns with --x.")
    columns = _read(arguments, wanted)
    _refuse_repeats(columns.values.columns)
    remarks = columns.remarks + other_meanings(list(columns.values.columns), table["input_names"] or ())
    simulator: Any = None
    with _quiet(remarks):
        if arguments.simulator:
            simulator = load_simulator(arguments.simulator)
        elif "formulas" in recipe:
            simulator = Formulas(recipe["formulas"], table["input_names"], stored["parameters"]["names"])
        result = results.restore(stored, simulator)
        prediction = result.predict(columns.values.to_numpy(), arguments.observation_noise)
    low, high = prediction.interval(arguments.level).unbind(-1)
    parts = {"mean": prediction.mean, "std": prediction.std, "low": low, "high": high}
    parts |= {"simulator": prediction.simulator, "discrepancy": prediction.discrepancy}
    labels, found = result._problem.labels, list(columns.values.items())
    for k, label in enumerate(labels):
        # A prefix also keeps an input that is called mean apart from the prediction.
        prefix = f"{label}_" * (len(labels) > 1 or not parts.keys().isdisjoint(columns.values.columns))
        found += [(prefix + name, part.reshape(len(part), -1)[:, k].cpu().numpy()) for name, part in parts.items()]
    frame = pd.DataFrame(dict(found))
    if arguments.json:
        text = json.dumps(summary.finite(frame.to_dict("list")), allow_nan=False) + "\n"
    else:
        # A spreadsheet would run a name that starts like a formula.
        text = frame.rename(columns=lambda name: re.sub(r"^(?=[=+\-@\t\r])", "'", name)).to_csv(
            index=False, lineterminator="\n"
        )
    if arguments.output:
        write_atomically(arguments.output, text.encode())
    else:
        sys.stdout.write(text)
    for remark in remarks:
        print("torchko: warning:", remark, file=sys.stderr)
