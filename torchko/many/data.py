"""The data sets as users give them, and the blocks in which they are read.

A large array `(B, n)` is never copied whole, so it may be a memory map. Data sets of different
lengths become one long table. A block pads them with NaN, and holds those of like length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_table, as_tensor, column_names
from torchko._utils.threads import cached_property
from torchko.model.data.parsing import check_indexes, group_codes, label_text, read_labels

_MOST_COPIED = 2**24  # values: 128 MiB

Columns = dict[str, Any]
"""Under the names of the arguments: "x", "y", and "weights" or "noise_std" if either was given."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some data sets. The first axis of a column has the length 1 if they all share it.

    Attributes:
        columns: x is `(B, n, d)`, and the others are `(B, n)`.
        lengths: The rows of each that are no padding.
    """

    columns: dict[str, Tensor]
    lengths: Tensor

    def __len__(self) -> int:
        return len(self.lengths)

    def take(self, members: Tensor) -> "Block":
        columns = {name: of_members(one, members) for name, one in self.columns.items()}
        return Block(columns, self.lengths[members])

    def one(self, member: int) -> dict[str, Tensor]:
        rows = slice(int(self.lengths[member]))
        return {name: one[member % len(one), rows] for name, one in self.columns.items()}

    @cached_property
    def is_seen(self) -> Tensor:
        """`(B, n)`: the rows in which nothing is missing."""
        is_missing = self.columns["x"].isnan().any(2)
        for name in self.columns.keys() - {"x"}:
            is_missing = is_missing | self.columns[name].isnan()
        return ~is_missing

    @cached_property
    def count(self) -> Tensor:
        return self.is_seen.sum(1)

    def is_valid(self, are_counts: bool) -> Tensor:
        """Whether each data set is free of values that `calibrate` refuses."""
        y = self.columns["y"]
        is_bad = y.isinf() | self.columns["x"].isinf().any(2)
        for name in self.columns.keys() - {"x", "y"}:
            is_bad |= self.columns[name].isinf() | (self.columns[name] <= 0)
        if are_counts:
            is_bad |= y < 0
        return ~(is_bad & self.is_seen).any(1)


def of_members(array: Tensor, members: Tensor | slice) -> Tensor:
    """Some members of an array, unless it is one that all of them share."""
    return array if len(array) == 1 else array[members]


@dataclass(frozen=True, eq=False)
class DataSets:
    """All of them.

    Attributes:
        columns: As those of a `Block`, or with one axis less in a long table.
        ends: In a long table, where each data set's rows end.
        labels: Their names, if they have any.
        flat: Whether the simulator takes x as `(n,)`.
    """

    columns: Columns
    ends: Tensor | None
    labels: list[str] | None
    flat: bool
    input_names: tuple[str, ...] | None

    def __len__(self) -> int:
        return len(self.columns["y"] if self.ends is None else self.ends)

    @cached_property
    def lengths(self) -> np.ndarray:
        if self.ends is None:
            return np.full(len(self), self.columns["y"].shape[1])
        return np.diff(self.ends.cpu().numpy(), prepend=0)

    def blocks(self, most_values: int, most_members: int) -> Iterator[np.ndarray]:
        """The numbers of the data sets in each block. Padding at most doubles any of them."""
        order = self.lengths.argsort(kind="stable")
        lengths = self.lengths[order].clip(1)
        first = 0
        while first < len(order):
            alike = lengths.searchsorted(2 * lengths[first], "right")
            size = np.clip(most_values // lengths[alike - 1], 1, most_members)
            end = min(first + size, alike)
            yield order[first:end]
            first = end

    def block(self, numbers: np.ndarray, device: torch.device) -> Block:
        lengths = torch.as_tensor(self.lengths[numbers], device=device)
        if self.ends is None:
            columns = {
                name: as_tensor(one if len(one) == 1 else one[numbers], name, device)
                for name, one in self.columns.items()
            }
            width = columns["y"].shape[1]
            columns |= {name: one.expand(-1, width) for name, one in columns.items() if name != "x"}
            return Block(columns, lengths)
        steps = torch.arange(max(int(lengths.max()), 1), device=device)
        is_padding = steps >= lengths[:, None]
        ends = self.ends[numbers].to(device)
        rows = ((ends - lengths)[:, None] + steps).masked_fill_(is_padding, 0)
        columns = {name: one[rows.to(one.device)].to(device) for name, one in self.columns.items()}
        columns["y"].masked_fill_(is_padding, torch.nan)
        return Block(columns, lengths)

    def in_memory(self) -> Self:
        """With tensors for all its columns, as a file needs them."""
        columns = {name: as_tensor(one, name) for name, one in self.columns.items()}
        return replace(self, columns=columns, ends=None if self.ends is None else self.ends.cpu())

    def name(self, number: int) -> str:
        return str(number) if self.labels is None else repr(self.labels[number])


def parse_data_sets(given: Columns, groups: Any, device: torch.device) -> DataSets:
    """From the arguments of `calibrate_many`, less those that are None."""
    if groups is not None:
        return _from_table(given, groups, device)
    y = given["y"]
    if _is_list_of_arrays(y) and len(set(map(len, y))) > 1:
        return _from_lists(given, device)
    return _from_arrays(given, device)


def _is_list_of_arrays(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(
        isinstance(item, list | tuple) or getattr(item, "ndim", 0) for item in value
    )


def _is_large(value: Any) -> bool:
    return isinstance(value, np.ndarray | Tensor) and math.prod(value.shape) > _MOST_COPIED


def _from_arrays(given: Columns, device: torch.device) -> DataSets:
    columns = {
        name: one if _is_large(one) else as_tensor(one, name, device) for name, one in given.items()
    }
    shape = tuple(columns["y"].shape)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"y must have a row for each data set, (B, n), but has shape {shape}. Give one long "
            "column with groups, or use calibrate for one data set or several outputs."
        )
    x = columns["x"]
    is_own = x.ndim == 3 or tuple(x.shape) == shape
    x = x if is_own else x[None]
    flat = x.ndim == 2
    columns["x"] = x[..., None] if flat else x
    if x.ndim not in (2, 3) or x.shape[1] != shape[1] or len(x) not in (1, shape[0]):
        raise ValueError(
            f"y holds {shape[0]} data sets of {shape[1]} values, so x must be (n,) or (n, d) for "
            f"all, or (B, n) or (B, n, d) for each, but has shape {tuple(x.shape[not is_own :])}."
        )
    for name in columns.keys() - {"x", "y"}:
        found = tuple(columns[name].shape)
        padded = (1,) * (2 - len(found)) + found
        if len(found) > 2 or any(size not in (1, full) for size, full in zip(padded, shape)):
            raise ValueError(
                f"{name} must be a number, (n,) for each row, (B, 1) for each data set, or (B, n), "
                f"where y is {shape}, but has shape {found}."
            )
        columns[name] = columns[name].reshape(padded)
    check_indexes(
        **{
            name: one
            for name, one in given.items()
            if hasattr(one, "columns") and one.shape == shape
        }
    )
    index = given["y"].index if hasattr(given["y"], "columns") else None
    labels = None if index is None else list(map(label_text, index))
    return DataSets(columns, None, labels, flat, None if is_own else column_names(given["x"]))


def _from_lists(given: Columns, device: torch.device) -> DataSets:
    lengths = list(map(len, given["y"]))
    joined = {}
    for name, one in given.items():
        if name not in ("x", "y") and not _is_list_of_arrays(one):
            joined[name] = one
        elif _is_list_of_arrays(one) and list(map(len, one)) == lengths:
            joined[name] = torch.cat([as_tensor(part, name, device) for part in one if len(part)])
        else:
            raise ValueError(
                f"The data sets in y differ in length, so {name} must be a list with an array "
                "of the same length for each."
            )
    columns, flat = _long_columns(joined, device)
    return DataSets(columns, torch.as_tensor(np.cumsum(lengths), device=device), None, flat, None)


def _from_table(given: Columns, groups: Any, device: torch.device) -> DataSets:
    check_indexes(**given, groups=groups)
    columns, flat = _long_columns(given, device)
    labels, codes = group_codes(read_labels(groups, len(columns["y"])))
    order = torch.as_tensor(codes.argsort(kind="stable"), device=device)
    ends = torch.as_tensor(np.bincount(codes).cumsum(), device=device)
    columns = {name: one[order] for name, one in columns.items()}
    return DataSets(columns, ends, labels, flat, column_names(given["x"]))


def _long_columns(given: Columns, device: torch.device) -> tuple[Columns, bool]:
    x = as_table(given["x"], "x", device)
    columns = {"x": x.reshape(len(x), -1)}
    for name in [name for name in given if name != "x"]:
        column = as_tensor(given[name], name, device)
        if column.shape not in [(len(x),), (len(x), 1)] and (column.ndim or name == "y"):
            raise ValueError(
                f"{name} must have one value for each of the {len(x)} rows of x, but has shape "
                f"{tuple(column.shape)}. Each data set has one output."
            )
        columns[name] = column.flatten().expand(len(x))
    return columns, x.ndim == 1
