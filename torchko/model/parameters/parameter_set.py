"""The simulator's parameters, and the box of free coordinates in which they are estimated.

Optimisers and samplers see only `ParameterSet.free`, and call a point in it `theta`. The user's
simulator and the public results see physical values. This file holds the map between the two, so
a fixed or a transformed parameter concerns no optimiser.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from torchko._utils.designs import sobol
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.threads import cached_property
from torchko.model.parameters.distributions import bundled
from torchko.model.parameters.penalty import Penalty
from torchko.model.parameters.population import Effect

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


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """All that is known of the parameters before the data are seen.

    Attributes:
        names: All the parameters, in the order in which the simulator takes them.
        free: Those that are estimated, in the same order.
        fixed: The value of each of the others.
        priors: The distributions of physical values, for the parameters that have one.
        joint_prior: In their place, one distribution over all the physical values.
        penalty: The prior as the optimiser sees it, where the posterior mode is sought.
        arguments: For each experiment, the places in `names` of its simulator's arguments. Empty
            if every simulator takes them all.
        diagnostics: What is doubtful about the way they were stated.
        effects: The random parameters.
    """

    names: tuple[str, ...]
    free: Box
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    joint_prior: Distribution | None = None
    penalty: Penalty | None = None
    arguments: tuple[tuple[int, ...], ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()
    effects: tuple[Effect, ...] = ()

    @classmethod
    def of(cls, box: Box) -> Self:
        """Parameters that are all free."""
        return cls(box.names, box)

    def with_start(self, theta: np.ndarray) -> Self:
        return replace(self, free=replace(self.free, start=theta, unchosen=frozenset()))

    def with_scale(self, scale: np.ndarray) -> Self:
        return replace(self, free=replace(self.free, scale=scale))

    @cached_property
    def places(self) -> list[int]:
        """Where each free parameter stands in `names`."""
        free = set(self.free.names)
        return [place for place, name in enumerate(self.names) if name in free]

    @cached_property
    def prior_factors(self) -> list[tuple[list[int], Distribution]]:
        """Some places in `names` and the distribution of their values, for each factor."""
        if self.joint_prior is not None:
            return [(list(range(len(self.names))), self.joint_prior)]
        # A uniform prior is in the bounds already, and would leave out its own upper end.
        shaped = {
            place: self.priors[name]
            for place, name in enumerate(self.names)
            if name in self.priors and not isinstance(self.priors[name], Uniform)
        }
        return bundled(shaped)

    @property
    def physical_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of the free parameters' values."""
        return self.free.values(self.free.lower), self.free.values(self.free.upper)

    def to_physical(self, theta: Tensor) -> Tensor:
        """`(..., free)` to `(..., all)`. Autograd and `vmap` pass through."""
        if self.free.logarithmic:
            log = torch.as_tensor(self.free.log, device=theta.device)
            # The inner `where` keeps an overflow in another parameter out of the gradient.
            theta = torch.where(log, theta.where(log, 0.0).exp(), theta)
        if not self.fixed:
            return theta
        # `new_tensor` fails under vmap in some releases of torch.
        values = torch.tensor(list(self.fixed.values()), dtype=theta.dtype, device=theta.device)
        fixed = values.expand(*theta.shape[:-1], -1)
        return torch.cat([theta, fixed], -1)[..., self._order]

    @cached_property
    def _order(self) -> list[int]:
        """Where each of `names` stands if the free parameters come before the fixed ones."""
        joined = {name: place for place, name in enumerate([*self.free.names, *self.fixed])}
        return [joined[name] for name in self.names]

    def of_experiment(self, experiment: int) -> "ParameterSet":
        """The arguments of one experiment's simulator. Its free ones are those of `used_by`."""
        if not self.arguments:
            return self
        names = tuple(self.names[place] for place in self.arguments[experiment])
        fixed = {name: self.fixed[name] for name in names if name in self.fixed}
        return ParameterSet(names, self.free.take(self.used_by(experiment)), fixed)

    def free_jacobian(self, theta: Tensor, jacobian: Tensor) -> Tensor:
        """A Jacobian in the physical values, `(all, N, k)`, as `(free, N, k)`."""
        if self.fixed:
            jacobian = jacobian[self.places]
        if not self.free.logarithmic:
            return jacobian
        log = torch.as_tensor(self.free.log, device=theta.device)
        return jacobian * theta.where(log, 0.0).exp()[:, None, None]

    def used_by(self, experiment: int) -> np.ndarray:
        """The free coordinates that one experiment's simulator takes, in rising order."""
        if not self.arguments:
            return np.arange(len(self.free))
        coordinates = self._coordinates[list(self.arguments[experiment])]
        return np.sort(coordinates[coordinates >= 0])

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """For each of `names`, its free coordinate, or −1 if it is fixed."""
        coordinates = np.full(len(self.names), -1)
        coordinates[self.places] = np.arange(len(self.free))
        return coordinates

    def to_free(self, physical: Tensor) -> Tensor:
        """`(..., all)` to `(..., free)`."""
        values = physical[..., self.places]
        log = torch.as_tensor(self.free.log, device=values.device)
        return torch.where(log, values.where(log, 1.0).log(), values)

    def physical_covariance(self, theta: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """The covariance of the physical values, to first order, from that of `theta`."""
        derivative = np.where(self.free.log, self.free.values(theta), 1.0)
        physical = np.zeros((len(self.names), len(self.names)))
        physical[np.ix_(self.places, self.places)] = cov * derivative * derivative[:, None]
        return physical


NO_PARAMETERS = ParameterSet.of(Box((), *np.zeros((4, 0))))
