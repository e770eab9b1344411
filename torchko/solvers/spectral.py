"""One eigendecomposition, which serves every λ.

Let the noise's matrix be N = (T′T)⁻¹, so that T = W^½ if the noise is independent. With
TΦT′ = U diag(values) U′ and the basis B = T′U,

    (Φ + nugget · N)⁻¹ = B diag(1 / (values + nugget)) B′.

So once B′V is known, the likelihood at another nugget costs O(n). This is the usual way to choose
the smoothing parameter of a spline: Wahba (1990), Spline Models for Observational Data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchko._utils.memory import in_blocks
from torchko._utils.threads import cached_property
from torchko.model.data.observations import OutputNoise
from torchko.model.kernels.base import Kernel
from torchko.solvers.base import Interpolant, Solver, check_pivots, expansion
from torchko.solvers.dense import lower_triangle

_EIGH_COPIES = 5  # n × n matrices: Φ, its eigenvectors and LAPACK's workspace


class _Rotation(NamedTuple):
    columns: Tensor
    rotated: Tensor


def _whitened(kernel: Kernel, x: Tensor, noise: OutputNoise) -> Tensor:
    """The lower triangle of TΦT′."""
    root_weight = noise.weight.sqrt()
    matrix = lower_triangle(kernel, x, _EIGH_COPIES).tril_()
    matrix.mul_(root_weight).mul_(root_weight[:, None])
    return noise.correlation.whiten_both_sides(matrix)


class Spectrum:
    """The decomposition, as a `Family`: call it with a nugget for a solver.

    Attributes:
        values: The eigenvalues of TΦT′, `(n,)`.
        basis: B, `(n, n)`.
    """

    def __init__(
        self, kernel: Kernel, x: Tensor, noise: OutputNoise, known: Sequence[Tensor] = ()
    ) -> None:
        self.kernel = kernel
        self.x = x
        self.weight = noise.weight
        self.correlation = noise.correlation
        root_weight = noise.weight.sqrt()
        values, vectors = known or torch.linalg.eigh(_whitened(kernel, x, noise))
        self.values = values.clamp_min(0)
        self.basis = self.correlation.whiten_transposed(vectors).mul_(root_weight[:, None])
        self._latest: _Rotation | None = None

    @classmethod
    def of_each(cls, kernels: Sequence[Kernel], x: Tensor, noise: OutputNoise) -> list["Spectrum"]:
        """In one call, for which a device waits only once. All the matrices are held together."""
        matrices = torch.stack([_whitened(kernel, x, noise) for kernel in kernels])
        parts = zip(*torch.linalg.eigh(matrices))
        return [cls(kernel, x, noise, known) for kernel, known in zip(kernels, parts)]

    def __call__(self, nugget: float) -> Solver:
        return Spectral(self, nugget)

    def rotate(self, columns: Tensor) -> Tensor:
        """B′V. The latest is kept, since a search over nuggets asks for it again and again."""
        if self._latest is None or self._latest.columns is not columns:
            self._latest = _Rotation(columns, self.basis.T @ columns)
        return self._latest.rotated


class Spectral(Solver):
    """A at one nugget. `values` are the eigenvalues of TAT′."""

    name = "dense"

    def __init__(self, spectrum: Spectrum, nugget: float) -> None:
        self.spectrum = spectrum
        self.values = spectrum.values + nugget
        check_pivots(self.values / (spectrum.weight.median() * spectrum.kernel.variance))

    @cached_property
    def log_det(self) -> float:
        uncorrelated = (self.values / self.spectrum.weight).log().sum().item()
        return uncorrelated + self.spectrum.correlation.log_det

    def whiten(self, columns: Tensor) -> Tensor:
        return self.spectrum.rotate(columns) * self.values.rsqrt()[:, None]

    def solve(self, columns: Tensor) -> Tensor:
        return self.spectrum.basis @ (self.spectrum.rotate(columns) / self.values[:, None])

    def inverse_diagonal(self) -> Tensor:
        return self.spectrum.basis.square() @ self.values.reciprocal()

    def inverse_trace(self, noise: OutputNoise) -> float:
        return self.values.reciprocal().sum().item()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.spectrum.kernel, self.spectrum.x, self.solve(columns))

    def variance(self, x: Tensor) -> Tensor:
        return in_blocks(self._variance, x, len(self.values)).clamp_min(0)

    def _variance(self, x: Tensor) -> Tensor:
        kernel = self.spectrum.kernel
        rotated = kernel(x, self.spectrum.x) @ self.spectrum.basis
        return kernel.diagonal(x) - rotated.square() @ self.values.reciprocal()
