"""Amounts that are added to the states at stated times: at once, or evenly over a duration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from torchko._utils.checks import as_tensor, with_graph
from torchko._utils.wording import name_rows

_COLUMNS = ("time", "state", "amount", "duration")


@dataclass(frozen=True, eq=False)
class Doses:
    """The columns of the user's table, `(D,)` each."""

    time: np.ndarray
    state: np.ndarray
    amount: np.ndarray
    duration: np.ndarray

    @classmethod
    def parse(cls, table: Any, t0: float) -> Self:
        doses = cls(*_columns(table))
        for name, column in vars(doses).items():
            _refuse(~np.isfinite(column), f"NaN or inf as its {name}")
        _refuse((doses.state < 0) | (doses.state % 1 != 0), "a state that is no index from 0 up")
        _refuse(doses.duration < 0, "a negative duration")
        _refuse(doses.time < t0, f"a time before t0 = {t0:g}")
        return doses

    def check_states(self, count: int) -> None:
        _refuse(self.state >= count, f"an unknown state, since the last has the index {count - 1},")

    def largest(self, count: int) -> np.ndarray:
        """The largest amount that each of `count` states gets."""
        sizes = np.zeros(count)
        np.maximum.at(sizes, self.state.astype(int), np.abs(self.amount))
        return sizes

    @property
    def end(self) -> np.ndarray:
        return self.time + self.duration

    def at(self, stops: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The boluses at the `stops`, and the inflows from each on: both `(stops, count)`.

        Every start and end of a dose must be among the `stops`, or after the last.
        """
        boluses, inflows = np.zeros((2, len(stops) + 1, count))
        first, last = np.searchsorted(stops, [self.time, self.end])
        # By the rounded end, so that all of the amount is given.
        lengths = self.end - self.time
        for row in np.lexsort((lengths, self.amount, self.time)):  # so that no sum has an order
            state = int(self.state[row])
            if lengths[row]:
                inflows[first[row] : last[row], state] += self.amount[row] / lengths[row]
            else:
                boluses[first[row], state] += self.amount[row]
        return boluses[:-1], inflows[:-1]


def _numbers(value: Any, name: str) -> np.ndarray:
    if with_graph(value, name).requires_grad:
        raise ValueError(
            f"{name} must hold plain numbers, but one has a gradient. Write a dose whose time or "
            "size is a parameter into rhs, or into initial."
        )
    return as_tensor(value, name).numpy()


def _columns(table: Any) -> list[np.ndarray]:
    if table is None or (isinstance(table, list | tuple) and not table):
        return list(np.empty((len(_COLUMNS), 0)))
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        rows = [{"duration": 0.0, **row} for row in table]
        table = {name: [row.get(name, np.nan) for row in rows] for name in set().union(*rows)}
    if not hasattr(table, "keys"):
        if isinstance(table, list | tuple):
            table = [_numbers(row, "doses") for row in table]
        array = _numbers(table, "doses")
        is_table = array.ndim == 2 and array.shape[1] <= len(_COLUMNS)
        table = dict(zip(_COLUMNS, array.T)) if is_table else {f"shape {array.shape}": None}
    names = list(table.keys())
    if {*names, "duration"} != set(_COLUMNS):
        raise ValueError(
            f"doses needs the columns time, state, amount and perhaps duration, but has {names}."
        )
    given = {name: _numbers(table[name], f"The {name} in doses") for name in names}
    if len({column.shape for column in given.values() if column.ndim}) > 1:
        raise ValueError("The columns of doses differ in length.")
    return [one.ravel() for one in np.broadcast_arrays(*(given.get(n, 0.0) for n in _COLUMNS))]


def _refuse(rows: np.ndarray, fault: str) -> None:
    if rows.any():
        raise ValueError(
            f"doses has {fault} in {name_rows(torch.from_numpy(np.flatnonzero(rows)))}."
        )
