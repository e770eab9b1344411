"""Which nodes of the adaptive average carry weight.

A node has ℓ = 2^row times the fit's, a nugget η that grows by a constant factor from column to
column, and one of the noise's variants. Its prior deviance is (log 2^row)² + (log(η/0.01)/4)², with
η in units of the mean weight and the kernel's variance. If the fit's ℓ is far from the default, the
grid covers both, and the prior counts rows from the nearer one.

On few inputs every node is scored. On more, a random sample of them says where to start, and the
search spreads from there over all the data, as far as a fixed amount of work allows. η = τ²/σ²
belongs to the model and not to n, so a sample's η needs no scaling.

The rows run from −5 to 6, or lower on dense designs, and η from 10⁻⁹ to 1000 n. Noise of the kind
AR(1) has up to five correlations as variants. Nodes with under a hundredth of the largest weight
are dropped. Where one eigendecomposition cannot serve a row, at most 60 nodes are visited, and at a
million inputs only one is kept.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import FactorError
from torchko._utils.linalg import SINGULAR
from torchko._utils.threads import cached_property
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.tuning.criteria import Nodes, Trend
from torchko.inference.tuning.hypergrid import HyperGrid, SolvedSlice, SpectralSlice
from torchko.inference.tuning.hyperparameters import nugget_range
from torchko.inference.tuning.policy import TuningPolicy
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.kernels.base import Kernel, Matern
from torchko.model.parameters.penalty import LocalPenalty
from torchko.solvers.choice import SolverSpec
from torchko.solvers.spectral import Spectrum

WINDOW = 2 * math.log(100)
"""In deviance: a node with less than a hundredth of the largest weight is left out."""

PILOT_SIZES = {"statespace": 100_000, "lowrank": 16_000}
"""The inputs on which each solver is quick enough for a whole search."""

_MOST_CELL_WORK = 100_000  # inputs beyond which the work on cells hardly grows
_CELL_SHARE = 0.25  # of the plain work: the nodes are fewer, and nuggets share their features
SHORTEST_ROW = -5
LONGEST_ROW = 6
FAR_ROWS = 3  # beyond which too few rows would lie on one side of the default ℓ
_SPACINGS_PER_LENGTHSCALE = 16  # dense designs may go below the shortest row, down to this
FIRST_NUGGET = 1e-9
NUGGET_STEP = 0.7  # in the logarithm: a factor of 2
_PRIOR_NUGGET = 0.01
_PRIOR_NUGGET_SPREAD = 4.0  # in the logarithm
_LONG_STRIDE = 4  # columns, to cross the grid in a few steps

_LEAST_FILTERED = 600  # inputs from which the filter is faster than an eigendecomposition

# Work is in units of n · rank², of which one core does about 1e10 a second.
_MOST_WORK = 5e10
_BRIEF_WORK = 1.2e10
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


@dataclass(frozen=True, eq=False)
class Lattice:
    """The places of the nodes for one output, on all its inputs or on a sample of them.

    Attributes:
        covariance: A plain one, whose nugget is the unit of η.
        prior_root: That of the curvature of θ's prior.
        variants: Noises with their prior deviance.
        cutoff: The singular value of J under which the trend does not see a direction.
        most_work: For a search that goes node by node.
        shared: Where outputs or groups on the same inputs keep their decompositions.
    """

    data: Observations
    covariance: Covariance
    augmented: Tensor
    prior_root: np.ndarray | None
    variants: list[tuple[OutputNoise, float]]
    policy: TuningPolicy
    cutoff: float
    most_work: float = _MOST_WORK
    shared: dict[Hashable, list[SpectralSlice]] | None = None

    @classmethod
    def of(
        cls,
        data: Observations,
        covariance: Covariance,
        augmented: Tensor,
        prior: LocalPenalty | None = None,
        policy: TuningPolicy = TuningPolicy(),
        cutoff: float = SINGULAR,
    ) -> Self:
        """Of a fit's `covariance`, only the kernel and the choice of solver count."""
        kernel = covariance.kernel
        unit = data.noise.mean_weight * kernel.variance
        plain = Covariance(
            kernel,
            unit,
            solver=covariance.solver,
            spec=covariance.spec,
            learns_lengthscale=True,
            limits=covariance.limits,
        )
        root = None if prior is None else prior.root
        return cls(data, plain, augmented, root, data.noise.variants(), policy, cutoff)

    @cached_property
    def trend(self) -> Trend:
        return Trend.of(self.data, self.augmented, self.prior_root, self.cutoff)

    def search(self) -> dict[Place, Nodes]:
        """Grids that hold the nodes of most weight, each under the place of its best node."""
        if len(self.data) <= self.policy.small:
            variants = range(len(self.variants))
            return dict(self.rows(variant, self._rows) for variant in variants)
        return self.search_from(best_place(self._pilot().search()))

    def search_from(self, start: Place) -> dict[Place, Nodes]:
        """Likewise, from a place that is near the best."""
        is_dense = self._spec.name == "dense" or len(self.data) <= self.policy.small
        if is_dense and len(self.data) <= self.policy.most_spectral:
            return self._spread_by_rows(start)
        return _Walk(self).from_place(start)

    def search_briefly(self, start: Place) -> dict[Place, Nodes]:
        """For large data: only as many nodes as a summary can wait for."""
        return _Walk(replace(self, most_work=_BRIEF_WORK).with_trend_of(self)).from_place(start)

    def with_trend_of(self, other: "Lattice") -> Self:
        """And with its nuggets and its prior. The nodes of both can then join one average."""
        for name in ("trend", "_origin", "_nugget_columns"):
            vars(self)[name] = getattr(other, name)
        return self

    @property
    def prior_deviance(self) -> float:
        """−2 log of the prior weight of all the nodes together."""
        nuggets = self._nuggets(self._nugget_columns).expand(len(self._rows), -1)
        total = (-self._prior(nuggets, self._rows) / 2).exp().sum().item()
        return -2 * math.log(total * len(self.variants))

    def _pilot(self) -> "Lattice":
        """A cheaper one, whose best node is the start."""
        size = self.policy.small
        solver = "auto"
        if self.most_visits < _ENOUGH_VISITS:
            for name, affordable in PILOT_SIZES.items():
                if _applies(name, self.covariance.for_subsample(), self.data):
                    size = affordable
                    solver = name
                    break
        return self.on_sample(size, solver)

    def on_sample(self, size: int, solver: str = "auto") -> "Lattice":
        """On at most `size` of the inputs, and with the noise as it was fitted."""
        covariance = replace(self.covariance.for_subsample(), solver=solver)
        rows = self.data.sample(size)
        data = self.data if len(self.data) <= size else self.data.take(rows)
        sampled = replace(self, data=data, covariance=covariance, augmented=self.augmented[rows])
        return replace(sampled, variants=[(data.noise, 0.0)])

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
        }.get(self._spec.name, self.most_work)
        return min(max(int(self.most_work / work), 1), _MOST_VISITS)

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
        shortest = min(finest, SHORTEST_ROW) + min(self._origin, 0)
        return range(shortest, LONGEST_ROW + max(self._origin, 0) + 1)

    @cached_property
    def _origin(self) -> int:
        """The row of the default ℓ if the fit's is far from it, as in wrong units; otherwise 0."""
        kernel = self.covariance.kernel
        rows = (self.data.half_range / kernel.lengthscale).log2()
        if not isinstance(kernel, Matern):
            return 0
        nearest = round(min(filter(math.isfinite, rows.tolist()), key=abs, default=0.0))
        return nearest if abs(nearest) > FAR_ROWS else 0

    @cached_property
    def _nugget_columns(self) -> range:
        ends = nugget_range(self.data, self.covariance.kernel.variance)
        first = self.covariance.nugget * FIRST_NUGGET
        low, high = (math.log(end / first) / NUGGET_STEP for end in ends)
        return range(round(low), math.ceil(high))

    @property
    def _ridge(self) -> int:
        """The columns that one row makes up for: the data determine σ²/ℓ^2ν far better than ℓ."""
        kernel = self.covariance.kernel
        nu = kernel.nu if isinstance(kernel, Matern) else 0.0
        return min(round(2 * nu * math.log(2) / NUGGET_STEP), 2 * _LONG_STRIDE)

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
            output = OutputLikelihood.of(data, replace(covariance, nugget=nugget, spec=self._spec))
        except FactorError:
            return None
        node = SolvedSlice(output)
        nodes = self._fit(HyperGrid([node]), place.variant, [place.row])
        node.shed(self.trend.columns)
        return nodes

    def rows(self, variant: int, rows: Sequence[int]) -> tuple[Place, Nodes]:
        """The place of the best node at these lengthscales, and all their nodes."""
        nuggets = self._nuggets(self._nugget_columns)
        nodes = self._fit(HyperGrid(self._slices(variant, rows, nuggets)), variant, rows)
        row, column = divmod(nodes.least.node, len(nuggets))
        return Place(variant, rows[row], self._nugget_columns[column]), nodes

    def _slices(self, variant: int, rows: Sequence[int], nuggets: Tensor) -> list[SpectralSlice]:
        kernel = self.covariance.kernel
        data, _ = self._model(variant, 0)
        covariances = [self._model(variant, row)[1] for row in rows]
        if len(data) > self.policy.small:
            return [SpectralSlice.of(data, one, nuggets) for one in covariances]

        def made() -> list[SpectralSlice]:
            spectra = Spectrum.of_each([one.kernel for one in covariances], data.x, data.noise)
            return [SpectralSlice(data, one, nuggets, of) for one, of in zip(covariances, spectra)]

        is_plain = type(kernel) is Matern and not data.noise.correlated
        if self.shared is None or not is_plain:
            return made()
        parts = (data.x, data.noise.weight, kernel.lengthscale, nuggets)
        key = (*rows, *(part.cpu().numpy().tobytes() for part in parts))
        if key not in self.shared:
            self.shared[key] = made()
            return self.shared[key]
        return [part.for_data(data) for part in self.shared[key]]

    def deviances_of(self, kernels: Sequence[Kernel]) -> np.ndarray:
        """For each of some other kernels, that of all its nuggets together."""
        nuggets = self._nuggets(self._nugget_columns)
        covariances = [replace(self.covariance, kernel=kernel) for kernel in kernels]
        grid = HyperGrid(SpectralSlice.of(self.data, one, nuggets) for one in covariances)
        deviances = self._fit(grid, 0, [0] * len(kernels)).deviance.view(len(kernels), -1)
        return -2 * (-deviances / 2).logsumexp(1).cpu().numpy()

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
            place, nodes = self.rows(variant, [row])
            scored[place] = nodes
            # Near its minimum the deviance is about quadratic, so the next row lies far higher.
            if nodes.least.deviance < scored[best_place(scored)].least.deviance + WINDOW / 2:
                waiting += self.neighbours(place, 0)
        return scored

    def _model(self, variant: int, row: int) -> tuple[Observations, Covariance]:
        noise, _ = self.variants[variant]
        lengthscale = self.covariance.kernel.lengthscale * 2.0**row
        data = self.data if noise is self.data.noise else replace(self.data, noise=noise)
        return data, self.covariance.at(lengthscale)

    def _nuggets(self, columns: range) -> Tensor:
        steps = NUGGET_STEP * self.augmented.new_tensor(columns)
        return self.covariance.nugget * FIRST_NUGGET * steps.exp()

    def _fit(self, grid: HyperGrid, variant: int, rows: Sequence[int]) -> Nodes:
        """REML and the prior's deviance, on a `grid` that has a slice for each of the `rows`.

        The slope of θ's prior is left out: θ̂ has already followed it, and without curvature, as in
        a Laplace prior, it would pull for ever.
        """
        _, of_noise = self.variants[variant]
        prior = of_noise + self._prior(grid.nuggets.view(len(rows), -1), rows)
        nodes = self.trend.fit(grid)
        return replace(nodes, deviance=nodes.deviance + prior.flatten())

    def _prior(self, nuggets: Tensor, rows: Sequence[int]) -> Tensor:
        """The prior deviance of `nuggets`, which have a row for each of the `rows`."""
        distances = nuggets.new_tensor([min(abs(row), abs(row - self._origin)) for row in rows])
        return prior_deviance(distances[:, None], nuggets / self.covariance.nugget)


def prior_deviance(rows: Tensor, nuggets: Tensor) -> Tensor:
    """Of nodes that lie so many `rows` from the prior's centre, with `nuggets` in their unit."""
    return (rows * math.log(2)) ** 2 + ((nuggets / _PRIOR_NUGGET).log() / _PRIOR_NUGGET_SPREAD) ** 2


class _Walk:
    """Node by node: downhill, and then around the best, until the work allowed is spent."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.deviances: dict[Place, float] = {}
        self.held: dict[Place, Nodes] = {}

    def from_place(self, start: Place) -> dict[Place, Nodes]:
        place = self.lattice.nearest(start)
        while math.isinf(self._visit(place)):
            noisier = self.lattice.nearest(place._replace(column=place.column + _LONG_STRIDE))
            if noisier == place:
                remedy = f"leave {option('adaptive', True)} out"
                raise FactorError(f"No covariance fits these data; {remedy}.")
            place = noisier
        self._descend(place)
        self._spread()
        return self.held

    @property
    def _is_spent(self) -> bool:
        return bool(self.held) and len(self.deviances) >= self.lattice.most_visits

    def _descend(self, place: Place) -> None:
        while True:
            around = self.lattice.neighbours(place, _LONG_STRIDE)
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
            for other in self.lattice.neighbours(place, 1):
                self._visit(other)

    def _visit(self, place: Place) -> float:
        """The deviance at `place`; infinite if it cannot be had."""
        if place in self.deviances or self._is_spent:
            return self.deviances.get(place, math.inf)
        nodes = self.lattice.node(place)
        self.deviances[place] = math.inf if nodes is None else nodes.least.deviance
        if nodes is not None and math.isfinite(self.deviances[place]):
            self.held[place] = nodes
            if len(self.held) > self.lattice.most_held:
                del self.held[max(self.held, key=self.deviances.__getitem__)]
        return self.deviances[place]


def _applies(solver: str, covariance: Covariance, data: Observations) -> bool:
    """Whether the solver of this name can factor the covariance."""
    try:
        replace(covariance, solver=solver).fallbacks(data)
    except ValueError:
        return False
    return True


def best_place(scored: dict[Place, Nodes]) -> Place:
    return min(scored, key=lambda place: scored[place].least.deviance)
