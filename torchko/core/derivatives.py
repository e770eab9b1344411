"""Three ways to a Jacobian in about p passes. Each gives the value `(...)` and the slopes `(p, ...)`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchko.core.parameters import Parameters

Function = Callable[[Tensor], Tensor]
STEP = 6e-6  # ε^(1/3) balances the rounding and the truncation of a central difference


@torch.enable_grad()
def reverse_twice(function: Function, theta: Tensor) -> tuple[Tensor, Tensor]:
    """J′v is linear in v, so its gradient in v is a column of J."""
    theta = theta.detach().requires_grad_()
    value = function(theta)
    probe = torch.zeros_like(value, requires_grad=True)
    (pulled,) = torch.autograd.grad(value, theta, probe, create_graph=True)
    slopes = [torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in pulled]
    return value.detach(), torch.stack(slopes)


def forward_mode(function: Function, theta: Tensor) -> tuple[Tensor, Tensor]:
    slopes = []
    for direction in torch.eye(len(theta), dtype=theta.dtype, device=theta.device):
        with forward_ad.dual_level():
            value, slope = forward_ad.unpack_dual(function(forward_ad.make_dual(theta, direction)))
        slopes.append(torch.zeros_like(value) if slope is None else slope.detach())
    return value.detach(), torch.stack(slopes)


def step_sizes(theta: Tensor, parameters: Parameters) -> np.ndarray:
    """A size for each parameter that stays useful near 0 and within narrow bounds."""
    size = np.maximum(np.abs(theta.detach().cpu().numpy()), 1e-2 * parameters.scale)
    return np.minimum(size, parameters.upper - parameters.lower)


def shifted(theta: Tensor, index: int, step: float) -> Tensor:
    moved = theta.detach().clone()
    moved[index] += step
    return moved


def stencil(theta: Tensor, parameters: Parameters, relative_step: float) -> tuple[Tensor, Tensor]:
    """θ and two neighbours for each parameter, and their weights `(p, 2)` in a second-order difference.

    The difference is central, or one-sided beside a bound.
    """
    points, weights = [theta.detach()], []
    for index, step in enumerate(relative_step * step_sizes(theta, parameters)):
        centre = theta[index].item()
        step = (centre + max(step, np.spacing(abs(centre)))) - centre
        if parameters.lower[index] <= centre - step and centre + step <= parameters.upper[index]:
            moves, weight = (step, -step), (0.5, -0.5)
        else:
            step = step if centre - step < parameters.lower[index] else -step
            moves, weight = (step, 2 * step), (2.0, -0.5)
        points += [shifted(theta, index, move) for move in moves]
        weights.append([each / step for each in weight])
    return torch.stack(points), theta.new_tensor(weights)


def combine(weights: Tensor, values: Tensor) -> Tensor:
    """The slopes, from the `values` at the points of a stencil."""
    return torch.einsum("pk,pk...->p...", weights, (values[1:] - values[0]).unflatten(0, (-1, 2)))


@torch.no_grad()
def differences(
    function: Function, theta: Tensor, parameters: Parameters, relative_step: float = STEP
) -> tuple[Tensor, Tensor]:
    points, weights = stencil(theta, parameters, relative_step)
    values = torch.stack([function(point) for point in points])
    return values[0], combine(weights, values)


def over_rows(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function` applied to each row of its arguments: at once where `vmap` can, else in a loop."""
    mapped: Callable[..., Tensor] | None = torch.vmap(function)

    def apply(*tables: Tensor) -> Tensor:
        nonlocal mapped
        if mapped is not None and len(tables[0]) > 1:
            try:
                return mapped(*tables)
            except (RuntimeError, TypeError, ValueError):
                mapped = None  # a real error comes again from the loop
        return torch.stack([function(*row) for row in zip(*tables)])

    return apply


@torch.no_grad()
def disagreement(
    function: Function, theta: Tensor, parameters: Parameters, slopes: Tensor, precision: float
) -> list[bool]:
    """For each parameter, whether differences of values with that relative `precision` contradict `slopes`.

    Several steps are tried, since small ones drown in a solver's error and large ones in curvature.
    A slope may lie anywhere between the two one-sided differences, which allows for kinks.
    """
    value, wrong = function(theta), []
    for index, size in enumerate(step_sizes(theta, parameters)):
        centre, slope, verdict = theta[index].item(), slopes[index], False
        for relative in (1e-5, 1e-3, 1e-7):
            steps = [(centre + sign * relative * size) - centre for sign in (1, -1)]
            steps = [h for h in steps if h and parameters.lower[index] <= centre + h <= parameters.upper[index]]
            if not steps:
                continue
            steps = steps if len(steps) == 2 else [steps[0], steps[0] / 64]
            first, second = ((function(shifted(theta, index, h)) - value) / h for h in steps)
            middle, gap = (first + second) / 2, (first - second).abs()
            usable = middle.isfinite() & slope.isfinite()
            noise = precision * value.abs() / abs(steps[1])
            excess = ((slope - middle).abs() - gap - noise).clamp_min(0).where(usable, 0.0)
            middle, noise = middle.where(usable, 0.0), noise.where(usable, 0.0)
            # Each output is judged by its own size, so that none hides behind another's units.
            if bool((excess.norm(dim=0) > 1e-3 * middle.norm(dim=0)).any()):
                verdict = True
            elif middle.norm() > 100 * noise.norm():
                verdict = False
                break
        wrong.append(verdict)
    return wrong
