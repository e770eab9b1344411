"""Finding out how a simulator can be differentiated, in as few runs as possible.

Autograd comes first, in the mode that costs least (modes.py). One run for each parameter, or a few
runs for many of them, usually bears it out. Otherwise the simulator's response and noise are
measured, and differences at steps that suit them judge each mode of autograd in turn. If none
passes, differences give the Jacobian, unless the graph is cut or the user's `jac` is wrong: those
are slips in the user's code, and are refused.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchko.simulators.adapters.numerical import numerical_calls
from torchko.simulators.base import Uncertain
from torchko.simulators.derivatives.cost import MANY_PARAMETERS, Cost
from torchko.simulators.derivatives.fallbacks import (
    check_given,
    difference_check,
    for_backward_passes,
    without_sensitivities,
)
from torchko.simulators.derivatives.given_jacobian import calls_with_jac, jac_diagnostics
from torchko.simulators.derivatives.gradient_checks import TOLERANCE
from torchko.simulators.derivatives.modes import (
    by_autograd,
    confirmed_mode,
    has_adapters,
    is_large,
    modes_by_cost,
)
from torchko.simulators.derivatives.response import measure_response
from torchko.simulators.derivatives.wrapping import Trace
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import (
    check_graph_reach,
    check_no_hidden_series,
    sample_rows,
)

PROBED_ROWS = 10_000  # enough to meet a narrow peak, and cheap beside a fit of more
_CUT_GRAPH_ERROR = 0.1  # a gradient that is off by less may be a solver's: differences replace it


def checked(simulator: Simulator, x: Tensor, theta: Tensor, thorough: bool = False) -> Simulator:
    """`simulator` with its response at `theta`, in the first mode whose Jacobian is right there.

    Args:
        simulator: Perhaps checked before, at another θ.
        x: The inputs of the data.
        theta: Where to check.
        thorough: Measure the noise, even if a quick check bears autograd out.

    Raises:
        ValueError: If the function breaks the autograd graph, or its `jac` is wrong.
    """
    x = sample_rows(x, PROBED_ROWS)
    simulator, trace = _traced(replace(simulator, known=None), x, theta)
    if simulator.mode == "differences":
        return _measured(simulator, x, theta)

    has_jac = bool(calls_with_jac(trace))
    modes = modes_by_cost(simulator, len(x))
    # With few parameters, measuring the response costs less than trying modes that may fail.
    is_costly = len(theta) >= MANY_PARAMETERS or is_large(simulator)
    for mode in modes if is_costly else modes[:1]:
        if mode != "reverse":
            trace = None  # frees the graph
        confirmed = confirmed_mode(replace(simulator, mode=mode), x, theta, trace, thorough)
        if confirmed is not None:
            return confirmed
    del trace

    # A solver may take other steps when it also finds derivatives, so the value is run anew.
    check = difference_check(simulator, x, theta, has_jac, simulator.response)
    simulator = replace(simulator, response=check.response)
    for mode in modes:
        if mode == "adjoint" and not simulator.takes_rows(len(x)):
            continue  # it would take differences, which have checks of their own
        candidate = replace(simulator, mode=mode)
        evaluation = by_autograd(candidate, x, theta)
        if evaluation is not None and check.accepts(evaluation.jacobian):
            return replace(candidate, known=evaluation)
    if has_jac:
        check_given(simulator, x, check)
    elif has_adapters(simulator):
        return without_sensitivities(simulator, x, theta)
    # Adjoint solvers and custom functions may be right in plain reverse mode, and only there.
    return replace(for_backward_passes(simulator, x, check, _CUT_GRAPH_ERROR), mode="differences")


def checked_for_training(simulator: Simulator, x: Tensor, theta: Tensor) -> Simulator:
    """`simulator`, such that a plain backward pass through it is right, as a training loop needs.

    Raises:
        ValueError: If the function breaks the autograd graph, or its `jac` is wrong.
    """
    x = sample_rows(x)
    simulator, trace = _traced(simulator, x, theta)
    if simulator.is_numerical:
        return _measured(simulator, x, theta)
    if len(theta) >= MANY_PARAMETERS:
        confirmed = confirmed_mode(replace(simulator, mode="adjoint"), x, theta)
        if confirmed is not None:
            return simulator
    has_jac = bool(calls_with_jac(trace))
    check = difference_check(simulator, x, theta, has_jac)
    if has_jac:
        check_given(simulator, x, check)
    elif has_adapters(simulator) and any(check.wrong_gradients(partial(simulator.evaluate, x))):
        return without_sensitivities(simulator, x, theta)
    return for_backward_passes(simulator, x, check, TOLERANCE)


def _traced(simulator: Simulator, x: Tensor, theta: Tensor) -> tuple[Simulator, Trace | None]:
    """The simulator, knowing which adapters its function wraps, and the run that showed it."""
    if simulator.is_numerical and simulator.plan is None:
        return replace(simulator, mode="differences"), None
    if isinstance(simulator.function, Uncertain) or simulator.plan is not None:
        return simulator, None
    trace = Trace.of(partial(simulator.evaluate, x), theta)
    check_no_hidden_series(simulator, trace)
    plan = trace.difference_plan()
    diagnostics = (*trace.diagnostics, *jac_diagnostics(trace, plan is not None))
    calls = numerical_calls(trace.calls)
    rtol = max((call.adapter.rtol for call in calls), default=0.0)
    simulator = replace(simulator, diagnostics=diagnostics, rtol=rtol)
    if plan is None and trace.value.numel():
        cost = Cost.of(trace.value, has_adapters=bool(calls))
        simulator = replace(simulator, cost=cost)
    if plan is not None:
        parameters = simulator.parameters
        check_graph_reach(trace, parameters.free, parameters.unused_by(simulator.experiment))
        simulator = replace(simulator, mode="differences", plan=plan)
    return simulator, trace if trace.value.numel() else None


def _measured(simulator: Simulator, x: Tensor, theta: Tensor) -> Simulator:
    """With steps for its differences, unless those share one run, in which noise cancels."""
    if simulator.difference_plan(theta).together:
        return simulator
    prober = simulator.prober(x, theta)
    return replace(simulator, response=measure_response(prober, simulator.response))
