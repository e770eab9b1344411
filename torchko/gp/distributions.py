"""The predictive distribution of a `KOModel`."""

import math
from dataclasses import dataclass

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from torch import Tensor

from torchko._utils.batching import over_rows
from torchko.gp.solved.operators import Solved
from torchko.simulators.emulator_error import EmulatorError
from torchko.solvers.base import solve_lower


@dataclass(frozen=True, eq=False)
class Profile:
    """How a loss is taken at the best multiple of its covariance.

    Attributes:
        is_exact: Whether its gradient is the derivative of that value, rather than the gradient
            under the covariance as it is.
        least: Added to that multiple, so that the logarithm has a floor where the data are met.
    """

    is_exact: bool = False
    least: Tensor | float = 0.0


class Normal(MultivariateNormal):
    """GPyTorch's normal distribution, made safe for a y of any size and for a column of y.

    Attributes:
        theta_effects: E, `(..., m, p)`, where EE′ is θ's part of a posterior's covariance.
        profile: If set, `log_prob` has the value that the best multiple of the covariance would
            give it.
    """

    theta_effects: Tensor | None = None
    profile: Profile | None = None

    @property
    def variance(self) -> Tensor:
        # GPyTorch's floor of 1e-10 would swamp a y in small units.
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.mean.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        # A column of targets would broadcast to one likelihood for each row.
        if value.ndim == 2 and value.shape == (*self.mean.shape, 1):
            value = value[:, 0]
        _check_not_transposed(value, self.mean)
        covariance = self.lazy_covariance_matrix
        residual = (value - self.mean)[..., None]
        count = residual.shape[-2]
        if not isinstance(covariance, Solved) and self.profile is None:
            return super().log_prob(value)
        # BoTorch turns off the setting under which GPyTorch would ask the operator.
        misfit, log_det = _quadratic_and_log_det(covariance, residual)
        constant = log_det + count * math.log(2 * math.pi)
        if self.profile is None:
            return -(misfit + constant) / 2
        ratio = (misfit / count + self.profile.least).clamp_min(torch.finfo(misfit.dtype).tiny)
        at_best = -(count * (1 + ratio.log()) + constant) / 2
        if self.profile.is_exact:
            return at_best
        return at_best.detach() - (misfit - misfit.detach()) / 2


def _quadratic_and_log_det(covariance: LinearOperator, residual: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(covariance, Solved):
        return covariance.inv_quad(residual), covariance.logdet()
    factor = covariance.cholesky().to_dense()
    misfit = solve_lower(factor, residual).square().sum((-2, -1))
    return misfit, 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _check_not_transposed(value: Tensor, mean: Tensor) -> None:
    if (
        mean.ndim > 1
        and value.shape == mean.mT.shape
        and value.shape[-1] not in (1, mean.shape[-1])
    ):
        raise ValueError(
            f"The targets have shape {tuple(value.shape)}, but the model holds its outputs as "
            f"{tuple(mean.shape)}. Pass model.train_targets, and sum the loss."
        )


def with_emulator_error(
    prediction: MultivariateNormal,
    error: EmulatorError,
    theta: Tensor,
    x: Tensor,
    train_x: Tensor,
    gain: Tensor,
) -> Normal:
    """Add the covariance of e(x) − gain′ e(train_x), where e is the emulator's error at `theta`.

    The second term is the part of the error that the discrepancy has learnt from the data.

    Args:
        prediction: At `x`, as if the emulator were exact.
        error: The distribution of e.
        theta: `(p,)`.
        x: `(..., m, d)`.
        train_x: `(..., n, d)`.
        gain: A⁻¹Φ(train_x, x), `(..., n, m)`.
    """
    matrices = (*prediction.batch_shape, -1, -1)
    points = torch.cat([x.expand(matrices), train_x.expand(matrices)], -2).double()
    covariance = _error_covariance(error, theta, points).to(x)
    identity = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device)
    weights = torch.cat([identity.expand(matrices), -gain.expand(matrices)], -2)
    added = weights.mT @ covariance @ weights
    return Normal(prediction.mean, prediction.lazy_covariance_matrix + added)


def _error_covariance(error: EmulatorError, theta: Tensor, points: Tensor) -> Tensor:
    """`(..., k, d)` to `(..., k, k)`."""

    def within(rows: Tensor) -> Tensor:
        return error.covariance(rows, rows, theta)

    batches = points.reshape(-1, *points.shape[-2:])
    return over_rows(within)(batches).reshape(*points.shape[:-1], -1)
