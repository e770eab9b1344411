"""The matrix A = Φ + ηN of each data set, with one factor for all that have the same inputs.

Rows are scaled by the roots of their weights, so that N = I. A missing row has the weight 0, which
parts it from the others: it adds log η to log det A, and nothing to Q.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.inference.estimator import lam_by_rule
from torchko.inference.settings import DEFAULT_RULE, RULES, Settings
from torchko.many.data import Block, of_members
from torchko.model.kernels.base import Matern


@dataclass(frozen=True, eq=False)
class Design:
    """Where and how well the members were measured. The first axis is 1 for what they share.

    Attributes:
        x: `(B, n, d)`. A missing row repeats one that is there.
        weight: `(B, n)`. With known noise it is 1/τ².
    """

    x: Tensor
    weight: Tensor

    @classmethod
    def of(cls, block: Block) -> Self:
        columns = block.columns
        x = columns["x"]
        weight = columns.get("weights", torch.ones_like(columns["y"][:1]))
        if "noise_std" in columns:
            weight = columns["noise_std"] ** -2
        is_seen = block.is_seen
        if not is_seen.all():
            weight = weight.where(is_seen, 0.0)
        if not x.isfinite().all():
            x = x.expand(len(block), -1, -1)
            first = is_seen.long().argmax(1)[:, None, None]
            x = x.where(x.isfinite().all(2, keepdim=True), x.take_along_dim(first, 1))
        return cls(*(one[:1] if bool((one == one[:1]).all()) else one for one in (x, weight)))

    @property
    def is_shared(self) -> bool:
        return len(self.x) == len(self.weight) == 1

    def take(self, members: Tensor | slice) -> "Design":
        if self.is_shared:
            return self
        return Design(of_members(self.x, members), of_members(self.weight, members))

    @cached_property
    def count(self) -> Tensor:
        return (self.weight > 0).sum(1).to(self.weight)

    @cached_property
    def mean_weight(self) -> Tensor:
        return self.weight.sum(1) / self.count

    @cached_property
    def half_range(self) -> Tensor:
        """`(B, d)`, over the rows that are there; infinite for a constant input."""
        is_seen = self.weight[..., None] > 0
        span = self.x.where(is_seen, -math.inf).amax(1) - self.x.where(is_seen, math.inf).amin(1)
        return (span / 2).where(span > 0, math.inf)

    @property
    def distinct_count(self) -> Tensor:
        is_seen = self.weight > 0
        is_repeat = ((self.x[:, :, None] == self.x[:, None]).all(3) & is_seen[:, None]).tril(-1)
        return (is_seen & ~is_repeat.any(2)).sum(1)

    def lengthscale(self, settings: Settings) -> Tensor:
        if settings.lengthscale is None:
            return self.half_range
        return self.x.new_tensor(settings.lengthscale).expand_as(self.half_range)

    def kernel(self, settings: Settings, factor: float = 1.0) -> Matern:
        return Matern(settings.nu, factor * self.lengthscale(settings)[:, None])

    def correlation(self, settings: Settings, factor: float = 1.0) -> Tensor:
        """Φ in the scaled rows, at `factor` times the fit's lengthscale."""
        root = self.weight.sqrt()
        return (
            self.kernel(settings, factor)(self.x, self.x).mul_(root[:, None]).mul_(root[..., None])
        )

    def spectrum(self, settings: Settings, factor: float = 1.0) -> "Spectrum":
        values, vectors = torch.linalg.eigh(self.correlation(settings, factor))
        return Spectrum(values.clamp_min(0), vectors * self.weight.sqrt()[..., None])

    def nugget(self, settings: Settings) -> Tensor:
        """η = nλ, by the rule unless λ is a number."""
        if not isinstance(settings.lam, str):
            return self.count * settings.lam
        rule = settings.lam if settings.lam in RULES else DEFAULT_RULE
        dimension = self.half_range.isfinite().sum(1).clamp_min(1).to(self.x)
        return self.count * self.mean_weight * lam_by_rule(rule, self.count, dimension, settings.nu)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues of Φ, `(B, n)`, and the `rotation` from y to its eigenvectors."""

    values: Tensor
    rotation: Tensor

    def grams(self, columns: Tensor, precisions: Tensor) -> Tensor:
        """V′A⁻¹V, `(c, c, B, G)`, for V as `(B, c, n)` and A⁻¹'s eigenvalues as `(B, n, G)`."""
        rotated = times(columns, self.rotation)
        if len(precisions) == 1:
            rotated = rotated.transpose(0, 1).contiguous()
            return (rotated[:, None] * rotated) @ precisions[0]
        products = (rotated[:, :, None] * rotated[:, None]).flatten(1, 2)
        return (products @ precisions).movedim(0, 1).unflatten(0, (columns.shape[1], -1))


def times(columns: Tensor, matrix: Tensor) -> Tensor:
    """`columns @ matrix`, in one product if all members share the matrix."""
    return columns @ (matrix[0] if len(matrix) == 1 else matrix)


@dataclass(frozen=True, eq=False)
class Whitening:
    """W with WW′ = A⁻¹, as a `matrix` and then a `scale`. Either may be left out."""

    matrix: Tensor | None = None
    scale: Tensor | None = None

    @classmethod
    def of(cls, design: Design, settings: Settings, nugget: Tensor) -> Self:
        """For the nugget of each member."""
        root = design.weight.sqrt()
        if not settings.method.has_discrepancy:
            return cls(scale=None if bool((root == 1).all()) else root)
        matrix = design.correlation(settings)
        if design.is_shared and bool((nugget != nugget[0]).any()):
            spectrum = design.spectrum(settings)
            return cls(spectrum.rotation, (spectrum.values + nugget[:, None]).rsqrt())
        matrix.diagonal(0, 1, 2).add_(nugget[: len(matrix), None])
        lower = torch.linalg.cholesky(matrix)
        return cls(torch.linalg.solve_triangular(lower, root.diag_embed(), upper=False).mT)

    def take(self, members: Tensor | slice) -> Self:
        matrix, scale = (
            None if one is None else of_members(one, members) for one in (self.matrix, self.scale)
        )
        return replace(self, matrix=matrix, scale=scale)

    def __call__(self, columns: Tensor) -> Tensor:
        """For `(B, c, n)`."""
        if self.matrix is not None:
            columns = times(columns, self.matrix)
        return columns if self.scale is None else columns * self.scale[:, None]

    def solve(self, vector: Tensor) -> Tensor:
        """A⁻¹v, for `(B, 1, n)`."""
        whitened = self(vector)
        if self.scale is not None:
            whitened = whitened * self.scale[:, None]
        return whitened if self.matrix is None else times(whitened, self.matrix.mT)
