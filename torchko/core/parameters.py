"""Names, starts and bounds of θ."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchko.core.checks import as_tensor
from torchko.core.designs import sobol


@dataclass(frozen=True, eq=False)
class Parameters:
    """`scale` is a typical size of each parameter, for differences and for drawing starts."""

    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    def describe(self, theta: Any) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, theta.tolist()))

    def named(self, mask: Any) -> str:
        return ", ".join(name for name, chosen in zip(self.names, mask) if chosen)

    def check_inside(self, theta: np.ndarray, argument: str) -> None:
        for name, value, low, high in zip(self.names, theta, self.lower, self.upper):
            if not np.isfinite(value):
                raise ValueError(f"{argument} must be finite, but {name} = {value}.")
            if not low <= value <= high:
                raise ValueError(f"{argument} has {name} = {value:.12g}, outside its bounds [{low:.12g}, {high:.12g}].")

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Sobol points in the bounds; an open side ends two scales from the start."""
        low = np.where(np.isfinite(self.lower), self.lower, self.start - 2 * self.scale)
        high = np.where(np.isfinite(self.upper), self.upper, self.start + 2 * self.scale)
        return low + (high - low) * sobol(count, len(self), seed)

    def spread_by_decades(self, count: int, seed: int) -> np.ndarray:
        """As `spread`, but even in the logarithm where bounds such as (0, 1e6) say only "positive"."""
        wide = (self.lower >= 0) & (self.lower < 1e-3 * self.upper) & np.isfinite(self.upper)
        points = self.spread(count if wide.any() else 0, seed + 1)
        lower, upper = self.lower[wide], self.upper[wide]
        points[:, wide] = upper * np.maximum(lower / upper, 1e-9) ** ((points[:, wide] - lower) / (upper - lower))
        return points.clip(self.lower, self.upper)


NO_PARAMETERS = Parameters((), *np.zeros((4, 0)))


@dataclass(frozen=True)
class Defaults:
    """What a simulator knows of its own parameters, as its attribute `defaults`. `start` fixes their order."""

    start: dict[str, float | None]
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    named: bool = True

    def adopting(self, *given: Any) -> "Defaults":
        """Parameters without names of their own take the user's, in order."""
        names = next((list(each) for each in given if isinstance(each, dict) and len(each) == len(self.start)), None)
        if self.named or names is None or set(names) == set(self.start):
            return self
        return Defaults(dict(zip(names, self.start.values())), dict(zip(names, self.bounds.values())))

    def fill(self, given: Any, own: Mapping[str, Any], argument: str) -> dict[str, Any]:
        names = list(self.start)
        if isinstance(given, list):
            if len(given) != len(names):
                raise ValueError(f"{argument} has {len(given)} entries, but the simulator has the parameters {names}.")
            given = dict(zip(names, given))
        if unknown := [name for name in given or {} if name not in names]:
            raise ValueError(f"{argument} has unknown names {unknown}; the simulator has {names}.")
        return {name: (given or {}).get(name, own.get(name)) for name in names}


def parse_parameters(theta0: Any, bounds: Any, *simulators: Any, unstarted: bool = False) -> Parameters:
    """Read `theta0` and `bounds`, each a sequence, a mapping by name or None. `unstarted` leaves missing starts NaN."""
    theta0, bounds = as_entries(theta0, "theta0"), as_entries(bounds, "bounds")
    known = [each.defaults for each in simulators if isinstance(getattr(each, "defaults", None), Defaults)]
    if len({tuple(each.start) for each in known}) > 1:
        raise ValueError(f"The simulators must share one theta, but have {[list(each.start) for each in known]}.")
    for each in (own.adopting(theta0, bounds) for own in known[:1]):
        theta0, bounds = each.fill(theta0, each.start, "theta0"), each.fill(bounds, each.bounds, "bounds")
    if theta0 is None and bounds is None:
        raise ValueError("Give theta0 (a start for each parameter), finite bounds, or both.")
    named = theta0 if isinstance(theta0, dict) else bounds
    count = len(theta0 if theta0 is not None else bounds)
    names = tuple(named) if isinstance(named, dict) else tuple(f"theta_{j}" for j in range(count))
    if not names:
        raise ValueError("theta0 and bounds are empty; at least one parameter is needed.")
    if isinstance(bounds, dict):
        if unknown := [name for name in bounds if name not in names]:
            raise ValueError(f"bounds has unknown names {unknown}; theta0 has {list(names)}.")
        bounds = [bounds.get(name) for name in names]
    pairs = [_pair(pair, index) for index, pair in enumerate([None] * count if bounds is None else bounds)]
    if len(pairs) != count:
        raise ValueError(f"theta0 has {count} values but bounds has {len(pairs)} (low, high) pairs.")
    starts = list(theta0.values()) if isinstance(theta0, dict) else theta0 or [None] * count
    for index, (name, (low, high)) in enumerate(zip(names, pairs)):
        if not low < high:
            raise ValueError(
                f"bounds of {name} need low < high, but are ({low}, {high}). "
                "To hold a parameter fixed, write its value into the simulator."
            )
        if starts[index] is None and unstarted:
            starts[index] = np.nan
        if starts[index] is None and not np.isfinite(high - low):
            raise ValueError(f"{name} has an open bound, so it needs a start in theta0.")
        starts[index] = low / 2 + high / 2 if starts[index] is None else _scalar(starts[index], "theta0")
    start, (lower, upper) = np.array(starts, dtype=float), np.array(pairs).T.copy()
    width = upper - lower
    size = np.where(start != 0, np.abs(start), np.where(np.isfinite(width), width, 1.0))
    parameters = Parameters(names, start, lower, upper, np.minimum(size, width))
    if not unstarted:
        parameters.check_inside(start, "theta0")
    return parameters


def as_entries(value: Any, name: str) -> Any:
    if value is None:
        return None
    if isinstance(value, Mapping) or (hasattr(value, "to_dict") and value.index.inferred_type == "string"):
        if not all(isinstance(key, str) for key in dict(value)):
            raise TypeError(f"The names in {name} must be strings, but are {list(value)}.")
        return dict(value)
    if isinstance(value, str | set | frozenset):
        raise TypeError(f"{name} must be a sequence or a {{name: value}} mapping, but is {value!r}.")
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if hasattr(value, "__iter__") else [value]


def _scalar(value: Any, name: str) -> float:
    tensor = as_tensor(value, name)
    if tensor.ndim:
        raise ValueError(f"{name} needs one number for each parameter, but has the entry {value!r}.")
    return tensor.item()


def _pair(pair: Any, index: int) -> tuple[float, float]:
    try:
        low, high = (None, None) if pair is None else pair
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds needs one (low, high) pair for each parameter, as in [(0, 1)], but entry {index} is {pair!r}."
        ) from None
    return (
        -np.inf if low is None else _scalar(low, "bounds"),
        np.inf if high is None else _scalar(high, "bounds"),
    )
