"""Which file, columns, lines and model a result came from."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import pandas as pd

from torchko.cli.tables.columns import Columns
from torchko.cli.tables.options import Timeline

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
        )

    def as_plain(self) -> dict[str, Any]:
        """As values that JSON can hold."""
        return asdict(self)

    def describe(self) -> list[str]:
        """As lines of a summary."""
        lines = [f"data: {self._describe_rows()}", f"columns: {self._describe_columns()}"]
        lines += [f"{label} is counted {timeline}" for label, timeline in self.times.items()]
        lines += [f"model: {label} = {formula}" for label, formula in self.model.items()]
        if self.simulator:
            lines.append(f"simulator: {self.simulator}")
        if self.runs:
            lines.append(f"simulator: emulated from the runs in {self.runs}")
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
