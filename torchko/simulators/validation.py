"""The checks that let the rest of the package trust a simulator. Each raises a `ValueError`."""

from functools import partial

import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko.model.parameters.box import Box
from torchko.simulators.base import has_independent_rows, is_series
from torchko.simulators.derivatives.gradient_checks import (
    GRAPH_ADVICE,
    DifferenceCheck,
    unreached_parameters,
)
from torchko.simulators.derivatives.jacobians import open_box
from torchko.simulators.derivatives.probing import Prober
from torchko.simulators.derivatives.wrapping import Trace
from torchko.simulators.simulator import Simulator

_CHECKED_ROWS = 200  # enough to show a fault, and cheap beside a fit

# A second run may differ by these shares of an output's range and of its value: an adaptive solver
# takes other steps for other rows.
_RANGE_TOLERANCE = 1e-3
_VALUE_TOLERANCE = 1e-6

_FEW_ROWS = 5  # up to this many have only one revealing subset, or none

_LEAST_INPUT_SIZE = 1e-3  # of an input's magnitude, for rows that (nearly) coincide

_ROW_RULE = "each row of its output must depend only on that row of x, and on theta"
_SERIES_ADVICE = (
    "If its rows depend on each other, as in a recursion or a convolution, pass "
    "torchko.from_series(simulator), with no other function around that."
)


def sample_rows(x: Tensor, most: int = _CHECKED_ROWS) -> Tensor:
    """Evenly spaced rows, few enough that a check costs little."""
    if len(x) <= most:
        return x
    return x[torch.arange(most, device=x.device) * (len(x) - 1) // (most - 1)]


def first_failure(simulator: Simulator, x: Tensor, value: Tensor) -> str:
    """For messages: the first of the inputs `x` at which `value` is not finite."""
    row = x[(~value.isfinite()).any(1)][0].tolist()
    if is_series(simulator.function):
        return f"row {int(row[0])} of the series"
    return f"x = {row[0] if simulator.flat else row}"


@torch.no_grad()
def check_start(simulator: Simulator, x: Tensor, theta: Tensor) -> None:
    """Refuse a simulator that is not finite at `theta`, or whose rows depend on each other."""
    value = simulator(x, theta)
    if not all_finite(value):
        start = simulator.parameters.free.describe(theta)
        if failure := Trace.of(partial(simulator.evaluate, x), theta).failure():
            raise ValueError(f"{failure} That was at the start, {start}. Change theta0 or bounds.")
        raise ValueError(
            f"The simulator is not finite at the start, {start}, "
            f"for example at {first_failure(simulator, x, value)}. Change theta0 or bounds."
        )
    if is_series(simulator.function) or has_independent_rows(simulator.function):
        _check_repeatable(simulator, x, theta, value)
    elif len(x) > 2:
        _check_rows_independent(simulator, x, theta, value)


@torch.no_grad()
def check_merged_rows(simulator: Simulator, x: Tensor, theta: Tensor) -> None:
    """Refuse a simulator that differs between equal rows, where the data merged into a few `x`.

    A forcing that is only on or off leaves too few rows for any subset to show a recursion.
    """
    if len(x) > _FEW_ROWS or simulator.error is not None:
        return
    try:
        doubled = simulator(x.repeat_interleave(2, 0), theta)
    except (RuntimeError, IndexError, ValueError, TypeError, AssertionError):
        return  # some ODE solvers take each time only once, which is all that they will get
    value = simulator(x, theta)
    if all_finite(doubled) and not _agrees(doubled, value.repeat_interleave(2, 0), value):
        raise ValueError(
            f"The simulator gave other values when rows were repeated; {_ROW_RULE}. "
            + _SERIES_ADVICE
        )


def check_no_hidden_series(simulator: Simulator, trace: Trace) -> None:
    """Refuse a function that calls a series, whose rows may look independent at this θ."""
    if not is_series(simulator.function) and any(is_series(call.adapter) for call in trace.calls):
        raise ValueError(
            "The simulator calls one from from_series, which would not get all its rows in order. "
            "Put from_series around the outermost function, and pass that."
        )


def _check_repeatable(simulator: Simulator, x: Tensor, theta: Tensor, value: Tensor) -> None:
    if not _agrees(simulator(x, theta), value, value):
        source = "from_series" if is_series(simulator.function) else "from_ode"
        raise ValueError(
            f"The simulator in {source} gave other values when run again. Look for random "
            "numbers, or a state that it keeps from one call to the next."
        )


def _agrees(again: Tensor, expected: Tensor, whole: Tensor) -> bool:
    """Whether a second run gave what was `expected`, which are some rows of `whole`."""
    output_range = whole.amax(0) - whole.amin(0)
    allowed = _RANGE_TOLERANCE * output_range + _VALUE_TOLERANCE * expected.abs()
    return bool(((again - expected).abs() <= allowed).all())


def _check_rows_independent(simulator: Simulator, x: Tensor, theta: Tensor, value: Tensor) -> None:
    subsets = _revealing_subsets(x)
    try:
        again = torch.cat([simulator(x[subset], theta) for subset in subsets])
    except (RuntimeError, IndexError, ValueError) as error:
        message = f"The simulator failed on a subset of the rows ({error}); {_ROW_RULE}."
        raise ValueError(f"{message} {_SERIES_ADVICE}") from error
    if not _agrees(again, value[torch.cat(subsets)], value):
        raise ValueError(
            f"The simulator gave other values when run again on a subset of the rows; {_ROW_RULE}. "
            "Look for random numbers, sums or means over x, or an ODE that starts at x[0]. "
            + _SERIES_ADVICE
        )


def _revealing_subsets(x: Tensor) -> list[Tensor]:
    """Indices of rows, in order, that have other ends, spacings and extremes than the whole."""
    inner = sample_rows(torch.arange(1, len(x) - 1, device=x.device))
    if len(inner) > 2:
        inner = inner[inner != inner[len(inner) // 3]]  # a gap makes the spacing uneven
    if len(inner) <= 3:
        return [inner]
    # The inner rows may still hold a column's extremes, but the pairs at their ends cannot both.
    return [inner, inner[:2], inner[-2:]]


def check_backward_pass(
    simulator: Simulator, x: Tensor, check: DifferenceCheck, tolerance: float
) -> None:
    """Refuse a simulator for which plain reverse mode disagrees with differences."""
    wrong = check.wrong_gradients(partial(simulator.evaluate, x), tolerance)
    _refuse_broken_graph(wrong, check.prober.theta, check.prober.box)


def check_graph_reach(trace: Trace, box: Box, unused: frozenset[int]) -> None:
    """Refuse a function that depends on a parameter which its graph leaves out."""
    left_out = unreached_parameters(trace.value, trace.theta)
    unreached = [cut and index not in unused for index, cut in enumerate(left_out)]
    if not any(unreached):
        return
    check = DifferenceCheck(Prober(trace.function, trace.theta, box, trace.value))
    zero = torch.zeros_like(trace.value)
    wrong = [cut and check.contradicts(index, zero) for index, cut in enumerate(unreached)]
    _refuse_broken_graph(wrong, trace.theta, box)


def _refuse_broken_graph(wrong: list[bool], theta: Tensor, box: Box) -> None:
    if any(wrong):
        raise ValueError(
            f"The simulator breaks the autograd graph for {box.names_where(wrong)}: its gradient "
            f"disagrees with finite differences at {box.describe(theta)}. {GRAPH_ADVICE}"
        )


def check_input_gradient(simulator: Simulator, x: Tensor, theta: Tensor) -> None:
    """Refuse a simulator whose gradient in x, which acquisition functions use, is wrong.

    A common shift of all rows stands in for the inputs. An emulator needs no check.
    """
    if simulator.error is not None:
        return
    x = sample_rows(x.detach())
    sizes = torch.maximum(x.amax(0) - x.amin(0), _LEAST_INPUT_SIZE * x.abs().amax(0))
    names = tuple(f"column {index} of x" for index in range(len(sizes)))
    box = open_box(names, sizes.cpu().numpy())
    function = partial(_at_shifted_inputs, simulator, x, theta.detach())
    wrong = DifferenceCheck(Prober(function, x.new_zeros(len(box)), box)).wrong_gradients(function)
    if any(wrong):
        raise ValueError(
            f"The simulator breaks the autograd graph for {box.names_where(wrong)}, so gradients "
            "in x would be wrong. Use only torch operations on x."
        )


def _at_shifted_inputs(simulator: Simulator, x: Tensor, theta: Tensor, shift: Tensor) -> Tensor:
    return simulator(x + shift, theta)
