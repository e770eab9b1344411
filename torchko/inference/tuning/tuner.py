"""Descent on a criterion for λ and ℓ.

The descent runs on an expansion of the simulator. θ is then refitted on the simulator itself, which
is expanded anew, until the expansion predicts the criterion where it leads.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from torchko._utils.diagnostics import FactorError, NotFiniteError
from torchko._utils.threads import one_blas_thread
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import LARGE, descend
from torchko.inference.optimise.starts import candidates, search
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.tuning.expansion import Expansion
from torchko.inference.tuning.surface import SMALL, STATIONARY_TOLERANCE, CriterionSurface

FLAT = 1e-3
"""Values of a criterion that are closer than this count as equal."""

_REFIT_TOLERANCE = 1e-8  # for REML and GCV, which an error in θ reaches in full
_ROUGH_TOLERANCE = 1e-2  # near enough to θ̂ to expand about
_LEAST_PATIENCE = 12  # evaluations of a refit, which starts near its optimum ...
_PATIENCE_FACTOR = 2  # ... or this many times those of the search, for a hard simulator
_SHARE_OF_GAIN = 0.01  # the error that a refit may leave in the criterion
_MOST_ROUNDS = 20
_NEGLIGIBLE = 1e-10  # what a further round must be expected to gain
_LARGE_NEGLIGIBLE = 1e-6  # the same where a round is dear
_HUGE_NEGLIGIBLE = 1e-4  # and where it takes seconds: a hundredth of a standard error
_SHRINKAGE = 4  # of the region searched, when an expansion has misled
_LEAST_RADIUS = 1e-3  # in the logarithm: so near, it is the simulator's noise that misleads
_MOST_CURVED = 6  # parameters up to which second derivatives save more than they cost
_SAME_BASIN = 0.3  # in the logarithm: a descent this near a known minimum would end there
_OPTIONS = {"ftol": 1e-10, "gtol": 2e-6, "maxls": 10, "maxiter": 200}
_LARGE_OPTIONS = {"ftol": 1e-7, "gtol": 1e-3, "maxls": 6, "maxiter": 200}
_HUGE_OPTIONS = {"ftol": 1e-5, "gtol": 4e-3, "maxls": 6, "maxiter": 200}
_ROUGH_OPTIONS = {"ftol": 1e-4, "gtol": 5e-3, "maxls": 6, "maxiter": 200}
# L-BFGS-B first assumes a curvature of 1, which would throw it into a corner of the ranges.
_STRETCH = 4.0  # the root of a usual curvature; a power of 2, so that bounds stay exact
_UNFACTORABLE = 100.0  # worse than the start, so that the line search backs away


class _Repeat(Exception):
    """A descent is about to find a minimum that is known."""


def _precision(size: int) -> tuple[dict[str, float], float]:
    """The options of L-BFGS-B, and the gain that is not worth another round."""
    if size <= SMALL:
        return _OPTIONS, _NEGLIGIBLE
    if size <= LARGE:
        return _LARGE_OPTIONS, _LARGE_NEGLIGIBLE
    return _HUGE_OPTIONS, _HUGE_NEGLIGIBLE


class Tuner(CriterionSurface):
    """Finds local minima of the criterion, with θ refitted on the simulator itself.

    Attributes:
        optima: The θ that the latest search found worth keeping.
        is_lone: Whether hardly any start of that search reached its best optimum.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.optima: list[np.ndarray] = []
        self.is_lone = False
        self._patience = _LEAST_PATIENCE

    def refit(self, point: Linearisation) -> Linearisation:
        """`point` with θ roughly refitted on the simulator, as a start for descent."""
        likelihood = self.likelihood(point.outputs)
        with self.showing_progress():
            return descend(likelihood, point, _ROUGH_TOLERANCE).linearisation

    def realise(
        self, predicted: Linearisation, known: Linearisation, rough: bool = False
    ) -> Linearisation | None:
        """Refit θ on the simulator itself, under the hyperparameters of `predicted`.

        Args:
            predicted: A point on an expansion.
            known: A point on the simulator, to start from if the prediction is worse.
            rough: Whether a start for further descent is all that is needed.

        Returns:
            None if θ runs away, as it does where a spike at one row would fit best.
        """
        likelihood = self.likelihood(predicted.outputs)
        start = likelihood.linearise(known.theta, known.augmented)
        if start is None:
            return None
        if not np.array_equal(predicted.theta, known.theta):
            trial = likelihood.linearise(predicted.theta)
            if trial is not None and trial.objective < start.objective + _NEGLIGIBLE:
                start = trial
        tolerance = STATIONARY_TOLERANCE if self.criterion_name == "ml" else _REFIT_TOLERANCE
        # While the criterion still falls fast, θ's last digits do not matter.
        gain = self.criterion(known) - self.criterion(predicted)
        allowed = min(_SHARE_OF_GAIN * gain / self.problem.count, _ROUGH_TOLERANCE)
        tolerance = max(tolerance, allowed)
        if rough:
            tolerance = _ROUGH_TOLERANCE
        optimum = descend(likelihood, start, tolerance, budget=self._patience)
        has_run_away = not optimum.converged and optimum.evaluations >= self._patience
        return None if has_run_away else optimum.linearisation

    def search_theta(self, point: Linearisation, rough: bool = False) -> list[Linearisation]:
        """The optima in θ under the hyperparameters of `point`, best first."""
        likelihood = self.likelihood(point.outputs)
        tolerance = _ROUGH_TOLERANCE if rough else STATIONARY_TOLERANCE
        optima = search(likelihood, point.theta, replace(self.settings, progress=False), tolerance)
        self.optima = candidates(optima)
        self.is_lone = optima[0].is_lone
        self._patience = max(self._patience, _PATIENCE_FACTOR * optima[0].evaluations)
        return [optimum.linearisation for optimum in optima]

    def descend(
        self, point: Linearisation, found: Sequence[Linearisation] = (), rough: bool = False
    ) -> Linearisation:
        """The local minimum below `point`.

        Args:
            point: A point on the simulator itself, with θ near its best.
            found: Minima that need not be found again.
            rough: Whether one round on the linearised simulator will do.
        """
        if not len(self.bounds):
            return point
        with contextlib.suppress(_Repeat), self.showing_progress():
            if rough:
                expansion = Expansion.linear(self.problem, point)
                start = self.move(point, self.coordinates(point), expansion)
                predicted = self._minimise(start, expansion, math.inf, found, _ROUGH_OPTIONS)
                reached = self.realise(predicted, point, rough)
                return min(point, reached or point, key=self.criterion)
            return self._alternate(point, found)
        return min(found, key=self.criterion)

    def _alternate(self, point: Linearisation, found: Sequence[Linearisation]) -> Linearisation:
        options, negligible = _precision(self.problem.size)
        radius = math.inf
        expansion = self._expand(point)
        is_refitted = False
        for _ in range(_MOST_ROUNDS):
            start = self.move(point, self.coordinates(point), expansion)
            predicted = self._minimise(start, expansion, radius, found, options)
            reached = self.realise(predicted, point)
            gain = self.criterion(start) - self.criterion(predicted)
            distance = np.abs(self.coordinates(predicted) - self.coordinates(point)).max()
            if reached is None:
                radius = distance / _SHRINKAGE
                if radius < _LEAST_RADIUS:
                    break
                continue
            error = self.criterion(reached) - self.criterion(predicted)
            # An error that grows along the step moves the minimum by about error² / gain.
            if distance < radius / 2 and error**2 <= negligible * max(gain, negligible):
                return reached
            if error > gain and not is_refitted:
                point = self.realise(start, point) or point
                is_refitted = True
            if self.criterion(reached) < self.criterion(point):
                point = reached
                is_refitted = True
                radius *= 2
            else:
                radius = distance / _SHRINKAGE
            if radius < _LEAST_RADIUS or gain < negligible:
                break
            if point.theta is not expansion.theta:
                expansion = self._expand(point)
        return point

    def _expand(self, point: Linearisation) -> Expansion:
        if self.criterion_name == "ml" and len(point.theta) > _MOST_CURVED:
            return Expansion.linear(self.problem, point)
        return Expansion.quadratic(self.problem, point)

    def _minimise(
        self,
        start: Linearisation,
        expansion: Expansion,
        radius: float,
        found: Sequence[Linearisation],
        options: dict[str, float],
    ) -> Linearisation:
        """L-BFGS-B on the `expansion`, within `radius` of `start` in each coordinate."""
        best = start
        origin = self.coordinates(start)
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
            if any(self.repeats(best, minimum) for minimum in found):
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
                options=options,
            )
        return best

    def repeats(self, point: Linearisation, minimum: Linearisation) -> bool:
        """Whether `point` lies beside a known `minimum`, and no lower."""
        distance = np.abs(self.coordinates(point) - self.coordinates(minimum)).max()
        return bool(distance < _SAME_BASIN and self.criterion(point) >= self.criterion(minimum))
