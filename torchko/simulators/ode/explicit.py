"""The integrator for any device: torchdiffeq's explicit Runge–Kutta 5(4) pair.

Dormand and Prince (1980), "A family of embedded Runge–Kutta formulae". A batch of initial value
problems is integrated as one system, with the steps that its hardest member needs. It keeps no
Jacobian, so it also serves systems too large for LSODA.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import TypeAlias

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import require
from torchko.simulators.ode.system import BROKE_DOWN, OUT_OF_STEPS, Course, GaveUpError, margin
from torchko.simulators.ode.tolerances import Trail

Rate: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From a time and states, `(B, states)`, to their derivatives in time."""

_BREAKDOWNS = ("underflow in dt", "non-finite")  # how torchdiffeq's assertions of failure begin


def require_library() -> ModuleType:
    """torchdiffeq, or an `ImportError` that names the extra to install."""
    return require("torchdiffeq", "ode")


def integrate(rate: Rate, initial: Tensor, course: Course, floors: np.ndarray) -> Trail:
    """As `lsoda.integrate`, for a batch of states, `(B, states)`, on any device."""
    atol = course.rtol * initial.new_tensor(floors)
    solution = (
        course.follow(
            initial,
            lambda time, states, bolus: states + states.new_tensor(bolus),
            partial(_advance, rate, course, atol),
        )
        .cpu()
        .numpy()
    )
    return Trail(solution, course.times, solution)


def _advance(
    rate: Rate, course: Course, atol: Tensor, times: np.ndarray, initial: Tensor, inflow: np.ndarray
) -> Tensor:
    """The solver's time runs from 0 to 1, so that its choices do not depend on the user's units."""
    start, end = times[[0, -1]].tolist()
    added = initial.new_tensor(inflow)
    time = initial.new_tensor(start)
    budget = course.most_rates

    def counted_rate(share: Tensor, states: Tensor) -> Tensor:
        nonlocal time, budget
        budget -= 1
        if budget < 0:
            raise GaveUpError(float(time), OUT_OF_STEPS)
        time = (start + (end - start) * share).clamp(start + margin(start), end - margin(end))
        return (end - start) * (added + rate(time, states))

    shares = initial.new_tensor((times - start) / (end - start))
    # The largest error, since a mean would let one member hide among many.
    options = {"norm": lambda errors: errors.abs().max(), "step_t": shares[-1:]}
    try:
        odeint = require_library().odeint
        return odeint(counted_rate, initial, shares, rtol=course.rtol, atol=atol, options=options)
    except AssertionError as error:
        if str(error).startswith(_BREAKDOWNS):
            raise GaveUpError(float(time), BROKE_DOWN) from error
        raise
