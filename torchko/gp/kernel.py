"""The Matérn kernel as a GPyTorch module."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko.model.kernels import Matern, as_smoothness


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

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = as_smoothness(nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """`(..., m, d)` and `(..., n, d)` to `(..., m, n)`, or with `diag` to `(..., n)`."""
        if params.get("last_dim_is_batch"):
            raise ValueError(
                "last_dim_is_batch is not supported; give the kernel batched inputs instead."
            )
        if not diag:
            return Matern(self.nu, self.lengthscale)(x1, x2)
        # Each pair of rows becomes a 1 × 1 matrix in a batch.
        kernel = Matern(self.nu, self.lengthscale[..., None, :])
        return kernel(x1[..., None, :], x2[..., None, :])[..., 0, 0]

    def __getstate__(self) -> dict[str, Any]:
        """Every attribute is GPyTorch's or the user's, now as in 0.1.0."""
        return dict(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != VERSION_KEY})


def frozen_matern(nu: float, lengthscale: Tensor) -> MaternKernel:
    """A kernel that does not train, with the dtype and the device of `lengthscale`, `(..., d)`."""
    with torch.device(lengthscale.device):
        # Without a transform the lengthscale keeps every digit, and may be infinite.
        constraint = gpytorch.constraints.GreaterThan(0.0, transform=None)
        kernel = MaternKernel(
            nu,
            ard_num_dims=lengthscale.shape[-1],
            batch_shape=lengthscale.shape[:-1],
            lengthscale_constraint=constraint,
        )
    kernel.to(lengthscale).requires_grad_(False)
    assign_lengthscale(kernel, lengthscale)
    return kernel


def assign_lengthscale(kernel: MaternKernel, lengthscale: Tensor) -> None:
    """Give a kernel from `frozen_matern` a new ℓ, with one value for each of its own."""
    raw = kernel.raw_lengthscale
    raw.data = lengthscale.reshape(raw.shape).to(raw, copy=True)
