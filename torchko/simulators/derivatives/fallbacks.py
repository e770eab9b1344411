"""Where a quick trial does not bear autograd out: a closer check, then differences or a refusal."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.simulators.adapters.numerical import numerical_calls
from torchko.simulators.derivatives.given_jacobian import check_jac
from torchko.simulators.derivatives.gradient_checks import DifferenceCheck, missing_derivatives
from torchko.simulators.derivatives.modes import by_autograd, has_adapters
from torchko.simulators.derivatives.response import Response
from torchko.simulators.derivatives.wrapping import DifferencePlan, Trace
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import check_backward_pass, check_graph_reach

_SOLVER_DRIFT = 1e-4  # of an output's size: what an ODE solver's choice of steps can move it by

_FAILED_CHECK = Diagnostic.note(
    "ode_route",
    "rhs was traced, and is solved by LSODA with a Jacobian from differences, since autograd's "
    "failed its check. Perhaps a parameter reaches rhs or initial other than as their argument.",
)


def difference_check(
    simulator: Simulator, x: Tensor, theta: Tensor, has_jac: bool, earlier: Response | None = None
) -> DifferenceCheck:
    """Allows for the error of a solver of our own, through which any parameter moves any output."""
    prober = simulator.prober(x, theta)
    if has_jac or not has_adapters(simulator):
        return DifferenceCheck(prober, earlier)
    # The allowance could hide a cut parameter whose units are unknown, but the graph cannot.
    trace = Trace.of(partial(simulator.evaluate, x), theta)
    check_graph_reach(trace, prober.box, prober.unused)
    return DifferenceCheck(prober, earlier, _SOLVER_DRIFT)


def without_sensitivities(simulator: Simulator, x: Tensor, theta: Tensor) -> Simulator:
    """On differences of the whole function, which also see a θ that reaches `rhs` by a closure."""
    calls = numerical_calls(Trace.of(partial(simulator.evaluate, x), theta).calls)
    plan = DifferencePlan(max(call.adapter.step_at(call.theta, together=False) for call in calls))
    others = [found for found in simulator.diagnostics if found.code != _FAILED_CHECK.code]
    return replace(simulator, mode="differences", plan=plan, diagnostics=(*others, _FAILED_CHECK))


def check_given(simulator: Simulator, x: Tensor, check: DifferenceCheck) -> None:
    """Refuse a wrong `jac`, unless a function that torch cannot differentiate is to blame."""
    theta = check.prober.theta
    if missing_derivatives(partial(simulator.evaluate, x), theta):
        return
    evaluation = by_autograd(replace(simulator, mode="adjoint"), x, theta)
    if evaluation is not None:
        check_jac(simulator, evaluation, check)


def for_backward_passes(
    simulator: Simulator, x: Tensor, check: DifferenceCheck, tolerance: float
) -> Simulator:
    """The simulator on differences if torch lacks a derivative; else as it is, if it passes."""
    missing = missing_derivatives(partial(simulator.evaluate, x), check.prober.theta)
    if not missing:
        check_backward_pass(simulator, x, check, tolerance)
        return simulator
    names = ", ".join(missing)
    note = Diagnostic.note(
        "no_derivative",
        f"torch has no derivative for {names}, so the Jacobian comes from finite differences.",
    )
    return replace(
        simulator,
        mode="differences",
        plan=DifferencePlan(),
        response=check.response,
        diagnostics=(*simulator.diagnostics, note),
    )
