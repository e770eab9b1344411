"""Noise without a discrepancy: Φ = 0, which gives weighted or generalised least squares."""

from functools import partial

from torch import Tensor

from torchko.model.noise.correlation import NoiseMatrix
from torchko.solvers.base import Interpolant, Solver


class Diagonal(Solver):
    """A is the noise alone. The discrepancy that it predicts is 0, with no variance."""

    name = "diagonal"

    def __init__(self, noise: NoiseMatrix) -> None:
        self.noise = noise

    @property
    def log_det(self) -> float:
        return self.noise.log_det

    def whiten(self, columns: Tensor) -> Tensor:
        return self.noise.whiten(columns)

    def solve(self, columns: Tensor) -> Tensor:
        return self.noise.solve(columns)

    def inverse_diagonal(self) -> Tensor:
        return self.noise.inverse_diagonal()

    def interpolant(self, columns: Tensor) -> Interpolant:
        return partial(_zero_curves, count=columns.shape[1])

    def variance(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))


def _zero_curves(x: Tensor, count: int) -> Tensor:
    return x.new_zeros(len(x), count)
