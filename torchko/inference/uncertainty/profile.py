"""Profile-likelihood intervals (the profile t of Bates and Watts, 1988).

One parameter is pinned, the others descend, and the interval ends where the objective has risen by
a threshold. Every covariance σ²A is held as it was fitted. The threshold is the rise that the
linearised simulator would show at the ends of the linear interval. So the two intervals agree for
a linear simulator, and whatever the linear one counts is counted here too: the degrees of freedom,
a prior, an emulator's error, the doubt about a rule's λ. For one output with none of the latter,
this is the F test.

The square root of the rise is nearly linear in the parameter, so its root takes few steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import SINGULAR, InverseInformation
from torchko._utils.numerics import TINY_ROOT
from torchko._utils.progress import OutOfRuns, ran_out
from torchko._utils.threads import cached_property
from torchko._utils.wording import option
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import Optimum, descend
from torchko.inference.problem import Problem
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_cov
from torchko.model.parameters.penalty import QuadraticPenalty

_TOLERANCE = 1e-5  # on an end, as a share of its distance from θ̂
_DESCENT_TOLERANCE = 1e-3  # standard errors; the objective is then off by the square of this
_JUMP = 1e-2  # a root that misses the threshold by this share lies on a step of the profile
_OVERSHOOT = 1.05  # aims a little past the expected end, so as to bracket it
_MOST_GROWTH = 3.0  # of the distance in one step, so that the other parameters can follow
_FARTHEST = 1e6  # first steps, beyond which an end counts as open
_FARTHEST_LOG = 30.0  # the same for a logarithm, far short of overflow
_NEAR_ZERO = 1e-3  # of the estimate
_MOST_STEPS = 100
_BETTER = 0.1  # in deviance: more than a converged descent leaves
_EXACT = 1e5  # roundings of y, within which the objective is too jagged to follow


def profile_limits(solution: Solution, quantile: float) -> tuple[np.ndarray, list[Diagnostic]]:
    """The limits in the free coordinates, `(p, 2)`, and the warnings that go with them.

    Args:
        solution: One whose θ̂ minimises its likelihood.
        quantile: How many standard errors the linear interval reaches to each side.
    """
    box = solution.problem.box
    bounds = np.stack([box.lower, box.upper], 1)
    if solution.dof <= 0 or not len(box):
        return bounds, []
    half_widths = quantile * np.sqrt(error_cov(solution).diagonal())
    if not solution.noise_is_known and solution.linearisation.is_exact(_EXACT):
        return box.clip(solution.theta + np.outer([-1, 1], half_widths)).T, []

    likelihood = _with_scales_held(solution)
    centre = likelihood.at(solution.theta, solution.linearisation.augmented)
    thresholds = quantile**2 * _inflation(solution, centre)
    walks = [
        _Walk(likelihood, centre, index, direction, thresholds[index])
        for index in range(len(box))
        for direction in (-1, 1)
    ]
    ends = [walk.end(half_widths[walk.index]) for walk in walks]
    diagnostics = [
        *_better_optimum(walks),
        *(found for walk in walks for found in walk.diagnostics),
        *_expanded_prior(solution.problem),
    ]
    return np.reshape(ends, (-1, 2)), list(dict.fromkeys(diagnostics))


def _inflation(solution: Solution, point: Linearisation) -> np.ndarray:
    """Each parameter's variance, over what the objective's curvature alone would give."""
    plain = InverseInformation.of(point.information_root(point.scales)).matrix.diagonal()
    variances = error_cov(solution).diagonal()
    by_dof = np.full(len(plain), solution.scales[0] / point.scales[0])
    return np.divide(variances, plain, out=by_dof, where=np.isfinite(variances) & (plain > 0))


def _with_scales_held(solution: Solution) -> Likelihood:
    if solution.weighing is not None:
        return solution.weighing.likelihood
    return Likelihood(solution.problem, solution.outputs).holding(solution.fitted_scales)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PinnedProblem(Problem):
    """A problem in whose box one parameter's bounds meet, while its steps keep a `scale`."""

    scale: np.ndarray

    @cached_property
    def theta_scale(self) -> np.ndarray:
        return self.scale


def _pinned(problem: Problem, index: int, value: float, scale: np.ndarray) -> Problem:
    is_pinned = np.arange(len(problem.box)) == index
    box = replace(
        problem.box,
        lower=np.where(is_pinned, value, problem.box.lower),
        upper=np.where(is_pinned, value, problem.box.upper),
    )
    parameters = replace(problem.parameters, free=box)
    return _PinnedProblem(parameters, problem.experiments, problem.is_apart, scale=scale)


@dataclass(frozen=True, eq=False)
class _Point:
    """What a walk keeps of an optimum: nothing of the size of the data.

    Attributes:
        tangent: How θ moves along the valley, for a unit step of the pinned parameter.
    """

    theta: np.ndarray
    objective: float
    converged: bool
    tangent: np.ndarray

    @classmethod
    def of(cls, optimum: Optimum, index: int) -> Self:
        point = optimum.linearisation
        others = np.arange(len(point.theta)) != index
        root = point.information_root(point.scales)
        norms = np.linalg.norm(root[:, others], axis=0)
        norms[norms < TINY_ROOT] = math.inf
        tangent = np.ones(len(point.theta))
        found = np.linalg.lstsq(root[:, others] / norms, -root[:, index], rcond=SINGULAR)[0]
        tangent[others] = found / norms
        return cls(point.theta, point.objective, optimum.converged, tangent)


class _Walk:
    """The profile of one parameter on one side of θ̂.

    Attributes:
        optima: By distance from θ̂; None where the simulator or the prior is not finite.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        centre: Linearisation,
        index: int,
        direction: int,
        threshold: float,
    ) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        self.box = likelihood.problem.box
        self.centre = centre
        self.index = index
        self.direction = direction
        self.threshold = threshold
        self.bound = float((self.box.upper if direction > 0 else self.box.lower)[index])
        self.optima: dict[float, _Point | None] = {0.0: _Point.of(Optimum(centre, True), index)}
        self.diagnostics: list[Diagnostic] = []

    def end(self, half_width: float) -> float:
        """Where the profile first passes the threshold, or the bound if it does not."""
        try:
            return self._end(half_width)
        except OutOfRuns:
            message = (
                f"The profile of {self.box.names[self.index]} was stopped by {option('max_runs')}, "
                "so its interval is left open. Fit again with more."
            )
            self.diagnostics.append(Diagnostic.warning("out_of_runs", message))
            return self.bound

    def _end(self, half_width: float) -> float:
        scale = self.problem.theta_scale[self.index]
        distance = min(half_width, scale)
        farthest = _FARTHEST_LOG if self.box.log[self.index] else _FARTHEST * scale
        if math.isfinite(half_width) and not self.box.log[self.index]:
            farthest = max(farthest, _FARTHEST * half_width)
        farthest = min(farthest, abs(self.bound - self.centre.theta[self.index]))

        for _ in range(_MOST_STEPS):
            distance = self._short_of_zero(min(distance, farthest))
            excess = self._excess(distance)
            if excess < 0:
                if distance == farthest:
                    return self.bound
                distance *= _OVERSHOOT / max(1 + excess, _OVERSHOOT / _MOST_GROWTH)
                continue
            root = self._root(distance)
            if abs(self._excess(root)) <= _JUMP:
                return self._checked(root)
            # A descent from afar may have missed the valley, so try once more from next to it.
            inside = self._last_inside(distance)
            distance = min(known for known in self.optima if known > inside)
            self.optima = {known: point for known, point in self.optima.items() if known <= inside}
            if self._excess(distance) >= 0:
                return self._checked(distance)
        return self._left_open(distance, "the other parameters could not be followed")

    def _short_of_zero(self, distance: float) -> float:
        """Stop once before the parameter changes sign, since a step could leap a pole at 0."""
        stop = -self.direction * self.centre.theta[self.index] * (1 - _NEAR_ZERO)
        is_ahead = max(self.optima) < stop < distance
        return float(stop) if is_ahead and not self.box.log[self.index] else distance

    def _root(self, outside: float) -> float:
        inside = self._last_inside(outside)
        tolerance = _TOLERANCE**2 * outside
        return float(
            scipy.optimize.brentq(self._excess, inside, outside, xtol=tolerance, rtol=_TOLERANCE)
        )

    def _last_inside(self, distance: float) -> float:
        return max(known for known in self.optima if known < distance and self._excess(known) < 0)

    def _excess(self, distance: float) -> float:
        """√(rise / threshold) − 1: it is −1 at θ̂ and 0 at the end."""
        if distance not in self.optima:
            found = self._descend(distance)
            if ran_out():
                raise OutOfRuns
            self.optima[distance] = found
        point = self.optima[distance]
        if point is None:
            return 1.0
        excess = math.sqrt(max(point.objective - self.centre.objective, 0) / self.threshold) - 1
        return 0.0 if abs(excess) < _TOLERANCE else excess

    def _value(self, distance: float) -> float:
        value = self.centre.theta[self.index] + self.direction * distance
        return float(np.clip(value, self.box.lower[self.index], self.box.upper[self.index]))

    def _descend(self, distance: float) -> _Point | None:
        """From the nearest point inside the interval, moved along the valley if that is finite."""
        value = self._value(distance)
        near = self.optima[self._last_inside(distance)]
        assert near is not None
        # Far down a valley, steps of the size that suited θ̂ would be lost in rounding.
        scale = np.maximum(self.problem.theta_scale, np.abs(near.theta - self.centre.theta))
        problem = _pinned(self.problem, self.index, value, scale)
        likelihood = replace(self.likelihood, problem=problem)
        along = problem.box.clip(near.theta + (value - near.theta[self.index]) * near.tangent)
        across = problem.box.clip(near.theta)
        start = likelihood.linearise(along)
        if start is None and not np.array_equal(along, across):
            start = likelihood.linearise(across)
        if start is None:
            return None
        tolerance = _DESCENT_TOLERANCE / math.sqrt(problem.count)
        return _Point.of(descend(likelihood, start, tolerance), self.index)

    def _checked(self, distance: float) -> float:
        """The end at `distance`, with a warning if there is a reason to doubt it."""
        point = self.optima[distance]
        if point is None:
            return self._left_open(distance, "the simulator or the prior is not finite beyond")
        if not point.converged:
            message = (
                f"The other parameters did not converge at {self.box.describe(point.theta)}, so "
                f"the profile interval of {self.box.names[self.index]} may be too narrow. Give "
                "them bounds or priors."
            )
            self.diagnostics.append(Diagnostic.warning("profile_incomplete", message))
        theta = self.problem.tensor(point.theta)
        for experiment in self.problem.experiments:
            self.diagnostics += experiment.extrapolation(None, theta)
        return self._value(distance)

    def _left_open(self, distance: float, reason: str) -> float:
        name = self.box.names[self.index]
        value = self.box.values(np.full(len(self.box), self._value(distance)))[self.index]
        message = (
            f"The profile stops at {name} = {value:.6g}, where {reason}, so that end of the "
            f"interval is left open. If {name} cannot pass that value, make it a bound."
        )
        self.diagnostics.append(Diagnostic.warning("profile_incomplete", message))
        return self.bound


def _better_optimum(walks: list[_Walk]) -> list[Diagnostic]:
    points = [point for walk in walks for point in walk.optima.values() if point is not None]
    best = min(points, key=lambda point: point.objective)
    gain = walks[0].centre.objective - best.objective
    if gain < _BETTER:
        return []
    message = (
        f"The profile found a better fit than the estimate, by {gain:.3g} in deviance, at "
        f"{walks[0].box.describe(best.theta)}. Fit again with that as theta0."
    )
    return [Diagnostic.warning("better_optimum", message)]


def _expanded_prior(problem: Problem) -> list[Diagnostic]:
    if not isinstance(problem.parameters.penalty, QuadraticPenalty):
        return []
    message = (
        "A saved fit keeps only the slope and curvature of its priors at the estimate, so this "
        "profile takes them as normal. If they are not, fit again and profile that."
    )
    return [Diagnostic.warning("prior_approximated", message)]
