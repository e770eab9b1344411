"""The interface of every solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko.core.errors import FactorError
from torchko.core.kernels import Kernel
from torchko.core.memory import check_memory, in_blocks

Interpolant = Callable[[Tensor], Tensor]
Family = Callable[[float], "Solver"]  # a solver for each nugget
_SMALLEST_PIVOT = 1e-12


@dataclass(frozen=True, eq=False)
class Omission:
    """What the approximation leaves out, E = A − Ã, seen through Z = Ã⁻¹V.

    `matrix` is an unbiased estimate of Z′EZ. Its random part is the mean of `samples`, of which there are
    none if it is exact. `curve` is the mean square error of the interpolant of V's first column.
    """

    matrix: Tensor
    samples: Tensor
    curve: float


class Solver(ABC):
    """A = Φ + diag(noise) at n distinct inputs. `columns` are `(n, c)`, and new inputs `x` are `(m, d)`."""

    name: str

    def __str__(self) -> str:
        return f"{self.name} solver"

    def omission(self, columns: Tensor) -> Omission | None:
        """None for a solver that is exact."""
        return None

    @property
    @abstractmethod
    def log_det(self) -> float:
        """log det A."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """Any M with M′M = V′A⁻¹V."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """A⁻¹V."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """The diagonal of A⁻¹."""

    def inverse_trace(self, weight: Tensor) -> float:
        """tr A⁻¹W⁻¹, where `weight` is the W of A = Φ + nugget · W⁻¹."""
        return (self.inverse_diagonal() / weight).sum().item()

    @abstractmethod
    def interpolant(self, columns: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹V."""

    def smoother(self, inputs: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹, where `inputs` are this solver's own."""
        check_memory(len(inputs), 6, inputs.device, "With an emulator, use fewer distinct inputs.")
        return self.interpolant(torch.eye(len(inputs), dtype=inputs.dtype, device=inputs.device))

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """Φ(x, x) − k(x)′A⁻¹k(x)."""


def expansion(kernel: Kernel, centres: Tensor, weights: Tensor) -> Interpolant:
    """The function x ↦ Φ(x, centres) · weights."""
    return lambda x: in_blocks(lambda block: kernel(block, centres) @ weights, x, len(centres))


def check_pivots(pivots: Tensor, failed: bool = False) -> None:
    """Refuse a factor whose smallest pivot is mostly rounding. Jitter would change λ unseen."""
    if failed or not bool(torch.all(pivots > _SMALLEST_PIVOT * pivots.max().clamp_max(1))):
        raise FactorError(
            "Φ + nλI is singular to working precision and cannot be factored: some inputs are too close "
            "for so little noise. Raise lam, or lower nu or lengthscale."
        )
