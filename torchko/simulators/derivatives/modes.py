"""The modes of autograd: which to try first, and a quick trial of one."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchko.simulators.derivatives.cost import MANY_PARAMETERS
from torchko.simulators.derivatives.gradient_checks import (
    AUTOGRAD_ERRORS,
    backward_pass_agrees,
    confirm,
    quiet_autograd,
)
from torchko.simulators.derivatives.jacobians import jacobian_from_graph
from torchko.simulators.derivatives.wrapping import Trace
from torchko.simulators.simulator import Evaluation, Mode, Simulator


def modes_by_cost(simulator: Simulator, rows: int) -> list[Mode]:
    """The modes of autograd that are worth trying, cheapest first, after any found before."""
    count = len(simulator.parameters.free)
    modes: list[Mode]
    if has_adapters(simulator):
        modes = ["reverse", "adjoint"]  # an adapter has no forward mode
    elif is_large(simulator):
        modes = ["forward", "adjoint", "reverse"]
    elif count >= MANY_PARAMETERS and rows * simulator.outputs < count:
        modes = ["adjoint", "reverse", "forward"]
    else:
        modes = ["reverse", "forward", "adjoint"]
    if simulator.mode == "reverse":  # as it is before any check
        return modes
    return list(dict.fromkeys([simulator.mode, *modes]))


def has_adapters(simulator: Simulator) -> bool:
    return simulator.cost is not None and simulator.cost.has_adapters


def is_large(simulator: Simulator) -> bool:
    return simulator.cost is not None and simulator.cost.is_large


def confirmed_mode(
    simulator: Simulator,
    x: Tensor,
    theta: Tensor,
    trace: Trace | None = None,
    thorough: bool = False,
) -> Simulator | None:
    """The simulator with its response, if a quick check bears its mode out."""
    if thorough and len(theta) < MANY_PARAMETERS:
        return None
    evaluation = by_autograd(simulator, x, theta, trace)
    if evaluation is None:
        return None
    prober = simulator.prober(x, theta, evaluation.value)
    response = confirm(prober, evaluation.jacobian, thorough)
    if response is None:
        return None
    if simulator.mode == "adjoint" and not simulator.takes_rows(len(x)):
        # That Jacobian came from differences, and so says nothing of the gradient.
        function = partial(simulator.evaluate, x)
        if not backward_pass_agrees(function, prober, evaluation.jacobian):
            return None
    return replace(simulator, response=response, known=evaluation)


def by_autograd(
    simulator: Simulator, x: Tensor, theta: Tensor, trace: Trace | None = None
) -> Evaluation | None:
    """The linearisation in the simulator's mode, or None if that mode fails."""
    try:
        with quiet_autograd():
            if trace is not None and simulator.mode == "reverse":
                found = jacobian_from_graph(trace.value, trace.theta, simulator.batch(len(x)))
                return Evaluation(x, theta, *found)
            return Evaluation(x, theta, *simulator.linearise(x, theta))
    except AUTOGRAD_ERRORS:
        return None
