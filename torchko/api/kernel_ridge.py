"""Kernel ridge regression: calibration without a simulator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchko._utils.checks import pick_device
from torchko._utils.diagnostics import emit
from torchko._utils.pickling import public
from torchko._utils.types import ArrayLike, Lengthscale
from torchko.inference.methods.solve import solve
from torchko.inference.problem import Member, assemble
from torchko.inference.settings import DEFAULT_NU, parse_settings
from torchko.model.data.parsing import parse_data
from torchko.model.parameters.parameter_set import NO_PARAMETERS
from torchko.results.ridge import Ridge

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


@public
def kernel_ridge(
    x: ArrayLike,
    y: ArrayLike,
    *,
    nu: float = DEFAULT_NU,
    lengthscale: Lengthscale = None,
    lam: float | str | None = None,
    solver: str = "auto",
    kernel: "Kernel | None" = None,
    active_dims: Sequence[int | str] | None = None,
) -> Ridge:
    """Minimise (1/n) Σ (yᵢ − f(xᵢ))² + λ‖f‖² over the kernel's Hilbert space.

    Args:
        x: Inputs, `(n,)` or `(n, d)`.
        y: Measurements of one output, `(n,)` or `(n, 1)`.
        nu: Smoothness of the Matérn kernel.
        lengthscale: As in `calibrate`.
        lam: As in `calibrate`; by default the rule "improved". 0 interpolates.
        solver: As in `calibrate`.
        kernel: A GPyTorch kernel to use in place of the Matérn kernel, as in `calibrate`.
        active_dims: The columns of x that f depends on, by number or name.

    Returns:
        The minimiser f̂, with its norm and the λ and ℓ that were used.

    Raises:
        ValueError: If the data or an option are not valid, if y has several columns, or if `lam`
            is 0 and x has repeated rows.
        TypeError: If an argument has the wrong type.

    Example:
        >>> import torchko
        >>> ridge = torchko.kernel_ridge([0, 1, 2, 3], [0, 1, 4, 9], lam=0)
        >>> [round(value, 6) for value in ridge.predict([1, 2]).tolist()]
        [1.0, 4.0]
    """
    with torch.inference_mode(False):
        settings = parse_settings(
            False,
            nu=nu,
            lengthscale=lengthscale,
            lam=lam,
            solver=solver,
            kernel=kernel,
            active_dims=active_dims,
        )
        dataset, noise = parse_data(x, y, pick_device(None, x, y))
        if dataset.y.shape[1] > 1:
            raise ValueError(
                f"y must have shape (n,) or (n, 1), but has shape {tuple(dataset.y.shape)}."
            )
        solution = solve(assemble(NO_PARAMETERS, [Member(_zero, dataset, noise)]), settings)
    emit(solution.diagnostics)
    return Ridge(dataset, solution.outputs[0], settings.nu)


def _zero(x: Tensor, theta: Tensor) -> Tensor:
    return x.new_zeros(len(x))
