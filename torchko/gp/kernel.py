"""The Matérn kernel as a GPyTorch module."""

from functools import reduce
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.module import RandomModuleMixin
from torch import Tensor

from torchko._utils.checks import moved
from torchko._utils.constraints import positive
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko.model.kernels.base import Matern, as_smoothness, matern_of_square

# A `KOModel`'s own kernel has ℓ = unit · exp(raw_lengthscale), and this buffer holds the unit. So ℓ
# trains alike in any units of x, and until it does, it keeps every digit and may be infinite.
_UNIT = "lengthscale_unit"


class MaternKernel(Versioned, gpytorch.kernels.MaternKernel):
    """GPyTorch's Matérn kernel for any ν > 0, with exact distances between near points.

    Args:
        nu: The smoothness.
        **kwargs: As for `gpytorch.kernels.MaternKernel`.

    Raises:
        ValueError: If `nu` is not positive, or is above 1000.

    Example:
        >>> import torch
        >>> import torchko
        >>> kernel = torchko.MaternKernel(nu=3.5)
        >>> kernel.lengthscale = 2.0
        >>> matrix = kernel(torch.tensor([0.0, 1.0])).to_dense()
        >>> round(matrix[0, 1].item(), 3)
        0.846
    """

    lengthscale_unit: Tensor

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = as_smoothness(nu)

    @property
    def lengthscale(self) -> Tensor:
        """ℓ in the units of x, `(*batch_shape, 1, d)`."""
        ratio = super().lengthscale
        if _UNIT not in self._buffers:
            return ratio
        unit = self.lengthscale_unit
        # An infinite unit in the product would make the gradient NaN.
        return (ratio * unit.nan_to_num(posinf=1.0)).where(unit.isfinite(), unit)

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        self._set_lengthscale(value)

    def _set_lengthscale(self, value: Tensor | float) -> None:
        if _UNIT not in self._buffers:
            super()._set_lengthscale(value)
            return
        raw = self.raw_lengthscale
        if not isinstance(value, Tensor):
            value = raw.new_tensor(value)
        value = moved(value, raw.device, raw.dtype)
        if not (value > 0).all():
            raise ValueError(f"lengthscale must be positive, but is {value.tolist()}.")
        if self._priors or not self._strict_init:
            # A draw goes into the parameter, which is all that BoTorch restores after its retries.
            unit = self.lengthscale_unit.nan_to_num(posinf=1.0)
        else:
            unit = _shaped_like(value.detach(), raw)
        ratio = (value / unit).where(unit.isfinite(), 1.0)
        super()._set_lengthscale(ratio)
        self.lengthscale_unit = unit

    def register_constraint(
        self, param_name: str, constraint: Interval, replace: bool = True
    ) -> None:
        """As for any GPyTorch module. The bounds of ℓ are in the units of x."""
        if param_name != "raw_lengthscale" or _UNIT not in self._buffers:
            super().register_constraint(param_name, constraint, replace)
            return
        lengthscale = self.lengthscale.detach()
        # It would be intersected with positivity alone, so it always replaces that.
        super().register_constraint(param_name, constraint.to(lengthscale.device))
        delattr(self, _UNIT)
        if constraint.initial_value is None:
            # Where ℓ does not lie within the bounds, it starts at GPyTorch's default.
            inside = (constraint.lower_bound < lengthscale) & (lengthscale < constraint.upper_bound)
            raw = constraint.inverse_transform(lengthscale)
            if constraint.enforced:
                raw = raw.where(inside, 0.0)
            else:
                raw = raw.clamp(constraint.lower_bound, constraint.upper_bound)
            self.raw_lengthscale.data = raw

    def __setattr__(self, name: str, value: Any) -> None:
        # Pyro's copy of a module assigns itself a copy of each child.
        if name == "raw_lengthscale_constraint" and not isinstance(self, RandomModuleMixin):
            self.register_constraint("raw_lengthscale", value)
        else:
            super().__setattr__(name, value)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """`(..., m, d)` and `(..., n, d)` to `(..., m, n)`, or with `diag` to `(..., n)`."""
        if params.get("last_dim_is_batch"):
            raise ValueError(
                "last_dim_is_batch is not supported; give the kernel batched inputs instead."
            )
        if not diag:
            return _correlation(Matern(self.nu, self.lengthscale), x1, x2)
        # Each pair of rows becomes a 1 × 1 matrix in a batch.
        kernel = Matern(self.nu, self.lengthscale[..., None, :])
        return _correlation(kernel, x1[..., None, :], x2[..., None, :])[..., 0, 0]

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """A state of 0.1.0 has no unit, and holds ℓ itself as `raw_lengthscale`."""
        raw = state_dict.get(prefix + "raw_lengthscale")
        if _UNIT in self._buffers and raw is not None and prefix + _UNIT not in state_dict:
            # Its ℓ could train past 0, where the sign had no effect.
            converted = {_UNIT: raw.abs(), "raw_lengthscale": torch.zeros_like(raw)}
            state_dict = state_dict | {prefix + name: value for name, value in converted.items()}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        """Every attribute is GPyTorch's or the user's, now as in 0.1.0."""
        return dict(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != VERSION_KEY})
        if VERSION_KEY not in state and _is_built_in_of_0_1(self):
            _give_unit(self, self.raw_lengthscale.detach().abs())


def _correlation(kernel: Matern, left: Tensor, right: Tensor) -> Tensor:
    """`kernel(left, right)`, in a slower form with second derivatives if autograd is recording."""
    needs_gradient = any(part.requires_grad for part in (left, right, kernel.lengthscale))
    if not (needs_gradient and torch.is_grad_enabled()) or torch.jit.is_tracing():
        return kernel(left, right)
    rate = kernel.rate.expand(*kernel.rate.shape[:-1], left.shape[-1])
    gaps = (
        (left[..., :, None, column] - right[..., None, :, column]) * rate[..., None, column]
        for column in range(left.shape[-1])
    )
    return matern_of_square(reduce(torch.add, map(torch.square, gaps)), kernel.nu)


def _shaped_like(lengthscale: Tensor, raw: Tensor) -> Tensor:
    try:
        return lengthscale.expand_as(raw).clone()
    except RuntimeError:
        raise ValueError(
            f"lengthscale has shape {tuple(lengthscale.shape)}, but needs {tuple(raw.shape)}."
        ) from None


def _is_built_in_of_0_1(kernel: MaternKernel) -> bool:
    constraint = kernel.raw_lengthscale_constraint
    return type(constraint) is GreaterThan and not (
        constraint.enforced or constraint.lower_bound.any()
    )


def _give_unit(kernel: MaternKernel, lengthscale: Tensor) -> None:
    with torch.device(lengthscale.device):
        constraint = positive().to(lengthscale)
    kernel.register_constraint("raw_lengthscale", constraint)
    kernel.register_buffer(_UNIT, lengthscale.clone())
    kernel.raw_lengthscale.data = torch.zeros_like(lengthscale)


def frozen_matern(nu: float, lengthscale: Tensor) -> MaternKernel:
    """A kernel that does not train, with the dtype and the device of `lengthscale`, `(..., d)`."""
    with torch.device(lengthscale.device):
        kernel = MaternKernel(
            nu, ard_num_dims=lengthscale.shape[-1], batch_shape=lengthscale.shape[:-1]
        )
    kernel.to(lengthscale).requires_grad_(False)
    _give_unit(kernel, lengthscale.detach()[..., None, :])
    return kernel


def assign_lengthscale(kernel: MaternKernel, lengthscale: Tensor) -> None:
    """Give a kernel from `frozen_matern` a new ℓ, with one value for each of its own."""
    kernel.lengthscale = lengthscale.reshape(kernel.raw_lengthscale.shape)
