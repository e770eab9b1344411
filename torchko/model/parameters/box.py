"""The space in which an optimiser or a sampler moves."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from torchko._utils.designs import sobol
from torchko._utils.threads import cached_property

_WIDE_RATIO = 1e-3  # bounds with a smaller low / high say little more than "positive"
_LEAST_RATIO = 1e-9  # stands in for low / high where low is 0, which has no logarithm


@dataclass(frozen=True, eq=False)
class Box:
    """Named coordinates with a start and bounds. Each array is `(p,)`.

    Attributes:
        lower: −inf where that side is open.
        upper: inf where that side is open.
        scale: A typical size of each coordinate, for differences and for drawing starts.
        logarithmic: The names whose coordinate is the natural logarithm of their value.
        unchosen: The names whose start is only the middle of their bounds.
    """

    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    logarithmic: frozenset[str] = frozenset()
    unchosen: frozenset[str] = frozenset()

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def log(self) -> np.ndarray:
        """`logarithmic`, as a mask."""
        return np.array([name in self.logarithmic for name in self.names], dtype=bool)

    def values(self, theta: np.ndarray) -> np.ndarray:
        """What the coordinates `theta`, `(..., p)`, stand for."""
        with np.errstate(over="ignore"):
            return np.where(self.log, np.exp(theta), theta)

    def take(self, places: np.ndarray) -> "Box":
        """The box of some of the coordinates."""
        names = tuple(self.names[place] for place in places)
        arrays = (self.start[places], self.lower[places], self.upper[places], self.scale[places])
        return Box(names, *arrays, self.logarithmic & set(names), self.unchosen & set(names))

    @cached_property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def bounded(self) -> bool:
        """Whether all bounds are finite."""
        return bool(np.isfinite(self.width).all())

    def clip(self, theta: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(theta, self.lower), self.upper)

    def describe(self, theta: np.ndarray | Tensor, digits: int = 6) -> str:
        """For messages: "a = 1, b = 2"."""
        pairs = zip(self.names, self.values(np.array(theta.tolist())))
        return ", ".join(f"{name} = {value:.{digits}g}" for name, value in pairs)

    def names_where(self, mask: Iterable[bool]) -> str:
        """For messages: "a, b"."""
        return ", ".join(name for name, chosen in zip(self.names, mask) if chosen)

    def check_inside(self, theta: np.ndarray, argument: str) -> None:
        """Refuse a `theta` outside the bounds, blaming the `argument` that it came from."""
        for name, value, low, high in zip(self.names, theta, self.lower, self.upper):
            if not np.isfinite(value):
                raise ValueError(f"{argument} must be finite, but {name} = {value}.")
            if not low <= value <= high:
                raise ValueError(
                    f"{argument} has {name} = {value:.12g}, "
                    f"outside its bounds [{low:.12g}, {high:.12g}]."
                )

    def closed_around(self, theta: np.ndarray, reach: np.ndarray) -> Self:
        """This box, with each open side ended at `reach` from `theta`."""
        lower = np.where(np.isfinite(self.lower), self.lower, theta - reach)
        upper = np.where(np.isfinite(self.upper), self.upper, theta + reach)
        return replace(self, lower=lower, upper=upper)

    def within(self, theta: np.ndarray, reach: np.ndarray) -> Self:
        """The part of this box that lies within `reach` of `theta`."""
        return replace(self, lower=self.clip(theta - reach), upper=self.clip(theta + reach))

    def sobol_points(self, count: int, seed: int) -> np.ndarray:
        """`(count, p)` points that fill a bounded box evenly."""
        return self.lower + self.width * sobol(count, len(self), seed)

    def log_sobol_points(self, count: int, seed: int) -> np.ndarray:
        """Points that are even in the logarithm along bounds such as (0, 1e6), if there are any."""
        wide = (self.lower >= 0) & (self.lower < _WIDE_RATIO * self.upper) & ~self.log
        if not wide.any():
            return np.empty((0, len(self)))
        points = self.sobol_points(count, seed + 1)
        shares = (points[:, wide] - self.lower[wide]) / self.width[wide]
        ratios = np.maximum(self.lower[wide] / self.upper[wide], _LEAST_RATIO)
        points[:, wide] = self.upper[wide] * ratios**shares
        return self.clip(points)
