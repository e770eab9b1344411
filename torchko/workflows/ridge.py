"""Kernel ridge regression: calibration without a simulator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchko.core.checks import pick_device
from torchko.core.parameters import NO_PARAMETERS
from torchko.core.problem import assemble
from torchko.core.table import parse_table
from torchko.estimation.settings import parse_settings
from torchko.workflows.calibrate import finish
from torchko.workflows.calibration import Calibration


@dataclass(frozen=True, eq=False, repr=False)
class Ridge:
    """What `kernel_ridge` returns."""

    _fit: Calibration

    @property
    def lam(self) -> float:
        """λ."""
        return self._fit.lam

    @property
    def lengthscale(self) -> Tensor:
        """ℓ, `(d,)`."""
        return self._fit.lengthscale

    @property
    def solver(self) -> str:
        """The solver that ran."""
        return self._fit.solver

    @cached_property
    def rkhs_norm(self) -> float:
        """‖f̂‖ = √(c′Φc), where c = A⁻¹y."""
        (block,) = self._fit._estimate.blocks
        c = block.solver.solve(block.data.mean[:, None])[:, 0]
        return (c @ (block.data.mean - block.nugget * c / block.data.weight)).clamp_min(0).sqrt().item()

    def predict(self, x_new: Any) -> Tensor:
        """f̂ at `(m,)` or `(m, d)` inputs, `(m,)`."""
        estimate = self._fit._estimate
        points = estimate.problem.studies[0].table.new_inputs(x_new)
        return estimate.interpolants[0](points)[:, 0] if len(points) else points[:, 0]

    def __repr__(self) -> str:
        return f"Ridge(lam={self.lam:.4g}, lengthscale={self.lengthscale.tolist()}, rkhs_norm={self.rkhs_norm:.6g})"


def _zero(x: Tensor, theta: Tensor) -> Tensor:
    return x.new_zeros(len(x))


@torch.inference_mode(False)
def kernel_ridge(
    x: Any,
    y: Any,
    *,
    nu: float = 2.5,
    lengthscale: Any = None,
    lam: float | str = "improved",
    solver: str = "auto",
) -> Ridge:
    """Minimise (1/n) Σ (yᵢ − f(xᵢ))² + λ‖f‖² over the Matérn kernel's Hilbert space.

    `lam=0` interpolates. The arguments are those of `calibrate`, with one output.
    """
    settings = parse_settings(False, nu=nu, lengthscale=lengthscale, lam=lam, solver=solver)
    table = parse_table(x, y, pick_device(None, x, y))
    if table.y.shape[1] > 1:
        raise ValueError(f"y must have shape (n,) or (n, 1), but has shape {tuple(table.y.shape)}.")
    return Ridge(finish(assemble(NO_PARAMETERS, [(_zero, table)]), settings))
