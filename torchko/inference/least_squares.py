"""Bounded nonlinear least squares from one start.

SciPy's trust-region solver (Moré, 1978) takes the steps, on the model of local_model.py. It runs
in rounds, each on the parameters that no bound holds, so that θ lands exactly on a bound and a
bound that is never met changes nothing. The region is scaled by how the output responds to each
parameter, never by |θ|. Convergence is judged by the relative offset of Bates and Watts (1981),
which is free of units. Where Jacobians are costly, gradient_descent.py goes most of the way first.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from torchko._utils.numerics import TINY, TINY_ROOT
from torchko.inference.gradient_descent import approach, prefers_gradients
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import GaussNewtonStep, Linearisation, gauss_newton
from torchko.inference.local_model import LocalModel
from torchko.inference.problem import Problem

LARGE = 20_000
"""Distinct inputs above which a pass over the data is worth saving."""

_TOLERANCE = 1e-10  # on the offset: about all the digits that θ has
_LARGE_TOLERANCE = 2e-6  # 0.002 standard errors at a million rows
_COSTLY_TOLERANCE = 2e-3  # standard errors, where each further digit would cost a Jacobian
_SOLVER_MARGIN = 1e3  # an ODE's drift is some tens of rtol, and y some tens of the residuals
_LOOSEST_TOLERANCE = 1e-5  # 0.0001 standard errors at a hundred rows
_TRUST_REGION_FLOOR = 1e-7  # below this offset, rounding hides whether a step went downhill
_ROUND = 50  # evaluations after which the region is scaled anew
_PATIENCE = 600  # evaluations of a first attempt
_MOST_EVALUATIONS = 1500  # of a second
_MOST_REFINEMENTS = 30
_MOST_RESCALING = 100  # keeps a parameter that has lost its effect from being thrown away
_SHORT_OF_BOUND = 0.75  # of the way: a simulator is often singular on a bound, as at a width of 0
_TOUCHING = 1e-1  # in scales: from this near, a step may land on the bound
_KEPT_GAIN = 0.25  # of what a step promised: with less, SciPy would shrink the region
_EXCHANGES = 3  # times that a parameter may meet or leave a bound while one step is solved
_SMALLEST_STEP = 1e-12  # of the first radius
_STALLED = 1e-1  # of the least offset that can steer
_SETTLED = 1e-2  # a step of fewer standard errors than this counts as convergence
_ALIKE = 1.0  # standard errors between the optima of two likelihoods that are nearly the same
_NEGLIGIBLE_STEP = 1e-7  # in scales: convergence where there are no errors to compare with
_LEVEL = 1e-9  # a relative rise of the residual norm that rounding can explain
_NOISE_MARGIN = 3  # standard deviations
_NEARLY_EXACT = 1e7  # roundings of y, within which rises of the residual norm mean nothing
_EXACT = 1e4  # roundings of y, within which there is nothing left to fit


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a descent ended.

    Attributes:
        failure: The nearest θ at which it found the simulator not finite, if any.
        evaluations: How many linearisations the descent took.
        is_lone: Whether hardly any start of a search led here, and others to optima nearly as low.
        model: What the descent learnt of the curvature.
    """

    linearisation: Linearisation
    converged: bool
    failure: np.ndarray | None = None
    evaluations: int = 0
    is_lone: bool = False
    model: LocalModel | None = None


def descend(
    likelihood: Likelihood,
    start: Linearisation,
    tolerance: float | None = None,
    give_up: Callable[[Linearisation], bool] | None = None,
    budget: int | None = None,
) -> Optimum:
    """Go downhill until a Gauss–Newton step would explain under `tolerance` of ‖r‖.

    `give_up` is asked at each new best point, and ends the descent there, unconverged. So does
    a `budget` of evaluations.
    """
    problem = likelihood.problem
    if not len(problem.box):
        return Optimum(start, converged=True)
    if prefers_gradients(problem):
        root_count = math.sqrt(problem.count)
        tolerance = tolerance or _COSTLY_TOLERANCE / root_count
        is_near = start.gauss_newton().offset <= tolerance
        if not is_near and not (give_up is not None and give_up(start)):
            start = approach(likelihood, start, tolerance * root_count)
    if tolerance is None:
        tolerance = _default_tolerance(problem)
    scale = np.minimum(_reach(start), problem.theta_scale)
    first = _Descent(likelihood, start, scale, tolerance, give_up).run(budget or _PATIENCE)
    if budget is not None or first.converged or first.evaluations < _PATIENCE:
        return first
    # Short first steps keep to the nearest basin. But from a wild start they can follow an endless
    # valley, which steps as large as the start itself may leap over.
    bold = _Descent(likelihood, start, problem.box.scale, tolerance, give_up).run(_MOST_EVALUATIONS)
    return min(first, bold, key=lambda optimum: optimum.linearisation.residual_norm)


def finish(likelihood: Likelihood, pilot: Likelihood, rough: Optimum) -> Optimum | None:
    """The optimum beside the `rough` one of a cheap `pilot` that is nearly the same likelihood.

    With the pilot's curvature, a pass or two are enough. None if the two prove to differ.
    """
    start = likelihood.linearise(rough.linearisation.theta)
    if start is None:
        return None
    problem = likelihood.problem
    # Where the residuals are mostly discrepancy, the data fix θ far more finely than they suggest.
    tolerance = max(_LARGE_TOLERANCE * rough.linearisation.replicate_share, _TOLERANCE)
    scale = np.minimum(_reach(start), problem.theta_scale)
    descent = _Descent(likelihood, start, scale, tolerance, None, copy.deepcopy(rough.model))
    if descent.newton.offset > _ALIKE / math.sqrt(problem.count):
        return None
    if descent.newton.offset > tolerance:
        probe = pilot.linearise(problem.box.clip(start.theta + descent.model_step()))
        if probe is not None:
            descent.model.measure(rough.linearisation, probe)
    return descent.run(_PATIENCE)


def _default_tolerance(problem: Problem) -> float:
    if problem.size > LARGE:
        return _LARGE_TOLERANCE
    return min(max(_SOLVER_MARGIN * problem.rtol, _TOLERANCE), _LOOSEST_TOLERANCE)


def _reach(point: Linearisation) -> np.ndarray:
    """The change in each parameter that would move the output by ‖r‖."""
    return np.where(point.jacobian.any(0), point.data_norm / point.column_norms, np.inf)


def _solved_within(
    rows: np.ndarray,
    target: np.ndarray,
    theta: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    movable: np.ndarray,
) -> np.ndarray:
    """`theta`, after the step within the limits that best gives `rows` · step = `target`."""
    norms = np.linalg.norm(rows, axis=0)
    free = movable & (norms > TINY_ROOT) & (lower < upper)
    moved = theta.copy()
    if free.any():
        limits = ((lower - theta)[free] * norms[free], (upper - theta)[free] * norms[free])
        found = optimize.lsq_linear(
            rows[:, free] / norms[free],
            target,
            limits,
            method="bvls",
            tol=TINY_ROOT,  # the gains that are left near an optimum are far below its default
            max_iter=_EXCHANGES * len(theta),
        )
        moved[free] += found.x / norms[free]
        # Rounding must not leave a parameter just short of the bound that holds it.
        ends = [found.active_mask < 0, found.active_mask > 0]
        moved[free] = np.select(ends, [lower[free], upper[free]], moved[free])
    return moved.clip(lower, upper)


class _EndOfRound(Exception):
    """Ends SciPy's loop on a test that, unlike its own, is free of units and knows the bounds."""


class _Stalled(Exception):
    """Even the shortest step that could show a gain went uphill."""


class _GaveUp(Exception):
    """The caller has no more use for this descent."""


class _Descent:
    """One attempt.

    Attributes:
        best: The lowest point so far.
        movable: The parameters that nothing holds there.
        newton: The Gauss–Newton step in those.
        scale: The unit of each parameter's steps.
        radius: The trust region with which the next round starts, in those units.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: Linearisation,
        scale: np.ndarray,
        tolerance: float,
        give_up: Callable[[Linearisation], bool] | None,
        model: LocalModel | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        self.box = likelihood.problem.box
        self.tolerance = tolerance
        self.give_up = give_up
        self.model = model or LocalModel(len(self.box))
        self.evaluations = 0
        self.failures: list[np.ndarray] = []
        self.best = start
        self.movable, self.newton = self._feasible_step(start)
        self.scale = scale
        self.radius = 1.0

    def run(self, budget: int) -> Optimum:
        try:
            with contextlib.suppress(_Stalled):
                while not self._is_flat() and self.evaluations < budget:
                    self._round(min(_ROUND, budget - self.evaluations + 1))
            if self.evaluations < budget:
                self._refine()
        except _GaveUp:
            return Optimum(self.best, converged=False)
        failure = self._nearest_failure()
        return Optimum(
            self.best, self._has_converged(), failure, self.evaluations, model=self.model
        )

    def model_step(self) -> np.ndarray:
        """From the best point to the optimum of the model."""
        return gauss_newton(self.best, self.model.jacobian(self.best), self.movable).step

    def _has_converged(self) -> bool:
        allowed = max(
            _SETTLED / math.sqrt(self.problem.count), self._hidden_offset(), self.tolerance
        )
        settled = self.newton.offset <= allowed
        resolution = np.maximum(
            _NEGLIGIBLE_STEP * self.problem.theta_scale, np.spacing(np.abs(self.best.theta))
        )
        negligible = np.all(np.abs(self.newton.step) <= resolution)
        within_noise = self._noise_level() > 1
        return bool(settled or negligible or within_noise or self._is_exact(self.best, _EXACT))

    def _nearest_failure(self) -> np.ndarray | None:
        def distance(theta: np.ndarray) -> float:
            return float(np.linalg.norm((theta - self.best.theta) / self.scale))

        return min(self.failures, key=distance, default=None)

    def _noise_level(self) -> float:
        """The relative change of the residual norm that the simulator's own noise can explain."""
        return _NOISE_MARGIN * self.best.noise_ratio(self.problem.simulator_noise)

    def _hidden_offset(self) -> float:
        """The offset whose gain that noise would hide, but at most a standard error."""
        return min(math.sqrt(2 * self._noise_level()), 1 / math.sqrt(self.problem.count))

    def _floor(self) -> float:
        """The offset under which values of the objective can no longer steer."""
        rounding = _TRUST_REGION_FLOOR * self.best.residual_norm / max(self.best.data_norm, TINY)
        return max(rounding, _TRUST_REGION_FLOOR, self._hidden_offset())

    def _is_exact(self, point: Linearisation, margin: float) -> bool:
        """Whether nothing is left to gain, as a prior may have even where the data are met."""
        return point.penalty is None and point.is_exact(margin)

    def _is_flat(self) -> bool:
        return self.newton.offset <= max(self.tolerance, self._floor()) or self._is_exact(
            self.best, 1
        )

    def _feasible_step(self, point: Linearisation) -> tuple[np.ndarray, GaussNewtonStep]:
        """The parameters that no bound holds, and the Gauss–Newton step in those."""
        at_lower = point.theta <= self.box.lower
        at_upper = point.theta >= self.box.upper
        movable = ~((at_lower & (point.downhill < 0)) | (at_upper & (point.downhill > 0)))
        resolution = np.spacing(np.abs(point.theta)) / 2
        while True:
            newton = point.gauss_newton(movable)
            outward = (at_lower & (newton.step < 0)) | (at_upper & (newton.step > 0))
            # A date has few digits left, and one that cannot move must not hold up the others.
            held = outward | (movable & (np.abs(newton.step) < resolution))
            if not held.any():
                return movable, newton
            movable &= ~held

    def _evaluate(self, theta: np.ndarray) -> Linearisation | None:
        self.evaluations += 1
        point = self.likelihood.linearise(theta)
        if point is None:
            self.failures.append(theta)
        return point

    def _accept(self, point: Linearisation) -> None:
        self.model.learn(self.best, point, self.newton.offset)
        self.best = point
        self.movable, self.newton = self._feasible_step(point)
        if self.give_up is not None and self.give_up(point):
            raise _GaveUp

    def _kept_inside(self, wanted: np.ndarray, movable: np.ndarray) -> np.ndarray:
        """`wanted`, cut short where it passes a bound.

        In a narrow valley the other parameters counted on the move that was cut, and without it
        they climb the side. Their steps are then chosen anew.
        """
        here = self.best.theta
        limits = np.array([self.box.lower, self.box.upper])
        is_far = np.abs(limits - here) > _TOUCHING * self.scale
        lower, upper = np.where(is_far, here + _SHORT_OF_BOUND * (limits - here), limits)
        theta = np.select(
            [wanted < self.box.lower, wanted > self.box.upper], [lower, upper], wanted
        )
        if np.array_equal(theta, wanted):
            return theta
        residual = self.best.residual
        jacobian = self.model.jacobian(self.best)

        def gain(target: np.ndarray) -> float:
            change = jacobian @ (target - here)
            return float(change @ (2 * residual - change))

        if gain(theta) >= _KEPT_GAIN * gain(wanted):
            return theta
        # A trust-region step is a damped least-squares step, and shows its damping.
        change = jacobian @ (wanted - here)
        length = np.linalg.norm((wanted - here) / self.scale)
        damping = math.sqrt(max(change @ (residual - change), 0.0)) / length
        rows = np.vstack([jacobian, np.diag(damping / self.scale)]) / self.best.residual_norm
        target = np.r_[residual / self.best.residual_norm, np.zeros(len(here))]
        return _solved_within(rows, target, here, lower, upper, movable)

    def _round(self, evaluations: int) -> None:
        """One run of SciPy's solver.

        SciPy sees the same numbers in any units: steps in scales, and residuals beside the first.
        """
        start = self.best
        movable = self.movable
        scale = self.scale[movable]
        origin = np.zeros(len(scale))
        origin[0] = self.radius  # SciPy's first radius is the length of its start

        def residual(z: np.ndarray) -> np.ndarray:
            if np.array_equal(z, origin):
                return start.residual / start.residual_norm
            wanted = start.theta.copy()
            wanted[movable] += (z - origin) * scale
            point = self._try(wanted, movable)
            if point is None:
                return np.full(len(start.residual), np.nan)  # SciPy shrinks the step
            return point.residual / start.residual_norm

        def jacobian(z: np.ndarray) -> np.ndarray:
            return -self.model.jacobian(self.best)[:, movable] * scale / start.residual_norm

        with contextlib.suppress(_EndOfRound), np.errstate(all="ignore"):
            result = optimize.least_squares(
                residual,
                origin,
                jacobian,
                ftol=None,
                xtol=_SMALLEST_STEP,
                gtol=None,
                max_nfev=evaluations,
            )
            if result.success or self.best is start:
                raise _Stalled
            self._rescale()

    def _try(self, wanted: np.ndarray, movable: np.ndarray) -> Linearisation | None:
        """Evaluate a step of SciPy's. One that a bound cut short ends the round, if it is taken."""
        theta = self._kept_inside(wanted, movable)
        if np.array_equal(theta, self.best.theta):
            return self.best
        point = self._evaluate(theta)
        if point is None or point.residual_norm >= self.best.residual_norm:
            effect = np.linalg.norm(self.best.jacobian @ (wanted - self.best.theta))
            if effect < _STALLED * self._floor() * self.best.data_norm:
                raise _Stalled
            return point
        self.radius = 2 * float(np.linalg.norm((wanted - self.best.theta) / self.scale))
        self._accept(point)
        if self._is_flat() or (theta != wanted).any() or (self.movable != movable).any():
            raise _EndOfRound
        return point

    def _rescale(self) -> None:
        """Far from the start, the Jacobian is all that is known of the response."""
        self.scale = np.minimum(_reach(self.best), _MOST_RESCALING * self.scale)
        self.radius = 1.0

    def _refine(self) -> None:
        """The objective is flat to rounding over θ's last eight digits, but its gradient is not."""
        for _ in range(_MOST_REFINEMENTS):
            if self.newton.offset <= self.tolerance:
                return
            step = self.model_step()
            theta = self.box.clip(self.best.theta + step)
            if np.array_equal(theta, self.best.theta) or np.any(np.abs(step) > self.scale):
                return
            point = self._evaluate(theta)
            if point is None or not (self._is_level(point) or self._is_exact(point, _NEARLY_EXACT)):
                return
            if self._feasible_step(point)[1].offset >= self.newton.offset:
                return
            self._accept(point)

    def _is_level(self, point: Linearisation) -> bool:
        allowed = 1 + max(_LEVEL, self._noise_level())
        return point.residual_norm <= allowed * self.best.residual_norm
