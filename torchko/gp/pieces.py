"""How the training rows of a `KOModel` make up series, for a simulator from `from_series`.

The rows that it was built on are one series, and each call that conditions it adds another.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor

from torchko._utils.types import SimulatorFunction
from torchko.model.data.dataset import Series
from torchko.simulators.adapters.series import Consecutive


@dataclass(frozen=True, eq=False)
class Pieces:
    """Consecutive series. Without any, the rows are independent.

    Attributes:
        lengths: The number of training rows in each.
        whole: All the rows of the first, if some of them were not measured, as in a warm-up.
    """

    lengths: tuple[int, ...] = ()
    whole: Series | None = None

    def __bool__(self) -> bool:
        return bool(self.lengths)

    @property
    def is_one_run(self) -> bool:
        """Whether a plain call of the simulator on the training rows is right."""
        return len(self.lengths) <= 1 and self.whole is None

    def extended(self, length: int) -> Self:
        return replace(self, lengths=(*self.lengths, length)) if self else self

    def part(self, rows: slice) -> "Pieces":
        """Those that begin among `rows`."""
        chosen = range(sum(self.lengths))[rows]
        starts = accumulate(self.lengths, initial=0)
        lengths = tuple(length for length, start in zip(self.lengths, starts) if start in chosen)
        return Pieces(lengths, self.whole if 0 in chosen else None)

    def run(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """`function`, from `(..., m, d)` to `(..., m, c)`, at the training rows `x`."""
        if self.is_one_run:
            return function(x)
        first, *later = x.split(self.lengths, -2)
        if self.whole is None:
            values = function(first)
        else:
            whole = self.whole.x.to(x).expand(*x.shape[:-2], -1, -1)
            values = function(whole)[..., self.whole.steps.to(x.device), :]
        return torch.cat([values, *map(function, later)], -2)

    def series(self, x: Tensor) -> Series | None:
        """What a fit runs over, for the training rows `x`, `(n, d)`."""
        if not self:
            return None
        if self.whole is None:
            return Series(x, torch.arange(len(x), device=x.device))
        whole = torch.cat([self.whole.x.to(x), x[self.lengths[0] :]])
        later = torch.arange(len(self.whole.x), len(whole), device=x.device)
        return Series(whole, torch.cat([self.whole.steps.to(x.device), later]))

    def simulator(self, function: SimulatorFunction) -> SimulatorFunction:
        """For that `series`: `function`, started anew with each piece."""
        if len(self.lengths) <= 1:
            return function
        first = self.lengths[0] if self.whole is None else len(self.whole.x)
        return Consecutive(function, (first, *self.lengths[1:]))

    def to_state(self) -> dict[str, Any]:
        whole = self.whole and {"x": self.whole.x, "steps": self.whole.steps}
        return {"lengths": self.lengths, "whole": whole}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(state["lengths"], state["whole"] and Series(**state["whole"]))
