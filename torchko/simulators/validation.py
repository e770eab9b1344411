"""What the package assumes of a simulator's values and rows. Each check raises a `ValueError`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import NotFiniteError
from torchko._utils.memory import is_out_of_memory
from torchko._utils.wording import option
from torchko.simulators.adapters.numerical import TIGHTER, numerical_calls
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import has_independent_rows, innermost, is_series
from torchko.simulators.derivatives.checks import (
    AUTOGRAD_ERRORS,
    NOISE_MARGIN,
    DifferenceCheck,
    quietly,
)
from torchko.simulators.derivatives.jacobians import open_box
from torchko.simulators.derivatives.response import Site
from torchko.simulators.signatures import misnamed_advice
from torchko.simulators.simulator import Simulator

_CHECKED_ROWS = 200  # enough to show a fault, and cheap beside a fit

# A second run may differ by these shares of an output's range and of its value: an adaptive solver
# takes other steps for other rows.
_RANGE_TOLERANCE = 1e-3
_VALUE_TOLERANCE = 1e-6
_DRIFT = 100  # times the rtol of an ODE, once that is known

_THINNED_ROWS = 12  # enough for a subset of uneven density
_FEW_ROWS = 5  # up to this many have too few revealing subsets

_LEAST_INPUT_SIZE = 1e-3  # of an input's magnitude, for rows that (nearly) coincide

_ROW_RULE = "each row of its output must depend only on that row of x, and on theta"
_SERIES_ADVICE = (
    "If its rows depend on each other, as in a recursion or a convolution, pass "
    "torchko.from_series(simulator), with no other function around that."
)


def sample_rows(x: Tensor, most: int = _CHECKED_ROWS) -> Tensor:
    """Evenly spaced rows, few enough that a check costs little."""
    return x if len(x) <= most else x[torch.from_numpy(_spaced(len(x), most))]


def rows_to_check(simulator: Simulator, x: Tensor) -> Tensor:
    return x if is_series(simulator.function) else sample_rows(x)


def _spaced(count: int, most: int) -> np.ndarray:
    return np.arange(count) if count <= most else np.arange(most) * (count - 1) // (most - 1)


def first_failure(simulator: Simulator, x: Tensor, value: Tensor) -> str:
    """For messages: the first of the inputs `x` at which `value` is not finite."""
    place = int((~value.isfinite()).any(1).nonzero()[0])
    row = x[place].tolist()
    if is_series(simulator.function):
        step = int(row[0]) if isinstance(simulator.function, BoundSeries) else place
        return f"row {step} of the series"
    return f"x = {row[0] if simulator.flat else row}"


def start_advice() -> str:
    """For messages: what to do about a start at which the simulator fails."""
    arguments = dict.fromkeys([option("theta0"), option("bounds")])
    return f"Change {' or '.join(arguments)}."


def check_start(
    simulator: Simulator, x: Tensor, theta: Tensor, site: Site | None = None, rows: bool = True
) -> None:
    """Refuse a simulator that is not finite at `theta`, or whose `rows` depend on each other.

    The `site` of `x` and `theta`, if there is one, keeps the value.
    """
    site = site or simulator.site(x, theta)
    if np.isfinite(site.level).all():
        if rows:
            check_rows(simulator, x, site)
        _check_name(simulator, x, site)
        return
    start = site.box.describe(site.centre)
    advice = start_advice()
    with suppress(*AUTOGRAD_ERRORS), quietly():
        for call in numerical_calls(site.record()[0]):
            if failure := call.adapter.failure(call.x, call.theta):
                raise NotFiniteError(f"{failure} That was at the start, {start}. {advice}")
    needed = f"positive, as {option('transform', 'log')} needs," if simulator.is_log else "finite"
    raise NotFiniteError(
        f"The simulator is not {needed} at the start, {start}, "
        f"for example at {first_failure(simulator, x, site.value)}. {advice}"
    )


def _check_name(simulator: Simulator, x: Tensor, site: Site) -> None:
    """Refuse a lone parameter that is named after one argument, and is a number to another.

    A function that fails on a number means that argument as the vector θ, and is right.
    """
    names = simulator.own.names
    advice = misnamed_advice(innermost(simulator.function), names) if len(names) == 1 else ""
    if not advice:
        return
    try:
        number = simulator.own.to_physical(site.theta)[0].clone()
        simulator.function((x[:, 0] if simulator.flat else x).clone(), number)
    except (IndexError, RuntimeError, TypeError, ValueError):
        return
    raise ValueError(advice)


@torch.no_grad()
def check_rows(simulator: Simulator, x: Tensor, site: Site, is_repeat: bool = False) -> None:
    """Refuse a simulator that does not repeat its values at `site`, on some rows of its `x`.

    A check that `is_repeat` of one at another θ takes a single run.
    """
    if is_series(simulator.function) or has_independent_rows(simulator.function):
        if not _agrees(simulator, site, site.function(site.theta), np.arange(len(x))):
            source = "from_series" if is_series(simulator.function) else "from_ode"
            raise ValueError(
                f"The simulator in {source} gave other values when run again. Look for random "
                "numbers, or a state that it keeps from one call to the next."
            )
        return
    if len(x) <= 2:
        return
    subsets = revealing_subsets(len(x))
    if is_repeat and len(subsets[0]) >= _THINNED_ROWS:
        # Thinner in its first half than in its second, it has another mean and other spacings.
        first, second = np.array_split(subsets[0], 2)
        subsets = [np.concatenate([first[::3], np.delete(second, np.s_[::3])])]
    try:
        again = torch.cat([simulator.at(x[torch.from_numpy(rows)])(site.theta) for rows in subsets])
    except (RuntimeError, IndexError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        message = f"The simulator failed on a subset of the rows ({error}); {_ROW_RULE}."
        raise ValueError(f"{message} {_SERIES_ADVICE}") from error
    agrees = partial(_agrees, simulator, site, again, np.concatenate(subsets))
    if not (agrees() or agrees(_solver_error(simulator, x, site))):
        raise ValueError(
            f"The simulator gave other values when run again on a subset of the rows; {_ROW_RULE}. "
            "Look for random numbers, sums or means over x, or an ODE that starts at x[0]. "
            + _SERIES_ADVICE
        )


def _solver_error(simulator: Simulator, x: Tensor, site: Site) -> np.ndarray | float:
    """What an ODE solver's choice of steps can move each output by, as a tighter solve shows."""
    with suppress(*AUTOGRAD_ERRORS), quietly():
        if any(call.adapter.rtol for call in numerical_calls(site.record()[0])):
            tighter = replace(simulator, tightening=TIGHTER * simulator.tightening)
            errors = tighter.at(x)(site.theta).numpy(force=True) - site.level
            return NOISE_MARGIN * np.abs(errors).max(0)
    return 0.0


def revealing_subsets(count: int) -> list[np.ndarray]:
    """Some of `count` rows, in order, that have other ends, spacings and extremes than all."""
    inner = 1 + _spaced(count - 2, _CHECKED_ROWS)
    if len(inner) > 2:
        inner = inner[inner != inner[len(inner) // 3]]  # a gap makes the spacing uneven
    if len(inner) <= 3:
        return [inner, np.arange(2)]  # so few inner rows may have the mean of all
    # The inner rows may still hold a column's extremes, but the pairs at their ends cannot both.
    return [inner, inner[:2], inner[-2:]]


@torch.no_grad()
def check_merged_rows(simulator: Simulator, x: Tensor, site: Site) -> None:
    """Refuse a simulator that differs between equal rows, where the data merged into a few `x`.

    A forcing that is only on or off leaves too few rows for any subset to show a recursion.
    """
    if len(x) > _FEW_ROWS or simulator.error is not None:
        return
    try:
        doubled = simulator.at(x.repeat_interleave(2, 0))(site.theta)
    except (RuntimeError, IndexError, ValueError, TypeError, AssertionError):
        return  # some ODE solvers take each time only once, which is all that they will get
    if all_finite(doubled) and not _agrees(simulator, site, doubled, np.arange(len(x)).repeat(2)):
        raise ValueError(
            f"The simulator gave other values when rows were repeated; {_ROW_RULE}. "
            + _SERIES_ADVICE
        )


def _agrees(
    simulator: Simulator,
    site: Site,
    again: Tensor,
    rows: np.ndarray,
    error: np.ndarray | float = 0.0,
) -> bool:
    """Whether a second run gave those `rows` of the site's value, within any measured noise."""
    found = again.numpy(force=True)
    expected = site.level[rows]
    if np.array_equal(found, expected):
        return True
    with np.errstate(all="ignore"):
        method = simulator.method
        noise = max(NOISE_MARGIN * method.noise, _DRIFT * method.rtol) * site.size
        spread = _RANGE_TOLERANCE * np.ptp(site.level, axis=0)
        allowed = error + noise + spread + _VALUE_TOLERANCE * np.abs(expected)
        return bool(np.all(np.abs(found - expected) <= allowed))


def check_input_gradient(simulator: Simulator, x: Tensor, theta: Tensor) -> None:
    """Refuse a simulator whose gradient in x, which acquisition functions use, is wrong.

    One shift for each column stands in for the inputs. In a series, where a row also moves later
    ones, each row takes another share of it. An emulator needs no check.
    """
    if simulator.error is not None:
        return
    x = rows_to_check(simulator, x.detach())
    sizes = torch.maximum(x.amax(0) - x.amin(0), _LEAST_INPUT_SIZE * x.abs().amax(0))
    names = tuple(f"column {index} of x" for index in range(len(sizes)))
    box = open_box(names, sizes.cpu().numpy())
    theta = theta.detach()
    shares = x.new_tensor(np.random.default_rng(0).uniform(0.5, 1.5, (len(x), 1)))
    shares = shares if is_series(simulator.function) else torch.ones_like(shares)

    def shifted(shift: Tensor) -> Tensor:
        return simulator(x + shares * shift, theta)

    site = Site(shifted, x.new_zeros(len(box)), box, len(x))
    try:
        with quietly():
            wrong = list(map(DifferenceCheck(site).contradicts_gradient, range(len(box))))
    except AUTOGRAD_ERRORS:
        return  # the user's own backward pass either works, or says why not
    if any(wrong):
        raise ValueError(
            f"The simulator breaks the autograd graph for {box.names_where(wrong)}, so gradients "
            "in x would be wrong. Use only torch operations on x."
        )
