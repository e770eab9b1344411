"""The likelihood where the errors of outputs correlate: through an emulator, or their noise.

The residuals of all outputs and groups together have the covariance diag(σ²ₖAₖ), plus that of the
noise across outputs, plus E(θ) for an emulator, as in Kennedy and O'Hagan (2001) with the
emulator's own hyperparameters held. No σ² factors out of that, so σ², ℓ and λ are sampled with θ.

The Cholesky factor splits the joint density into that of each output given those before it.
Writing the covariance of each of those as σ²A brings it into the form that `Deviance` takes.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchko.inference.coupling import noise_across
from torchko.inference.covariances import Covariance
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.output_likelihood import Deviance
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.data.observations import Observations, pools_of
from torchko.sampling.hyperpriors import (
    LENGTHSCALE_WIDTH,
    NOISE_WIDTH,
    NUGGET_WIDTH,
    log_noise_centre,
    log_nugget_centre,
)
from torchko.sampling.marginal import stacked, stacked_blocks
from torchko.sampling.sample import Hyperparameters
from torchko.sampling.target import BatchLikelihood, Gram, Held
from torchko.simulators.base import moments_of
from torchko.simulators.simulator import Simulator

_BATCH_ENTRIES = 2**21  # of the largest tensor of a batch, of which a gradient keeps many


class JointLikelihood(BatchLikelihood):
    """Each pool of outputs has up to three latent coordinates: the z of ℓ, nugget and noise."""

    def __init__(
        self,
        problem: Problem,
        covariances: Sequence[Covariance],
        settings: Settings,
    ) -> None:
        self._problem = problem
        self._covariances = covariances
        self._hyperprior = _Hyperprior(problem.data, covariances, settings)
        self.latent_count = self._hyperprior.latent_count

        # The joint vectors hold the measured values, output after output.
        self._y = torch.cat([data.y for data in problem.data])
        self._measured = _measured_places(problem)
        ends = accumulate(map(len, problem.data), initial=0)
        self._spans = [slice(start, stop) for start, stop in pairwise(ends)]

        self._across = torch.block_diag(*map(_noise_across, problem.experiments))
        inputs = [experiment.x for experiment in problem.experiments]
        self._simulators = list(map(Simulator.at_many, problem.simulators, inputs))
        error = problem.simulators[0].error
        self._moments = None if error is None else moments_of(error.emulator, inputs)
        entries = self._across.numel() if self._moments is None else self._moments.entries
        self.batch_size = max(_BATCH_ENTRIES // entries, 1)

    def run(self, thetas: Tensor, latent: Tensor) -> Tensor:
        """The log-likelihood, `(B, 1)`."""
        hyperparameters = self._hyperprior.at(latent)
        mean, covariance = self._joint(thetas, hyperparameters)
        lower, failed = torch.linalg.cholesky_ex(covariance)
        residuals = self._y - mean
        whitened = torch.linalg.solve_triangular(lower, residuals[..., None], upper=False)[..., 0]
        pivots = lower.diagonal(dim1=1, dim2=2)

        deviance = thetas.new_zeros(len(thetas))
        for k, (data, span) in enumerate(zip(self._problem.data, self._spans)):
            drawn = hyperparameters.of_output(k)
            deviance += _conditional_deviance(data, drawn, whitened[:, span], pivots[:, span])
        return (-deviance / 2).masked_fill(failed > 0, -math.inf)[:, None]

    def grams(self, theta: Tensor, latent: Tensor) -> list[Gram]:
        problem = self._problem
        blocks = problem.blocks(theta.cpu().numpy())
        places, augmented = stacked_blocks(problem, blocks, range(len(blocks)))
        _, covariance = self._joint(theta[None], self._hyperprior.at(latent[None]))
        lower, _ = torch.linalg.cholesky_ex(covariance)
        whitened = torch.linalg.solve_triangular(lower, augmented, upper=False)
        return [Gram(places, whitened.mT @ whitened)]

    def hyperparameters(self, latent: Tensor, held: Held) -> Hyperparameters:
        return self._hyperprior.at(latent)

    def _joint(self, thetas: Tensor, hyperparameters: Hyperparameters) -> tuple[Tensor, Tensor]:
        """The mean of the measured values, and E(θ) + diag(σ²ₖAₖ), for each θ."""
        mean, error = self._simulated(thetas)
        joint = error + self._across
        outputs = zip(self._problem.data, self._covariances, self._spans)
        for k, (data, covariance, span) in enumerate(outputs):
            drawn = hyperparameters.of_output(k)
            lengthscales = covariance.kernel.lengthscale * drawn.lengthscale_factor[:, None, None]
            kernels = covariance.kernel.with_lengthscale(lengthscales)
            matrices = covariance.matrices(data, kernels, drawn.nugget)
            joint[:, span, span] += drawn.scale[:, None, None] * matrices
        return mean, joint

    def _simulated(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """The measured values and E(θ), which is 0 without an emulator."""
        simulators = self._problem.simulators
        if self._moments is None:
            values = torch.cat([simulate(thetas) for simulate in self._simulators], 1)
            return values.flatten(1)[:, self._measured], thetas.new_zeros(len(thetas), 1, 1)
        arguments = [simulator.arguments(thetas) for simulator in simulators]
        mean, everywhere = self._moments(torch.stack(arguments, 1))
        mean = mean.flatten(1)[:, self._measured]
        error = everywhere.flatten(3).flatten(1, 2)[:, self._measured[:, None], self._measured]
        if simulators[0].is_log:
            return mean.log(), error / mean[:, None] / mean[..., None]
        return mean, error


def _noise_across(experiment: PreparedExperiment) -> Tensor:
    if experiment.noise.couples_outputs:
        return noise_across(experiment)
    count = sum(len(output.data) for output in experiment.outputs)
    return experiment.x.new_zeros(count, count)


def _measured_places(problem: Problem) -> Tensor:
    """Where each output's measured values lie in a flattened `(N, outputs)` of all groups."""
    places = []
    start = 0
    for experiment in problem.experiments:
        places.append(start + experiment.measured_places)
        start += len(experiment.x) * len(experiment.outputs)
    return torch.cat(places)


def _conditional_deviance(
    data: Observations, drawn: Hyperparameters, whitened: Tensor, pivots: Tensor
) -> Tensor:
    """From an output's part of the whitened residuals and of the Cholesky diagonal, `(B, n)`."""
    log_det = 2 * pivots.log().sum(1) - len(data) * drawn.scale.log()
    deviance = Deviance(data.noise, drawn.nugget, log_det, drawn.scale)
    return deviance(deviance.misfit(drawn.scale * whitened.square().sum(1)))


class _Hyperprior:
    """The map from latent coordinates to hyperparameters.

    Its tables have a row for each pool, and columns for ℓ, the nugget and the noise variance.
    With a nugget of 0 there is no noise to measure σ² by, so the last column is σ² itself.
    """

    def __init__(
        self, outputs: Sequence[Observations], covariances: Sequence[Covariance], settings: Settings
    ) -> None:
        is_latent = []
        centres = []
        self._pool_of = [0] * len(outputs)
        for index, pool in enumerate(pools_of(outputs, settings.method.has_discrepancy)):
            for k in pool:
                self._pool_of[k] = index
            data = stacked([outputs[k] for k in pool])
            covariance = covariances[pool[0]]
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
        by_pool = (self._centres + z * self._widths).exp()
        factor, nugget, variance = by_pool[:, self._pool_of].unbind(-1)
        scale = variance / nugget.where(nugget > 0, 1.0)
        return Hyperparameters(factor, nugget, scale)
