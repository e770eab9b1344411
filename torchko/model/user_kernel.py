"""A user's GPyTorch kernel as Φ. GPyTorch is imported only once there is such a kernel."""

import copy
import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko.model.kernels import ModuleKernel
from torchko.model.observations import Observations

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel as Module

_CHECKED_INPUTS = 64  # enough to show a kernel that is no covariance, at no cost
_ROUNDING = 1e-5  # of the largest eigenvalue; GPyTorch's distances can lose half their digits


def as_kernel(value: object) -> "Module | None":
    """A frozen float64 copy of the user's `kernel`, which later changes to it do not reach."""
    if value is None:
        return None
    from gpytorch.kernels import Kernel

    if not isinstance(value, Kernel):
        raise TypeError(
            "kernel must be a GPyTorch kernel, such as gpytorch.kernels.RBFKernel(), "
            f"but is {value!r}."
        )
    if value.batch_shape:
        raise ValueError(
            f"kernel must be a single kernel, but has the batch_shape {tuple(value.batch_shape)}."
        )
    return copy.deepcopy(value).cpu().double().requires_grad_(False).eval()


def smoothness_of(module: "Module", default: float) -> float:
    """The ν for the rules for λ: the kernel's own, if it has one."""
    return float(getattr(_unscaled(module), "nu", default))


def restricted(module: "Module", columns: list[int]) -> "Module":
    """A copy that takes all of x, and treats these `columns` as the whole of its input."""
    own = module.active_dims
    if own is not None:
        columns = [columns[index] for index in own.tolist()]
    narrowed = copy.deepcopy(module)
    narrowed.active_dims = torch.tensor(columns)
    return narrowed


def kernel_on(module: "Module", data: Observations, columns: list[int]) -> ModuleKernel:
    """`module` on these `columns` of the data, and on their device.

    Raises:
        ValueError: If it does not suit so many columns, or is no covariance there.
    """
    _check_width(module, len(columns))
    reads_all = columns == list(range(data.x.shape[1]))
    placed = copy.deepcopy(module) if reads_all else restricted(module, columns)
    placed.to(data.x.device)
    lengthscale = _lengthscale(placed, data)
    unmeasured = ModuleKernel(placed, lengthscale)
    _check_covariance(unmeasured, data.x[data.sample(_CHECKED_INPUTS)])
    weight = data.noise.weight
    variance = (weight @ unmeasured.diagonal(data.x) / weight.sum()).item()
    if not 0 < variance < math.inf:
        raise ValueError(f"kernel must have a positive variance at x, but its mean is {variance}.")
    return ModuleKernel(placed, lengthscale, variance)


def _unscaled(module: "Module") -> "Module":
    from gpytorch.kernels import ScaleKernel

    return _unscaled(module.base_kernel) if isinstance(module, ScaleKernel) else module


def _lengthscale(module: "Module", data: Observations) -> Tensor:
    """The kernel's own ℓ where that is a distance in x, and otherwise the default one."""
    from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel

    read = slice(None) if module.active_dims is None else module.active_dims
    base = _unscaled(module)
    is_radial = isinstance(base, MaternKernel | RBFKernel | RQKernel)
    lengthscale = torch.full_like(data.half_range, math.inf)
    lengthscale[read] = base.lengthscale[0] if is_radial else data.half_range[read]
    return lengthscale


def _check_width(module: "Module", width: int) -> None:
    """Inside a `ScaleKernel`, GPyTorch would spread one column over several lengthscales."""
    from gpytorch.kernels import AdditiveKernel, ProductKernel

    if module.active_dims is not None:
        own = module.active_dims.tolist()
        if not all(0 <= index < width for index in own):
            raise ValueError(
                f"kernel has its own active_dims {own}, but is given {width} columns of x."
            )
        width = len(own)
    base = _unscaled(module)
    if base.ard_num_dims not in (None, 1, width):
        raise ValueError(
            f"kernel has ard_num_dims={base.ard_num_dims}, but is given {width} columns of x."
        )
    if isinstance(base, AdditiveKernel | ProductKernel):
        for part in base.kernels:
            _check_width(part, width)


def _check_covariance(kernel: ModuleKernel, x: Tensor) -> None:
    try:
        matrix = kernel(x, x)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(f"kernel cannot be evaluated at x: {error}") from error
    if matrix.shape != (len(x), len(x)):
        raise ValueError(
            f"kernel must give one value for each pair of inputs, but gives the shape "
            f"{tuple(matrix.shape)} for {len(x)} inputs. Each output gets its own discrepancy."
        )
    if not all_finite(matrix):
        raise ValueError("kernel is not finite at x; check its hyperparameters.")
    values = torch.linalg.eigvalsh(matrix)
    if values[0] < -_ROUNDING * values[-1]:
        raise ValueError(
            f"kernel is no covariance at x: its matrix has the eigenvalue {values[0]:.3g}. "
            "Use a positive semi-definite kernel."
        )
