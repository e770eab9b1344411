"""Noise without a discrepancy: Φ = 0, which gives weighted least squares."""

from functools import cached_property

from torch import Tensor

from torchko.solvers.base import Interpolant, Solver


class Diagonal(Solver):
    name = "diagonal"

    def __init__(self, noise: Tensor) -> None:
        self.noise = noise

    @cached_property
    def log_det(self) -> float:
        return self.noise.log().sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        return columns * self.noise.rsqrt()[:, None]

    def solve(self, columns: Tensor) -> Tensor:
        return columns / self.noise[:, None]

    def inverse_diagonal(self) -> Tensor:
        return 1 / self.noise

    def interpolant(self, columns: Tensor) -> Interpolant:
        width = columns.shape[1]
        return lambda x: x.new_zeros(len(x), width)

    def variance(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))
