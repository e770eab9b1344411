"""Local minima of a criterion for λ and ℓ, with θ refitted on the simulator itself.

L-BFGS-B descends on an expansion of the simulator. θ is then refitted on the simulator, which is
expanded anew, until the expansion predicts the criterion where it leads.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize
from torch import Tensor

from torchko._utils.diagnostics import FactorError, NotFiniteError
from torchko._utils.threads import one_blas_thread
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import Optimum, descend
from torchko.inference.optimise.starts import search
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.tuning.surface import CriterionSurface, Expansion

FLAT = 1e-3
"""Values of a criterion that are closer than this count as equal."""

_STATIONARY_TOLERANCE = 1e-6  # for refits under maximum likelihood, which θ's error reaches squared
_REFIT_TOLERANCE = 1e-8  # for REML and GCV, which it reaches in full
_ROUGH_TOLERANCE = 1e-2  # near enough to θ̂ to expand about
_LEAST_PATIENCE = 12  # evaluations of a refit, which starts near its optimum ...
_PATIENCE_FACTOR = 2  # ... or this many times those of the search, for a hard simulator
_SHARE_OF_GAIN = 0.01  # the error that a refit may leave in the criterion
_MOST_ROUNDS = 20
_SHRINKAGE = 4  # of the region searched, when an expansion has misled
_LEAST_RADIUS = 1e-3  # in the logarithm: so near, it is the simulator's noise that misleads
_MOST_CURVED = 6  # parameters up to which second derivatives save more than they cost
_SAME_BASIN = 0.3  # in the logarithm: a descent this near a known minimum would end there
# L-BFGS-B first assumes a curvature of 1, which would throw it into a corner of the ranges.
_STRETCH = 4.0  # the root of a usual curvature; a power of 2, so that bounds stay exact
_UNFACTORABLE = 100.0  # worse than the start, so that the line search backs away


class _Precision(NamedTuple):
    """Three options of L-BFGS-B, and the gain that is not worth another round."""

    ftol: float
    gtol: float
    maxls: int
    negligible: float


_FINE = _Precision(1e-10, 2e-6, 10, 1e-10)
_DEAR = _Precision(1e-7, 1e-3, 6, 1e-6)
_HUGE = _Precision(1e-5, 4e-3, 6, 1e-4)  # a hundredth of a standard error
_ROUGH = _Precision(1e-4, 5e-3, 6, math.inf)


class _Repeat(Exception):
    """A descent is about to find a minimum that is known."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Remembering(Likelihood):
    """Does not run the simulator again at the θ of a `known` point."""

    known: Linearisation

    def linearise(
        self, theta: np.ndarray, augmented: Sequence[Tensor] | None = None, rough: bool = False
    ) -> Linearisation | None:
        if np.array_equal(theta, self.known.theta):
            augmented = self.known.augmented
        return super().linearise(theta, augmented)


class Tuner(CriterionSurface):
    """Points that go in and come out lie on the simulator itself, unless they are `predicted`.

    Attributes:
        found: The optima of the latest search in θ, best first.
    """

    def __init__(
        self, problem: Problem, settings: Settings, on_pass: Callable[[], object] | None = None
    ) -> None:
        super().__init__(problem, settings, on_pass)
        self.found: list[Optimum] = []
        self._patience = _LEAST_PATIENCE

    def refit(self, point: Linearisation) -> Linearisation:
        """`point` with θ roughly refitted, as a start for descent."""
        return descend(self.likelihood(point.outputs), point, _ROUGH_TOLERANCE).linearisation

    def realise(
        self, predicted: Linearisation, known: Linearisation, rough: bool = False
    ) -> Linearisation | None:
        """Refit θ under the hyperparameters of `predicted`. None if θ runs away.

        It does where a spike at one row would fit best.

        Args:
            predicted: A point on an expansion.
            known: A point to start from if the prediction is worse.
            rough: Whether a start for further descent is all that is needed.
        """
        likelihood = self.likelihood(predicted.outputs)
        start = likelihood.linearise(known.theta, known.augmented)
        if start is None:
            return None
        if not np.array_equal(predicted.theta, known.theta):
            trial = likelihood.linearise(predicted.theta)
            if trial is not None and trial.objective < start.objective + _FINE.negligible:
                start = trial
        tolerance = _ROUGH_TOLERANCE
        if not rough:
            # While the criterion still falls fast, θ's last digits do not matter.
            gain = self.criterion(known) - self.criterion(predicted)
            least = _STATIONARY_TOLERANCE if self.name == "ml" else _REFIT_TOLERANCE
            tolerance = min(max(_SHARE_OF_GAIN * gain / self.problem.count, least), tolerance)
        optimum = descend(likelihood, start, tolerance, budget=self._patience)
        has_run_away = not optimum.converged and optimum.evaluations >= self._patience
        return None if has_run_away else optimum.linearisation

    def search_theta(self, point: Linearisation, rough: bool = False) -> list[Linearisation]:
        """The optima in θ under the hyperparameters of `point`, best first."""
        likelihood = _Remembering(self.problem, point.outputs, self.on_pass, known=point)
        tolerance = _ROUGH_TOLERANCE if rough else _STATIONARY_TOLERANCE
        quiet = replace(self.settings, progress=False)
        self.found = search(likelihood, point.theta, quiet, tolerance)
        self._patience = max(self._patience, _PATIENCE_FACTOR * self.found[0].evaluations)
        return [optimum.linearisation for optimum in self.found]

    def descend(
        self, point: Linearisation, found: Sequence[Linearisation] = (), rough: bool = False
    ) -> Linearisation:
        """The local minimum below `point`, whose θ is near its best.

        Args:
            point: The start.
            found: Minima that need not be found again.
            rough: Whether one round on the linearised simulator will do.
        """
        if not len(self.bounds):
            return point
        with contextlib.suppress(_Repeat):
            if not rough:
                return self._alternate(point, found)
            _, predicted = self._minimise(Expansion(point), math.inf, found, _ROUGH)
            return min(point, self.realise(predicted, point, rough) or point, key=self.criterion)
        return min(found, key=self.criterion)

    def _alternate(self, point: Linearisation, found: Sequence[Linearisation]) -> Linearisation:
        policy = self.settings.tuning
        size = self.problem.size
        precision = _FINE if size <= policy.small else _DEAR if size <= policy.large else _HUGE
        negligible = precision.negligible
        radius = math.inf
        expansion = self._expand(point)
        is_refitted = False
        for _ in range(_MOST_ROUNDS):
            start, predicted = self._minimise(expansion, radius, found, precision)
            reached = self.realise(predicted, point)
            gain = self.criterion(start) - self.criterion(predicted)
            distance = self._distance(predicted, point)
            error = math.inf
            if reached is not None:
                error = self.criterion(reached) - self.criterion(predicted)
                # An error that grows along the step moves the minimum by about error² / gain.
                if distance < radius / 2 and error**2 <= negligible * max(gain, negligible):
                    return reached
                if error > gain and not is_refitted:
                    point = self.realise(start, point) or point
                    is_refitted = True
            if reached is not None and self.criterion(reached) < self.criterion(point):
                point = reached
                is_refitted = True
                radius *= 2
            else:
                radius = distance / _SHRINKAGE
            if radius < _LEAST_RADIUS or gain < negligible:
                break
            if point is not expansion.point:
                expansion = self._expand(point)
        return point

    def _expand(self, point: Linearisation) -> Expansion:
        if self.name == "ml" and len(point.theta) > _MOST_CURVED:
            return Expansion(point)
        return Expansion.quadratic(self.likelihood(point.outputs), point)

    def _minimise(
        self,
        expansion: Expansion,
        radius: float,
        found: Sequence[Linearisation],
        precision: _Precision,
    ) -> tuple[Linearisation, Linearisation]:
        """The start and the end of L-BFGS-B on the `expansion`, within `radius` of its point."""
        origin = self.coordinates(expansion.point)
        best = start = self.move(expansion.point, origin, expansion)
        level = self.criterion(start)

        def value_and_gradient(stretched: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            coordinates = stretched / _STRETCH
            try:
                is_start = np.array_equal(coordinates, origin)
                here = start if is_start else self.move(best, coordinates, expansion)
                gradient = self.gradient(here, coordinates, expansion)
            except (FactorError, NotFiniteError):
                return _UNFACTORABLE, np.zeros(len(coordinates))
            best = min(here, best, key=self.criterion)
            for minimum in found:
                is_near = self._distance(best, minimum) < _SAME_BASIN
                if is_near and self.criterion(best) >= self.criterion(minimum):
                    raise _Repeat
            return self.criterion(here) - level, gradient / _STRETCH

        region = self.bounds.clip(origin[:, None] - radius, origin[:, None] + radius)
        with one_blas_thread():
            optimize.minimize(
                value_and_gradient,
                origin * _STRETCH,
                jac=True,
                method="L-BFGS-B",
                bounds=region * _STRETCH,
                options={"ftol": precision.ftol, "gtol": precision.gtol, "maxls": precision.maxls},
            )
        return start, best

    def _distance(self, point: Linearisation, other: Linearisation) -> float:
        return float(np.abs(self.coordinates(point) - self.coordinates(other)).max())
