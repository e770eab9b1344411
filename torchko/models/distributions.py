"""The predictive distribution of a `KOModel`."""

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchko.core.derivatives import over_rows
from torchko.core.emulation import Uncertain


class Normal(MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch's floor of 1e-10 would swamp a y in small units.
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.mean.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        # A column of targets would broadcast to one likelihood for each row.
        return super().log_prob(value[:, 0] if value.shape == (*self.mean.shape, 1) and value.ndim == 2 else value)


def with_emulator_error(
    prediction: MultivariateNormal, emulator: Uncertain, theta: Tensor, x: Tensor, train: Tensor, gain: Tensor
) -> Normal:
    """Add the covariance of error(x) − gain′ error(train), where `gain` is A⁻¹k(x)."""
    batch = prediction.batch_shape
    points = torch.cat([x.expand(*batch, -1, -1), train.expand(*batch, -1, -1)], -2).double()
    errors = over_rows(lambda rows: emulator.covariance(rows, rows, theta))(points.reshape(-1, *points.shape[-2:]))
    eye = torch.eye(x.shape[-2], dtype=x.dtype, device=x.device).expand(*batch, -1, -1)
    weights = torch.cat([eye, -gain.expand(*batch, -1, -1)], -2)
    added = weights.mT @ errors.reshape(*points.shape[:-1], -1).to(x) @ weights
    return Normal(prediction.mean, prediction.lazy_covariance_matrix + added)
