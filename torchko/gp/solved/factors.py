"""The covariance Σ = σ²A of a batch of data sets, with a `Factor` for each A that differs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko.gp.solved.factor import Factor
from torchko.solvers.base import Interpolant


@dataclass(frozen=True, eq=False)
class Factors:
    """Σ, in float64. The batch axes of every argument broadcast against `shape`.

    Attributes:
        members: In row-major order.
        scale: σ², `(..., 1, 1)`.
    """

    members: Sequence[Factor]
    shape: torch.Size
    scale: Tensor

    def log_det(self) -> Tensor:
        of_members = self.scale.new_tensor([member.log_det for member in self.members])
        count = len(self.members[0].place)
        return of_members.reshape(self.shape) + count * self.scale[..., 0, 0].log()

    def solve(self, columns: Tensor) -> Tensor:
        """Σ⁻¹V."""
        return self._each(Factor.solve, columns) / self.scale

    def gram(self, columns: Tensor) -> Tensor:
        """V′Σ⁻¹V."""
        return self._each(Factor.gram, columns) / self.scale

    def curves(self, columns: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹V."""
        parts = zip(self.members, split(columns, self.shape))
        return partial(_apply, [member.curves(part) for member, part in parts], self.shape)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """That of the process between two sets of inputs, given the data."""
        return self._each(Factor.covariance, left, right) * self.scale

    def joint_covariance(self, x: Tensor) -> Tensor:
        return self._each(Factor.joint_covariance, x) * self.scale

    def variance(self, x: Tensor) -> Tensor:
        return (self._each(Factor.variance, x) * self.scale)[..., 0]

    def _each(self, method: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        return _apply([partial(method, member) for member in self.members], self.shape, *matrices)


def split(matrices: Tensor, shape: torch.Size) -> list[Tensor]:
    """The part of a batch of `matrices` that belongs to each member, with all its axes."""
    missing = len(shape) + 2 - matrices.ndim
    matrices = matrices[(None,) * missing]
    parts = []
    for index in np.ndindex(*shape):
        part = matrices
        for axis, (place, size) in enumerate(zip(index, shape), -len(shape) - 2):
            if size > 1 and part.shape[axis] > 1:
                part = part.narrow(axis, place, 1)
        parts.append(part)
    return parts


def _apply(
    functions: Sequence[Callable[..., Tensor]], shape: torch.Size, *matrices: Tensor
) -> Tensor:
    parts = zip(*(split(matrix, shape) for matrix in matrices))
    results = [function(*arguments) for function, arguments in zip(functions, parts)]
    for axis, size in enumerate(reversed(shape), 3):
        if size > 1:
            starts = range(0, len(results), size)
            results = [torch.cat(results[start : start + size], -axis) for start in starts]
    return results[0]


def without_repeats(tensor: Tensor, event_axes: int, rtol: float = 0.0) -> Tensor:
    """`tensor`, with the size 1 along each batch axis over which it does not change."""
    for axis in range(tensor.ndim - event_axes):
        first = tensor.narrow(axis, 0, 1)
        is_view = tensor.shape[axis] == 1 or tensor.stride(axis) == 0
        if is_view or (not tensor.requires_grad and torch.allclose(tensor, first, rtol, atol=0)):
            tensor = first
    return tensor
