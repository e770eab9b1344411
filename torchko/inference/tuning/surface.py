"""A criterion as a function of the hyperparameters of all outputs, with θ refitted at each value.

The refits run on an expansion of the simulator, so nothing here calls the simulator itself.
"""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Protocol, runtime_checkable

import numpy as np
from tqdm import tqdm

from torchko._utils.progress import progress_bar
from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.tuning.criteria import CRITERIA
from torchko.inference.tuning.expansion import Expansion
from torchko.inference.tuning.gradients import deviance_gradient
from torchko.inference.tuning.hyperparameters import HyperparameterSpace
from torchko.model.noise.correlation import NoiseMatrix
from torchko.solvers.base import Family, Solver

SMALL = 300
"""Distinct inputs up to which a factorisation costs next to nothing."""

STATIONARY_TOLERANCE = 1e-6
"""For refits of θ under maximum likelihood, which an error in θ reaches only squared."""

_EXACT_TOLERANCE = 1e-10  # it reaches the other criteria, and their differences, in full
_UNMOVED = 1e-12  # what a round trip through the logarithm can change
_CENTRAL_STEP = 1e-4
_FORWARD_STEP = 1e-5


@runtime_checkable
class _Reusable(Protocol):
    """A solver much of whose work does not depend on the noise."""

    def with_noise(self, noise: NoiseMatrix) -> Solver: ...


def _shared_family(near: OutputLikelihood, covariance: Covariance) -> Family | None:
    """Solvers built on that of `near`, if it allows it and `covariance` has its lengthscale."""
    solver = near.solver
    if not isinstance(solver, _Reusable):
        return None
    if not covariance.kernel.lengthscale.equal(near.covariance.kernel.lengthscale):
        return None
    return lambda nugget: solver.with_noise(near.data.noise.matrix(nugget))


class CriterionSurface:
    """Moves a linearisation to other hyperparameters, and gives the criterion's gradient there.

    Attributes:
        spaces: The coordinates of each output.
        slices: Where those stand in the joint vector of coordinates.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.criterion_name = str(settings.lam) if settings.learns_lam else "ml"
        self.criterion = CRITERIA[self.criterion_name]
        self.spaces = [HyperparameterSpace.of(data, settings) for data in problem.data]
        self.bounds = np.vstack([space.bounds for space in self.spaces])
        edges = accumulate(map(len, self.spaces), initial=0)
        self.slices = [slice(start, stop) for start, stop in pairwise(edges)]
        self._families: dict[int, Family] = {}
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Count the passes over the data on one bar, unless an outer call already does."""
        if self._bar is not None:
            yield
            return
        label = f"lam and lengthscale, passes over {self.problem.size:,} inputs"
        with progress_bar(self.settings.progress, label) as self._bar:
            try:
                yield
            finally:
                self._bar = None

    def likelihood(self, outputs: Sequence[OutputLikelihood]) -> Likelihood:
        """One whose evaluations move the bar."""
        return Likelihood(self.problem, outputs, self._count_pass)

    def _count_pass(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def family(self, k: int, covariance: Covariance, near: OutputLikelihood) -> Family:
        """Solvers for any nugget, which take over what they can from the output `near`."""
        if shared := _shared_family(near, covariance):
            return shared
        # Decomposed only once for an output whose lengthscale is fixed.
        if self.spaces[k].inputs or k not in self._families:
            self._families[k] = covariance.family(self.problem.data[k])
        return self._families[k]

    def coordinates(self, point: Linearisation) -> np.ndarray:
        pairs = zip(self.spaces, point.outputs)
        return np.concatenate([space.coordinates(output.covariance) for space, output in pairs])

    def move(
        self, point: Linearisation, coordinates: np.ndarray, expansion: Expansion | None
    ) -> Linearisation:
        """`point` under other hyperparameters, with θ refitted on the `expansion` if given."""
        outputs = [
            self._move_output(k, output, coordinates[self.slices[k]])
            for k, output in enumerate(point.outputs)
        ]
        likelihood = self.likelihood(outputs)
        if expansion is None:
            return likelihood.at(point.theta, point.augmented)
        tolerance = STATIONARY_TOLERANCE if self.criterion_name == "ml" else _EXACT_TOLERANCE
        return expansion.refit(likelihood, point.theta, tolerance)

    def _move_output(
        self, k: int, output: OutputLikelihood, coordinates: np.ndarray
    ) -> OutputLikelihood:
        space = self.spaces[k]
        if np.all(np.abs(coordinates - space.coordinates(output.covariance)) <= _UNMOVED):
            return output
        covariance = space.covariance(coordinates, output.covariance)
        is_decomposed = not space.inputs and k in self._families
        if not is_decomposed and not _shared_family(output, covariance):
            return OutputLikelihood.of(output.data, covariance)
        solver = self.family(k, covariance, output)(covariance.nugget)
        return OutputLikelihood(output.data, covariance, solver)

    def gradient(
        self, point: Linearisation, coordinates: np.ndarray, expansion: Expansion
    ) -> np.ndarray:
        """Analytic where it can be; differences serve every other criterion and solver."""
        is_stationary = self.criterion_name == "ml"  # in θ, which then needs no refit

        def beside(shift: np.ndarray) -> float:
            moved = self.move(point, coordinates + shift, None if is_stationary else expansion)
            return self.criterion(moved)

        def difference(axis: np.ndarray) -> float:
            if self.problem.size > SMALL:
                return (beside(_FORWARD_STEP * axis) - self.criterion(point)) / _FORWARD_STEP
            step = _CENTRAL_STEP * axis
            return (beside(step) - beside(-step)) / (2 * _CENTRAL_STEP)

        axes = np.eye(len(coordinates))
        gradient = np.zeros(len(coordinates))
        for k, (space, place) in enumerate(zip(self.spaces, self.slices)):
            analytic = deviance_gradient(point, k, space) if is_stationary else None
            gradient[place] = list(map(difference, axes[place])) if analytic is None else analytic
        return gradient
