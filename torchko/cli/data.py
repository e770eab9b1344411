"""The measurements and their noise as the flags describe them, and where they came from."""

import csv
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from torchko._utils.diagnostics import Diagnostic
from torchko.cli.flags import number_or_text
from torchko.cli.tables.columns import Columns, MissingValueError, read_columns
from torchko.cli.tables.dates.instants import is_time
from torchko.cli.tables.names import find_name
from torchko.cli.tables.options import Condition, Layout, Timeline
from torchko.cli.tables.values.diagnostics import packed_clocks, unit_mismatches

_ROLES = ("x", "y", "weights", "noise_std")


@dataclass(frozen=True)
class Source:
    """What a command read. The fields are the keys of "source" in its JSON.

    Attributes:
        part: The sheet or the member of an archive, if one was named or chosen.
        columns: The labels of the columns, by the flag that asked for them.
        lines: The first and the last line that were read.
        rows: How many lines were read, counting those with missing values.
        times: How each input of dates or clock times was counted, by its label.
        model: The formulas, by the label of their output.
    """

    file: str
    part: str | None
    columns: dict[str, list[str]]
    lines: tuple[int, int]
    rows: int
    where: list[str]
    times: dict[str, Timeline]
    model: dict[str, str]
    simulator: str | None
    runs: str | None
    program: str | None

    @classmethod
    def of(cls, arguments: Namespace, read: Columns, by_role: Sequence[pd.DataFrame]) -> Self:
        """From the tables of --x, --y, --weights and --noise-std, in that order."""
        columns = {role: list(table.columns) for role, table in zip(_ROLES, by_role)}
        columns["group"] = [] if read.groups is None else [str(read.groups.name)]
        lines = read.values.index
        outputs = [", ".join(columns["y"])] if arguments.replicates else columns["y"]
        return cls(
            file=arguments.table,
            part=read.part or arguments.sheet,
            columns={role: labels for role, labels in columns.items() if labels},
            lines=(int(lines[0]), int(lines[-1])),
            rows=len(lines),
            where=arguments.where,
            times={read.labels[place]: found.timeline for place, found in read.times.items()},
            model=dict(zip(outputs, arguments.model)),
            simulator=arguments.simulator,
            runs=arguments.runs,
            program=arguments.program,
        )

    def as_plain(self) -> dict[str, Any]:
        """As values that JSON can hold."""
        plain = asdict(self)
        program = plain.pop("program")
        return plain | {"command": program} if program else plain

    def describe(self) -> list[str]:
        """As lines of a summary."""
        lines = [f"data: {self._describe_rows()}", f"columns: {self._describe_columns()}"]
        lines += [f"{label} is counted {timeline}" for label, timeline in self.times.items()]
        lines += [f"model: {label} = {formula}" for label, formula in self.model.items()]
        if self.simulator:
            lines.append(f"simulator: {self.simulator}")
        if self.runs:
            lines.append(f"simulator: emulated from the runs in {self.runs}")
        if self.program:
            lines.append(f"simulator: emulated from runs of {self.program}")
        return lines

    def _describe_rows(self) -> str:
        text = "standard input" if self.file == "-" else self.file
        if self.part:
            text += f" ({self.part})"
        first, last = self.lines
        some = f"{self.rows:,} of " if self.rows <= last - first else ""
        text += f", {some}lines {first} to {last}" if first < last else f", line {first}"
        if self.where:
            text += f", where {' and '.join(self.where)}"
        return text

    def _describe_columns(self) -> str:
        return "; ".join(f"{role} = {', '.join(labels)}" for role, labels in self.columns.items())


@dataclass(frozen=True, eq=False)
class Measurements:
    """The arguments of `calibrate` that come from the table, and what else was learnt of it.

    Attributes:
        x: A series for one input, a table for several, or None for none.
        y: A column for each output, or one array if they are replicates.
        weights: Of the shape of `y`, or None.
        noise_std: Likewise.
        groups: The label of each row, named after its column, or None.
        nan_policy: "raise" or "omit".
        inputs: The labels of the --x columns.
        outputs: The labels of the --y columns.
        header: The names of all the table's columns.
        diagnostics: What is odd about the table.
        lines: The file's line for each row of `y`.
        timelines: How each input was counted if it is a time, and otherwise None.
        source: What was read, for the summary to say.
    """

    x: pd.Series | pd.DataFrame | None
    y: pd.DataFrame | np.ndarray
    weights: np.ndarray | None
    noise_std: np.ndarray | None
    groups: pd.Series | None
    nan_policy: str
    inputs: list[str]
    outputs: list[str]
    header: list[str]
    diagnostics: tuple[Diagnostic, ...]
    lines: np.ndarray
    timelines: list[Timeline | None]
    source: Source


def table_layout(arguments: Namespace) -> Layout:
    """What the flags say about the table."""
    (names,) = csv.reader([arguments.names or ""], skipinitialspace=True)
    return Layout(
        missing=arguments.missing,
        decimal=arguments.decimal,
        separator=arguments.separator,
        encoding=arguments.encoding,
        comment=arguments.comment,
        names=[name.strip() for name in names],
        sheet=arguments.sheet,
        lines=arguments.lines,
        member=arguments.member,
        where=[Condition.parse(text) for text in arguments.where],
        date_order=arguments.date_order,
    )


def has_numbered_columns(arguments: Namespace) -> bool:
    """Whether any --x or --y goes by number."""
    return any(column.isdecimal() for column in arguments.x + arguments.y)


def refuse_repeats(labels: Iterable[str]) -> None:
    """Refuse a column that two flags have found, perhaps under different spellings."""
    for label, count in Counter(labels).items():
        if count > 1:
            raise ValueError(f"The column {label} would be used more than once; check --x and --y.")


def split_columns(values: pd.DataFrame, *groups: Sequence[str]) -> list[pd.DataFrame]:
    """Cut the columns that were read for several flags into a table for each flag."""
    tables = []
    start = 0
    for group in groups:
        tables.append(values.iloc[:, start : start + len(group)])
        start += len(group)
    return tables


def read_measurements(arguments: Namespace) -> Measurements:
    """Read the columns of --x, --y, --weights, --noise-std and --group."""
    nan_policy = arguments.nan_policy
    if nan_policy is None:
        nan_policy = "omit" if arguments.missing else "raise"
    noise_entries = [_parse_noise_std(text, arguments) for text in arguments.noise_std]
    noise_names = [entry for entry in noise_entries if isinstance(entry, str)]
    by_flag = (arguments.x, arguments.y, arguments.weights, noise_names)
    columns = _read_by_flag(arguments, by_flag, nan_policy)
    x, y, weight_columns, noise_columns = split_columns(columns.values, *by_flag)
    refuse_repeats([*x.columns, *y.columns])
    if columns.groups is not None and columns.groups.name in y.columns:
        raise ValueError(f"The column {columns.groups.name} is both --group and --y.")

    timelines = [columns.timeline(position) for position in range(len(arguments.x))]
    refuse_idle_date_order(arguments, timelines)
    clocks = _unconverted_clocks(arguments, x, timelines)
    if arguments.time_unit and not any(timelines):
        advice = "Numbers are never converted; scale them in the model."
        raise ValueError(
            "--time-unit is for an --x of dates or clock times, and there is none. "
            + (clocks[0].message if clocks else advice)
        )

    weights = [column for _, column in weight_columns.items()]
    noise_std = _fill_in_columns(noise_entries, noise_columns)
    noise_labels = [column.name for column in noise_std]
    if len(noise_labels) == 1:
        noise_labels *= len(y.columns)
    measurements = Measurements(
        x=_as_inputs(x),
        y=y,
        weights=_for_each_output("--weights", weights, y),
        noise_std=_for_each_output("--noise-std", noise_std, y),
        groups=columns.groups,
        nan_policy=nan_policy,
        inputs=list(x.columns),
        outputs=list(y.columns),
        header=columns.header,
        diagnostics=(*columns.diagnostics, *clocks, *unit_mismatches(noise_labels, y.columns)),
        lines=y.index.to_numpy(),
        timelines=timelines,
        source=Source.of(arguments, columns, [x, y, weight_columns, noise_columns]),
    )
    if arguments.replicates:
        return _stack_replicates(measurements)
    return measurements


def find_active_dims(arguments: Namespace, inputs: Sequence[str]) -> list[int]:
    """The place among the `inputs` of each column that --active-dims names."""
    places: list[int] = []
    for text in arguments.active_dims:
        is_one_column = text in arguments.x or find_name(text, inputs)
        for name in [text] if is_one_column else map(str.strip, text.split(",")):
            found = [arguments.x.index(name)] if name in arguments.x else find_name(name, inputs)
            if len(found) != 1:
                raise ValueError(
                    f"--active-dims {name} must name one of the --x columns, {list(inputs)}."
                )
            places += found
    return places


def refuse_idle_date_order(arguments: Namespace, timelines: Sequence[Timeline | None]) -> None:
    """Refuse a --date-order that nothing was read by."""
    compares_times = any(is_time(Condition.parse(text).value) for text in arguments.where)
    if arguments.date_order not in (None, "none") and not (any(timelines) or compares_times):
        raise ValueError("--date-order is for an --x of dates, and there is none.")


def _unconverted_clocks(
    arguments: Namespace, x: pd.DataFrame, timelines: Sequence[Timeline | None]
) -> list[Diagnostic]:
    """A warning for each input of times such as 1430, unless the model can take them apart."""
    if arguments.simulator or any("floor" in formula.lower() for formula in arguments.model):
        return []
    return list(packed_clocks(x.iloc[:, [timeline is None for timeline in timelines]]))


def _parse_noise_std(text: str, arguments: Namespace) -> float | str:
    """A value or a column. Where columns go by number, a whole number could be either."""
    if text.isdecimal() and has_numbered_columns(arguments):
        raise ValueError(
            f"--noise-std {text} is ambiguous: write {text}.0 for the value, "
            f"or column{text} for the column."
        )
    numbered = re.fullmatch(r"column(\d+)", text)
    return numbered[1] if numbered else number_or_text(text)


def _read_by_flag(arguments: Namespace, by_flag: Sequence[list[str]], nan_policy: str) -> Columns:
    wanted = [column for columns in by_flag for column in columns]
    omit = nan_policy == "omit"
    layout = table_layout(arguments)
    layout = replace(layout, inputs=len(arguments.x), time_unit=arguments.time_unit)
    try:
        return read_columns(
            arguments.table, wanted, layout, allow_missing=omit, group=arguments.group
        )
    except MissingValueError as error:
        raise ValueError(f"{error} To drop missing values, give --nan-policy omit.") from None


def _as_inputs(x: pd.DataFrame) -> pd.Series | pd.DataFrame | None:
    if len(x.columns) == 0:
        return None
    if len(x.columns) == 1:
        return x.iloc[:, 0]  # the simulator then gets a vector
    return x


def _fill_in_columns(entries: list[float | str], columns: pd.DataFrame) -> list[pd.Series]:
    """For each name, the next of `columns`; for each number, a constant column without a name."""
    named = (column for _, column in columns.items())
    return [
        next(named) if isinstance(entry, str) else pd.Series(entry, columns.index, name="")
        for entry in entries
    ]


def _for_each_output(flag: str, columns: list[pd.Series], y: pd.DataFrame) -> np.ndarray | None:
    """Positive values of the shape of `y`, from one column or one for each output."""
    if not columns:
        return None
    if len(columns) not in (1, len(y.columns)):
        raise ValueError(f"Give {flag} once, or once for each --y.")
    values = np.broadcast_to(np.column_stack(columns), y.shape)
    bad_lines = y.index[(values <= 0).any(1)]
    if len(bad_lines):
        raise ValueError(f"{flag} must be positive, but is not in line {bad_lines[0]}.")
    return values


def _stack_replicates(measurements: Measurements) -> Measurements:
    """Put the --y columns end to end, as one output."""
    outputs = measurements.outputs
    x = measurements.x
    groups = measurements.groups
    weights = measurements.weights
    noise_std = measurements.noise_std
    return replace(
        measurements,
        x=None if x is None else pd.concat([x] * len(outputs)),
        groups=None if groups is None else pd.concat([groups] * len(outputs)),
        y=_end_to_end(measurements.y),
        lines=np.tile(measurements.lines, len(outputs)),
        weights=None if weights is None else _end_to_end(weights),
        noise_std=None if noise_std is None else _end_to_end(noise_std),
        diagnostics=(*measurements.diagnostics, *unit_mismatches(outputs[1:], outputs)),
    )


def _end_to_end(columns: pd.DataFrame | np.ndarray) -> np.ndarray:
    return np.ravel(columns, order="F")
