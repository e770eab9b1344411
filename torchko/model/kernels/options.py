"""The arguments `active_dims` and `kernel`. GPyTorch is imported only once there is a kernel.

GPyTorch's users expect training to find the lengthscale, but here the kernel is frozen. Its default
suits an x of order 1. In other units the discrepancy silently becomes white noise or a constant.
"""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchko._utils.checks import all_finite, as_builtin
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import ModuleKernel

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel as Module

ActiveDims = tuple[int | str, ...]
"""Columns by number or by name. Each experiment finds the names among its own columns."""

_CHECKED_INPUTS = 64  # enough to show a kernel that is no covariance, at no cost
_ROUNDING = 1e-5  # of the largest eigenvalue; GPyTorch's distances can lose half their digits

_GPYTORCH_DEFAULT = math.log(2)  # the softplus of 0
_FLOAT32_ROUNDING = 1e-6
# Of an input's range. `lengthscale="learn"` searches between about the same limits.
_SHORTEST = 0.01
_LONGEST = 50


def as_active_dims(value: Any) -> ActiveDims | None:
    """Check the user's `active_dims`, as far as that can be done without the data."""
    if value is None:
        return None
    given = as_builtin(value)
    if isinstance(given, str) or not isinstance(given, Sequence):
        given = [given]
    entries = tuple(map(as_builtin, given))
    if not all(type(entry) in (int, str) for entry in entries):
        raise TypeError(
            f"{option('active_dims')} must be a list of column numbers or column names, "
            f"but is {value!r}."
        )
    if not entries:
        raise ValueError(
            f"{option('active_dims')} is empty; name a column of x, "
            f"or use {option('method', 'ls')} for no discrepancy."
        )
    return entries


def active_columns(
    active_dims: ActiveDims | None, width: int, names: Sequence[str] | None
) -> list[int]:
    """Their numbers, in the order given, among `width` columns that may have `names`."""
    if active_dims is None:
        return list(range(width))
    columns = [_column(entry, width, names) for entry in active_dims]
    if len(set(columns)) < len(columns):
        raise ValueError(
            f"{option('active_dims')} must name each column once, but is {list(active_dims)}."
        )
    return columns


def _column(entry: int | str, width: int, names: Sequence[str] | None) -> int:
    if isinstance(entry, int):
        if not 0 <= entry < width:
            raise ValueError(
                f"{option('active_dims')} holds {entry}, "
                f"but the columns of x are numbered 0 to {width - 1}."
            )
        return entry
    if not names:
        raise ValueError(
            f"{option('active_dims')} holds the name {entry!r}, but the columns of x have no "
            "names. Give column numbers, or x as a pandas table."
        )
    if names.count(entry) != 1:
        raise ValueError(
            f"{option('active_dims')} holds {entry!r}, which must name exactly one of the "
            f"columns of x, {list(names)}."
        )
    return names.index(entry)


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


def unset_lengthscale(module: "Module", x: Tensor) -> list[Diagnostic]:
    """A warning if a radial kernel has that fault at `x`, `(..., n, d)`."""
    from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel

    # A `ScaleKernel` takes over the active columns of the kernel that it holds.
    if module.active_dims is not None:
        x = x[..., module.active_dims.tolist()]
    while isinstance(module, ScaleKernel):
        module = module.base_kernel
    for part in getattr(module, "kernels", ()):  # those of a sum or a product
        if found := unset_lengthscale(part, x):
            return found
    if not isinstance(module, MaternKernel | RBFKernel | RQKernel):
        return []
    if ((module.lengthscale - _GPYTORCH_DEFAULT).abs() > _FLOAT32_ROUNDING).any():
        return []
    rows = x.flatten(0, -2)
    for span in (rows.amax(0) - rows.amin(0)).tolist():
        if span and not _SHORTEST <= _GPYTORCH_DEFAULT / span <= _LONGEST:
            message = (
                f"The kernel still has GPyTorch's default lengthscale, {_GPYTORCH_DEFAULT:.2f}, "
                f"but an input spans {span:.3g}. The kernel is frozen, so set its lengthscale in "
                "the units of x before you pass it."
            )
            return [Diagnostic.warning("unset_lengthscale", message)]
    return []
