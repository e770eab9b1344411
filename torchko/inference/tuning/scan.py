"""A grid over one output's λ and a common multiple of its ℓ, to find the criterion's minima.

One eigendecomposition for each ℓ serves every λ. The simulator is linearised, about each θ given.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from torchko._utils.diagnostics import FactorError
from torchko.inference.covariances import Covariance, ScaledGaSP
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.tuning.expansion import Expansion
from torchko.inference.tuning.hyperparameters import log_grid
from torchko.inference.tuning.spectral_grid import SpectralGrid
from torchko.inference.tuning.surface import SMALL
from torchko.inference.tuning.tuner import Tuner

# Spacings and margins are in the logarithm. The edges of ℓ's range are tried later anyway.
_FINE_SPACING = 0.7
_COARSE_SPACING = 1.2
_SHORT_MARGIN = 0.6
_LONG_MARGIN = 1.0
_FINE_SIZE = 150  # inputs up to which the fine spacing costs less than the descent that follows
_MOST_ENTRIES = 2 * 10**7  # of the eigenvectors that are held at once
_REFIT_TOLERANCE = 1e-2  # on the offset: a node needs only to be ranked
_SCOUTED_ROWS = (0.6, 0.85)  # of the way along the grid: about 2 and 12 times the default ℓ
_PLATEAU = 0.02  # minima closer in value than this lie on one plateau
_NEAR_LOWEST = 3.0  # descent could still make a minimum this much higher the lowest
_MOST_MINIMA = 3


class Scan:
    """The grid over output k.

    Args:
        tuner: Holds the criterion.
        point: Gives the hyperparameters that are not scanned.
        k: The output.
        lengthscales: Whether ℓ is scanned too, if it is free.
    """

    def __init__(self, tuner: Tuner, point: Linearisation, k: int, lengthscales: bool) -> None:
        self.tuner = tuner
        self.point = point
        self.k = k
        self.space = tuner.spaces[k]
        self.template = point.outputs[k].covariance
        self.nodes = _nodes(tuner, point, k, lengthscales)
        self.grid = self._spectral_grid()

    def minima(
        self, anchors: Sequence[Linearisation], below: float = np.inf
    ) -> list[Linearisation]:
        """The lowest local minima, lowest first, with θ refitted on the simulator itself.

        Args:
            anchors: The linearisations, of which each node takes the best.
            below: Minima that are not predicted to be lower than this are left out.
        """
        if self.grid is None:
            values, thetas = self._node_by_node(anchors)
        else:
            tables = [self.grid.evaluate(self.tuner.criterion_name, point) for point in anchors]
            values, thetas = map(np.stack, zip(*tables))
        lowest = values.min(0)
        minima = []
        for index in _local_minima(lowest):
            if lowest[index] >= below:
                break
            choice = values.argmin(0)[index]
            anchor = anchors[choice]
            try:
                output = OutputLikelihood.of(self.space.data, self._covariance(self.nodes[index]))
            except FactorError:
                continue
            outputs = self._likelihood(output).outputs
            predicted = replace(anchor, theta=thetas[choice][index], outputs=outputs)
            reached = self.tuner.realise(predicted, anchor, rough=True)
            if reached is not None:
                minima.append(reached)
        return sorted(minima, key=self.tuner.criterion)

    def further_anchors(self, anchor: Linearisation) -> list[Linearisation]:
        """θ refitted at long lengthscales, where it may lie beyond the reach of `anchor`."""
        if self.grid is None or len(self.nodes) == 1 or not len(anchor.theta):
            return []
        anchors = [anchor]
        for share in _SCOUTED_ROWS:
            row = round(share * (len(self.nodes) - 1))
            values, thetas = self.grid.evaluate(self.tuner.criterion_name, anchors[-1])
            column = values[row].argmin()
            covariance = self._covariance(self.nodes[row, column])
            try:
                output = OutputLikelihood.of(self.space.data, covariance)
            except FactorError:
                continue
            predicted = replace(anchor, theta=thetas[row, column], outputs=[output])
            reached = self.tuner.realise(predicted, anchors[-1], rough=True)
            if reached is None:
                break
            anchors.append(reached)
        return anchors[1:]

    def _spectral_grid(self) -> SpectralGrid | None:
        """None where the eigenvalues of Φ do not give those of A, or cost too much."""
        data = self.space.data
        is_plain = type(self.template) in (Covariance, ScaledGaSP) and self.template.nugget > 0
        is_cheap = len(data) <= SMALL or self.template.solver_spec(data).name == "dense"
        fits = len(self.nodes) * len(data) ** 2 <= _MOST_ENTRIES
        has_prior = self.tuner.problem.parameters.penalty is not None
        if has_prior or len(self.tuner.spaces) > 1 or not (is_plain and is_cheap and fits):
            return None
        rows = [self._covariance(row[0]) for row in self.nodes]
        nuggets = np.array([self.template.nugget])
        if self.space.has_nugget:
            nuggets = np.exp(self.nodes[0, :, -1])
        return SpectralGrid(self.tuner.problem, rows, nuggets)

    def _node_by_node(self, anchors: Sequence[Linearisation]) -> tuple[np.ndarray, np.ndarray]:
        """The criterion and θ̂, by anchor, ℓ and λ, on any solver."""
        tuner = self.tuner
        values = np.full((len(anchors), *self.nodes.shape[:2]), np.inf)
        thetas = np.zeros((*values.shape, len(self.point.theta)))
        expansions = [Expansion.linear(tuner.problem, anchor) for anchor in anchors]
        near = self.point.outputs[self.k]
        for row in range(len(self.nodes)):
            family = tuner.family(self.k, self._covariance(self.nodes[row, 0]), near)
            for column, covariance in enumerate(map(self._covariance, self.nodes[row])):
                try:
                    solver = family(covariance.nugget)
                except FactorError:
                    continue
                likelihood = self._likelihood(OutputLikelihood(self.space.data, covariance, solver))
                for index, expansion in enumerate(expansions):
                    refitted = expansion.refit(likelihood, expansion.theta, _REFIT_TOLERANCE)
                    values[index, row, column] = tuner.criterion(refitted)
                    thetas[index, row, column] = refitted.theta
        return values, thetas

    def _covariance(self, node: np.ndarray) -> Covariance:
        return self.space.covariance(node, self.template)

    def _likelihood(self, output: OutputLikelihood) -> Likelihood:
        outputs = list(self.point.outputs)
        outputs[self.k] = output
        return self.tuner.likelihood(outputs)


def _nodes(tuner: Tuner, point: Linearisation, k: int, lengthscales: bool) -> np.ndarray:
    """The grid's coordinates, `(lengthscales, nuggets, size)`."""
    space = tuner.spaces[k]
    nodes = space.coordinates(point.outputs[k].covariance)[None, None]
    if space.inputs and lengthscales:
        spacing = _FINE_SPACING if len(space.data) <= _FINE_SIZE else _COARSE_SPACING
        factors = log_grid(space.bounds[0] + [_SHORT_MARGIN, -_LONG_MARGIN], spacing)
        nodes = nodes.repeat(len(factors), 0)
        nodes[:, 0, : len(space.inputs)] = factors[:, None]
    if space.has_nugget:
        nuggets = log_grid(space.bounds[-1], _COARSE_SPACING)[::-1]
        nodes = nodes.repeat(len(nuggets), 1)
        nodes[:, :, -1] = nuggets
    return nodes


def _local_minima(values: np.ndarray) -> list[tuple[int, ...]]:
    """A few local minima near the lowest, with one for each plateau."""
    is_minimum = values <= scipy.ndimage.minimum_filter(values, size=3, mode="nearest")
    indices = map(tuple, np.argwhere(is_minimum & np.isfinite(values)))
    kept: list[tuple[int, ...]] = []
    for index in sorted(indices, key=lambda index: values[index]):
        if not kept or values[kept[-1]] + _PLATEAU < values[index] < values[kept[0]] + _NEAR_LOWEST:
            kept.append(index)
    return kept[:_MOST_MINIMA]
