"""The correlation R of the noise between rows, and the noise's matrix N = S R S that solvers take.

Each form of R has a square root, R = CC′, and offers a few products with it. `columns` is a matrix
V of shape `(n, c)`, whose rows are in the order of the inputs. S holds the standard deviations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchko._utils.numerics import EPSILON
from torchko._utils.threads import cached_property

Rows = Tensor | slice

_FORGOTTEN = EPSILON**2  # a correlation that no sum can feel


class Strip(NamedTuple):
    """Some `rows`, which are enough to whiten or solve for the `inner` ones among them."""

    rows: Rows
    inner: slice = slice(None)


class Correlation(ABC):
    """A positive definite R with a unit diagonal."""

    @property
    @abstractmethod
    def log_det(self) -> float:
        """log det R."""

    @property
    @abstractmethod
    def inverse_diagonal(self) -> Tensor | float:
        """The diagonal of R⁻¹."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """C⁻¹V."""

    @abstractmethod
    def whiten_transposed(self, columns: Tensor) -> Tensor:
        """C⁻′V."""

    @abstractmethod
    def multiply(self, columns: Tensor) -> Tensor:
        """RV."""

    @abstractmethod
    def take(self, rows: Rows) -> "Correlation":
        """The correlation of some of the rows."""

    @abstractmethod
    def strips(self, count: int, size: int) -> list[Strip]:
        """All `count` rows, about `size` at a time where R allows it."""

    def solve(self, columns: Tensor) -> Tensor:
        """R⁻¹V."""
        return self.whiten_transposed(self.whiten(columns))

    def dense(self, like: Tensor) -> Tensor:
        """R itself, for the n rows of `like`."""
        return self.multiply(torch.eye(len(like), dtype=like.dtype, device=like.device))

    def whiten_both_sides(self, lower: Tensor) -> Tensor:
        """C⁻¹MC⁻′ for a symmetric M. Of either, only the lower triangle counts."""
        return self.whiten(self.whiten(lower.tril() + lower.tril(-1).T).T)


@dataclass(frozen=True)
class Independent(Correlation):
    """R = I, of any size."""

    log_det = 0.0
    inverse_diagonal = 1.0

    def whiten(self, columns: Tensor) -> Tensor:
        return columns

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        return columns

    def multiply(self, columns: Tensor) -> Tensor:
        return columns

    def take(self, rows: Rows) -> Correlation:
        return self

    def strips(self, count: int, size: int) -> list[Strip]:
        return [Strip(slice(start, start + size)) for start in range(0, count, size)]

    def whiten_both_sides(self, lower: Tensor) -> Tensor:
        return lower


INDEPENDENT = Independent()


@dataclass(frozen=True, eq=False)
class Serial(Correlation):
    """AR(1): Rᵢⱼ = rho^|stepᵢ − stepⱼ|, for distinct integer `steps` in any order.

    Each row is a multiple of the one before it plus an independent innovation, so C⁻¹ has two
    entries in a row. Source: Prais and Winsten (1954), Trend estimators and serial correlation.
    """

    rho: float
    steps: Tensor

    @cached_property
    def order(self) -> Tensor:
        """The rows, from the first step to the last."""
        return self.steps.argsort()

    @cached_property
    def _previous(self) -> Tensor:
        """The row before each. The first stands before itself."""
        shifted = torch.cat([self.order[:1], self.order[:-1]])
        return torch.empty_like(shifted).scatter_(0, self.order, shifted)

    @cached_property
    def _carried(self) -> Tensor:
        """Each row's correlation with the one before it, `(n, 1)`."""
        gaps = self.steps - self.steps[self._previous]
        return self.at_lags(gaps).where(gaps > 0, 0.0)[:, None]

    @cached_property
    def _innovation_std(self) -> Tensor:
        return ((1 - self._carried) * (1 + self._carried)).sqrt()

    def at_lags(self, lags: Tensor) -> Tensor:
        """The correlation of rows that lie so many steps apart."""
        return _without_forgotten(self.rho ** lags.abs().double())

    @cached_property
    def log_det(self) -> float:
        return 2 * self._innovation_std.log().sum().item()

    @cached_property
    def inverse_diagonal(self) -> Tensor:
        own = self._innovation_std.square().reciprocal()
        return own.index_add(0, self._previous, own * self._carried.square())[:, 0]

    def whiten(self, columns: Tensor) -> Tensor:
        innovations = columns.addcmul(self._carried, columns[self._previous], value=-1)
        return innovations.div_(self._innovation_std)

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        scaled = columns / self._innovation_std
        return scaled.index_add_(0, self._previous, scaled * self._carried, alpha=-1)

    def multiply(self, columns: Tensor) -> Tensor:
        ordered = columns[self.order]
        links = self._carried[self.order[1:]]
        from_earlier = _decaying_sums(ordered, links)
        from_later = _decaying_sums(ordered.flip(0), links.flip(0)).flip(0)
        product = from_earlier + from_later - ordered
        return torch.empty_like(product).index_copy_(0, self.order, product)

    def take(self, rows: Rows) -> Correlation:
        return Serial(self.rho, self.steps[rows])

    def strips(self, count: int, size: int) -> list[Strip]:
        strips = []
        for start in range(0, count, size):
            margin = min(start, 1)
            rows = self.order[start - margin : start + size + 1]
            strips.append(Strip(rows, slice(margin, margin + size)))
        return strips

    def dense(self, like: Tensor) -> Tensor:
        return self.at_lags(self.steps[:, None] - self.steps)


def _without_forgotten(correlations: Tensor) -> Tensor:
    """Smaller ones would lead to denormal numbers, on which processors crawl."""
    return torch.nn.functional.hardshrink(correlations, _FORGOTTEN)


def _decaying_sums(values: Tensor, links: Tensor) -> Tensor:
    """sᵢ₊₁ = linkᵢ sᵢ + valueᵢ₊₁, by doubling the reach of each sum until the rest is forgotten."""
    sums = values.clone()
    reach = 1
    while bool(links.any()):
        sums[reach:] += links * sums[:-reach]
        links = _without_forgotten(links[reach:] * links[:-reach])
        reach *= 2
    return sums


@dataclass(frozen=True, eq=False)
class Full(Correlation):
    """Any R, given as a `matrix`. C is its Cholesky factor."""

    matrix: Tensor

    @cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(self.matrix)

    @cached_property
    def log_det(self) -> float:
        return 2 * self._factor.diagonal().log().sum().item()

    @cached_property
    def inverse_diagonal(self) -> Tensor:
        return torch.cholesky_inverse(self._factor).diagonal().clone()

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def whiten_transposed(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.T, columns, upper=True)

    def multiply(self, columns: Tensor) -> Tensor:
        return self.matrix @ columns

    def take(self, rows: Rows) -> Correlation:
        if isinstance(rows, slice) and rows == slice(None):
            return self  # with its factor
        return Full(self.matrix[rows][:, rows])

    def strips(self, count: int, size: int) -> list[Strip]:
        return [Strip(slice(None))]

    def dense(self, like: Tensor) -> Tensor:
        return self.matrix


@dataclass(frozen=True, eq=False)
class NoiseMatrix:
    """N, the part of A that comes from the noise.

    Attributes:
        diagonal: The variances S², `(n,)`.
    """

    diagonal: Tensor
    correlation: Correlation = INDEPENDENT

    @property
    def is_diagonal(self) -> bool:
        return isinstance(self.correlation, Independent)

    @cached_property
    def log_det(self) -> float:
        return self.diagonal.log().sum().item() + self.correlation.log_det

    def whiten(self, columns: Tensor) -> Tensor:
        """M with M′M = V′N⁻¹V, `(n, c)`."""
        return self.correlation.whiten(columns * self.diagonal.rsqrt()[:, None])

    def solve(self, columns: Tensor) -> Tensor:
        """N⁻¹V."""
        if self.is_diagonal:
            return columns / self.diagonal[:, None]
        return self.correlation.whiten_transposed(self.whiten(columns)) / self._std

    def multiply(self, columns: Tensor) -> Tensor:
        """NV."""
        if self.is_diagonal:
            return columns * self.diagonal[:, None]
        return self.correlation.multiply(columns * self._std) * self._std

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of N⁻¹."""
        return self.correlation.inverse_diagonal / self.diagonal

    def dense(self) -> Tensor:
        """N itself."""
        if self.is_diagonal:
            return self.diagonal.diag_embed()
        return (self.correlation.dense(self.diagonal) * self._std).mul_(self._std.T)

    def add_to(self, matrix: Tensor) -> None:
        """Add N in place."""
        if self.is_diagonal:
            matrix.diagonal().add_(self.diagonal)
        else:
            matrix.add_(self.dense())

    def inner(self, matrix: Tensor) -> float:
        """tr MN."""
        if self.is_diagonal:
            return (matrix.diagonal() @ self.diagonal).item()
        return self.dense().mul_(matrix).sum().item()

    def take(self, rows: Rows) -> "NoiseMatrix":
        return NoiseMatrix(self.diagonal[rows], self.correlation.take(rows))

    @property
    def _std(self) -> Tensor:
        return self.diagonal.sqrt()[:, None]
