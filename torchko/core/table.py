"""The rows of one experiment, checked."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchko.core.checks import as_choice, as_table, as_tensor, check_finite, describe_rows, labels


@dataclass(frozen=True, eq=False)
class Table:
    """One experiment's rows in the user's order: `x` is `(n, d)`, and `y` and `weight` are `(n, k)`.

    NaN in `y` marks a gap. `noise_variance`, `(k,)`, is the known variance at weight 1. `omitted` counts the
    values of y that were missing or lost their x.
    """

    x: Tensor
    y: Tensor
    flat: bool
    weight: Tensor | None = None
    noise_variance: Tensor | None = None
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    omitted: int = 0
    name: str | None = None

    @property
    def input_labels(self) -> list[str]:
        return list(self.input_names or _numbered("x", self.x.shape[1]))

    @property
    def output_labels(self) -> list[str]:
        prefix = "" if self.name is None else f"{self.name}: "
        return [prefix + label for label in self.output_names or _numbered("y", self.y.shape[1])]

    def take(self, rows: Tensor) -> "Table":
        return replace(self, x=self.x[rows], y=self.y[rows], weight=None if self.weight is None else self.weight[rows])

    def new_inputs(self, x: Any) -> Tensor:
        """Check inputs to predict at, and give them as `(m, d)`."""
        x = self.x[:1] if x is None and not self.x.any() else x
        points, width, names = as_tensor(x, "x_new", self.x.device), self.x.shape[1], self.input_names
        if hasattr(x, "columns") and names and (given := labels(x)) and given != names:
            if sorted(given) != sorted(names):
                raise ValueError(f"x_new has the columns {list(given)}, but the fit used {list(names)}.")
            points = points[:, [given.index(name) for name in names]]
        if points.ndim < 2 and width == 1:
            points = points.reshape(-1, 1)
        if points.ndim != 2 or points.shape[1] != width:
            raise ValueError(f"x_new must have shape (m, {width}), like x, but has shape {tuple(points.shape)}.")
        check_finite(points, "x_new")
        return points


def _numbered(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{index}" for index in range(count)]


def parse_table(
    x: Any, y: Any, device: torch.device, weights: Any = None, noise_std: Any = None, nan_policy: str | None = None
) -> Table:
    """`nan_policy` is None for callers that do not offer it."""
    inputs, outputs = as_table(x, "x", device), as_table(y, "y", device)
    if len(inputs) != len(outputs):
        raise ValueError(
            f"x and y need one row for each observation, but x has shape {tuple(inputs.shape)} "
            f"and y has shape {tuple(outputs.shape)}."
        )
    if weights is not None and noise_std is not None:
        raise ValueError("Give weights (relative precision) or noise_std (known noise), not both.")
    _check_indexes(x=x, y=y, weights=weights, noise_std=noise_std)
    flat, count = inputs.ndim == 1, len(inputs)
    inputs, outputs = inputs.reshape(count, -1), outputs.reshape(count, -1)
    noise_name, noise = ("weights", weights) if noise_std is None else ("noise_std", noise_std)
    named = {"x": inputs, "y": outputs} | (
        {} if noise is None else {noise_name: _per_value(_by_output(noise, noise_name, y), noise_name, outputs)}
    )
    omit = nan_policy is not None and as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    advice = 'nan_policy="omit" drops NaN, though not inf.' if nan_policy else ""
    for name, values in named.items():
        check_finite(values.masked_fill(values.isnan(), 1.0) if omit else values, name, advice)
    table, noise = Table(inputs, outputs, flat, None, None, labels(x), labels(y)), named.get(noise_name)
    if omit:
        missing = inputs.isnan().any(1, keepdim=True) | (outputs if noise is None else outputs + noise).isnan()
        if bool(missing.all(0).any()):
            raise ValueError(
                f"No value of {table.output_labels[int(missing.all(0).int().argmax())]} is left after omitting NaN."
            )
        table = replace(table, y=outputs.masked_fill(missing, math.nan), omitted=int(missing.sum()))
    if noise is not None:
        noise = noise.masked_fill(table.y.isnan(), math.nan)
        if bool((noise <= 0).any()):
            raise ValueError(f"{noise_name} must be positive, but is not in {describe_rows(noise <= 0)}.")
        known = None if noise_std is None else noise.square().nanmean(0)
        table = replace(table, weight=noise if known is None else known / noise.square(), noise_variance=known)
    return table.take(~missing.all(1)) if omit else table


def _check_indexes(**given: Any) -> None:
    """Rows are paired by position, which is a slip if pandas has the same labels in another order."""
    indexes = [(name, value.index) for name, value in given.items() if hasattr(value, "iloc")]
    for name, index in indexes[1:]:
        first, labels = indexes[0]
        if len(index) == len(labels) and not index.equals(labels) and set(index) == set(labels):
            raise ValueError(
                f"{first} and {name} have the same index in a different order, and rows are paired by position. "
                "Use .sort_index() on both, or .to_numpy() if the order is meant."
            )


def _by_output(value: Any, name: str, y: Any) -> Any:
    """Put values that are labelled with the columns of y in the order of those."""
    keys, columns = list(value.keys()) if hasattr(value, "keys") else [], list(getattr(y, "columns", ()))
    if isinstance(value, Mapping) and set(keys) != set(columns):
        raise ValueError(f"{name} has the names {keys}, but y has the columns {columns}.")
    if not keys or (len(columns) == len(y) and list(y.index) == keys):
        return value
    if set(keys) != set(columns):
        _check_order(keys if len(keys) == len(columns) else [], name, columns)
        return value
    if hasattr(value, "columns"):
        return value[columns]
    _check_indexes(y=y, **{f"{name}[{column!r}]": value[column] for column in columns})
    parts = [as_tensor(value[column], name).reshape(-1) for column in columns]
    if {len(part) for part in parts} - {1, len(y)}:
        raise ValueError(f"Each entry of {name} must be a number, or have one value for each of the {len(y)} rows.")
    return torch.stack(torch.broadcast_tensors(*parts), 1)


def _check_order(keys: list[Any], name: str, columns: list[Any]) -> None:
    """Other labels are paired by position, which is a slip if urine_sd stands where plasma does."""
    words = [[set(re.findall(r"[^\W_]+", str(each))) for each in names] for names in (keys, columns)]
    for key, own in zip(*words):
        if not own <= key and any(other and other < key for other in words[1]):
            raise ValueError(f"{name} has the columns {keys}, but y has {columns}; put them in the same order.")


def _per_value(value: Any, name: str, y: Tensor) -> Tensor:
    """Spread a number, or one for each row, output or value, over the shape of y."""
    values, (count, outputs) = as_tensor(value, name, y.device), y.shape
    if values.shape == (count,):
        if count == outputs > 1:
            raise ValueError(f"{name} could be by row or by output here; give it shape ({count}, 1) or (1, {count}).")
        values = values[:, None]
    if values.shape not in ((), (outputs,), (1, outputs), (count, 1), (count, outputs)):
        raise ValueError(
            f"{name} must be a number or have one value for each row or output of y, {tuple(y.squeeze(1).shape)}, "
            f"but has shape {tuple(values.shape)}."
        )
    return values.expand(count, outputs)
