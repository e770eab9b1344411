"""Which nodes of the grid carry weight.

A node has ℓ = 2^row times the fit's, a nugget η that grows by a constant factor from column to
column, and one of the noise's variants. Its prior deviance is (log 2^row)² + (log(η/0.01)/4)², with
η in units of the mean weight and the kernel's variance. If the fit's ℓ is far from the default, the
grid covers both, and the prior counts rows from the nearer one.

On few inputs every node is scored. On more, a random sample of them says where to start, and the
search spreads from there over all the data, as far as a fixed amount of work allows. η = τ²/σ²
belongs to the model and not to n, so a sample's η needs no scaling.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchko._utils.diagnostics import FactorError
from torchko._utils.threads import cached_property
from torchko.inference.adaptive.slices import SolvedSlice, SpectralSlice
from torchko.inference.adaptive.trend import Nodes, Trend
from torchko.inference.covariances import Covariance
from torchko.inference.tuning.hyperparameters import nugget_range
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import Matern
from torchko.model.noise.base import OutputNoise
from torchko.model.parameters.penalty import LocalPenalty
from torchko.solvers.choice import SolverSpec
from torchko.solvers.spectral import Spectrum

WINDOW = 2 * math.log(100)
"""In deviance: a node with less than a hundredth of the largest weight is left out."""

PILOT_SIZES = {"statespace": 100_000, "lowrank": 16_000}
"""The inputs on which each solver is quick enough for a whole search."""

_MOST_CELL_WORK = 100_000  # inputs beyond which the work on cells hardly grows
_CELL_SHARE = 0.25  # of the plain work: the nodes are fewer, and nuggets share their features
_SHORTEST_ROW = -5
_LONGEST_ROW = 6
_FAR_ROWS = 3  # beyond which too few rows would lie on one side of the default ℓ
_SPACINGS_PER_LENGTHSCALE = 16  # dense designs may go below the shortest row, down to this
_FIRST_NUGGET = 1e-9
_NUGGET_STEP = 0.7  # in the logarithm: a factor of 2
_PRIOR_NUGGET = 0.01
_PRIOR_NUGGET_SPREAD = 4.0  # in the logarithm
_LONG_STRIDE = 4  # columns, to cross the grid in a few steps

_WHOLE_GRID = 300  # inputs up to which every row is worth an eigendecomposition
_MOST_SPECTRAL = 1500  # inputs up to which a row costs less than its few Cholesky factors
_LEAST_FILTERED = 600  # inputs from which the filter is faster still

# Work is in units of n · rank², of which one core does about 1e10 a second.
_MOST_WORK = 5e10
_FILTER_WORK = 4000  # for each input
_CHOLESKY_WORK = 1 / 6  # times n³
_MOST_VISITS = 60
_ENOUGH_VISITS = 24  # with fewer, a search could not leave a poor start
_MOST_HELD = 5e7  # numbers in the solvers that are kept: 400 MB
_HELD_PER_INPUT = 50  # by a solver that is not dense


class Place(NamedTuple):
    variant: int
    row: int
    column: int


class Grid:
    """The nodes for one output, on all its inputs or on a sample of them.

    The nugget of `covariance` is the unit of η. `variants` are noises with their prior deviance.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        augmented: Tensor,
        prior: LocalPenalty | None,
        variants: list[tuple[OutputNoise, float]],
    ) -> None:
        self.data = data
        self.covariance = covariance
        self.augmented = augmented
        self.prior = prior
        self.unit = covariance.nugget
        self.trend = Trend.of(data, augmented, prior)
        self.columns = self.trend.columns(augmented)
        self.variants = variants

    @classmethod
    def of(
        cls,
        data: Observations,
        covariance: Covariance,
        augmented: Tensor,
        prior: LocalPenalty | None,
    ) -> Self:
        """Of a fit's `covariance`, only the kernel and the choice of solver count."""
        kernel = covariance.kernel
        unit = data.noise.mean_weight * kernel.variance
        plain = Covariance(
            kernel, unit, solver=covariance.solver, spec=covariance.spec, learns_lengthscale=True
        )
        return cls(data, plain, augmented, prior, data.noise.variants())

    def search(self) -> dict[Place, Nodes]:
        """Slices that hold the nodes of most weight, each under the place of its best node."""
        if len(self.data) <= _WHOLE_GRID:
            variants = range(len(self.variants))
            return dict(self.row(variant, row) for variant in variants for row in self._rows)
        start = _best(self._pilot().search())
        if self._spec.name == "dense" and len(self.data) <= _MOST_SPECTRAL:
            return self._spread_by_rows(start)
        return _Walk(self).from_place(start)

    def _pilot(self) -> "Grid":
        """A cheaper grid, whose best node is the start."""
        size = _WHOLE_GRID
        covariance = self.covariance.for_subsample()
        if self.most_visits < _ENOUGH_VISITS:
            for name, affordable in PILOT_SIZES.items():
                if _applies(name, covariance, self.data):
                    size = affordable
                    covariance = replace(covariance, solver=name)
                    break
        rows = self.data.sample(size)
        data = self.data.take(rows)
        return Grid(data, covariance, self.augmented[rows], self.prior, [(data.noise, 0.0)])

    @cached_property
    def _spec(self) -> SolverSpec:
        is_free = self.covariance.solver == "auto" and len(self.data) >= _LEAST_FILTERED
        if is_free and _applies("statespace", self.covariance, self.data):
            return SolverSpec("statespace")
        return self.covariance.solver_spec(self.data)

    @property
    def most_visits(self) -> int:
        count = len(self.data)
        work = {
            "statespace": _FILTER_WORK * count,
            "lowrank": count * self._spec.rank**2,
            "cells": _CELL_SHARE * min(count, _MOST_CELL_WORK) * self._spec.rank**2,
            "dense": _CHOLESKY_WORK * count**3,
        }.get(self._spec.name, _MOST_WORK)
        return min(max(int(_MOST_WORK / work), 1), _MOST_VISITS)

    @property
    def most_held(self) -> int:
        width = len(self.data) if self._spec.name == "dense" else _HELD_PER_INPUT
        return max(int(_MOST_HELD / (len(self.data) * width)), 1)

    @cached_property
    def _rows(self) -> range:
        kernel = self.covariance.kernel
        inputs = int(kernel.lengthscale.isfinite().sum())
        if not isinstance(kernel, Matern) or not inputs:
            return range(1)
        finest = -int(math.log2(len(self.data) ** (1 / inputs) / _SPACINGS_PER_LENGTHSCALE))
        shortest = min(finest, _SHORTEST_ROW) + min(self._origin, 0)
        return range(shortest, _LONGEST_ROW + max(self._origin, 0) + 1)

    @cached_property
    def _origin(self) -> int:
        """The row of the default ℓ if the fit's is far from it, as in wrong units; otherwise 0."""
        kernel = self.covariance.kernel
        rows = (self.data.half_range / kernel.lengthscale).log2()
        rows = rows[rows.isfinite()]
        if not isinstance(kernel, Matern) or not len(rows):
            return 0
        nearest = round(rows[rows.abs().argmin()].item())
        return nearest if abs(nearest) > _FAR_ROWS else 0

    @cached_property
    def _nugget_columns(self) -> range:
        ends = nugget_range(self.data, self.covariance.kernel.variance)
        low, high = (math.log(end / self.unit / _FIRST_NUGGET) / _NUGGET_STEP for end in ends)
        return range(round(low), math.ceil(high))

    @property
    def _ridge(self) -> int:
        """The columns that one row makes up for: the data determine σ²/ℓ^2ν far better than ℓ."""
        kernel = self.covariance.kernel
        nu = kernel.nu if isinstance(kernel, Matern) else 0.0
        return min(round(2 * nu * math.log(2) / _NUGGET_STEP), 2 * _LONG_STRIDE)

    def nearest(self, place: Place) -> Place:
        """The place on the grid that is closest to `place`."""
        axes = (range(len(self.variants)), self._rows, self._nugget_columns)
        return Place(*(min(max(index, axis[0]), axis[-1]) for index, axis in zip(place, axes)))

    def neighbours(self, place: Place, stride: int) -> list[Place]:
        """Those `stride` columns away, those in the next rows, and those of the other variants."""
        variant, row, column = place
        steps = [(0, -stride), (0, stride), (1, -self._ridge), (-1, self._ridge)]
        if stride > 1:
            steps += [(1, 0), (-1, 0)]
        places = [Place(variant, row + up, column + along) for up, along in steps]
        places += [Place(other, row, column) for other in range(len(self.variants))]
        return list(map(self.nearest, places))

    def node(self, place: Place) -> Nodes | None:
        """The fit at one place, or None where A is singular to working precision."""
        data, covariance = self._model(place.variant, place.row)
        nugget = self._nuggets(range(place.column, place.column + 1)).item()
        try:
            algebra = SolvedSlice(
                data, replace(covariance, nugget=nugget, spec=self._spec), self.columns
            )
        except FactorError:
            return None
        nodes = self.trend.fit(algebra, self._prior(place.variant, place.row, algebra.nuggets))
        algebra.shed()
        return nodes

    def row(self, variant: int, row: int) -> tuple[Place, Nodes]:
        """All the nodes of one lengthscale, and the place of the best."""
        data, covariance = self._model(variant, row)
        spectrum = Spectrum(covariance.kernel, data.x, data.noise)
        nuggets = self._nuggets(self._nugget_columns)
        algebra = SpectralSlice(data, covariance, self.columns, nuggets, spectrum)
        nodes = self.trend.fit(algebra, self._prior(variant, row, nuggets))
        return Place(variant, row, self._nugget_columns[int(nodes.deviance.argmin())]), nodes

    def _spread_by_rows(self, start: Place) -> dict[Place, Nodes]:
        """Whole rows, outwards from `start` for as long as the next one could carry weight."""
        scored: dict[Place, Nodes] = {}
        seen = set()
        waiting = [start]
        while waiting:
            variant, row, _ = self.nearest(waiting.pop(0))
            if (variant, row) in seen:
                continue
            seen.add((variant, row))
            place, nodes = self.row(variant, row)
            scored[place] = nodes
            # Near its minimum the deviance is about quadratic, so the next row lies far higher.
            if _least(nodes) < _least(scored[_best(scored)]) + WINDOW / 2:
                waiting += self.neighbours(place, 0)
        return scored

    def _model(self, variant: int, row: int) -> tuple[Observations, Covariance]:
        noise, _ = self.variants[variant]
        lengthscale = self.covariance.kernel.lengthscale * 2.0**row
        return replace(self.data, noise=noise), self.covariance.at(lengthscale)

    def _nuggets(self, columns: range) -> Tensor:
        return self.unit * _FIRST_NUGGET * (_NUGGET_STEP * self.columns.new_tensor(columns)).exp()

    def _prior(self, variant: int, row: int, nuggets: Tensor) -> Tensor:
        _, of_noise = self.variants[variant]
        of_nuggets = (torch.log(nuggets / self.unit / _PRIOR_NUGGET) / _PRIOR_NUGGET_SPREAD) ** 2
        distance = min(abs(row), abs(row - self._origin))
        return of_noise + (distance * math.log(2)) ** 2 + of_nuggets


class _Walk:
    """Node by node: downhill, and then around the best, until the work allowed is spent."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.deviances: dict[Place, float] = {}
        self.held: dict[Place, Nodes] = {}

    def from_place(self, start: Place) -> dict[Place, Nodes]:
        place = self.grid.nearest(start)
        while math.isinf(self._visit(place)):
            noisier = self.grid.nearest(place._replace(column=place.column + _LONG_STRIDE))
            if noisier == place:
                raise FactorError("No covariance fits these data; use adaptive=False.")
            place = noisier
        self._descend(place)
        self._spread()
        return self.held

    @property
    def _is_spent(self) -> bool:
        return bool(self.held) and len(self.deviances) >= self.grid.most_visits

    def _descend(self, place: Place) -> None:
        while True:
            around = self.grid.neighbours(place, _LONG_STRIDE)
            lower = (other for other in around if self._visit(other) < self.deviances[place])
            better = next(lower, None)
            if better is None:
                return
            place = better

    def _spread(self) -> None:
        done: set[Place] = set()
        while not self._is_spent and (waiting := self.deviances.keys() - done):
            place = min(waiting, key=lambda place: (self.deviances[place], place))
            if self.deviances[place] > min(self.deviances.values()) + WINDOW / 2:
                return
            done.add(place)
            for other in self.grid.neighbours(place, 1):
                self._visit(other)

    def _visit(self, place: Place) -> float:
        """The deviance at `place`; infinite if it cannot be had."""
        if place in self.deviances or self._is_spent:
            return self.deviances.get(place, math.inf)
        nodes = self.grid.node(place)
        self.deviances[place] = math.inf if nodes is None else _least(nodes)
        if nodes is not None and math.isfinite(self.deviances[place]):
            self.held[place] = nodes
            if len(self.held) > self.grid.most_held:
                del self.held[max(self.held, key=self.deviances.__getitem__)]
        return self.deviances[place]


def _applies(solver: str, covariance: Covariance, data: Observations) -> bool:
    """Whether the solver of this name can factor the covariance."""
    try:
        replace(covariance, solver=solver).fallbacks(data)
    except ValueError:
        return False
    return True


def _least(nodes: Nodes) -> float:
    return nodes.deviance.min().item()


def _best(scored: dict[Place, Nodes]) -> Place:
    return min(scored, key=lambda place: _least(scored[place]))
