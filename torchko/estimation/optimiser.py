"""Bounded nonlinear least squares from one start."""

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, minimize

from torchko.core.parameters import Parameters
from torchko.estimation.objective import Objective, Point

LARGE = 20_000  # distinct inputs, above which a pass over the data is worth saving
_PATIENCE, _EVALUATIONS = 30, 2000
_SETTLED = 1e-2  # a step of fewer standard errors than this counts as convergence


@dataclass(frozen=True, eq=False)
class Optimum:
    point: Point
    converged: bool


class _Done(Exception):
    """Ends SciPy's loop on a test that, unlike its own, is free of units."""


def _free(point: Point, parameters: Parameters) -> np.ndarray:
    """The parameters that are not pressed against a bound."""
    downhill = point.triangle[0, 1:]
    return ~(
        ((point.theta <= parameters.lower) & (downhill < 0)) | ((point.theta >= parameters.upper) & (downhill > 0))
    )


def descend(objective: Objective, start: Point, tolerance: float | None = None) -> Optimum:
    """Go downhill until a Gauss–Newton step would explain under `tolerance` of ‖r‖."""
    parameters = objective.problem.parameters
    if tolerance is None:
        tolerance = 1e-10 if objective.problem.size <= LARGE else 2e-6
    if not len(parameters):
        return Optimum(start, True)
    best, stopped = _trust_region(objective, start, max(tolerance, 1e-7), _PATIENCE)
    if not stopped:
        # Gauss–Newton crawls where large residuals bend the objective, which a quasi-Newton method can learn.
        best = _quasi_newton(objective, best, max(tolerance, 1e-6))
        best = _trust_region(objective, best, max(tolerance, 1e-7), _EVALUATIONS)[0]
    # The objective is flat to rounding over θ's last eight digits, but its gradient is not.
    step, offset = best.newton(_free(best, parameters))
    for _ in range(30):
        if offset <= tolerance:
            break
        trial = objective(np.clip(best.theta + step, parameters.lower, parameters.upper))
        if trial is None or (trial.value > best.value * (1 + 1e-9) and not trial.exact(1e7)):
            break
        trial_step, trial_offset = trial.newton(_free(trial, parameters))
        if trial_offset >= offset:
            break
        best, step, offset = trial, trial_step, trial_offset
    settled = offset * np.sqrt(objective.problem.count) < _SETTLED or offset <= tolerance
    negligible = np.abs(step) <= 1e-7 * np.minimum(np.abs(best.theta), parameters.upper - parameters.lower)
    return Optimum(best, bool(settled or negligible.all() or best.exact(1e4)))


def _trust_region(objective: Objective, start: Point, tolerance: float, evaluations: int) -> tuple[Point, bool]:
    """SciPy's solver on θ / scale and r / ‖r₀‖, so that it sees the same numbers in any units.

    Also says whether it stopped before its `evaluations` ran out.
    """
    parameters, stopped = objective.problem.parameters, True
    scale, everything = parameters.scale, np.ones(len(parameters), dtype=bool)
    origin = start.theta - scale
    best = last = start
    if start.newton(everything)[1] <= tolerance:
        return start, True

    def residual(z: np.ndarray) -> np.ndarray:
        nonlocal best, last
        theta = np.clip(origin + z * scale, parameters.lower, parameters.upper)
        point = start if (z == 1).all() else objective(theta)
        if point is None:
            return np.full(len(z) + 1, np.nan)  # SciPy shrinks the step
        last, best = point, min(point, best, key=lambda each: each.value)
        if point is best and (point.newton(everything)[1] <= tolerance or point.exact(1)):
            raise _Done
        return point.triangle[:, 0] / start.value

    with contextlib.suppress(_Done), np.errstate(all="ignore"):
        stopped = least_squares(
            residual,
            np.ones(len(scale)),
            lambda z: -last.triangle[:, 1:] * scale / start.value,
            bounds=((parameters.lower - origin) / scale, (parameters.upper - origin) / scale),
            ftol=tolerance**2,
            xtol=1e-14,
            gtol=None,
            max_nfev=evaluations,
        ).success
    return _onto_bounds(objective, best), stopped


def _quasi_newton(objective: Objective, start: Point, tolerance: float) -> Point:
    parameters, best = objective.problem.parameters, start

    def squares(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = objective(np.clip(start.theta + z * parameters.scale, parameters.lower, parameters.upper))
        if point is None or point.value > 1e3 * start.value:
            return 1e6, np.zeros(len(z))  # the line search backs away
        best, ratio = min(point, best, key=lambda each: each.value), point.value / start.value
        return ratio**2, -2 * ratio * point.triangle[0, 1:] * parameters.scale / start.value

    bounds = (np.transpose([parameters.lower, parameters.upper]) - start.theta[:, None]) / parameters.scale[:, None]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # SLSQP remarks when it clips a step
        options = {"ftol": 1e-2 * tolerance**2, "maxiter": 200}
        minimize(squares, np.zeros(len(bounds)), jac=True, method="SLSQP", bounds=bounds, options=options)
    return _onto_bounds(objective, best)


def _onto_bounds(objective: Objective, point: Point) -> Point:
    """The trust region only approaches a bound; land on those that it has all but reached."""
    parameters = objective.problem.parameters
    bound = np.where(point.triangle[0, 1:] > 0, parameters.upper, parameters.lower)
    reached = np.abs(bound - point.theta) <= 1e-8 * parameters.scale
    if not (reached & (bound != point.theta)).any():
        return point
    landed = objective(np.where(reached, bound, point.theta))
    return landed if landed is not None and landed.value <= point.value * (1 + 1e-9) else point
