"""Independent Gaussian processes on shared inputs, held as plain tensors.

With K the covariance of the targets t, and k(a) their covariance with the process at a,

    mean(a) = level + k(a)′K⁻¹(t − level),    covariance(a, b) = k(a, b) − k(a)′K⁻¹k(b).

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapter 2, and section
5.4.2 for cross-validation in closed form. The hyperparameters come from `process_fitting`; to
predict needs neither GPyTorch nor BoTorch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchko._utils.memory import check_memory
from torchko._utils.threads import cached_property
from torchko.model.kernels.base import matern, matern_of_square

NU = 2.5  # twice differentiable, so that Gauss–Newton steps on the mean behave well

_CHUNK_ENTRIES = 2**20  # keeps each temporary to 8 MiB
_LEAST_SQUARED_DISTANCE = 1e-30  # the square root has no derivative at 0
_MATRICES_PER_PROCESS = 4  # the kernel, its sum with the noise, the factor and its inverse


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The `error` in predicting each target without it, and that error's `variance`: `(m, q)`."""

    error: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Processes:
    """q processes, each a constant plus a Matérn process plus white noise.

    Attributes:
        inputs: Where they were observed, `(m, D)`, in physical units.
        targets: Their values there, `(q, m)`.
        lengthscale: `(q, D)`, in the units of the inputs.
        level: The constants, `(q,)`.
        scale: The variances of the Matérn parts, `(q,)`.
        noise: The variances of the white noise, `(q,)`.
    """

    inputs: Tensor
    targets: Tensor
    lengthscale: Tensor
    level: Tensor
    scale: Tensor
    noise: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self], count: int | None = None) -> Self:
        """The first `count` processes of all the `parts`, which have the same inputs."""
        names = ("targets", "lengthscale", "level", "scale", "noise")
        fields = (torch.cat([getattr(part, name) for part in parts])[:count] for name in names)
        return cls(parts[0].inputs, *(field.clone() for field in fields))

    @property
    def count(self) -> int:
        """The number of processes, q."""
        return len(self.targets)

    def kernel(self, left: Tensor, right: Tensor) -> Tensor:
        """The prior covariance without the noise, `(q, N, M)`."""
        rates = self._squared_rates.T
        chunks = []
        for rows in left.split(self._chunk_rows(len(right))):
            squared_distance = (rows[:, None] - right).square() @ rates
            distance = (squared_distance + _LEAST_SQUARED_DISTANCE).sqrt()
            chunks.append(self.scale * matern(distance, NU))
        return torch.cat(chunks).permute(2, 0, 1)

    def solve(self, columns: Tensor) -> Tensor:
        """K⁻¹ · columns, for `(q, m, c)`."""
        return torch.cholesky_solve(columns, self._factor)

    def whiten(self, columns: Tensor) -> Tensor:
        """L⁻¹ · columns, `(m, c)`, for the first process."""
        return torch.linalg.solve_triangular(self._factor[0], columns, upper=False)

    def mean(self, points: Tensor) -> Tensor:
        """The predicted values, `(N, q)`. Autograd gets their first derivative only."""
        chunks = points.split(self._chunk_rows(len(self.inputs)))
        return torch.cat([self._mean(chunk) for chunk in chunks])

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The errors' covariance, `(q, N, M)`. It counts the noise, which was not learnt."""
        white_left = self._whitened_kernel(left)
        white_right = white_left if right is left else self._whitened_kernel(right)
        noise = self.noise[:, None, None] * same_rows(left, right)
        return self.kernel(left, right) + noise - white_left @ white_right.mT

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """`mean` and `covariance` for each set in `(B, N, D)`: `(B, N, q)` and `(B, q, N, N)`.

        All the sets share one solve with L, which `vmap` would copy for each of them.
        """
        gaps = (points.flatten(0, 1)[:, None] - self.inputs).square()
        squares = (self._squared_rates @ gaps.flatten(0, 1).T).unflatten(1, gaps.shape[:2])
        cross = self.scale[:, None, None] * matern_of_square(squares, NU)
        mean = self.level + (cross @ self._weights)[..., 0].T
        white = self._whitened(cross).unflatten(1, points.shape[:2]).transpose(0, 1)
        noise = self.noise[:, None, None] * same_rows(points, points)[:, None]
        prior = torch.vmap(self.kernel)(points, points)
        return mean.unflatten(0, points.shape[:2]), prior + noise - white @ white.mT

    def variance(self, points: Tensor) -> Tensor:
        """The diagonal of `covariance`, `(N, q)`."""
        explained = self._whitened_kernel(points).square().sum(2).T
        return (self.scale + self.noise - explained).clamp_min(0)

    def slope_covariance(self, weights: Tensor, points: Tensor, count: int) -> Tensor:
        """That of the gradient of Σ `weights` · errors, for weights `(q, N)`: `(count, count)`.

        The gradient is in the last `count` inputs, in which all the `points` must agree.
        """
        rates = self._squared_rates[:, -count:]
        among = torch.einsum("qa,abq,qb->q", weights, self._decay(points, points), weights)
        summed = torch.einsum("qa,amq->qm", weights, self._decay(points, self.inputs))
        gaps = (self.inputs - points[0])[:, -count:]
        white = self._whitened(summed[:, None] * gaps.T * rates[..., None])
        return (among @ rates).diag() - (white @ white.mT).sum(0)

    def held_out(self, groups: Tensor) -> HeldOut:
        """Cross-validate, leaving out together the inputs with the same label in `groups`, `(m,)`.

        The errors of group g have the covariance C = ((K⁻¹)_gg)⁻¹, and are C (K⁻¹(t − level))_g.
        """
        precision = torch.cholesky_inverse(self._factor)
        variance = 1 / precision.diagonal(dim1=1, dim2=2)
        error = self._weights[..., 0] * variance
        larger_groups = (groups.bincount() > 1).nonzero()[:, 0]
        for group in larger_groups:
            rows = (groups == group).nonzero()[:, 0]
            covariance = torch.linalg.inv(precision[:, rows[:, None], rows])
            error[:, rows] = (covariance @ self._weights[:, rows])[..., 0]
            variance[:, rows] = covariance.diagonal(dim1=1, dim2=2)
        return HeldOut(error.T, variance.T)

    @property
    def _squared_rates(self) -> Tensor:
        """2ν / ℓ², `(q, D)`."""
        return 2 * NU / self.lengthscale.square()

    def _chunk_rows(self, columns: int) -> int:
        """How many points to compare with `columns` others at a time."""
        return max(_CHUNK_ENTRIES // (columns * max(self.lengthscale.shape)), 1)

    @cached_property
    def _factor(self) -> Tensor:
        """L, where LL′ = K, `(q, m, m)`."""
        size = len(self.inputs)
        device = self.inputs.device
        check_memory(size, _MATRICES_PER_PROCESS * self.count, device, "Emulate fewer runs.")
        with torch.inference_mode(False):  # the cached value may later enter a gradient
            identity = torch.eye(size, dtype=self.inputs.dtype, device=device)
            noise = self.noise[:, None, None] * identity
            return torch.linalg.cholesky(self.kernel(self.inputs, self.inputs) + noise)

    @cached_property
    def _weights(self) -> Tensor:
        """K⁻¹(t − level), `(q, m, 1)`."""
        with torch.inference_mode(False):
            return self.solve((self.targets - self.level[:, None])[..., None])

    def _whitened_kernel(self, points: Tensor) -> Tensor:
        """L⁻¹k(a) for each point a, `(q, N, m)`."""
        return self._whitened(self.kernel(points, self.inputs))

    def _whitened(self, cross: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, cross.mT, upper=False).mT

    def _mean(self, points: Tensor) -> Tensor:
        # An unconditional detach would also drop the tangents of forward mode.
        constant = points.detach() if points.requires_grad else points
        value = self.level + (self.kernel(constant, self.inputs) @ self._weights)[..., 0].T
        if not (points.requires_grad and torch.is_grad_enabled()):
            return value
        # This term is 0, and gives autograd the Jacobian without p passes over all the runs.
        return value + (self._jacobian(constant) @ (points - constant)[..., None])[..., 0]

    def _jacobian(self, points: Tensor) -> Tensor:
        """The Jacobian of the mean, `(N, q, D)`."""
        weighted = self._decay(points, self.inputs) * self._weights[..., 0].T
        return weighted.mT @ (self.inputs - points[:, None]) * self._squared_rates

    def _decay(self, left: Tensor, right: Tensor) -> Tensor:
        """−(dk/dz) / z, `(N, M, q)`, from dM_ν/dz = −z M_(ν−1)(z) / (2ν − 2)."""
        distance = ((left[:, None] - right).square() @ self._squared_rates.T).sqrt()
        return matern(distance, NU - 1) * self.scale / (2 * NU - 2)


def same_rows(left: Tensor, right: Tensor) -> Tensor:
    """Whether each row of `left` equals each row of `right`, `(..., N, M)`."""
    return (left.unsqueeze(-2) == right.unsqueeze(-3)).all(-1)
