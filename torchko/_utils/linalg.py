"""Small dense algebra that does not depend on units, for NumPy's arrays and torch's alike.

Any leading axes are a batch. Columns are scaled to a length of 1 before a rank is judged.
"""

import math
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import scipy
import torch
from torch import Tensor

from torchko._utils.errors import RunFailed
from torchko._utils.numerics import TINY_ROOT

Array: TypeAlias = Any
"""A NumPy array or a tensor."""

Number = TypeVar("Number", float, Tensor)

SINGULAR = 1e-7
"""The singular value of a matrix with unit columns whose square is lost in rounding."""

LINALG_ERRORS = (torch.linalg.LinAlgError, np.linalg.LinAlgError)
"""How a factorisation says what other code says with NaN: that its input is out of its reach."""

RUN_FAILURES = (*LINALG_ERRORS, RunFailed)
"""Likewise for a simulator, which may be an external program."""

_ZERO_EIGENVALUE = 10 * SINGULAR**2  # what rounding leaves of 0 in a matrix with a unit diagonal
_INDEPENDENT = 1e-6  # a column with less of its square left after the others needs QR's digits
_TALL = 20_000  # rows above which a Gram matrix is several times faster than QR
_IN_NULL_SPACE = 1e-4  # a parameter with a larger part in a direction unseen by the data is lost
_ROUNDED_VALUE = 1e-14  # a smaller singular value is rounding, as are the parts in its direction
_RANK_MARGIN = 3
_LEAST_CUTOFF = 1e-13  # what the rounding of a triangle leaves of 0
_DWARFS = 10  # errors in the Jacobian alone give a ratio of about 1


def library_of(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def log(value: Number) -> Number:
    return value.log() if isinstance(value, Tensor) else math.log(value)


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def apply(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def dot(left: Array, right: Array) -> Array:
    return (left * right).sum(-1)


def length(vector: Array) -> Array:
    return (vector * vector).sum(-1) ** 0.5


def column_norms(matrix: Array) -> Array:
    return (matrix * matrix).sum(-2) ** 0.5


def reciprocal_norms(norms: Array) -> Array:
    """What scales each column to a length of 1, and 0 for a column that is 0."""
    return (norms > TINY_ROOT) / (norms + TINY_ROOT**2)


def error_cutoff(error: float, amplification: float = 1.0) -> float:
    """The singular value that this relative `error` in unit columns can make, once amplified."""
    return max(_RANK_MARGIN * error * amplification, _LEAST_CUTOFF)


def triangular_factor(tall: Tensor) -> Tensor:
    """The R of a QR decomposition."""
    if len(tall) > _TALL:
        gram = tall.T @ tall
        upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
        if not failed and bool((upper.diagonal().square() > _INDEPENDENT * gram.diagonal()).all()):
            return upper
    return torch.linalg.qr(tall, mode="r").R


def sweep(matrix: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
    """Gauss–Jordan elimination of all but the `first` rows, in place, with the batch's axes last.

    [[q, g′], [g, H]] becomes [[q − g′H⁻¹g, g′H⁻¹], [H⁻¹g, −H⁻¹]] (Goodnight, 1979), and log det H
    comes with it. A column that depends on earlier ones is left out. On thousands of tiny matrices
    this is several times faster than LAPACK.
    """
    least = [_ZERO_EIGENVALUE * matrix[k, k] for k in range(len(matrix))]
    log_det = torch.zeros_like(least[0])
    for k in range(first, len(matrix)):
        column = matrix[k].clone()
        is_seen = column[k] > least[k]
        reciprocal = column[k].reciprocal().where(is_seen, 0.0)
        log_det += column[k].where(is_seen, 1.0).log()
        row = column * reciprocal
        matrix.addcmul_(column[:, None], row, value=-1)
        matrix[k] = row
        matrix[:, k] = row
        matrix[k, k] = -reciprocal
    return matrix, log_det


def square_root(symmetric: Array) -> Array:
    """R with R′R the positive part of the matrix. What rounding leaves of a 0 is left out."""
    norms, values, axes = _scaled_eigh(symmetric)
    return values[..., None] ** 0.5 * axes * norms


def unique_root(symmetric: Array) -> Array:
    """A `square_root` that does not depend on the signs or the order that eigenvectors get."""
    norms, values, axes = _scaled_eigh(symmetric)
    return transposed(axes) @ (values[..., None] ** 0.5 * axes * norms)


def positive_part(symmetric: Array) -> Array:
    root = square_root(symmetric)
    return transposed(root) @ root


def inverse_root(symmetric: Array) -> Array:
    """R with R′R the inverse of the positive part, in the directions in which that is not 0."""
    norms, values, axes = _scaled_eigh(symmetric)
    return reciprocal_norms(values**0.5)[..., None] * axes / norms


def _scaled_eigh(matrix: Array) -> tuple[Array, Array, Array]:
    """The row that scales `matrix` to a unit diagonal, and the result's eigenvalues and axes."""
    library = library_of(matrix)
    norms = abs(matrix.diagonal(0, -2, -1)) ** 0.5
    norms = library.where(norms > 0, norms, 1.0)[..., None, :]
    values, vectors = library.linalg.eigh(
        (matrix + transposed(matrix)) / 2 / norms / transposed(norms)
    )
    return norms, library.where(values > _ZERO_EIGENVALUE, values, 0.0), transposed(vectors)


@dataclass(frozen=True, eq=False)
class InverseInformation:
    """The pseudo-inverse of θ's information, and which parameters lie in its null space.

    Attributes:
        root: R with R′R the pseudo-inverse. A variance taken as ‖Rg‖² keeps its digits where
            parameters are all but collinear, as the slope and the offset of a line on dates are.
    """

    root: np.ndarray
    unidentified: np.ndarray

    @property
    def matrix(self) -> np.ndarray:
        return self.root.T @ self.root

    @classmethod
    def of(cls, root: np.ndarray, cutoff: float = SINGULAR) -> Self:
        """From R, where the information is R′R. Singular values under `cutoff` count as 0."""
        units = reciprocal_norms(column_norms(root))
        size = len(units)
        scaled = root * units
        inverse = _inverse_factor(scaled.T @ scaled)
        if inverse is not None and np.square(inverse).sum() * max(cutoff**2, _INDEPENDENT) < 1:
            return cls(inverse * units, np.zeros(size, dtype=bool))  # far quicker for many groups

        padded = np.pad(scaled, ((0, max(size - len(root), 0)), (0, 0)))
        _, values, axes = np.linalg.svd(padded, full_matrices=False)
        seen = values > cutoff
        stds = axes / np.maximum(values, _ROUNDED_VALUE)[:, None]  # along each axis
        in_null_space = column_norms(axes[~seen]) > _IN_NULL_SPACE
        # A tiny part in a direction that the data hardly see can still dwarf the rest of an error.
        is_dwarfed = column_norms(stds[~seen]) > _DWARFS * column_norms(stds[seen])
        return cls(stds[seen] * units, in_null_space | is_dwarfed)


def _inverse_factor(gram: np.ndarray) -> np.ndarray | None:
    """L⁻¹ for the Cholesky factor L, if there is one."""
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return scipy.linalg.lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
