"""The integrator for any device: torchdiffeq's explicit Runge–Kutta 5(4) pair.

Dormand and Prince (1980), "A family of embedded Runge–Kutta formulae". A batch of initial value
problems is integrated as one system, with the steps that its hardest member needs. It keeps no
Jacobian, so it also serves systems too large for LSODA.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

from torch import Tensor

from torchko._utils.diagnostics import require
from torchko.simulators.ode.system import (
    ABSOLUTE_SHARE,
    BROKE_DOWN,
    OUT_OF_STEPS,
    Course,
    GaveUpError,
)

Rate: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From a time and states, `(B, states)`, to their derivatives in time."""

_BREAKDOWNS = ("underflow in dt", "non-finite")  # how torchdiffeq's assertions of failure begin


def require_library() -> ModuleType:
    """torchdiffeq, or an `ImportError` that names the extra to install."""
    return require("torchdiffeq", "ode")


def integrate(rate: Rate, initial: Tensor, sizes: Tensor, course: Course) -> Tensor:
    """The states at the course's times, `(T, B, states)`.

    Args:
        rate: The right-hand side.
        initial: The states at the first time, `(B, states)`.
        sizes: A typical size of each, which sets its absolute tolerance.
        course: The times, the stops and the limits.

    Raises:
        GaveUpError: If any member of the batch cannot be followed to the end.
    """
    monitor = _Monitor(rate, course, initial.new_zeros(len(initial)))
    stops = [*course.inner_stops(), course.times[-1]]
    try:
        return require_library().odeint(
            monitor.counted_rate,
            initial,
            monitor.scaled(initial.new_tensor(course.times)),
            rtol=course.rtol,
            atol=ABSOLUTE_SHARE * course.rtol * sizes,
            options={"norm": monitor.norm, "step_t": monitor.scaled(initial.new_tensor(stops))},
        )
    except AssertionError as error:
        if str(error).startswith(_BREAKDOWNS):
            raise GaveUpError(float(monitor.time), BROKE_DOWN, monitor.errors) from error
        raise


class _Monitor:
    """Limits the work of one solve, and remembers who held up its last step.

    The solver's time runs from 0 to 1, so that its choices do not depend on the user's units.
    """

    def __init__(self, rate: Rate, course: Course, errors: Tensor) -> None:
        self.rate = rate
        self.start = float(course.times[0])
        self.end = float(course.times[-1])
        self.span = course.span
        self.budget = course.most_rates
        self.errors = errors
        self.time = errors.new_tensor(self.start)

    def scaled(self, times: Tensor) -> Tensor:
        return (times - self.start) / self.span

    def counted_rate(self, scaled_time: Tensor, states: Tensor) -> Tensor:
        self.budget -= 1
        if self.budget < 0:
            raise GaveUpError(float(self.time), OUT_OF_STEPS, self.errors)
        self.time = (self.start + self.span * scaled_time).clamp_max(self.end)
        return self.span * self.rate(self.time, states)

    def norm(self, scaled_errors: Tensor) -> Tensor:
        """The largest error, since a mean would let one member hide among many."""
        self.errors = scaled_errors.abs().amax(1)
        return self.errors.max()
