"""What the runs behind an emulator cover, and the checks of whether a use keeps to that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import torch
from torch import Tensor

from torchko._utils.checks import column_names
from torchko._utils.diagnostics import Diagnostic
from torchko.model.data.dataset import Dataset
from torchko.model.parameters.parsing import Defaults

_MARGIN = 0.05  # of a range: a design seldom reaches the very ends of its box
_TOLERATED_DRAWS = 0.05  # the share of a posterior that may lie outside: its tails

Names = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Domain:
    """The ranges of the runs, and the names of their columns where the user gave any.

    Attributes:
        x_range: The least and the greatest of each input, `(2, d)`. d is 0 if the runs had none.
        theta_range: Likewise of each parameter, `(2, p)`.
    """

    x_range: Tensor
    theta_range: Tensor
    input_names: Names = None
    output_names: Names = None
    parameter_names: Names = None

    @property
    def input_count(self) -> int:
        return self.x_range.shape[1]

    @property
    def parameter_count(self) -> int:
        return self.theta_range.shape[1]

    @property
    def defaults(self) -> Defaults:
        """No starts, and the range of the runs as bounds."""
        names = self._parameter_labels
        ranges = self.theta_range.T.tolist()
        bounds = {name: (low, high) for name, (low, high) in zip(names, ranges)}
        return Defaults(dict.fromkeys(names), bounds, named=bool(self.parameter_names))

    def inputs(self, x: Tensor) -> Tensor:
        """`x` as `(N, d)`. If the runs had no inputs, only its length is kept."""
        if self.input_count and x.numel() != len(x) * self.input_count:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, "
                f"but the emulator's runs have {self.input_count} inputs."
            )
        return x.unsqueeze(-1).flatten(1)[:, : self.input_count]

    def check_theta(self, theta: Tensor) -> None:
        if theta.shape == (self.parameter_count,):
            return
        message = (
            f"theta has shape {tuple(theta.shape)}, "
            f"but the runs have {self.parameter_count} parameters."
        )
        if len(set(self._parameter_labels)) < self.parameter_count:
            message += " Give each column of theta_runs its own name."
        raise ValueError(message)

    def check_dataset(self, dataset: Dataset) -> None:
        """Columns are paired by position, so refuse data that name them in another order."""
        _check_order(dataset.input_names, self.input_names, "The data have the columns")
        _check_order(dataset.output_names, self.output_names, "The data have the columns")

    def check_call(self, x: object, theta: object) -> None:
        """Likewise for the arguments of an emulator, as the user gave them."""
        _check_order(column_names(x), self.input_names, "x has the columns")
        _check_order(_entry_names(theta), self.parameter_names, "theta has the entries")

    def extrapolation(self, x: Tensor | None, theta: Tensor | None) -> list[Diagnostic]:
        """A warning if any of `x`, or much of `theta`, `(p,)` or `(S, p)`, is outside the runs."""
        exceeded = []
        if x is not None and len(x):
            outside = _share_outside(self.inputs(x), self.x_range) > 0
            exceeded += _describe_ranges(self._input_labels, self.x_range, outside)
        if theta is not None:
            outside = _share_outside(torch.atleast_2d(theta), self.theta_range) > _TOLERATED_DRAWS
            exceeded += _describe_ranges(self._parameter_labels, self.theta_range, outside)
        if not exceeded:
            return []
        message = (
            f"The emulator is used outside the range of its runs in {', '.join(exceeded)}. "
            "Add runs there."
        )
        return [Diagnostic.warning("emulator_extrapolation", message)]

    def is_at_edge(self, theta: Tensor) -> Tensor:
        """For each parameter, whether it is at an end of the runs' range or beyond."""
        low, high = self.theta_range.to(theta.device)
        margin = _MARGIN * (high - low)
        return (theta <= low + margin) | (theta >= high - margin)

    @property
    def _input_labels(self) -> Sequence[str]:
        return self.input_names or [f"input {j}" for j in range(self.input_count)]

    @property
    def _parameter_labels(self) -> Sequence[str]:
        return self.parameter_names or [f"theta_{j}" for j in range(self.parameter_count)]


def _entry_names(vector: object) -> Names:
    """The index of a pandas series."""
    index = getattr(vector, "index", None)  # that of a list is a method
    return tuple(map(str, index)) if isinstance(index, Iterable) else None


def _check_order(given: Names, in_runs: Names, subject: str) -> None:
    if not given or not in_runs:
        return
    for name, expected in zip_longest(given, in_runs):
        if name in in_runs and name != expected:
            raise ValueError(
                f"{subject} {list(given)}, but the runs have {list(in_runs)}; reorder them."
            )


def _share_outside(values: Tensor, ranges: Tensor) -> Tensor:
    """For each column of `values`, the share of its rows that lie beyond its range."""
    low, high = ranges.to(values.device)
    margin = _MARGIN * (high - low)
    outside = (values < low - margin) | (values > high + margin)
    return outside.double().mean(0)


def _describe_ranges(labels: Sequence[str], ranges: Tensor, chosen: Tensor) -> list[str]:
    return [
        f"{label} ({low:.4g} to {high:.4g})"
        for label, (low, high), is_chosen in zip(labels, ranges.T.tolist(), chosen)
        if is_chosen
    ]
