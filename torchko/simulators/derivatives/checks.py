"""Whether derivatives of a function of θ can be believed.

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

from torchko._utils.memory import is_out_of_memory
from torchko._utils.numerics import TINY, TINY_ROOT
from torchko._utils.threads import ignoring
from torchko.simulators.derivatives.jacobians import relative_steps
from torchko.simulators.derivatives.response import Response, Site, measure_response

NUMPY_ADVICE = "Wrap NumPy code in torchko.from_numpy."
GRAPH_ADVICE = (
    "Use only torch operations on theta: no .item(), float(), math or torch.tensor([...]). "
    + NUMPY_ADVICE
)

AUTOGRAD_ERRORS = (RuntimeError, TypeError)
"""What torch raises for code that a mode of autograd cannot follow."""

TOLERANCE = 1e-3
"""Of a derivative's size: a cut graph is wrong by far more."""

NOISE_MARGIN = 5
"""Standard deviations."""

CHANGES = (1e-4, 1e-7)
"""How far a confirming step moves the output, in units of its size. The second is for a parameter
that bends the output long before it has moved it by that size."""

FARTHEST_STEP = 0.1
"""Of θ's size, for a parameter that is said to have little or no effect."""

_GOLDEN = 0.618  # gives each parameter another share of a joint step, so that errors cannot cancel
_WIDENING = 5  # the ratio of one step to the last, where a disagreement is checked again
_MOST_WIDER_STEPS = 12  # eight decades
_WIDEST_CHANGE = 0.05  # of the output's size: beyond this, curvature could fake an agreement
_STRAIGHT = 0.2  # likewise, for the bend
_FADING = 3  # a cut graph is as wrong at any step
_SPECIAL_FUNCTIONS = ("special_", "igamma")  # how torch's names for them begin


@contextmanager
def quietly() -> Iterator[None]:
    """For all checks: no overflow warnings, and no hints about `.item()`. Our errors say more."""
    with torch.enable_grad(), ignoring(), np.errstate(all="ignore"):
        yield


def confirm(
    site: Site, jacobian: np.ndarray, jointly: bool = False, changes: tuple[float, ...] = CHANGES
) -> Response | None:
    """The response, if a run for each parameter, or one for all `jointly`, bears `jacobian` out.

    Each parameter moves so far as to change the output alike. The error allowed is that of a single
    column, so that the others cannot hide a wrong one. None means only that a closer look is
    needed: noise or a kink fails this test too.
    """
    count = len(jacobian)
    slopes = np.array([site.norm(column) for column in jacobian])
    if not np.isfinite(slopes).all():
        return None
    reach = 1 / slopes
    # On a plateau the slope is tiny, and the step that it asks for would lead far away.
    farthest = np.minimum(FARTHEST_STEP * site.magnitudes, site.box.width / 2)
    least = np.maximum(np.spacing(np.abs(site.centre)), TINY_ROOT)
    shares = 2 * (_GOLDEN * np.arange(count) % 1) - 1
    directions = [np.sign(shares) * (1 + np.abs(shares)) / 2] if jointly else np.eye(count)

    lengths = reach.copy()
    for direction in directions:
        moving = direction != 0
        # A shorter step would only miss the effect of a parameter that is said to have none.
        for change in changes if slopes[moving].any() else changes[:1]:
            nominal = np.minimum(change * reach, change / CHANGES[0] * farthest)
            nominal = np.maximum(np.minimum(nominal, farthest), least)
            bend = _bend(site, jacobian, slopes, direction * nominal, jointly)
            if bend is not None:
                lengths[moving] = np.minimum(reach, nominal / max(2 * bend, TINY))[moving]
                break
        else:
            return None
    return Response.smooth(site, np.where(slopes > 0, lengths, np.inf), slopes, site.rounding)


def _bend(
    site: Site, jacobian: np.ndarray, slopes: np.ndarray, step: np.ndarray, may_return: bool
) -> float | None:
    """The share of a step's effect that `jacobian` misses, h / 2L, or None if that is too much."""
    box = site.box
    ahead = site.centre + step
    ahead = box.clip(np.where(box.clip(ahead) == ahead, ahead, site.centre - step))
    step = ahead - site.centre
    allowed = TOLERANCE * np.abs(slopes * step).max()
    predicted = np.einsum("p,p...->...", step, jacobian)
    error = site.norm(site.change(ahead) - predicted)
    bend = error / max(site.norm(predicted), TINY)
    if error <= allowed:
        return bend
    behind = site.centre - step
    if not may_return or np.any(box.clip(behind) != behind):
        return None
    # The bends of several parameters add up, but are the same in a step back.
    central = (site.change(ahead) - site.change(behind)) / 2
    return bend if site.norm(central - predicted) <= allowed else None


def backward_pass_agrees(site: Site, jacobian: np.ndarray) -> bool:
    """Whether one plain backward pass gives what `jacobian` does."""
    weights = np.random.default_rng(0).normal(size=site.level.shape) / site.size
    found = gradient(*site.record(), weights)
    terms = (jacobian * weights).reshape(len(jacobian), -1)
    # Differences lose the digits of a parameter that has next to no effect.
    unresolved = NOISE_MARGIN * site.rounding * math.sqrt(weights.size)
    floor = unresolved / relative_steps(site.centre, site.box)
    allowed = TOLERANCE * np.linalg.norm(terms, axis=1) + floor
    return bool(np.all(np.abs(found - terms.sum(1)) <= allowed))


class DifferenceCheck:
    """Judges derivatives by central differences at steps that suit the function's `response`.

    A derivative may lie anywhere between the two one-sided differences, which allows for kinks.
    `drift` is an error of the values that varies smoothly, as an adaptive solver's does, so that it
    looks like a derivative. It is in units of each output's size, over a parameter's scale.
    """

    def __init__(self, site: Site, earlier: Response | None = None, drift: float = 0.0) -> None:
        self.site = site
        self.drift = drift
        self.response = measure_response(site, earlier)

    def _difference(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The derivative along one parameter and a bound on its error; 0 and inf if unknown."""
        probe = self.site.probe(index, self.response.steps[index])
        noise = NOISE_MARGIN * self.response.noise / probe.step
        drift = self.drift / self.site.box.scale[index]
        error = np.abs(probe.gap) + (noise + drift) * self.site.size
        known = np.isfinite(error) & np.isfinite(probe.derivative)
        return np.where(known, probe.derivative, 0), np.where(known, error, np.inf)

    def contradicts(self, index: int, derivative: np.ndarray) -> bool:
        """Whether differences along one parameter rule out `derivative`, `(N, outputs)`."""
        difference, error = self._difference(index)
        excess = np.abs(derivative - difference) - error
        excess = np.where(np.isfinite(excess), excess, 0).clip(0)
        if self.site.norm(excess) <= TOLERANCE * self.site.norm(difference):
            return False
        return self._persists(index, difference, lambda other: self.site.norm(derivative - other))

    def contradicts_gradient(self, index: int, tolerance: float = TOLERANCE) -> bool:
        """Whether differences along one parameter rule out a plain backward pass, if that runs."""
        difference, error = self._difference(index)
        # Weighting the rows by the derivative itself keeps their terms from cancelling.
        weights = difference / self.site.size**2
        found = gradient(*recorded(self.site), weights)[index]

        def mismatch(derivative: np.ndarray) -> float:
            return abs(found - (weights * derivative).sum())

        allowed = np.nansum(np.abs(weights) * (error + tolerance * np.abs(difference)))
        return mismatch(difference) > allowed and self._persists(index, difference, mismatch)

    def _persists(
        self, index: int, difference: np.ndarray, mismatch: Callable[[np.ndarray], float]
    ) -> bool:
        """Whether wider steps disagree too. If not, the narrow one followed a solver's wiggles."""
        limit = mismatch(difference) / _FADING
        step = self.response.steps[index]
        for _ in range(_MOST_WIDER_STEPS):
            step *= _WIDENING
            probe = self.site.probe(index, step)
            if mismatch(probe.derivative) < limit and probe.bend < _STRAIGHT:
                return False
            if not probe.change < _WIDEST_CHANGE:
                break
        return True


def missing_derivatives(site: Site) -> list[str]:
    """The special functions that θ passes through and that torch cannot differentiate."""
    watch = _SpecialFunctionWatch()
    try:
        with watch:
            site.record()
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


def gradient(value: Tensor, leaf: Tensor, weights: np.ndarray) -> np.ndarray:
    """J′ · weights, which is 0 where there is no graph."""
    if not value.requires_grad:
        return np.zeros(len(leaf))
    total = (value * value.new_tensor(weights)).sum()
    return torch.autograd.grad(total, leaf, materialize_grads=True)[0].cpu().numpy()


def recorded(site: Site) -> tuple[Tensor, Tensor]:
    """`site.record()`, or a refusal of a function that runs only on a θ without a gradient."""
    try:
        return site.record()
    except AUTOGRAD_ERRORS as error:
        if is_out_of_memory(error):
            raise
        message = f"The simulator cannot be differentiated: {error} {GRAPH_ADVICE}"
        raise ValueError(message) from error
