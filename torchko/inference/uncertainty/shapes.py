"""Further kernels for the average behind predictions, and the screen that chooses among them.

One lengthscale over the whole range suits most discrepancies, but not one that lives on a log
scale, in one place, or along a few of many inputs. Each function in `FAMILIES` offers models of
such a case. They are scored on a sample of the inputs, and only those that could carry weight there
are fitted to all the data. To add a kind of discrepancy, add a function to that list.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from torchko._utils.designs import sobol
from torchko._utils.threads import cached_property
from torchko.inference.tuning.criteria import Nodes
from torchko.inference.uncertainty.nodes import WINDOW, Lattice, Place
from torchko.model.kernels.base import Kernel, Matern, StateSpaceForm

_SCREENED_INPUTS = 150
_SCREENED_ROWS = (-3, -1, 1)
_MOST_SHAPES = (12, 2)  # on small data, and on larger

_KNEE = 0.03  # of the range: a stretched end is linear within this, and logarithmic beyond
_STRETCH_COST = 4.0  # each cost is a prior deviance

_PLACES = 9
_LOCAL_WIDTH = 0.1  # of the range
_ELSEWHERE = 0.03  # of the size in that place
_LOCAL_COST = 8.0

_LEAST_SIGNAL = 0.01  # of the largest: below it the noise stops shrinking
_GROWING_COST = 8.0

_POWERS = np.arange(-3.0, 7.0)  # of 2, on the lengthscale of one input
_POWER_PRIOR = ((_POWERS * math.log(2) - 1.5) / 2) ** 2  # most inputs matter little
_SWEEPS = 2
_TEMPERING = 0.7  # widens the draws, since a sweep sees each input with the others held


@dataclass(frozen=True, eq=False)
class Shaped(Matern):
    """a(x) a(x′) M(w(x), w(x′)), for a `warp` w that keeps the range, and an `amplitude` a."""

    warp: Callable[[Tensor], Tensor] | None = None
    amplitude: Callable[[Tensor], Tensor] | None = None

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        points = (left, right) if self.warp is None else (self.warp(left), self.warp(right))
        matrix = super().__call__(*points)
        if self.amplitude is None:
            return matrix
        return matrix * self.amplitude(left)[:, None] * self.amplitude(right)

    def diagonal(self, x: Tensor) -> Tensor:
        return super().diagonal(x) if self.amplitude is None else self.amplitude(x).square()

    @property
    def state_space(self) -> StateSpaceForm | None:
        return None


class Shape(NamedTuple):
    """A kernel, its prior deviance, and the rows of its lattice on which to screen it.

    Attributes:
        spread: From the simulator's values at the data to a factor on the noise's variance there.
    """

    kernel: Kernel
    cost: float
    rows: tuple[int, ...] = _SCREENED_ROWS
    spread: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True, eq=False)
class Screen:
    """What a family may look at.

    Attributes:
        sample: The plain lattice, on a sample of the inputs.
        x: All the inputs.
        shows_discrepancy: Whether the plain average has found one.
    """

    sample: Lattice
    kernel: Matern
    x: Tensor
    shows_discrepancy: bool

    @cached_property
    def columns(self) -> list[int]:
        """The inputs that the discrepancy depends on."""
        varies = self.x.amax(0) > self.x.amin(0)
        return (varies & self.kernel.lengthscale.isfinite()).nonzero()[:, 0].tolist()

    @cached_property
    def on_host(self) -> np.ndarray:
        return self.x.cpu().numpy()

    def ends(self, column: int) -> list[tuple[float, float]]:
        """Each end of a column, and the span to the other."""
        low, high = float(self.on_host[:, column].min()), float(self.on_host[:, column].max())
        return [(low, high - low), (high, low - high)]

    def shaped(self, **parts: Callable[[Tensor], Tensor]) -> Shaped:
        return Shaped(self.kernel.nu, self.kernel.lengthscale, **parts)


class _Stretch(NamedTuple):
    """log(1 + distance / knee) from one end of a column, which is linear beyond that end."""

    column: int
    end: float
    span: float  # to the other end, with its sign
    knee: float

    def of(self, x: Tensor) -> Tensor:
        knees = (x[:, self.column] - self.end) / self.span / self.knee
        stretched = knees.clamp_min(0).log1p() + knees.clamp_max(0)
        return stretched * (self.span / math.log1p(1 / self.knee))


def _stretched(stretches: list[_Stretch], x: Tensor) -> Tensor:
    warped = x.clone()
    for stretch in stretches:
        warped[:, stretch.column] = stretch.of(x)
    return warped


def evened(screen: Screen) -> Iterator[Shape]:
    """Crowded inputs, stretched until their median is in the middle: log x, if they are even in it.

    The plain kernel may see nothing of what goes on in the crowd, so this is always tried.
    """
    stretches = []
    for column in screen.columns:
        median = float(np.median(np.unique(screen.on_host[:, column])))
        for end, span in screen.ends(column):
            share = (median - end) / span
            if 0 < share**2 < _KNEE * (1 - 2 * share):
                stretches.append(_Stretch(column, end, span, share**2 / (1 - 2 * share)))
    if stretches:
        yield Shape(screen.shaped(warp=partial(_stretched, stretches)), 0.0)


def stretched_ends(screen: Screen) -> Iterator[Shape]:
    """Along one input, finer towards either end, as in a boundary layer or a transient."""
    if screen.shows_discrepancy and len(columns := screen.columns) == 1:
        for end, span in screen.ends(columns[0]):
            warp = partial(_stretched, [_Stretch(columns[0], end, span, _KNEE)])
            yield Shape(screen.shaped(warp=warp), _STRETCH_COST)


def local_bumps(screen: Screen) -> Iterator[Shape]:
    """Along one input, far larger around one place."""
    if screen.shows_discrepancy and len(columns := screen.columns) == 1:
        (low, span), _ = screen.ends(columns[0])
        for share in np.linspace(0, 1, _PLACES).tolist():
            amplitude = partial(_bump, columns[0], low + share * span, _LOCAL_WIDTH * span)
            yield Shape(screen.shaped(amplitude=amplitude), _LOCAL_COST)


def _bump(column: int, centre: float, width: float, x: Tensor) -> Tensor:
    return _ELSEWHERE + (((x[:, column] - centre) / width).square() / -2).exp()


def growing_noise(screen: Screen) -> Iterator[Shape]:
    """Noise in proportion to the signal, which a rough discrepancy would otherwise follow."""
    noise = screen.sample.data.noise
    if screen.shows_discrepancy and noise.variance is None and not noise.repeats:
        yield Shape(screen.kernel, _GROWING_COST, spread=_proportional)


def _proportional(signal: Tensor) -> Tensor:
    variance = signal.square() + (_LEAST_SIGNAL * signal.abs().max()).square()
    return (variance / variance.mean()).nan_to_num(1.0)


def each_input(screen: Screen) -> Iterator[Shape]:
    """A lengthscale for each input: sweeps find their posteriors, and draws from those follow."""
    columns = screen.columns
    if not screen.shows_discrepancy or len(columns) < 2:
        return

    def kernel_at(indices: np.ndarray) -> Matern:
        lengthscale = screen.kernel.lengthscale.clone()
        lengthscale[columns] *= lengthscale.new_tensor(2 ** _POWERS[indices])
        return screen.kernel.with_lengthscale(lengthscale)

    choices = np.arange(len(_POWERS))
    best = np.full(len(columns), np.abs(_POWERS).argmin())
    deviances = np.empty((len(columns), len(_POWERS)))
    for place in np.tile(np.arange(len(columns)), _SWEEPS):
        is_varied = np.arange(len(columns)) == place
        kernels = [kernel_at(np.where(is_varied, choice, best)) for choice in choices]
        deviances[place] = screen.sample.deviances_of(kernels) + _POWER_PRIOR
        best[place] = deviances[place].argmin()

    count = _MOST_SHAPES[0]
    chances = special.softmax(-_TEMPERING * deviances / 2, 1)
    draws = (chances.cumsum(1)[:, :-1] < sobol(count - 1, len(columns), 0)[..., None]).sum(2)
    priors = special.softmax(-_POWER_PRIOR / 2)
    for draw, repeats in zip(*np.unique([best, *draws], axis=0, return_counts=True)):
        weight = repeats / count * np.prod(priors[draw] / chances[np.arange(len(columns)), draw])
        yield Shape(kernel_at(draw), -2 * math.log(weight), rows=(0,))


FAMILIES: list[Callable[[Screen], Iterator[Shape]]] = [
    evened,
    stretched_ends,
    local_bumps,
    growing_noise,
    each_input,
]


def further_nodes(lattice: Lattice, shows_discrepancy: bool) -> list[Nodes]:
    """Those of the shapes that the screen favours, beside the plain kernel of `lattice`."""
    kernel = lattice.covariance.kernel
    if not isinstance(kernel, Matern):
        return []
    sample = lattice.on_sample(_SCREENED_INPUTS)
    screen = Screen(sample, kernel, lattice.data.x, shows_discrepancy)
    is_dense = len(lattice.data) <= lattice.policy.most_spectral
    scored: list[tuple[float, Shape, Place]] = []
    for family in FAMILIES:
        for shape in family(screen):
            if is_dense or not isinstance(shape.kernel, Shaped):
                place, nodes = _with_shape(sample, shape).rows(0, shape.rows)
                scored.append((nodes.least.deviance, shape, place))
    if not scored:
        return []

    _, plain = sample.rows(0, _SCREENED_ROWS)
    scored.sort(key=lambda entry: entry[0])
    highest = min(plain.least.deviance + WINDOW / 2, scored[0][0] + WINDOW)
    most = _MOST_SHAPES[len(lattice.data) > lattice.policy.small]
    return [
        nodes
        for deviance, shape, place in scored[:most]
        if deviance < highest
        for nodes in _with_shape(lattice, shape).search_from(place).values()
    ]


def _with_shape(lattice: Lattice, shape: Shape) -> Lattice:
    covariance = replace(lattice.covariance, kernel=shape.kernel)
    if isinstance(shape.kernel, Shaped):
        covariance = replace(covariance, solver="dense", spec=None)
    variants = [(noise, cost + shape.cost) for noise, cost in lattice.variants]
    if shape.spread is not None:
        spread = shape.spread(lattice.data.y - lattice.augmented[:, 0])
        variants = [(noise.spread_by(spread), cost) for noise, cost in variants]
    return replace(lattice, covariance=covariance, variants=variants).with_trend_of(lattice)
