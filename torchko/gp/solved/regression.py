"""A process given its data, and then given a few more rows.

Those rows are not factored with the others. They are conditioned on in a second step, whose matrix
is their own covariance given the first. So a batch of fantasies shares one factor, and gradients
reach their inputs. All tensors are in float64.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.solvers.base import Interpolant, solve_lower


class Process(Protocol):
    """The covariance of the discrepancy given some rows, whose own covariance is Σ."""

    def covariance(self, left: Tensor, right: Tensor) -> Tensor: ...

    def joint_covariance(self, x: Tensor) -> Tensor: ...

    def variance(self, x: Tensor) -> Tensor: ...

    def gram(self, columns: Tensor) -> Tensor:
        """V′Σ⁻¹V."""

    def curves(self, columns: Tensor) -> Interpolant:
        """The function x ↦ k(x)′Σ⁻¹V."""


@dataclass(frozen=True, eq=False)
class Direct:
    """A `Process` by one batched Cholesky factor, with gradients in everything.

    Attributes:
        prior: The covariance before these rows.
        x: Their inputs, `(..., n, d)`.
        noise: Their noise, `(..., n)`.
    """

    prior: Callable[[Tensor, Tensor], Tensor]
    x: Tensor
    noise: Tensor

    @cached_property
    def factor(self) -> Tensor:
        return psd_safe_cholesky(self.prior(self.x, self.x) + self.noise.diag_embed())

    def whiten(self, columns: Tensor) -> Tensor:
        return solve_lower(self.factor, columns)

    def explaining(self, x: Tensor) -> Tensor:
        """W, where W′W is what these rows take from the covariance at `x`."""
        return self.whiten(self.prior(x, self.x).mT)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self.prior(left, right) - self.explaining(left).mT @ self.explaining(right)

    def joint_covariance(self, x: Tensor) -> Tensor:
        return self.covariance(x, x)

    def variance(self, x: Tensor) -> Tensor:
        return self.joint_covariance(x).diagonal(dim1=-2, dim2=-1)

    def gram(self, columns: Tensor) -> Tensor:
        whitened = self.whiten(columns)
        return whitened.mT @ whitened

    def curves(self, columns: Tensor) -> Interpolant:
        whitened = self.whiten(columns)
        return lambda x: self.explaining(x).mT @ whitened


@dataclass(frozen=True, eq=False)
class Regression:
    """Some columns V, such as the residual, regressed on the rows that `process` is given."""

    process: Process
    curves: Interpolant

    def __call__(self, x: Tensor) -> Tensor:
        """k(x)′Σ⁻¹V, `(..., m, c)`."""
        return self.curves(x)

    def joint_covariance(self, x: Tensor) -> Tensor:
        return self.process.joint_covariance(x)

    def variance(self, x: Tensor) -> Tensor:
        return self.process.variance(x)

    def given(self, x: Tensor, noise: Tensor, columns: Tensor) -> "Updated":
        """With added rows at `x`, where V has these `columns`."""
        added = Direct(self.process.covariance, x, noise)
        return Updated(self.process, self.curves, added, added.whiten(columns - self.curves(x)))


@dataclass(frozen=True, eq=False)
class Updated(Regression):
    """A regression on the first rows and on the `added` ones.

    Attributes:
        innovations: What `curves` miss of V at the added rows, whitened, `(..., q, c)`.
    """

    added: Direct
    innovations: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.curves(x) + self.added.explaining(x).mT @ self.innovations

    def joint_covariance(self, x: Tensor) -> Tensor:
        explaining = self.added.explaining(x)
        return self.process.joint_covariance(x) - explaining.mT @ explaining

    def variance(self, x: Tensor) -> Tensor:
        return self.process.variance(x) - self.added.explaining(x).square().sum(-2)

    def of_other(self, curves: Interpolant, columns: Tensor) -> "Updated":
        """For another V, from the `curves` through its first rows and its added `columns`."""
        innovations = self.added.whiten(columns - curves(self.added.x))
        return Updated(self.process, curves, self.added, innovations)
