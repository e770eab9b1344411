"""The interface of every solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchko.core.errors import FactorError
from torchko.core.kernels import Kernel

Interpolant = Callable[[Tensor], Tensor]
Family = Callable[[float], "Solver"]  # a solver for each nugget
_BLOCK_ENTRIES = 2**18
_SMALLEST_PIVOT = 1e-12


class Solver(ABC):
    """A = Φ + diag(noise) at n distinct inputs. `columns` are `(n, c)`, and new inputs `x` are `(m, d)`."""

    name: str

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

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """Φ(x, x) − k(x)′A⁻¹k(x)."""


def allocate(like: Tensor, *shape: int) -> Tensor:
    """An empty float64 tensor. NumPy asks the system for huge pages, which are much faster to fill."""
    return torch.from_numpy(np.empty(shape)) if like.device.type == "cpu" else like.new_empty(shape)


def block_rows(width: int) -> int:
    """How many rows of `width` entries stay in the cache."""
    return max(_BLOCK_ENTRIES // width, 64)


def in_blocks(function: Interpolant, x: Tensor, width: int) -> Tensor:
    """Apply `function`, which builds `width` numbers for each row, to a few rows at a time."""
    rows = block_rows(width)
    first = function(x[:rows])
    result = first.new_empty(len(x), *first.shape[1:])
    result[:rows] = first
    for start in range(rows, len(x), rows):
        result[start : start + rows] = function(x[start : start + rows])
    return result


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
