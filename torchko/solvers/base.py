"""The interface of every solver, and the operations on factors that several of them share.

The likelihood, its optimiser and the predictions need a few products with A⁻¹ and its determinant,
never A itself. Each solver provides them from a factorisation of its choice.

Throughout this package there are n distinct inputs of d columns, `columns` is a matrix V of shape
`(n, c)`, new inputs `x` are `(m, d)`, and k(x) is Φ between the distinct inputs and x.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchko._utils.diagnostics import FactorError
from torchko._utils.memory import check_memory, in_blocks
from torchko.model.data.observations import OutputNoise
from torchko.model.kernels.base import Kernel

Interpolant = Callable[[Tensor], Tensor]
"""New inputs `(m, d)` to the values of c curves there, `(m, c)`."""

Family = Callable[[float], "Solver"]
"""A nugget to the solver for it, at one kernel and one set of inputs."""

_SMOOTHER_COPIES = 6  # n × n matrices that may be alive while a solver inverts A

_SMALLEST_PIVOT = 1e-12  # relative; float64 leaves such a pivot about four digits


@dataclass(frozen=True, eq=False)
class Omission:
    """What an approximation Ã leaves out, E = A − Ã, seen through Z = Ã⁻¹V.

    To first order, V′A⁻¹V = V′Ã⁻¹V − Z′EZ.

    Attributes:
        matrix: An unbiased estimate of Z′EZ, `(c, c)`.
        samples: The terms whose mean is the random part of `matrix`, `(samples, c, c)`. There are
            none if it is exact.
        curve: The mean square error of the interpolant of V's first column.
    """

    matrix: Tensor
    samples: Tensor
    curve: float


class Solver(ABC):
    """A factorisation of A = Φ + nugget · N, where N is the matrix of an `OutputNoise`.

    Attributes:
        name: What `fit.solver` reports.
        is_reusable: Whether it holds dear work that a later solver can take over. Any other is
            best freed before the next is built.
    """

    name: str
    is_reusable = False

    def __str__(self) -> str:
        return f"{self.name} solver"

    @property
    @abstractmethod
    def log_det(self) -> float:
        """log det A."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """Some M with M′M = V′A⁻¹V. It has c columns and any number of rows."""

    @abstractmethod
    def solve(self, columns: Tensor) -> Tensor:
        """A⁻¹V, `(n, c)`."""

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """The diagonal of A⁻¹, `(n,)`."""

    @abstractmethod
    def interpolant(self, columns: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹V."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """Φ(x, x) − k(x)′A⁻¹k(x), `(m,)`."""

    def covariance(self, x: Tensor, prior: Tensor, cross: Tensor) -> Tensor:
        """The matrix whose diagonal is `variance`, from the kernel's Φ(x, x) and k(x), `(n, m)`."""
        whitened = self.whiten(cross)
        return prior - whitened.T @ whitened

    def inverse_trace(self, noise: OutputNoise) -> float:
        """tr A⁻¹N, for the `noise` that A was built from."""
        if noise.correlated:
            return self._correlated_trace(noise)
        return (self.inverse_diagonal() / noise.weight).sum().item()

    def _correlated_trace(self, noise: OutputNoise) -> float:
        """`inverse_trace` where A⁻¹'s diagonal is not enough. Large solvers have cheaper ways."""
        return self.solve(noise.matrix().dense()).trace().item()

    def smoother(self, inputs: Tensor) -> Interpolant:
        """The function x ↦ k(x)′A⁻¹, `(m, n)`, given the `inputs` that the solver was built on."""
        remedy = "With an emulator, use fewer distinct inputs."
        check_memory(len(inputs), _SMOOTHER_COPIES, inputs.device, remedy)
        return self.interpolant(torch.eye(len(inputs), dtype=inputs.dtype, device=inputs.device))

    def omission(self, columns: Tensor) -> Omission | None:
        """The error of an approximate solver on these columns, and None for an exact one."""
        return None


def expansion(kernel: Kernel, centres: Tensor, weights: Tensor) -> Interpolant:
    """The function x ↦ Φ(x, centres) · weights, which holds a few rows of Φ at a time."""

    def evaluate(x: Tensor) -> Tensor:
        return kernel(x, centres) @ weights

    return partial(in_blocks, evaluate, width=len(centres))


def solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹V."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def solve_transposed(factor: Tensor, columns: Tensor) -> Tensor:
    """L⁻′V."""
    return torch.linalg.solve_triangular(factor.T, columns, upper=True)


def cholesky_log_det(factor: Tensor) -> float:
    """log det LL′."""
    return 2 * factor.diagonal().log().sum().item()


def check_pivots(pivots: Tensor, failed: Tensor | None = None) -> None:
    """Refuse a factorisation that `failed`, or whose smallest pivot is mostly rounding.

    Adding jitter instead would change λ without the user's knowledge.
    """
    is_sound = torch.all(pivots > _SMALLEST_PIVOT * pivots.max().clamp_max(1))
    if failed is not None:
        is_sound &= failed == 0
    if not is_sound:
        raise FactorError(
            "The covariance is singular to working precision and cannot be factored: some inputs "
            "are too close for so little noise. Raise lam, or lower nu or lengthscale."
        )
