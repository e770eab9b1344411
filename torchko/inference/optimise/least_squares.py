"""Bounded nonlinear least squares from one start: how far to go, and by which means.

The steps are those of trust_region.py. Where Jacobians are costly, gradient_descent.py goes most of
the way first. A tolerance bounds the share of ‖r‖ that a Gauss–Newton step would explain.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.gradient_descent import approach, prefers_gradients
from torchko.inference.optimise.local_model import LocalModel
from torchko.inference.optimise.trust_region import Descent, GaveUp, reach
from torchko.inference.problem import Problem

LARGE = 20_000
"""Distinct inputs above which a pass over the data is worth saving."""

_TOLERANCE = 1e-10  # on the offset: about all the digits that θ has
_LARGE_TOLERANCE = 2e-6  # 0.002 standard errors at a million rows
_COSTLY_TOLERANCE = 2e-3  # standard errors, where each further digit would cost a Jacobian
_SOLVER_MARGIN = 1e3  # an ODE's drift is some tens of rtol, and y some tens of the residuals
_LOOSEST_TOLERANCE = 1e-5  # 0.0001 standard errors at a hundred rows
_PATIENCE = 600  # evaluations of a first attempt
_MOST_EVALUATIONS = 1500  # of a second
_ALIKE = 1.0  # standard errors between the optima of two likelihoods that are nearly the same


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
    scale = np.minimum(reach(start), problem.theta_scale)
    first = _run(Descent(likelihood, start, scale, tolerance, give_up), budget or _PATIENCE)
    if budget is not None or first.converged or first.evaluations < _PATIENCE:
        return first
    # Short first steps keep to the nearest basin. But from a wild start they can follow an endless
    # valley, which steps as large as the start itself may leap over.
    bold = Descent(likelihood, start, problem.box.scale, tolerance, give_up)
    second = _run(bold, _MOST_EVALUATIONS)
    return min(first, second, key=lambda optimum: optimum.linearisation.residual_norm)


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
    scale = np.minimum(reach(start), problem.theta_scale)
    descent = Descent(likelihood, start, scale, tolerance, None, copy.deepcopy(rough.model))
    if descent.newton.offset > _ALIKE / math.sqrt(problem.count):
        return None
    if descent.newton.offset > tolerance:
        probe = pilot.linearise(problem.box.clip(start.theta + descent.model_step()))
        if probe is not None:
            descent.model.measure(rough.linearisation, probe)
    return _run(descent, _PATIENCE)


def _run(descent: Descent, budget: int) -> Optimum:
    try:
        descent.run(budget)
    except GaveUp:
        return Optimum(descent.best, converged=False)
    return Optimum(
        descent.best,
        descent.has_converged(),
        descent.nearest_failure(),
        descent.evaluations,
        model=descent.model,
    )


def _default_tolerance(problem: Problem) -> float:
    if problem.size > LARGE:
        return _LARGE_TOLERANCE
    return min(max(_SOLVER_MARGIN * problem.rtol, _TOLERANCE), _LOOSEST_TOLERANCE)
