"""When a model's factors still hold: they are compared by value with what they were built from."""

import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.gp.compat.changes import are_alike, are_equal, attributes_of, copied
from torchko.gp.kernel import MaternKernel
from torchko.gp.solved.factor import Factor
from torchko.gp.solved.factors import without_repeats
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import Kernel, Matern
from torchko.model.kernels.options import kernel_on
from torchko.solvers.limits import SolverLimits

# σ² and the noise are stored as logarithms, so a new σ² moves their ratio by some roundings.
_RATIO_ROUNDING = {torch.float64: 1e-10}
_COARSE_RATIO_ROUNDING = 1e-4

_MANY_MEMBERS = 8  # from here on, a loop over small members is slower than one batched Cholesky
_SMALL_MEMBER = 128  # rows


def ratio_rounding(dtype: torch.dtype) -> float:
    return _RATIO_ROUNDING.get(dtype, _COARSE_RATIO_ROUNDING)


@dataclass(frozen=True, eq=False)
class Ingredients:
    """What A is made of.

    Attributes:
        kernel: Φ.
        x: `(..., n, d)`.
        ratio: The noise over σ², `(..., n)`.
    """

    kernel: gpytorch.kernels.Kernel
    x: Tensor
    ratio: Tensor

    @classmethod
    def of(cls, kernel: gpytorch.kernels.Kernel, x: Tensor, ratio: Tensor) -> Self:
        """Members of a batch that are the same share one factor."""
        ratio = without_repeats(ratio.detach(), 1, ratio_rounding(ratio.dtype))
        return cls(kernel, without_repeats(x.detach(), 2), ratio)

    @cached_property
    def shape(self) -> torch.Size:
        """The batch shape, without leading axes of size 1."""
        shapes = (self.kernel.batch_shape, self.x.shape[:-2], self.ratio.shape[:-1])
        shape = torch.broadcast_shapes(*shapes)
        while shape and shape[0] == 1:
            shape = shape[1:]
        return shape

    @property
    def suit_solvers(self) -> bool:
        if self.kernel.batch_shape and type(self.kernel) is not MaternKernel:
            return False  # GPyTorch cannot take every kernel out of its batch
        return self.shape.numel() < _MANY_MEMBERS or self.x.shape[-2] > _SMALL_MEMBER

    @property
    def values(self) -> list[Any]:
        """All but the ratio, which need only be close."""
        return [*attributes_of(self.kernel), _members(self.x, self.shape, 2)]

    def factor(self, index: tuple[int, ...], limits: SolverLimits) -> Factor:
        x = _members(self.x, self.shape, 2)[index].to(torch.float64, copy=True)
        ratio = _members(self.ratio, self.shape, 1)[index].to(torch.float64, copy=True)
        return Factor.of(partial(self._kernel_on, index), x, ratio, limits)

    def _kernel_on(self, index: tuple[int, ...], data: Observations) -> Kernel:
        """A copy, which later changes to the model do not reach."""
        width = data.x.shape[1]
        module = self.kernel
        if type(module) is MaternKernel:
            lengthscale = _members(module.lengthscale.detach(), self.shape, 2)[index][0]
            read = slice(None) if module.active_dims is None else module.active_dims
            on_all_columns = data.x.new_full((width,), torch.inf)
            on_all_columns[read] = lengthscale.double()
            return Matern(module.nu, on_all_columns)
        if module.batch_shape:
            module = module.expand_batch(self.shape or (1,))[index or 0]
        module = copy.deepcopy(module).double().requires_grad_(False).eval()
        return kernel_on(module, data, list(range(width)))


def _members(tensor: Tensor, shape: torch.Size, event_axes: int) -> Tensor:
    """`tensor` with exactly the batch `shape`."""
    extra = max(tensor.ndim - event_axes - len(shape), 0)
    return tensor[(0,) * extra].expand(*shape, *tensor.shape[-event_axes:])


@dataclass(eq=False)
class Factored:
    """A factor for each member of a batch, and the state of their error control.

    Attributes:
        uses: How often training has asked for them.
        has_trained: Whether a loss was computed with the present solvers.
        checked_at: The θ and the targets at which their error was last measured.
    """

    members: tuple[Factor, ...]
    shape: torch.Size
    values: list[Any]
    ratio: Tensor
    uses: int = 0
    has_trained: bool = False
    checked_at: list[Any] = field(default_factory=list)

    @classmethod
    def of(cls, ingredients: Ingredients, limits: SolverLimits) -> Self:
        shape = ingredients.shape
        with torch.inference_mode(False), torch.no_grad():  # they outlive the present mode
            members = tuple(ingredients.factor(index, limits) for index in np.ndindex(*shape))
            ratio = _members(ingredients.ratio, shape, 1).clone()
            return cls(members, shape, copied(ingredients.values), ratio)

    def holds_for(self, ingredients: Ingredients) -> bool:
        ratio = _members(ingredients.ratio, ingredients.shape, 1)
        if not are_alike(ratio, self.ratio):
            return False
        is_close = (ratio - self.ratio).abs() <= ratio_rounding(ratio.dtype) * self.ratio
        return are_equal(ingredients.values, self.values, is_close.all())

    @property
    def is_approximate(self) -> bool:
        return any(member.low_rank is not None for member in self.members)
