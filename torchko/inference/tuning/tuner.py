"""Local minima of a criterion for λ and ℓ, with θ refitted on the simulator itself.

SLSQP descends on an expansion of the simulator. θ is then refitted on the simulator, which is
expanded anew, until the expansion predicts the criterion where it leads.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy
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
_MOST_RUNAWAYS = 3  # in a row: θ then has no optimum near these hyperparameters
_SHRINKAGE = 4  # of the region searched, when an expansion has misled
_LEAST_RADIUS = 1e-3  # in the logarithm: so near, it is the simulator's noise that misleads
_MOST_CURVED = 6  # parameters up to which second derivatives save more than they cost
_SAME_BASIN = 0.3  # in the logarithm: a descent this near a known minimum would end there
# SLSQP first assumes a curvature of 1, which would throw it into a corner of the ranges.
_USUAL_CURVATURE = 16.0
_RIDGE_CURVATURE = 3.0  # of a nugget, for which a free lengthscale can make up
_LEAST_CURVATURE = 1e-3
_LEG = 6  # steps of SLSQP, and one for each coordinate, between leaps
_MOST_LEGS = 20
_LEAP = 2.0  # in the logarithm
_UNFACTORABLE = 100.0  # worse than the start, so that the line search backs away
_MOST_FRUITLESS = 5  # evaluations in a row, after which it is rounding that steers

# Gains that are not worth another step or round: on small data, on larger, and on the largest,
# where it is a hundredth of a standard error.
_NEGLIGIBLE = (1e-10, 1e-6, 1e-4)


class _Repeat(Exception):
    """A descent is about to find a minimum that is known."""


class _Fruitless(Exception):
    """A descent gets no lower."""


def carried_over(point: Linearisation, likelihood: Likelihood) -> Linearisation | None:
    """`point` under another `likelihood`. The simulator runs only if its Jacobian was rough."""
    exact = likelihood.linearise(point.theta) if point.is_rough else None
    return exact or likelihood.linearise(point.theta, point.augmented)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Remembering(Likelihood):
    """Does not run the simulator again at the θ of a `known` point."""

    known: Linearisation

    def linearise(
        self, theta: np.ndarray, augmented: Sequence[Tensor] | None = None, rough: bool = False
    ) -> Linearisation | None:
        if np.array_equal(theta, self.known.theta):
            return carried_over(self.known, Likelihood(self.problem, self.outputs))
        return super().linearise(theta, augmented, rough)


class Tuner(CriterionSurface):
    """Points that go in and come out lie on the simulator itself, unless they are `predicted`.

    Attributes:
        found: The optima of the latest search in θ, best first.
        stranded: Where descents ended because θ runs away on the way further down.
    """

    def __init__(self, problem: Problem, settings: Settings, on_pass: Callable[[], object]) -> None:
        super().__init__(problem, settings, on_pass)
        self.found: list[Optimum] = []
        self.stranded: list[Linearisation] = []
        self._patience = _LEAST_PATIENCE

    def refit(self, point: Linearisation, budget: int | None = None) -> Linearisation:
        """`point` with θ roughly refitted, as a start for descent."""
        likelihood = self.likelihood(point.outputs)
        return descend(likelihood, point, _ROUGH_TOLERANCE, budget=budget).linearisation

    def start_for(self, predicted: Linearisation, known: Linearisation) -> Linearisation | None:
        """Under the hyperparameters of `predicted`, the better of its θ and that of `known`."""
        likelihood = self.likelihood(predicted.outputs)
        start = carried_over(known, likelihood)
        if start is None or np.array_equal(predicted.theta, known.theta):
            return start
        trial = likelihood.linearise(predicted.theta)
        is_better = trial is not None and trial.objective < start.objective + _NEGLIGIBLE[0]
        return trial if is_better else start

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
        start = self.start_for(predicted, known)
        if start is None:
            return None
        tolerance = _ROUGH_TOLERANCE
        if not rough:
            # While the criterion still falls fast, θ's last digits do not matter.
            gain = self.criterion(known) - self.criterion(predicted)
            least = _STATIONARY_TOLERANCE if self.name == "ml" else _REFIT_TOLERANCE
            tolerance = min(max(_SHARE_OF_GAIN * gain / self.problem.count, least), tolerance)
        optimum = descend(self.likelihood(start.outputs), start, tolerance, budget=self._patience)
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
            _, predicted = _Minimiser(self, found, _NEGLIGIBLE[-1])(Expansion(point), math.inf)
            return min(point, self.realise(predicted, point, rough) or point, key=self.criterion)
        return min(found, key=self.criterion)

    def _alternate(self, point: Linearisation, found: Sequence[Linearisation]) -> Linearisation:
        policy = self.settings.tuning
        size = self.problem.size
        negligible = _NEGLIGIBLE[(size > policy.small) + (size > policy.large)]
        minimise = _Minimiser(self, found, negligible)
        radius = math.inf
        expansion = self._expand(point)
        is_refitted = False
        runaways = 0
        for _ in range(_MOST_ROUNDS):
            start, predicted = minimise(expansion, radius)
            reached = self.realise(predicted, point)
            gain = self.criterion(start) - self.criterion(predicted)
            distance = self.distance(predicted, point)
            runaways = runaways + 1 if reached is None else 0
            if reached is not None:
                error = self.criterion(reached) - self.criterion(predicted)
                # An error that grows along the step moves the minimum by about error² / gain.
                if distance < radius / 2 and error**2 <= negligible * max(gain, negligible):
                    return reached
                if error > gain and not is_refitted:
                    point = self.realise(start, point) or point
                    is_refitted = True
            # A θ that is not quite at its best can flatter `point`, but not `start`.
            level = max(self.criterion(point), self.criterion(start))
            if reached is not None and self.criterion(reached) < level:
                point = reached
                is_refitted = True
                radius *= 2
            else:
                radius = distance / _SHRINKAGE
            if runaways == _MOST_RUNAWAYS:
                self.stranded.append(point)
                break
            if radius < _LEAST_RADIUS or gain < negligible:
                break
            if point is not expansion.point:
                expansion = self._expand(point)
        return point

    def _expand(self, point: Linearisation) -> Expansion:
        if self.name == "ml" and len(point.theta) > _MOST_CURVED:
            return Expansion(point)
        return Expansion.quadratic(self.likelihood(point.outputs), point)


class _Minimiser:
    """SLSQP on one expansion after another, in coordinates that what it has learnt makes round.

    Args:
        found: Minima that need not be found again.
        negligible: The gain that is not worth another step.
    """

    def __init__(
        self, surface: CriterionSurface, found: Sequence[Linearisation], negligible: float
    ) -> None:
        self.surface = surface
        self.found = found
        self.negligible = negligible
        self.curvature = scipy.optimize.BFGS("damp_update", init_scale=1.0)
        self.curvature.initialize(len(surface.bounds), "hess")
        usual = []
        for space in surface.spaces:
            usual += [_USUAL_CURVATURE] * len(space.inputs)
            usual += [_RIDGE_CURVATURE if space.inputs else _USUAL_CURVATURE] * space.has_nugget
        self.curvature.B = np.diag(usual)

    def __call__(self, expansion: Expansion, radius: float) -> tuple[Linearisation, Linearisation]:
        """The start and the end of a descent, within `radius` of the expansion's point."""
        surface = self.surface
        origin = surface.coordinates(expansion.point)
        region = surface.bounds.clip(origin[:, None] - radius, origin[:, None] + radius)
        start = self.best = surface.move(expansion.point, origin, expansion)
        with one_blas_thread(), contextlib.suppress(_Fruitless, FactorError, NotFiniteError):
            for _ in range(_MOST_LEGS):
                before = surface.coordinates(self.best)
                if self._leg(expansion, region):
                    break
                self._leap(expansion, region, before)
        return start, self.best

    def _visit(self, coordinates: np.ndarray, expansion: Expansion) -> Linearisation | None:
        criterion = self.surface.criterion
        try:
            here = self.surface.move(self.best, coordinates, expansion)
        except (FactorError, NotFiniteError):
            return None
        self.best = min(self.best, here, key=criterion)
        for minimum in self.found:
            is_near = self.surface.distance(self.best, minimum) < _SAME_BASIN
            if is_near and criterion(self.best) >= criterion(minimum):
                raise _Repeat
        return here

    def _leg(self, expansion: Expansion, region: np.ndarray) -> bool:
        """A few steps from the best point. Whether they were enough."""
        surface = self.surface
        here = start = self.best
        origin = surface.coordinates(start)
        values, vectors = np.linalg.eigh(self.curvature.get_matrix())
        axes = vectors / np.sqrt(values.clip(_LEAST_CURVATURE))
        slopes: list[tuple[np.ndarray, np.ndarray]] = []
        fruitless = 0

        def value(step: np.ndarray) -> float:
            nonlocal here, fruitless
            if step.any():
                reached = self._visit((origin + axes @ step).clip(*region.T), expansion)
                fruitless = 0 if reached is self.best else fruitless + 1
                if fruitless > _MOST_FRUITLESS:
                    raise _Fruitless
                if reached is None:
                    return _UNFACTORABLE
                here = reached
            return surface.criterion(here) - surface.criterion(start)

        def gradient(step: np.ndarray) -> np.ndarray:
            slopes.append((axes @ step, surface.gradient(here, expansion)))
            return slopes[-1][1] @ axes

        sides = np.vstack([axes, -axes])
        margins = np.r_[origin - region[:, 0], region[:, 1] - origin]
        inside = {
            "type": "ineq",
            "fun": lambda step: margins + sides @ step,
            "jac": lambda _: sides,
        }
        steps = _LEG + len(origin)
        result = scipy.optimize.minimize(
            value,
            np.zeros(len(origin)),
            jac=gradient,
            method="SLSQP",
            constraints=inside,
            options={"ftol": self.negligible, "maxiter": steps},
        )
        for (before, old), (after, new) in pairwise(slopes):
            if (new != old).any():
                self.curvature.update(after - before, new - old)
        return bool(result.nit < steps)

    def _leap(self, expansion: Expansion, region: np.ndarray, before: np.ndarray) -> None:
        """Try the coordinate that has come farthest since `before` farther on, and at its end.

        Towards an edge the criterion flattens exponentially, and steps get only a little nearer.
        """
        coordinates = self.surface.coordinates(self.best)
        travelled = coordinates - before
        index = np.abs(travelled).argmax()
        for share in (1, math.inf):
            ahead = coordinates.copy()
            ahead[index] += math.copysign(share * _LEAP, travelled[index])
            if self._visit(ahead.clip(*region.T), expansion) is not self.best:
                break
