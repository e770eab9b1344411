"""A grid over one output's λ and a common multiple of its ℓ, to find the criterion's minima.

The simulator is linearised, about each of some anchors in θ. The other outputs keep their
covariances, and act on θ as a normal prior would.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from torchko._utils.diagnostics import FactorError, NotFiniteError
from torchko.inference.linearisation import Linearisation
from torchko.inference.tuning.criteria import Trend, cross_validations
from torchko.inference.tuning.hypergrid import HyperGrid, grids, is_spectral
from torchko.inference.tuning.hyperparameters import log_grid
from torchko.inference.tuning.surface import Expansion
from torchko.inference.tuning.tuner import Tuner

# Spacings and margins are in the logarithm. The edges of ℓ's range are tried later anyway.
_FINE_SPACING = 0.7
_COARSE_SPACING = 1.2
_MARGINS = (0.6, -1.0)
_FINE_SIZE = 150  # inputs up to which the fine spacing costs less than the descent that follows
_MOST_ENTRIES = 2 * 10**7  # of the eigenvectors that are held at once
_SCOUTED_ROWS = (0.6, 0.85)  # of the way along the grid: about 2 and 12 times the default ℓ
_SCOUTING_BUDGET = 2  # evaluations: an anchor need only lie near
_RIDGE = 3  # columns for each row: the data determine σ²/ℓ^2ν far better than ℓ
_PLATEAU = 0.02  # minima closer in value than this lie on one plateau
_NEAR_LOWEST = 3.0  # descent could still make a minimum this much higher the lowest
_MOST_MINIMA = 3


class Scan:
    """The grid over output k of `point`, which gives the hyperparameters that are not scanned.

    Args:
        lengthscales: Whether ℓ is scanned too, if it is free.

    Attributes:
        nodes: The output's coordinates at each node, `(lengthscales, nuggets, size)`.
        held: The whole grid, where it can be kept for further anchors.
    """

    def __init__(self, tuner: Tuner, point: Linearisation, k: int, lengthscales: bool) -> None:
        self.tuner = tuner
        self.point = point
        self.k = k
        self.output = point.outputs[k]
        self.nodes = _nodes(tuner, point, k, lengthscales)
        data = self.output.data
        template = self.output.covariance
        is_small = len(data) <= tuner.settings.tuning.small
        self._decomposes = is_small or template.solver_spec(data).name == "dense"
        self.held: HyperGrid | None = None
        fits = len(self.nodes) * len(data) ** 2 <= _MOST_ENTRIES
        if self._decomposes and is_spectral(template) and fits:
            (self.held,) = self._grids(self.nodes)
        self._tables: dict[Linearisation, np.ndarray] = {}

    def minima(
        self, anchors: Sequence[Linearisation], below: float = np.inf
    ) -> list[Linearisation]:
        """The lowest local minima, lowest first, with θ refitted on the simulator itself.

        Args:
            anchors: The linearisations, of which each node takes the best.
            below: Minima that are not predicted to be lower than this are left out.
        """
        values = self._values(anchors)
        minima = []
        lowest = values.min(0)
        # With several inputs the grid is only a slice, and starts along its ridge end apart.
        ridge = _RIDGE if len(self.tuner.spaces[self.k].inputs) == 1 else 1
        for index in _local_minima(lowest, ridge):
            if lowest[index] >= below:  # the grid's REML lies a little under the criterion
                break
            anchor = anchors[values.argmin(0)[index]]
            predicted = self._predicted(index, anchor)
            if predicted is not None and self.tuner.criterion(predicted) < below:
                minima.append(self.tuner.realise(predicted, anchor, rough=True))
        return sorted(filter(None, minima), key=self.tuner.criterion)

    def further_anchors(self, anchor: Linearisation) -> list[Linearisation]:
        """Near the best θ at long lengthscales, which may lie beyond the reach of `anchor`."""
        if self.held is None or len(self.nodes) == 1 or not len(anchor.theta):
            return []
        anchors = [anchor]
        for share in _SCOUTED_ROWS:
            row = round(share * (len(self.nodes) - 1))
            column = int(self._values(anchors[-1:])[0, row].argmin())
            predicted = self._predicted((row, column), anchors[-1])
            start = predicted and self.tuner.start_for(predicted, anchors[-1])
            if start is None:
                break
            anchors.append(self.tuner.refit(start, _SCOUTING_BUDGET))
        return anchors[1:]

    def _grids(self, nodes: np.ndarray) -> Iterable[HyperGrid | None]:
        space = self.tuner.spaces[self.k]
        rows = [space.covariance(row[0], self.output.covariance) for row in nodes]
        nuggets = np.exp(nodes[0, :, -1]).tolist() if space.has_nugget else [self.output.nugget]
        return grids(space.data, rows, nuggets, self._decomposes, self.output)

    def _values(self, anchors: Sequence[Linearisation]) -> np.ndarray:
        """The criterion up to a constant, by anchor, ℓ and λ."""
        new = [anchor for anchor in anchors if anchor not in self._tables]
        scorers = [_Scorer(self.tuner, self.point, anchor, self.k) for anchor in new]
        parts = (grid for row in self.nodes for grid in self._grids(row[None]))
        scores = [
            [score(grid) for score in scorers] for grid in ([self.held] if self.held else parts)
        ]
        for anchor, table in zip(new, zip(*scores)):
            self._tables[anchor] = np.concatenate(table).reshape(self.nodes.shape[:2])
        return np.array([self._tables[anchor] for anchor in anchors])

    def _predicted(self, index: tuple[int, ...], anchor: Linearisation) -> Linearisation | None:
        """The point at one node, on the simulator as linearised at `anchor`."""
        tuner = self.tuner
        coordinates = tuner.coordinates(self.point)
        coordinates[tuner.slices[self.k]] = self.nodes[index]
        try:
            outputs = tuner.outputs_at(self.point, coordinates)
            likelihood = tuner.expanded(outputs, Expansion(anchor))
            return likelihood.refit(likelihood.at(anchor.theta))
        except (FactorError, NotFiniteError):
            return None


class _Scorer:
    """The criterion on a grid over output k, with θ's model taken at `anchor`."""

    def __init__(self, tuner: Tuner, point: Linearisation, anchor: Linearisation, k: int) -> None:
        problem = tuner.problem
        self.name = tuner.name
        self.limits = self.pull = root = None
        self.rest = 0.0
        ends = np.array([problem.box.lower, problem.box.upper])
        if np.isfinite(ends).any():
            self.limits = problem.tensor(ends - anchor.theta)
        if len(problem.data) > 1 or anchor.penalty is not None:
            here = tuner.likelihood(point.outputs).at(anchor.theta, anchor.augmented)
            output, augmented = here.outputs[k], here.augmented[k]
            root = here.information_root(here.scales)
            own = output.solver.solve(augmented[:, :1])[:, 0] @ augmented[:, 1:] / here.scales[k]
            self.pull = problem.tensor(root.T @ (root @ here.gauss_newton().step)) - own
            root = here.information_root([*here.scales[:k], np.inf, *here.scales[k + 1 :]])
            self.rest = here.objective - output.deviance(here.misfits[k])
            if self.name == "gcv":
                self.rest = np.delete(cross_validations(here), k).sum()
        self.trend = Trend.of(problem.data[k], anchor.augmented[k], root)

    def __call__(self, grid: HyperGrid | None) -> np.ndarray:
        if grid is None:
            return np.array([np.inf])
        nodes = self.trend.fit(grid, self.name, self.pull, self.limits)
        return nodes.deviance.cpu().numpy() + self.rest


def _nodes(tuner: Tuner, point: Linearisation, k: int, lengthscales: bool) -> np.ndarray:
    space = tuner.spaces[k]
    nodes = space.coordinates(point.outputs[k].covariance)[None, None]
    if space.inputs and lengthscales:
        spacing = _FINE_SPACING if len(space.data) <= _FINE_SIZE else _COARSE_SPACING
        factors = log_grid(space.bounds[0] + _MARGINS, spacing)
        nodes = nodes.repeat(len(factors), 0)
        nodes[:, 0, : len(space.inputs)] = factors[:, None]
    if space.has_nugget:
        nuggets = log_grid(space.bounds[-1], _COARSE_SPACING)[::-1]
        nodes = nodes.repeat(len(nuggets), 1)
        nodes[:, :, -1] = nuggets
    return nodes


def _local_minima(values: np.ndarray, ridge: int) -> list[tuple[int, ...]]:
    """A few local minima near the lowest, with one for each plateau.

    The neighbours of a node reach `ridge` columns on in the next row, and as far back in the last.
    """
    near = np.zeros((3, 2 * ridge + 1), dtype=bool)
    near[:, ridge - 1 : ridge + 2] = near[0, :ridge] = near[2, ridge:] = True
    is_minimum = values <= scipy.ndimage.minimum_filter(values, footprint=near, mode="nearest")
    indices = map(tuple, np.argwhere(is_minimum & np.isfinite(values)))
    kept: list[tuple[int, ...]] = []
    for index in sorted(indices, key=lambda index: values[index]):
        if not kept or values[kept[-1]] + _PLATEAU < values[index] < values[kept[0]] + _NEAR_LOWEST:
            kept.append(index)
    return kept[:_MOST_MINIMA]
