"""One eigendecomposition, which serves every λ."""

from functools import cached_property

import torch
from torch import Tensor

from torchko.core.kernels import Kernel
from torchko.core.memory import in_blocks
from torchko.solvers.base import Interpolant, Solver, check_pivots, expansion
from torchko.solvers.dense import lower_triangle


class Spectrum:
    """W^½ Φ W^½ = U diag(values) U′, held as `basis` = W^½ U. Call it with a nugget for a solver."""

    def __init__(self, kernel: Kernel, x: Tensor, weight: Tensor) -> None:
        self.kernel, self.x, self.weight = kernel, x, weight
        root = weight.sqrt()
        values, vectors = torch.linalg.eigh(lower_triangle(kernel, x, copies=5).tril_().mul_(root).mul_(root[:, None]))
        self.values, self.basis = values.clamp_min(0), vectors.mul_(root[:, None])
        self._last: tuple[Tensor, Tensor] | None = None

    def rotate(self, columns: Tensor) -> Tensor:
        # A scan asks for the same columns at nugget after nugget.
        if self._last is None or self._last[0] is not columns:
            self._last = columns, self.basis.T @ columns
        return self._last[1]

    def __call__(self, nugget: float) -> Solver:
        return Spectral(self, nugget)


class Spectral(Solver):
    name = "dense"

    def __init__(self, spectrum: Spectrum, nugget: float) -> None:
        self.spectrum, self.values = spectrum, spectrum.values + nugget
        check_pivots(self.values / spectrum.weight.median())

    @cached_property
    def log_det(self) -> float:
        return (self.values / self.spectrum.weight).log().sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        return self.spectrum.rotate(columns) * self.values.rsqrt()[:, None]

    def solve(self, columns: Tensor) -> Tensor:
        return self.spectrum.basis @ (self.spectrum.rotate(columns) / self.values[:, None])

    def inverse_diagonal(self) -> Tensor:
        return self.spectrum.basis.square() @ self.values.reciprocal()

    def inverse_trace(self, weight: Tensor) -> float:
        return self.values.reciprocal().sum().item()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.spectrum.kernel, self.spectrum.x, self.solve(columns))

    def variance(self, x: Tensor) -> Tensor:
        kernel, basis = self.spectrum.kernel, self.spectrum.basis

        def block_variance(block: Tensor) -> Tensor:
            return kernel.diagonal(block) - (kernel(block, self.spectrum.x) @ basis).square() @ (1 / self.values)

        return in_blocks(block_variance, x, len(basis)).clamp_min(0)
