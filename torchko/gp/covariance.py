"""The covariance σ²(Φ + nλN) as GPyTorch modules, for each output of each data set.

A free amplitude beside a fixed noise would change λ, and so the estimator. Here the kernel's
`outputscale` σ² and the noise σ²nλ are always written together: a new σ² keeps their ratio, the
nugget nλ. Known noise is never written, so there the nugget decides σ².

| noise    | likelihood                                                                   |
|----------|------------------------------------------------------------------------------|
| equal    | `GaussianLikelihood`                                                         |
| known    | `FixedNoiseGaussianLikelihood`                                               |
| weighted | the same, with a buffer `unit_noise` that holds the variance at a weight of 1 |
"""

import copy
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.gp.compat.guards import raw_value, unbounded
from torchko.gp.compat.workarounds import without_noise_floor

_SMALLEST_FLOAT32_LAM = 1e-5  # A's condition number is about 1/λ, and float32 has seven digits


def frozen_likelihood(targets: Tensor) -> GaussianLikelihood:
    """Equal noise without a floor, with the batch, the dtype and the device of `targets`."""
    with torch.device(targets.device):
        likelihood = GaussianLikelihood(
            noise_constraint=unbounded(), batch_shape=targets.shape[:-1]
        )
    return likelihood.to(targets).requires_grad_(False)


def known_likelihood(variance: Tensor) -> FixedNoiseGaussianLikelihood:
    with without_noise_floor():
        return FixedNoiseGaussianLikelihood(variance)


def weighted_likelihood(weight: Tensor) -> FixedNoiseGaussianLikelihood:
    likelihood = known_likelihood(1 / weight)
    likelihood.register_buffer("unit_noise", torch.ones_like(weight[..., :1]))
    return likelihood


def frozen_scale_kernel(kernel: gpytorch.kernels.Kernel, targets: Tensor) -> ScaleKernel:
    """σ² times a copy of `kernel`. BoTorch's pathwise sampling looks for σ² in just this place."""
    with torch.device(targets.device):
        scaled = ScaleKernel(
            copy.deepcopy(kernel),
            outputscale_constraint=unbounded(),
            batch_shape=targets.shape[:-1],
        )
    return scaled.to(targets.device).to(targets.dtype).requires_grad_(False)


@dataclass(frozen=True, eq=False)
class TiedCovariance:
    """A view of a model's kernel and likelihood as one covariance. Values have its batch shape."""

    kernel: ScaleKernel
    likelihood: GaussianLikelihood | FixedNoiseGaussianLikelihood

    @property
    def by_row(self) -> bool:
        """Whether each row has a noise of its own."""
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def weighted(self) -> bool:
        return hasattr(self.likelihood, "unit_noise")

    @property
    def known(self) -> bool:
        return self.by_row and not self.weighted

    @property
    def scale(self) -> Tensor:
        """σ²."""
        return self.kernel.outputscale.detach().double()

    @property
    def unit_noise(self) -> Tensor:
        """The noise's variance at a weight of 1. For known noise that is the mean variance."""
        noise = self.likelihood.unit_noise if self.weighted else self.likelihood.noise
        return noise.detach().double().mean(-1)

    @property
    def nugget(self) -> Tensor:
        """nλ."""
        return self.unit_noise / self.scale

    @property
    def scale_trains(self) -> bool:
        """Whether the user has unfrozen σ² or the noise."""
        raws = [self.kernel.raw_outputscale, *self.likelihood.parameters()]
        return any(raw.requires_grad for raw in raws)

    @property
    def scale_has_prior(self) -> bool:
        holders = [module for _, module, *_ in self.kernel.named_priors()]
        return self.kernel in holders or any(self.likelihood.named_priors())

    def assign(self, scale: Tensor, nugget: Tensor) -> None:
        """Write through whatever constraints are there. Known noise overrules `scale`."""
        if self.known:
            scale = self.unit_noise / nugget
        scale, nugget = torch.broadcast_tensors(scale, nugget)
        noise = (scale * nugget)[..., None]
        raw_scale = raw_value("outputscale", self.kernel.raw_outputscale_constraint, scale)
        if not self.by_row:
            module = self.likelihood.noise_covar
            raw_noise = raw_value("noise", module.raw_noise_constraint, noise)
            module.raw_noise.data = raw_noise.to(module.raw_noise)
        self.kernel.raw_outputscale.data = raw_scale.to(self.kernel.raw_outputscale)
        self.kernel.batch_shape = scale.shape  # each draw from Pyro gets a σ²
        if self.weighted:
            self.assign_weighted(self.weight, noise)

    @property
    def weight(self) -> Tensor:
        """The relative precision of each row."""
        return self.unit_noise[..., None] / self.likelihood.noise.detach().double()

    def assign_weighted(self, weight: Tensor, unit_noise: Tensor) -> None:
        like = self.likelihood.unit_noise
        self.likelihood.unit_noise = unit_noise.to(like)
        self.likelihood.noise_covar.noise = (unit_noise / weight).to(like)

    @torch.no_grad()
    def mean_variance(self, x: Tensor) -> Tensor:
        """The mean of Φ(x, x) over the training inputs `x`, by their weights."""
        variance = self.kernel.base_kernel(x, diag=True).double()
        if not self.weighted:
            return variance.mean(-1)
        return (self.weight * variance).sum(-1) / self.weight.sum(-1)

    def precision_diagnostics(self, count: Tensor) -> list[Diagnostic]:
        """A warning if the dtype is too coarse for λ, with `count` observations."""
        if self.kernel.outputscale.dtype == torch.float64:
            return []
        noise = self.likelihood.noise.amin(-1)
        if (noise >= _SMALLEST_FLOAT32_LAM * count * self.scale).all():
            return []
        message = (
            "float32 has too few digits for a lam this small, so predictions may be wrong. "
            "Call .double()."
        )
        return [Diagnostic.warning("low_precision", message)]
