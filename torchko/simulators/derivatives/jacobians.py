"""Four ways to the Jacobian, `(p, ...)`, of a value, `(...)`, in θ, `(p,)`.

- `reverse_twice` needs only reverse mode, which nearly every torch operation has twice over.
- `forward_mode` keeps no graph, and serves the operations that have no second backward pass.
- `reverse_once` needs only a first derivative, as an adjoint code has, but a pass for each value.
- `differences` needs no derivatives. It is of second order, and never leaves the bounds.

The first three run `batch` passes at once where `vmap` can follow them, and else one at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchko._utils.batching import Batches, directions, gradients
from torchko._utils.numerics import TINY_ROOT
from torchko._utils.threads import taking_turns
from torchko.model.parameters.parameter_set import Box

Function: TypeAlias = Callable[[Tensor], Tensor]

STEP = 6e-6  # ε^(1/3) balances the rounding and the truncation of a central difference
TOO_BENT = 1e-2  # the derivative is then off by 1e-4
SHRUNK_BEND = 1e-4  # leaves eight digits
_MOST_SHRINKS = 4
_CLEAR_CHANGE = 1e-4  # of an output's size
_LEAST_SIZE = 1e-2  # of a parameter's scale: keeps its step from vanishing as it nears 0
_WIDEST_STEP = 0.25  # of the bounds' width: two such steps fit to one side or the other


@torch.enable_grad()
def reverse_twice(value: Tensor, theta: Tensor, batch: int = 1) -> Tensor:
    """J′v is linear in v, so the gradient of each of its entries in v is a column of J."""
    cotangent = torch.zeros_like(value, requires_grad=True)
    # Given as an argument, the cotangent would make torch import sympy, which is slow.
    (product,) = torch.autograd.grad((value * cotangent).sum(), theta, create_graph=True)
    return gradients(product, cotangent, batch)


@torch.enable_grad()
def reverse_once(value: Tensor, theta: Tensor, batch: int = 1) -> Tensor:
    """A plain backward pass for each value."""
    return gradients(value.flatten(), theta, batch).T.reshape(len(theta), *value.shape)


@torch.no_grad()
@taking_turns()
def forward_mode(function: Function, theta: Tensor, batch: int = 1) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, from one pass with dual numbers for each parameter."""

    def along(direction: Tensor) -> tuple[Tensor, ...]:
        return torch.func.jvp(function, (theta.detach(),), (direction,))

    def mapped(size: int) -> tuple[Tensor, Tensor]:
        parts = [torch.vmap(along)(part) for part in directions(theta, size)]
        values, _ = parts[0]
        return values[0].clone(), torch.cat([tangents for _, tangents in parts])

    if found := Batches(batch).attempt(len(theta), mapped):
        return found
    columns = []
    for direction in torch.eye(len(theta), dtype=theta.dtype, device=theta.device):
        with forward_ad.dual_level():
            dual = function(forward_ad.make_dual(theta, direction))
            value, tangent = forward_ad.unpack_dual(dual)
        columns.append(torch.zeros_like(value) if tangent is None else tangent.detach())
    return value.detach(), torch.stack(columns)


@torch.no_grad()
def differences(
    function: Function, theta: Tensor, box: Box, steps: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, from 2p + 1 runs, one after another."""
    stencil = Stencil.around(theta, box, steps)
    values = torch.stack([function(point) for point in stencil.points])
    return values[0], stencil.jacobian(values)


@dataclass(frozen=True, eq=False)
class Stencil:
    """The points of a second-order difference.

    Attributes:
        points: θ, and then two neighbours along each parameter, `(1 + 2p, p)`.
        weights: Those of each neighbour's value less θ's, `(p, 2)`.
    """

    points: Tensor
    weights: Tensor

    @classmethod
    def around(cls, theta: Tensor, box: Box, steps: np.ndarray) -> Self:
        centre = theta.detach().cpu().numpy()
        points = [centre]
        weights = []
        for index, step in enumerate(steps):
            first, second = neighbour_steps(centre, box, index, step)
            points += [shifted(centre, index, first), shifted(centre, index, second)]
            weights.append([second / first / (second - first), first / second / (first - second)])
        return cls(theta.new_tensor(np.array(points)), theta.new_tensor(weights))

    def jacobian(self, values: Tensor) -> Tensor:
        """`(p, ...)`, from the values at the points, `(1 + 2p, ...)`."""
        changes = (values[1:] - values[0]).unflatten(0, (-1, 2))
        return torch.einsum("pk,pk...->p...", self.weights, changes)

    def bends(self, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """How far the two slopes differ, and how much of the output's size a step moves, `(p,)`."""
        table = values.numpy(force=True).reshape(len(values), values.shape[1], -1)
        points = self.points.numpy(force=True)
        moves = (points[1:] - points[0]).sum(1).reshape(-1, 2, 1)
        with np.errstate(all="ignore"):
            changes = np.nan_to_num((table[1:] - table[0]) / np.abs(table).max((0, 1)))
            first, second = (changes.reshape(len(moves), 2, -1) / moves).swapaxes(0, 1)
            bends = np.abs(first - second).max(1) / np.abs(first + second).max(1)
        return bends, np.abs(changes).reshape(len(moves), -1).max(1)


def straight_differences(
    run: Function, theta: Tensor, box: Box, steps: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, from a `run` of all the points at once.

    |θ| says nothing of a parameter such as a date, so a step is shrunk while the output bends over
    it. It must still move the output by more than the error of a solver.
    """
    for _ in range(_MOST_SHRINKS):
        stencil = Stencil.around(theta, box, steps)
        values = run(stencil.points)
        bends, changes = stencil.bends(values)
        with np.errstate(all="ignore"):
            factors = np.maximum(SHRUNK_BEND / bends.clip(max=1), _CLEAR_CHANGE / changes)
        is_bent = (bends > TOO_BENT) & (factors < 1 / 2)
        if not is_bent.any():
            break
        steps = np.where(is_bent, steps * factors, steps)
    return values[0], stencil.jacobian(values)


def neighbour_steps(theta: np.ndarray, box: Box, index: int, step: float) -> tuple[float, float]:
    """The two moves of a difference: to both sides, or both inward beside a bound.

    Each is the move that adding it to θ really makes, after rounding.
    """
    centre = float(theta[index])
    step = max(min(step, _WIDEST_STEP * box.width[index]), least_step(centre))
    step = abs((centre + math.copysign(step, centre)) - centre)
    room_below = box.lower[index] <= centre - step
    room_above = centre + step <= box.upper[index]
    if room_below and room_above:
        return step, -step
    inward = -step if room_below else step
    return inward, (centre + 2 * inward) - centre


def least_step(centre: float) -> float:
    """The smallest step that rounding leaves."""
    return max(math.ulp(centre), TINY_ROOT)


def relative_steps(theta: Tensor | np.ndarray, box: Box, share: float = STEP) -> np.ndarray:
    """Steps that are a `share` of each parameter's size, for want of a measured response."""
    centre = theta.detach().cpu().numpy() if isinstance(theta, Tensor) else theta
    return share * np.minimum(np.maximum(np.abs(centre), _LEAST_SIZE * box.scale), box.width)


def shifted(theta: np.ndarray, index: int, step: float) -> np.ndarray:
    """A copy of `theta` with one entry moved."""
    moved = theta.copy()
    moved[index] += step
    return moved


def open_box(names: tuple[str, ...], sizes: np.ndarray) -> Box:
    """A box without bounds, whose scales are `sizes`, or 1 where those are 0."""
    infinite = np.full(len(names), np.inf)
    return Box(names, np.zeros(len(names)), -infinite, infinite, np.where(sizes > 0, sizes, 1.0))


def with_row_gradients(value: Tensor, function: Function, x: Tensor, sizes: Tensor) -> Tensor:
    """`value`, which is `function(x)`, with first derivatives in `x` by differences.

    Each of its rows must depend on that row of `x`, `(N, d)`, alone. The steps are small beside the
    `sizes` of the columns, `(d,)`, and are taken only if a backward pass asks.
    """
    return _RowDifferences.apply(value, x, function, sizes)


class _RowDifferences(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, x: Tensor, function: Function, sizes: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, x, context.function, context.sizes = inputs
        context.save_for_backward(x)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("predict has first derivatives in x only; for more, use fit.model.")
        (x,) = context.saved_tensors
        steps = STEP * context.sizes.where(context.sizes > 0, 1.0)
        columns = []
        for index, move in enumerate(steps.diag()):
            above, below = x + move, x - move
            change = (context.function(above) - context.function(below)) * cotangent
            weighted = change.where(cotangent != 0, 0.0).flatten(1).sum(1)  # a variance may be inf
            columns.append(weighted / (above - below)[:, index].clamp_min(TINY_ROOT))
        return cotangent, torch.stack(columns, 1), None, None
