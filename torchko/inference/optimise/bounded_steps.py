"""Steps in θ that respect its bounds: which parameters may move, and how far."""

import math

import numpy as np
from scipy import optimize

from torchko._utils.numerics import TINY_ROOT
from torchko.inference.linearisation import GaussNewtonStep, Linearisation
from torchko.inference.optimise.local_model import LocalModel
from torchko.model.parameters.box import Box

_SHORT_OF_BOUND = 0.75  # of the way: a simulator is often singular on a bound, as at a width of 0
_TOUCHING = 1e-1  # in scales: from this near, a step may land on the bound
_KEPT_GAIN = 0.25  # of what a step promised: with less, SciPy would shrink the region
_EXCHANGES = 3  # times that a parameter may meet or leave a bound while one step is solved


def feasible_step(point: Linearisation, box: Box) -> tuple[np.ndarray, GaussNewtonStep]:
    """The parameters that no bound holds, and the Gauss–Newton step in those."""
    at_lower = point.theta <= box.lower
    at_upper = point.theta >= box.upper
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


def kept_inside(
    wanted: np.ndarray,
    point: Linearisation,
    model: LocalModel,
    box: Box,
    scale: np.ndarray,
    movable: np.ndarray,
) -> np.ndarray:
    """The step from `point` to `wanted`, cut short where it passes a bound. Gives its end.

    In a narrow valley the other parameters counted on the move that was cut, and without it
    they climb the side. Their steps are then chosen anew.
    """
    here = point.theta
    limits = np.array([box.lower, box.upper])
    is_far = np.abs(limits - here) > _TOUCHING * scale
    lower, upper = np.where(is_far, here + _SHORT_OF_BOUND * (limits - here), limits)
    theta = np.select([wanted < box.lower, wanted > box.upper], [lower, upper], wanted)
    if np.array_equal(theta, wanted):
        return theta
    residual = point.residual
    jacobian = model.jacobian(point)

    def gain(target: np.ndarray) -> float:
        change = jacobian @ (target - here)
        return float(change @ (2 * residual - change))

    if gain(theta) >= _KEPT_GAIN * gain(wanted):
        return theta
    # A trust-region step is a damped least-squares step, and shows its damping.
    change = jacobian @ (wanted - here)
    length = np.linalg.norm((wanted - here) / scale)
    damping = math.sqrt(max(change @ (residual - change), 0.0)) / length
    rows = np.vstack([jacobian, np.diag(damping / scale)]) / point.residual_norm
    target = np.r_[residual / point.residual_norm, np.zeros(len(here))]
    return _solved_within(rows, target, here, lower, upper, movable)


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
