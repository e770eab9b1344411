"""Operations on matrix factors that several solvers share. L is lower triangular."""

import torch
from torch import Tensor

from torchko._utils.errors import FactorError
from torchko._utils.numerics import TINY

_SMALLEST_PIVOT = 1e-12  # relative; float64 leaves such a pivot about four digits
_ZERO_EIGENVALUE = 1e-13  # what rounding leaves of 0 in a matrix with a unit diagonal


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


def square_root(gram: Tensor) -> Tensor:
    """M with M′M = `gram`, which may be singular. Its accuracy does not depend on the units."""
    norms = gram.diagonal().clamp_min(TINY).sqrt()
    symmetric = (gram + gram.T) / 2
    values, vectors = torch.linalg.eigh(symmetric / norms / norms[:, None])
    # What rounding leaves of a zero eigenvalue would hide parameters that cannot be told apart.
    values = values.where(values > _ZERO_EIGENVALUE, 0.0)
    return values.sqrt()[:, None] * vectors.T * norms
