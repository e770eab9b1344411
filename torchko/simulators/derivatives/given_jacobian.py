"""A Jacobian that the user wrote is used if it is right. Otherwise the user is told."""

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import Diagnostic
from torchko.simulators.adapters.numerical import NumericalCall, numerical_calls
from torchko.simulators.adapters.numpy import NumPySimulator
from torchko.simulators.derivatives.gradient_checks import GRAPH_ADVICE, DifferenceCheck
from torchko.simulators.derivatives.wrapping import Trace
from torchko.simulators.simulator import Evaluation, Simulator

_BESIDE_DIFFERENCES = Diagnostic.warning(
    "jac_unused",
    "jac is not used, because another part of the simulator has no derivative, so that the whole "
    "needs finite differences. Give that part a jac too, or leave jac out.",
)
_NOT_FINITE = Diagnostic.warning(
    "jac_unused",
    "jac is not finite at some inputs where fn is, so finite differences replace it there. "
    "Look for 0 * log(0) or 0 / 0 in jac.",
)


def calls_with_jac(trace: Trace | None) -> list[NumericalCall]:
    """The calls of functions that came with a `jac`."""
    calls = [] if trace is None else numerical_calls(trace.calls)
    return [
        call
        for call in calls
        if isinstance(call.adapter, NumPySimulator) and call.adapter.jac is not None
    ]


def jac_diagnostics(trace: Trace, needs_differences: bool) -> tuple[Diagnostic, ...]:
    """A warning if differences will stand in for a `jac`.

    This is where each `jac` first runs: outside autograd, whose errors would hide its own.
    """
    calls = calls_with_jac(trace)
    if calls and needs_differences:
        return (_BESIDE_DIFFERENCES,)
    if any(all_finite(call.value) and not all_finite(call.jacobian) for call in calls):
        return (_NOT_FINITE,)
    return ()


def check_jac(simulator: Simulator, evaluation: Evaluation, check: DifferenceCheck) -> None:
    """Refuse a simulator whose Jacobian, which came from a `jac`, differences contradict."""
    wrong = [check.contradicts(index, column) for index, column in enumerate(evaluation.jacobian)]
    if not any(wrong):
        return
    box = simulator.parameters.free
    message = (
        f"jac disagrees with finite differences of fn for {box.names_where(wrong)}, at "
        f"{box.describe(evaluation.theta)}. Its last axis must hold the derivatives of fn in each "
        "of fn's parameters, in order. Correct jac, or leave it out."
    )
    if not isinstance(simulator.function, NumPySimulator):
        message += f" If jac is right, the function that wraps it cuts the graph. {GRAPH_ADVICE}"
    raise ValueError(message)
