"""Running a simulator, which takes plain rows and one θ, on GPyTorch's batches."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchko._utils.batching import Batches
from torchko.simulators.base import is_series
from torchko.simulators.simulator import Simulator


def as_batch_shape(batch_shape: Sequence[int]) -> torch.Size:
    """Check the user's `batch_shape`."""
    try:
        shape = torch.Size(batch_shape)
    except TypeError:
        raise TypeError(
            f"batch_shape must be a sequence of integers, such as (3,), but is {batch_shape!r}."
        ) from None
    if any(size < 1 for size in shape):
        raise ValueError(f"batch_shape must hold positive sizes, but is {tuple(shape)}.")
    return shape


def mean_values(simulator: Simulator, x: Tensor, theta: Tensor) -> Tensor:
    """The simulator at `x`, `(..., n, d)`, and `theta`, `(..., p)`, as `(..., n)`.

    Several outputs are BoTorch's last batch axis, which θ lacks: `(..., k or 1, n, d)` gives
    `(..., k, n)`.
    """
    outputs = simulator.outputs
    if outputs == 1:
        return _for_members(simulator, x, theta)[..., 0]
    if x.ndim > 2 and x.shape[-3] not in (1, outputs):
        raise ValueError(
            f"x has shape {tuple(x.shape)}, but with {outputs} outputs it must be (n, d), "
            f"(..., 1, n, d) or (..., {outputs}, n, d)."
        )
    if x.ndim == 2:
        return _for_members(simulator, x, theta).mT
    if _outputs_share_inputs(x):
        return _for_members(simulator, x[..., 0, :, :], theta).mT
    values = _for_members(simulator, x, theta[..., None, :])
    return values.diagonal(dim1=-3, dim2=-1).mT


def _outputs_share_inputs(x: Tensor) -> bool:
    if x.shape[-3] == 1:
        return True
    # Equal copies of x still need a gradient each.
    return not x.requires_grad and torch.equal(x, x[..., :1, :, :].expand_as(x))


def _for_members(simulator: Simulator, x: Tensor, theta: Tensor) -> Tensor:
    """`(..., n, k)`, from one call for each θ."""
    batch = _broadcast(x, theta)
    sizes = (1,) * (len(batch) + 1 - theta.ndim) + theta.shape[:-1]
    member_axes = [axis for axis, size in enumerate(sizes) if size > 1]
    x = x.expand(*batch, -1, -1)
    if not member_axes:
        return _for_rows(simulator, x, theta.flatten())

    front = list(range(len(member_axes)))
    x = x.movedim(member_axes, front)
    members = zip(x.flatten(0, front[-1]), theta.flatten(0, -2))
    values = torch.stack([_for_rows(simulator, *member) for member in members])
    return values.unflatten(0, x.shape[: len(front)]).movedim(front, member_axes)


def _for_rows(simulator: Simulator, x: Tensor, theta: Tensor) -> Tensor:
    shape = (*x.shape[:-1], simulator.outputs)
    if not is_series(simulator.function):
        return simulator(x.flatten(0, -2), theta).reshape(shape)
    if not x.numel():
        return x.new_zeros(shape)
    # Each member of a batch is a series of its own. `vmap` can follow only plain torch code.
    batches = Batches(1) if simulator.is_numerical or simulator.is_in_loop else Batches()
    members = x.reshape(-1, *x.shape[-2:])
    return batches.over_rows(partial(simulator, theta=theta), members).reshape(shape)


def _broadcast(x: Tensor, theta: Tensor) -> torch.Size:
    if theta.ndim == 1:
        return x.shape[:-2]
    try:
        return torch.broadcast_shapes(x.shape[:-2], theta.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"x has the batch shape {tuple(x.shape[:-2])}, which does not broadcast with the "
            f"mean's batch_shape, {tuple(theta.shape[:-1])}."
        ) from None
