"""The likelihood under an emulator, whose error has the covariance E(θ).

The residuals of all outputs together have the covariance E(θ) + diag(σ²ₖAₖ), as in Kennedy and
O'Hagan (2001) with the emulator's own hyperparameters held. No σ² factors out of that, so σ², ℓ
and λ are sampled with θ.

The Cholesky factor splits the joint density into that of each output given those before it.
Writing the covariance of each of those as σ²A brings it into the form that `Deviance` takes.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchko.inference.covariances import Covariance
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.output_likelihood import Deviance
from torchko.inference.settings import Settings
from torchko.model.data.observations import Observations
from torchko.sampling.hyperpriors import (
    LENGTHSCALE_WIDTH,
    NOISE_WIDTH,
    NUGGET_WIDTH,
    log_noise_centre,
    log_nugget_centre,
)
from torchko.sampling.sample import Hyperparameters
from torchko.sampling.target import BatchLikelihood
from torchko.simulators.emulator_error import EmulatorError

_CHUNK_ENTRIES = 2**22  # of the covariances built at once, since each needs many temporaries


class EmulatedLikelihood(BatchLikelihood):
    """Each output has up to three latent coordinates: the z of ℓ, the nugget and the noise."""

    def __init__(
        self,
        experiment: PreparedExperiment,
        covariances: Sequence[Covariance],
        settings: Settings,
        error: EmulatorError,
    ) -> None:
        x = experiment.x
        self._data = [output.data for output in experiment.outputs]
        self._covariances = covariances
        self._hyperprior = _Hyperprior(self._data, covariances, settings)
        self.latent_count = self._hyperprior.latent_count

        # The joint vectors hold the measured values, output after output.
        self._y = torch.cat([data.y for data in self._data])
        self._measured = _measured_places(experiment)
        ends = accumulate(map(len, self._data), initial=0)
        self._spans = [slice(start, stop) for start, stop in pairwise(ends)]

        self._simulate = experiment.simulator.at_many(x)
        chunk_size = max(_CHUNK_ENTRIES // len(self._y) ** 2, 1)
        self._error_covariance = torch.vmap(partial(error.covariance, x, x), chunk_size=chunk_size)

    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor:
        hyperparameters = self._hyperprior.at(latent)
        by_output = [hyperparameters.of_output(k) for k in range(len(self._data))]
        lower, failed = torch.linalg.cholesky_ex(self._joint_covariance(thetas, by_output))
        residuals = self._y - self._simulate(thetas).flatten(1)[:, self._measured]
        whitened = torch.linalg.solve_triangular(lower, residuals[..., None], upper=False)[..., 0]
        pivots = lower.diagonal(dim1=1, dim2=2)

        deviance = thetas.new_zeros(len(thetas))
        for data, span, drawn in zip(self._data, self._spans, by_output):
            deviance += _conditional_deviance(data, drawn, whitened[:, span], pivots[:, span])
        return (-deviance / 2).masked_fill(failed > 0, -math.inf)

    def hyperparameters(
        self, thetas: Tensor, latent: Tensor, rng: np.random.Generator
    ) -> Hyperparameters:
        return self._hyperprior.at(latent)

    def _joint_covariance(self, thetas: Tensor, by_output: Sequence[Hyperparameters]) -> Tensor:
        """E(θ) + diag(σ²ₖAₖ), for each θ."""
        everywhere = self._error_covariance(thetas).flatten(3).flatten(1, 2)
        joint = everywhere[:, self._measured[:, None], self._measured]
        outputs = zip(self._data, self._covariances, self._spans, by_output)
        for data, covariance, span, drawn in outputs:
            lengthscales = covariance.kernel.lengthscale * drawn.lengthscale_factor[:, None, None]
            kernels = covariance.kernel.with_lengthscale(lengthscales)
            matrices = covariance.matrices(data, kernels, drawn.nugget)
            joint[:, span, span] += drawn.scale[:, None, None] * matrices
        return joint


def _measured_places(experiment: PreparedExperiment) -> Tensor:
    """Where each output's measured values lie in a flattened `(N, outputs)`."""
    x = experiment.x
    places = torch.arange(len(x) * len(experiment.outputs), device=x.device).reshape(len(x), -1)
    return torch.cat([places[output.inputs, k] for k, output in enumerate(experiment.outputs)])


def _conditional_deviance(
    data: Observations, drawn: Hyperparameters, whitened: Tensor, pivots: Tensor
) -> Tensor:
    """From an output's part of the whitened residuals and of the Cholesky diagonal, `(B, n)`."""
    log_det = 2 * pivots.log().sum(1) - len(data) * drawn.scale.log()
    deviance = Deviance(data.noise, drawn.nugget, log_det, drawn.scale)
    return deviance(deviance.misfit(drawn.scale * whitened.square().sum(1)))


class _Hyperprior:
    """The map from latent coordinates to hyperparameters.

    Its tables have a row for each output, and columns for ℓ, the nugget and the noise variance.
    With a nugget of 0 there is no noise to measure σ² by, so the last column is σ² itself.
    """

    def __init__(
        self, outputs: Sequence[Observations], covariances: Sequence[Covariance], settings: Settings
    ) -> None:
        is_latent = []
        centres = []
        for data, covariance in zip(outputs, covariances):
            has_lengthscale = settings.learns_lengthscale and len(data) > 1
            is_latent.append([has_lengthscale, settings.learns_lam, data.noise.variance is None])
            if settings.learns_lam:
                log_nugget = log_nugget_centre(data) + math.log(covariance.kernel.variance)
            elif covariance.nugget > 0:
                log_nugget = math.log(covariance.nugget)
            else:
                log_nugget = -math.inf
            centres.append([0.0, log_nugget, log_noise_centre(data)])
        tensor = outputs[0].x.new_tensor
        self._is_latent = tensor(is_latent).bool()
        self._centres = tensor(centres)
        self._widths = tensor([LENGTHSCALE_WIDTH, NUGGET_WIDTH, NOISE_WIDTH])
        self.latent_count = int(self._is_latent.sum())

    def at(self, latent: Tensor) -> Hyperparameters:
        """`(B, q)` to `(B, outputs)`. What is not latent stays at its centre."""
        z = latent.new_zeros(len(latent), *self._is_latent.shape)
        z[:, self._is_latent] = latent
        factor, nugget, variance = (self._centres + z * self._widths).exp().unbind(-1)
        scale = torch.where(nugget > 0, variance / nugget, variance)
        return Hyperparameters(factor, nugget, scale)
