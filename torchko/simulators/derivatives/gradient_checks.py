"""Whether autograd's derivatives of a function of θ can be believed.

`.item()`, `math` or `torch.tensor([...])` cut the graph without an error, and the optimiser would
then stop at a wrong θ. Finite differences expose that. Nothing here runs outside the bounds.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchko._utils.numerics import TINY
from torchko._utils.threads import ignoring
from torchko.simulators.adapters.numerical import numerical_calls
from torchko.simulators.adapters.provenance import calls_in
from torchko.simulators.derivatives.cost import MANY_PARAMETERS
from torchko.simulators.derivatives.jacobians import (
    Function,
    least_step,
    neighbour_steps,
    relative_steps,
)
from torchko.simulators.derivatives.probing import Prober
from torchko.simulators.derivatives.response import Response, best_step, measure_response

NUMPY_ADVICE = "Wrap NumPy code in torchko.from_numpy."
GRAPH_ADVICE = (
    "Use only torch operations on theta: no .item(), float(), math or torch.tensor([...]). "
    + NUMPY_ADVICE
)

AUTOGRAD_ERRORS = (RuntimeError, TypeError)
"""What torch raises for code that a mode of autograd cannot follow."""

TOLERANCE = 1e-3
"""Of a derivative's size: a cut graph is wrong by far more."""

# How far a confirming step moves the output, in units of its size. The second is for a parameter
# that bends the output long before it has moved it by that size.
_CONFIRMING_CHANGES = (1e-4, 1e-7)
_JOINT_CHANGES = (1e-4, 3e-6, 1e-7)  # likewise for each of many parameters, whose bends add up
_JOINT_DIRECTIONS = 2  # errors that cancel along one random direction do not along another
_FARTHEST_STEP = 0.1  # of θ's size, for a parameter that autograd says has little or no effect
_WIDENING = 5  # the ratio of one step to the last, where a disagreement is checked again
_MOST_WIDER_STEPS = 12  # eight decades
_WIDEST_CHANGE = 0.05  # of the output's size: beyond this, curvature could fake an agreement
_STRAIGHT = 0.2  # likewise, for the bend
_FADING = 3  # a cut graph is as wrong at any step
_NOISE_MARGIN = 5  # standard deviations
_SPECIAL_FUNCTIONS = ("special_", "igamma")  # how torch's names for them begin


@contextmanager
def quiet_autograd() -> Iterator[None]:
    """Record a graph, without torch's hints about `.item()`: our own errors say more."""
    with torch.enable_grad(), ignoring():
        yield


def confirm(prober: Prober, jacobian: Tensor, thorough: bool = False) -> Response | None:
    """The response, if a run for each parameter, or a few for many of them, bears `jacobian` out.

    None means only that a closer look is needed: noise or a kink fails this test too. So does
    all that would leave the noise in doubt, if it must be `thorough`.
    """
    if len(jacobian) >= MANY_PARAMETERS:
        # Agreement over the shortest step leaves no room for noise that matters.
        changes = _JOINT_CHANGES[-1:] if thorough else _JOINT_CHANGES
        responses = (_confirm_jointly(prober, jacobian, change) for change in changes)
        return next(filter(None, responses), None)
    if thorough:
        return None
    lengths = np.full(len(jacobian), np.inf)
    steps = relative_steps(prober.theta, prober.box)
    for index, column in enumerate(jacobian):
        slope = prober.norm(column)
        if slope == 0:
            if not _has_no_effect(prober, index):
                return None
            continue
        length = _confirmed_length(prober, index, column, slope)
        if length is None:
            return None
        lengths[index] = length
        steps[index] = best_step(length, slope, prober.rounding)
    return Response(lengths, steps, prober.rounding, jumps=np.zeros(len(jacobian), dtype=bool))


def _confirm_jointly(prober: Prober, jacobian: Tensor, change: float) -> Response | None:
    """Moves all parameters at once, each so far as to `change` the output alike.

    The error allowed is that of a single column, so that the others cannot hide a wrong one.
    """
    slopes = np.array([prober.norm(column) for column in jacobian])
    if not np.isfinite(slopes).all():
        return None
    smooth = slopes > 0
    reach = 1 / slopes.clip(TINY)
    farthest = _FARTHEST_STEP * np.maximum(np.abs(prober.centre), prober.box.scale)
    nominal = change * np.minimum(reach, farthest / _JOINT_CHANGES[0])
    nominal = np.maximum(nominal, [least_step(centre) for centre in prober.centre])
    allowed = TOLERANCE * min(change, float(np.max(slopes * nominal)))

    generator = np.random.default_rng(0)
    bend = TINY
    for _ in range(_JOINT_DIRECTIONS):
        step = nominal * generator.uniform(1, 2, len(slopes))
        step *= generator.choice([-1, 1], len(slopes))
        ahead = prober.centre + step
        inside = np.where(prober.box.clip(ahead) == ahead, ahead, prober.centre - step)
        moved = prober.theta.new_tensor(prober.box.clip(inside))
        predicted = torch.tensordot(moved - prober.theta, jacobian, 1)
        error = prober.norm(prober.function(moved) - prober.value - predicted)
        if not error <= allowed:
            return None
        bend = max(bend, error / max(prober.norm(predicted), TINY))

    with np.errstate(over="ignore"):
        lengths = np.where(smooth, np.minimum(reach, nominal / (2 * bend)), np.inf)
    steps = relative_steps(prober.theta, prober.box)
    for index in np.flatnonzero(smooth):
        steps[index] = best_step(lengths[index], slopes[index], prober.rounding)
    return Response(lengths, steps, prober.rounding, jumps=np.zeros(len(slopes), dtype=bool))


def backward_pass_agrees(function: Function, prober: Prober, jacobian: Tensor) -> bool:
    """Whether one plain backward pass through `function` gives what `jacobian` does."""
    noise = np.random.default_rng(0).normal(size=prober.value.shape)
    weights = prober.value.new_tensor(noise) / prober.size
    theta = prober.theta.clone().requires_grad_()
    try:
        with quiet_autograd():
            found = _gradient(function(theta), theta, weights)
    except AUTOGRAD_ERRORS:
        return False
    terms = (jacobian * weights).flatten(1)
    sizes = terms.norm(dim=1)
    # Differences lose the digits of a parameter that has next to no effect.
    unresolved = _NOISE_MARGIN * prober.rounding * math.sqrt(weights.numel())
    floor = unresolved / theta.new_tensor(relative_steps(prober.theta, prober.box))
    return bool(((found - terms.sum(1)).abs() <= TOLERANCE * sizes + floor).all())


def _has_no_effect(prober: Prober, index: int) -> bool:
    nominal = relative_steps(prober.theta, prober.box, _FARTHEST_STEP)[index]
    step, _ = neighbour_steps(prober.centre, prober.box, index, nominal)
    return prober.norm(prober.change(index, step)) == 0


def _confirmed_length(prober: Prober, index: int, column: Tensor, slope: float) -> float | None:
    if not math.isfinite(slope):
        return None
    # On a plateau the slope is tiny, and the step that it asks for would lead far away.
    farthest = _FARTHEST_STEP * max(abs(prober.centre[index]), prober.box.scale[index])
    for change in _CONFIRMING_CHANGES:
        nominal = min(1 / slope, farthest / _CONFIRMING_CHANGES[0]) * change
        step, _ = neighbour_steps(prober.centre, prober.box, index, nominal)
        error = prober.norm(prober.change(index, step) / step - column) / slope
        if error <= TOLERANCE:
            return min(1 / slope, abs(step) / max(2 * error, TINY))  # the error is h / 2L
    return None


class DifferenceCheck:
    """Judges derivatives by central differences at steps that suit the function's `response`.

    A derivative may lie anywhere between the two one-sided differences, which allows for kinks.
    `drift` is an error of the values that varies smoothly, as an adaptive solver's does, so that it
    looks like a derivative. It is in units of each output's size, over a parameter's scale.
    """

    def __init__(self, prober: Prober, earlier: Response | None = None, drift: float = 0.0) -> None:
        self.prober = prober
        self.drift = drift
        self.response = measure_response(prober, earlier)
        self._differences: dict[int, tuple[Tensor, Tensor]] = {}

    def difference(self, index: int) -> tuple[Tensor, Tensor]:
        """The derivative along one parameter and a bound on its error; 0 and inf if unknown."""
        if index not in self._differences:
            probe = self.prober.probe(index, self.response.steps[index])
            noise = self.response.noise * self.prober.size
            error = probe.gap.abs() + _NOISE_MARGIN * noise / probe.step
            error += self.drift * self.prober.size / self.prober.box.scale[index]
            known = error.isfinite() & probe.derivative.isfinite()
            self._differences[index] = (
                probe.derivative.where(known, 0),
                error.where(known, math.inf),
            )
        return self._differences[index]

    def accepts(self, jacobian: Tensor) -> bool:
        """Whether differences agree with every column of `jacobian`, `(p, N, outputs)`."""
        return not any(self.contradicts(index, column) for index, column in enumerate(jacobian))

    def contradicts(self, index: int, derivative: Tensor) -> bool:
        """Whether differences along one parameter rule out `derivative`, `(N, outputs)`."""
        difference, error = self.difference(index)
        excess = ((derivative - difference).abs() - error).nan_to_num(0, 0, 0).clamp_min(0)
        if self.prober.norm(excess) <= TOLERANCE * self.prober.norm(difference):
            return False
        return self._persists(index, lambda other: self.prober.norm(derivative - other))

    def wrong_gradients(self, function: Function, tolerance: float = TOLERANCE) -> list[bool]:
        """For each parameter, whether a plain backward pass through `function` is ruled out."""
        indices = range(len(self.prober.theta))
        return [self._is_wrong(function, index, tolerance) for index in indices]

    def _is_wrong(self, function: Function, index: int, tolerance: float) -> bool:
        difference, error = self.difference(index)
        # Weighting the rows by the derivative itself keeps their terms from cancelling.
        weights = difference / self.prober.size**2
        theta = self.prober.theta.clone().requires_grad_()
        with _refusing_failures():
            found = _gradient(function(theta), theta, weights)[index]

        def mismatch(derivative: Tensor) -> float:
            return (found - (weights * derivative).sum()).abs().item()

        allowed = (weights.abs() * (error + tolerance * difference.abs())).nansum().item()
        return mismatch(difference) > allowed and self._persists(index, mismatch)

    def _persists(self, index: int, mismatch: Callable[[Tensor], float]) -> bool:
        """Whether wider steps disagree too. If not, the narrow one followed a solver's wiggles."""
        difference, _ = self.difference(index)
        limit = mismatch(difference) / _FADING
        step = self.response.steps[index]
        for _ in range(_MOST_WIDER_STEPS):
            step *= _WIDENING
            probe = self.prober.probe(index, step)
            if mismatch(probe.derivative) < limit and probe.bend < _STRAIGHT:
                return False
            if not probe.change < _WIDEST_CHANGE:
                break
        return True


def unreached_parameters(value: Tensor, theta: Tensor) -> list[bool]:
    """For each entry of the leaf `theta`, whether the graph of `value` leaves it out.

    A backward pass of NaN marks all that it reaches, and cannot cancel. No adapter is run.
    """
    for call in numerical_calls(calls_in(value)):
        call.skip_differences()
    with _refusing_failures(), torch.autograd.set_detect_anomaly(False):
        gradient = _gradient(value, theta, torch.full_like(value, torch.nan))
    return (gradient == 0).tolist()


def missing_derivatives(function: Function, theta: Tensor) -> list[str]:
    """The special functions that θ passes through and that torch cannot differentiate."""
    watch = _SpecialFunctionWatch()
    try:
        with quiet_autograd(), watch:
            function(theta.detach().clone().requires_grad_())
    except AUTOGRAD_ERRORS:
        return []
    return list(watch.names)


class _SpecialFunctionWatch(TorchFunctionMode):
    """Some of them silently leave the graph, as Bessel's do; others raise in the backward pass."""

    def __init__(self) -> None:
        super().__init__()
        self.names: dict[str, None] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name.startswith(_SPECIAL_FUNCTIONS) and name not in self.names:
            given = (*args, *(kwargs or {}).values())
            inputs = [value for value in given if isinstance(value, Tensor) and value.requires_grad]
            if inputs and not _has_derivative(result, inputs):
                self.names[name.removeprefix("special_")] = None
        return result


def _has_derivative(result: Tensor, inputs: list[Tensor]) -> bool:
    if not result.requires_grad:
        return False
    try:
        torch.autograd.grad(result.sum(), inputs, retain_graph=True)
    except AUTOGRAD_ERRORS:
        return False
    return True


def _gradient(value: Tensor, theta: Tensor, cotangent: Tensor) -> Tensor:
    """J′ · cotangent, which is 0 where there is no graph."""
    if not value.requires_grad:
        return torch.zeros_like(theta)
    return torch.autograd.grad((value * cotangent).sum(), theta, materialize_grads=True)[0]


@contextmanager
def _refusing_failures() -> Iterator[None]:
    try:
        with quiet_autograd():
            yield
    except AUTOGRAD_ERRORS as error:
        message = f"The simulator cannot be differentiated: {error} {GRAPH_ADVICE}"
        raise ValueError(message) from error
