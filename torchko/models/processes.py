"""Independent Gaussian processes on shared inputs: fitted by BoTorch, and then held as plain tensors."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchko.core.designs import random_rows
from torchko.core.kernels import matern
from torchko.core.memory import check_memory

_NU = 2.5
# L-BFGS-B moves the logarithms, within these limits.
_LIMITS = {
    "model.covar_module.base_kernel.raw_lengthscale": (1e-2, 1e3),
    "model.covar_module.raw_outputscale": (1e-4, 1e4),
    "likelihood.noise_covar.raw_noise": (1e-9, 2),
}
_TOLERANCE: list[dict[str, Any]] = [{"ftol": 1e-6}, {"factr": 1e-6 * 2**52}]  # SciPy's name, and the batched one


@dataclass(frozen=True, eq=False)
class Processes:
    """q processes that took the `targets`, `(q, m)`, at the `inputs`, `(m, D)`, in physical units.

    Each has a constant `level`, a Matérn part with its `lengthscale`, `(q, D)`, and `scale`, and white noise.
    """

    inputs: Tensor
    targets: Tensor
    lengthscale: Tensor
    level: Tensor
    scale: Tensor
    noise: Tensor

    def kernel(self, left: Tensor, right: Tensor) -> Tensor:
        """`(q, N, M)`, without the noise."""
        rates = 2 * _NU / self.lengthscale.T.square()
        rows = max(2**20 // (len(right) * max(rates.shape)), 1)
        blocks = [(block[:, None] - right).square() @ rates for block in left.split(rows)]
        return torch.cat([self.scale * matern((square + 1e-30).sqrt(), _NU) for square in blocks]).permute(2, 0, 1)

    def white(self, left: Tensor, right: Tensor) -> Tensor:
        return self.noise[:, None, None] * (left[:, None] == right).all(2)

    @cached_property
    def whitener(self) -> Tensor:
        """The inverse Cholesky factor of each covariance of the targets, `(q, m, m)`."""
        check_memory(len(self.inputs), 4 * len(self.targets), self.inputs.device, "Emulate fewer runs.")
        with torch.inference_mode(False):
            eye = torch.eye(len(self.inputs), dtype=self.inputs.dtype, device=self.inputs.device)
            factor = torch.linalg.cholesky(self.kernel(self.inputs, self.inputs) + self.noise[:, None, None] * eye)
            return torch.linalg.solve_triangular(factor, eye, upper=False)

    def solve(self, columns: Tensor) -> Tensor:
        return self.whitener.mT @ (self.whitener @ columns)

    @cached_property
    def weights(self) -> Tensor:
        with torch.inference_mode(False):
            return self.solve((self.targets - self.level[:, None])[..., None])

    def mean(self, points: Tensor) -> Tensor:
        """`(N, q)`."""
        rows = max(2**20 // (len(self.inputs) * max(self.lengthscale.shape)), 1)
        return torch.cat([self._mean(block) for block in points.split(rows)])

    def _mean(self, points: Tensor) -> Tensor:
        fixed = points.detach() if points.requires_grad else points
        value = self.level + (self.kernel(fixed, self.inputs) @ self.weights)[..., 0].T
        if not (points.requires_grad and torch.is_grad_enabled()):
            return value
        # The slope in closed form spares autograd p passes over all the runs.
        gaps, rates = fixed[:, None] - self.inputs, 2 * _NU / self.lengthscale.square()
        z = (gaps.square() @ rates.T).sqrt()
        slopes = (matern(z, _NU - 1) * self.weights[..., 0].T).mT @ gaps * (-rates * self.scale[:, None] / 3)
        return value + (slopes @ (points - fixed)[..., None])[..., 0]

    def _explained(self, points: Tensor) -> Tensor:
        return torch.einsum("qnm,qlm->qnl", self.kernel(points, self.inputs), self.whitener)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """`(q, N, M)`. The noise counts, since it is the part of the simulator that was not learnt."""
        explained = self._explained(left)
        other = explained if right is left else self._explained(right)
        return self.kernel(left, right) + self.white(left, right) - explained @ other.mT

    def variance(self, points: Tensor) -> Tensor:
        """`(N, q)`."""
        return (self.scale + self.noise - self._explained(points).square().sum(2).T).clamp_min(0)

    def held_out(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """The error at each input, `(m, q)`, and its variance, when its whole group is left out."""
        inverse = self.whitener.mT @ self.whitener
        variance = 1 / inverse.diagonal(dim1=1, dim2=2)
        error = self.weights[..., 0] * variance
        for group in (groups.bincount() > 1).nonzero()[:, 0]:
            rows = (groups == group).nonzero()[:, 0]
            block = torch.linalg.inv(inverse[:, rows[:, None], rows])
            error[:, rows], variance[:, rows] = (block @ self.weights[:, rows])[..., 0], block.diagonal(dim1=1, dim2=2)
        return error.T, variance.T


def fit_processes(inputs: Tensor, targets: Tensor, most: float = 400) -> tuple[Processes, Any]:
    """For standardised `targets`, `(m, q)`. The BoTorch model saw at most `most` rows, scaled to the unit cube."""
    import gpytorch  # BoTorch changes GPyTorch's settings, so it loads only when used
    from botorch.models import SingleTaskGP
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    from torchko.models.kernel import positive

    low, high = inputs.aminmax(dim=0)
    width, count = (high - low).masked_fill(high == low, 1.0), targets.shape[1]
    rows = random_rows(len(inputs), most)
    batch = torch.Size([count] * (count > 1))
    with torch.device(inputs.device), torch.enable_grad(), warnings.catch_warnings(action="ignore"):
        # The prior only keeps a few runs from choosing an extreme; its mode is at twice the range.
        prior = gpytorch.priors.LogNormalPrior(math.log(2) + 1.5**2, 1.5)
        shape = gpytorch.kernels.MaternKernel(
            _NU,
            ard_num_dims=len(width),
            batch_shape=batch,
            lengthscale_prior=prior,
            lengthscale_constraint=positive(),
        )
        kernel = gpytorch.kernels.ScaleKernel(shape, batch_shape=batch, outputscale_constraint=positive())
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch, noise_constraint=positive())
        model = SingleTaskGP(
            (inputs[rows] - low) / width,
            targets[rows],
            likelihood=likelihood,
            covar_module=kernel,
            outcome_transform=None,
        )
        likelihood.raw_noise.data.fill_(math.log(1e-3))
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model).train()
        bounds: Any = {name: (math.log(least), math.log(greatest)) for name, (least, greatest) in _LIMITS.items()}
        fit_gpytorch_mll_scipy(mll, bounds=bounds, options={"maxiter": 80} | _TOLERANCE[count > 1])
    model.eval().requires_grad_(False)
    lengthscale = shape.lengthscale.reshape(count, -1) * width
    hyperparameters = (
        each.reshape(count).clone() for each in (model.mean_module.constant, kernel.outputscale, likelihood.noise)
    )
    return Processes(inputs, targets.T.contiguous(), lengthscale, *hyperparameters), model
