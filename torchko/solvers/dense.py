"""One Cholesky factor A = LL′: exact for any kernel, in O(n³) time and one n × n matrix.

Source: Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, algorithm 2.1.
"""

import torch
from torch import Tensor

from torchko._utils.memory import allocate, check_memory, in_blocks
from torchko._utils.threads import cached_property
from torchko._utils.wording import option
from torchko.model.kernels.base import Kernel
from torchko.model.noise.correlation import NoiseMatrix
from torchko.solvers.base import (
    Interpolant,
    Solver,
    check_pivots,
    cholesky_log_det,
    expansion,
    solve_lower,
    solve_transposed,
)

_FACTOR_COPIES = 1.2  # n × n matrices: A is factored in place, with a little workspace
CORRELATED_COPIES = 4  # the noise is a matrix too, and takes room to build
_INVERSE_COPIES = 2  # the inverse, and room to compute it
_STRIP_ENTRIES = 2**16  # the kernel's temporaries for a strip of this size stay in the cache
_LEAST_STRIP_ROWS = 32  # with fewer, Python's overhead outweighs the cache


def lower_triangle(kernel: Kernel, x: Tensor, copies: float) -> Tensor:
    """Φ with only its lower triangle filled, column-major so that LAPACK needs no copy.

    Raises:
        ValueError: If `copies` matrices of this size, which the caller needs, would not fit.
    """
    count = len(x)
    check_memory(count, copies, x.device, _memory_remedy())
    upper = allocate(x, count, count)
    strip_rows = max(_STRIP_ENTRIES // count, _LEAST_STRIP_ROWS)
    for start in range(0, count, strip_rows):
        rows = slice(start, start + strip_rows)
        upper[rows, start:] = kernel(x[rows], x[start:])
    return upper.T


class Dense(Solver):
    """A = Φ(x, x) + noise, held as its Cholesky `factor`."""

    name = "dense"

    def __init__(self, kernel: Kernel, x: Tensor, noise: NoiseMatrix) -> None:
        self.kernel = kernel
        self.x = x
        copies = _FACTOR_COPIES if noise.is_diagonal else CORRELATED_COPIES
        self.factor = lower_triangle(kernel, x, copies)
        noise.add_to(self.factor)
        failed = torch.zeros((), dtype=torch.int32, device=x.device)
        torch.linalg.cholesky_ex(self.factor, out=(self.factor, failed))
        check_pivots(self.factor.diagonal().square() / kernel.variance, failed)

    @cached_property
    def log_det(self) -> float:
        return cholesky_log_det(self.factor)

    def whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self.factor, columns)

    def solve(self, columns: Tensor) -> Tensor:
        return solve_transposed(self.factor, self.whiten(columns))

    def inverse_diagonal(self) -> Tensor:
        check_memory(len(self.x), _INVERSE_COPIES, self.x.device, _memory_remedy())
        # A view of the diagonal would keep the whole inverse alive.
        return torch.cholesky_inverse(self.factor).diagonal().clone()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.kernel, self.x, self.solve(columns))

    def variance(self, x: Tensor) -> Tensor:
        return in_blocks(self._variance, x, len(self.x)).clamp_min(0)

    def _variance(self, x: Tensor) -> Tensor:
        explained = self.whiten(self.kernel(x, self.x).T).square().sum(0)
        return self.kernel.diagonal(x) - explained


def _memory_remedy() -> str:
    return f"Use {option('solver', 'auto')} with a positive lam, or fewer distinct inputs."
