"""One Cholesky factor: exact for any kernel, in O(n³)."""

from functools import cached_property

import torch
from torch import Tensor

from torchko.core.kernels import Kernel
from torchko.core.memory import allocate, check_memory, in_blocks
from torchko.solvers.base import Interpolant, Solver, check_pivots, expansion

_ADVICE = 'Use solver="auto" with a positive lam, or fewer distinct inputs.'


def lower_triangle(kernel: Kernel, x: Tensor, copies: float) -> Tensor:
    """Φ with only its lower triangle filled, column-major so that LAPACK needs no copy."""
    check_memory(len(x), copies, x.device, _ADVICE)
    matrix = allocate(x, len(x), len(x))
    rows = max(2**16 // len(x), 32)
    for start in range(0, len(x), rows):
        matrix[start : start + rows, start:] = kernel(x[start : start + rows], x[start:])
    return matrix.T


class Dense(Solver):
    name = "dense"

    def __init__(self, kernel: Kernel, x: Tensor, noise: Tensor) -> None:
        self.kernel, self.x = kernel, x
        self.factor = lower_triangle(kernel, x, copies=1.2)
        self.factor.diagonal().add_(noise)
        info = torch.zeros((), dtype=torch.int32, device=x.device)
        torch.linalg.cholesky_ex(self.factor, out=(self.factor, info))
        check_pivots(self.factor.diagonal().square(), failed=bool(info))

    @cached_property
    def log_det(self) -> float:
        return 2 * self.factor.diagonal().log().sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, self.whiten(columns), upper=True)

    def inverse_diagonal(self) -> Tensor:
        check_memory(len(self.x), 2, self.x.device, _ADVICE)
        return torch.cholesky_inverse(self.factor).diagonal().clone()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.kernel, self.x, self.solve(columns))

    def variance(self, x: Tensor) -> Tensor:
        def block_variance(block: Tensor) -> Tensor:
            return self.kernel.diagonal(block) - self.whiten(self.kernel(block, self.x).T).square().sum(0)

        return in_blocks(block_variance, x, len(self.x)).clamp_min(0)
