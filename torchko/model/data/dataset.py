"""The rows of one experiment, as the user gave them."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.checks import as_tensor, check_finite, column_names, describe_rows
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike


@dataclass(frozen=True, eq=False)
class Series:
    """All the inputs of a simulator that runs over them in order.

    Attributes:
        x: Every row, measured or not, `(T, d)`.
        steps: For each row of the dataset, its number among those, `(n,)`.
        dates: Those of every row in nanoseconds, `(T,)`, if they had a pandas index of dates.
    """

    x: Tensor
    steps: Tensor
    dates: Tensor | None = None

    def part(self, own: Tensor, steps: Tensor) -> "Series":
        """The series of some of the rows."""
        return Series(self.x[own], steps, None if self.dates is None else self.dates[own])

    def take(self, rows: Tensor) -> Self:
        """The same series, measured at fewer rows."""
        return replace(self, steps=self.steps[rows])


@dataclass(frozen=True, eq=False)
class Sharing:
    """The groups of a table that is one experiment, since they share a discrepancy.

    If their simulators differ, by parameters of their own or as series, the table is run as a
    series, which keeps equal rows of different groups apart.

    Attributes:
        codes: The group of each row of that series, or else of the table that was given.
        arguments: As `ParameterSet.arguments`.
    """

    labels: tuple[str, ...]
    codes: Tensor
    arguments: tuple[tuple[int, ...], ...]

    @cached_property
    def rows(self) -> list[Tensor]:
        """Those of each group."""
        return [(self.codes == code).nonzero()[:, 0] for code in range(len(self.labels))]


@dataclass(frozen=True, eq=False)
class Dataset:
    """One experiment's rows, in the user's order and never collapsed.

    Attributes:
        x: The inputs, `(n, d)`.
        y: The measurements, `(n, k)`. NaN marks a gap.
        flat: Whether the user's x was `(n,)`, so that the simulator expects that rank.
        omitted: How many values of y were missing, or lost their x.
        name: The experiment's name, where there are several.
        rows: For one group of a table, the place of each row among all of that table's.
        series: For a simulator from `from_series`, all that it runs over.
        origin: Each row's number in the table that the user gave, if rows were omitted from that
            or it was split into groups.
        is_log: Whether `y` holds the logarithms of what the user gave.
        sharing: Its groups, if they share a discrepancy.
    """

    x: Tensor
    y: Tensor
    flat: bool
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    omitted: int = 0
    name: str | None = None
    rows: Tensor | None = None
    series: Series | None = None
    origin: Tensor | None = None
    is_log: bool = False
    sharing: Sharing | None = None

    def rows_of_group(self, group: int) -> Tensor:
        """A mask, for one of the groups that share a discrepancy."""
        assert self.sharing is not None
        numbers = self.row_numbers if self.series is None else self.series.steps
        return self.sharing.codes[numbers] == group

    @property
    def measured(self) -> Tensor:
        """`y` in the user's units."""
        return self.y.exp() if self.is_log else self.y

    @property
    def input_labels(self) -> list[str]:
        return list(self.input_names or _numbered("x", self.x.shape[1]))

    @property
    def output_labels(self) -> list[str]:
        prefix = "" if self.name is None else f"{self.name}: "
        return [prefix + label for label in self.output_names or _numbered("y", self.y.shape[1])]

    @property
    def row_numbers(self) -> Tensor:
        """Each row's number in the x that the user passed, `(n,)`."""
        if self.origin is not None:
            return self.origin
        return torch.arange(len(self.x), device=self.x.device)

    def describe_rows(self, mask: Tensor) -> str:
        """Name the rows in `mask`, `(n,)`, by those numbers."""
        numbers = self.row_numbers
        return describe_rows(mask.new_zeros(int(numbers.max()) + 1).index_put_((numbers,), mask))

    def take(self, rows: Tensor) -> Self:
        places = None if self.rows is None else self.rows[rows]
        series = None if self.series is None else self.series.take(rows)
        origin = self.row_numbers[rows]
        return replace(
            self, x=self.x[rows], y=self.y[rows], rows=places, series=series, origin=origin
        )

    def new_inputs(self, x: ArrayLike | None) -> Tensor:
        """Check inputs to predict at, and give them as `(m, d)`."""
        if x is None and not self.x.any():  # data without inputs are held at x = 0
            x = self.x[:1]
        points = as_tensor(x, "x_new", self.x.device)
        if hasattr(x, "columns"):
            points = self._in_input_order(points, column_names(x))
        width = self.x.shape[1]
        if points.ndim < 2 and width == 1:
            points = points.reshape(-1, 1)
        if points.ndim != 2 or points.shape[1] != width:
            raise ValueError(
                f"x_new must have shape (m, {width}), like x, but has shape {tuple(points.shape)}."
            )
        check_finite(points, "x_new")
        return points

    def _in_input_order(self, points: Tensor, names: tuple[str, ...] | None) -> Tensor:
        if not names or not self.input_names or names == self.input_names:
            return points
        if sorted(names) != sorted(self.input_names):
            raise ValueError(
                f"x_new has the columns {list(names)}, but the fit used {list(self.input_names)}."
            )
        return points[:, [names.index(name) for name in self.input_names]]


def _numbered(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{index}" for index in range(count)]
