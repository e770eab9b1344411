"""The Matérn kernel as a GPyTorch module, and any such module as a covariance."""

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchko.core.kernels import Matern, as_smoothness
from torchko.core.observations import Observations
from torchko.estimation.covariances import Covariance
from torchko.solvers.base import Solver
from torchko.solvers.dense import Dense


class MaternKernel(gpytorch.kernels.MaternKernel):
    """GPyTorch's Matérn kernel for any ν > 0, with exact distances between near points.

    Args:
        nu: The smoothness.
        **kwargs: As for `gpytorch.kernels.MaternKernel`.
    """

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = as_smoothness(nu)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("last_dim_is_batch is not supported; give the kernel batched inputs instead.")
        if diag:
            return Matern(self.nu, self.lengthscale[..., None, :])(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        return Matern(self.nu, self.lengthscale)(x1, x2)


def positive() -> gpytorch.constraints.Interval:
    """A constraint without GPyTorch's floors, under which a learning rate needs no units."""
    return gpytorch.constraints.GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log)


def fixed_matern(nu: float, lengthscale: Tensor) -> MaternKernel:
    # Without a transform the lengthscale keeps every digit, and may be infinite.
    with torch.device(lengthscale.device):
        plain = gpytorch.constraints.GreaterThan(0.0, transform=None)
        kernel = MaternKernel(nu, ard_num_dims=len(lengthscale), lengthscale_constraint=plain)
    kernel.to(lengthscale).requires_grad_(False).raw_lengthscale.copy_(lengthscale)
    return kernel


@dataclass(frozen=True, eq=False)
class ModuleCovariance(Covariance):
    """Whatever kernel the model holds now, for the dense solver."""

    module: gpytorch.kernels.Kernel

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        return self.module(left, right).to_dense()

    def diagonal(self, x: Tensor) -> Tensor:
        return self.module(x, diag=True)

    def factor(self, data: Observations) -> Solver:
        return Dense(self, data.x, self.nugget / data.weight)
