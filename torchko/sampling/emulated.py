"""The likelihood under an emulator. Its covariance adds to σ²A, so σ², ℓ and λ must be sampled with θ."""

import math

import numpy as np
import torch
from torch import Tensor

from torchko.core.emulation import Uncertain
from torchko.core.kernels import Matern
from torchko.core.problem import Problem
from torchko.estimation.covariances import Covariance
from torchko.sampling.marginal import Runner
from torchko.sampling.priors import LENGTH_WIDTH, NUGGET_WIDTH, nugget_centre


class Emulated:
    """Each output has up to three `latent` coordinates: the z of its ℓ, its nugget and its noise variance."""

    def __init__(self, problem: Problem, covariances: list[Covariance], emulator: Uncertain) -> None:
        (self.study,), self.covariances, self.emulator = problem.studies, covariances, emulator
        self.run, settings = Runner(self.study.simulator, self.study.x), covariances[0].settings
        free, centres = [], []
        for data, covariance in zip(problem.data, covariances):
            free.append(
                [settings.lengthscale == "learn" and len(data) > 1, settings.lam == "ml", not data.noise_variance]
            )
            # 1/σ² would be improper, since the emulator's error alone can explain the data.
            spread = (data.weight @ (data.mean - data.mean.mean()).square()).item() + data.scatter
            noise = data.noise_variance or 0.01 * (spread / data.count or data.mean.square().mean().item() or 1.0)
            nugget = nugget_centre(data) if free[-1][1] else math.log(covariance.nugget or 1e-300)
            centres.append([0.0, nugget, math.log(noise)])
        self.free, self.centres = self.study.x.new_tensor(free) > 0, self.study.x.new_tensor(centres)
        self.latent = int(self.free.sum())
        places = torch.arange(len(self.study.x), device=self.study.x.device)
        self.rows = torch.cat([places[each.at] * len(free) + k for k, each in enumerate(self.study.outputs)])

    def focus(self, thetas: Tensor) -> bool:
        return False

    def hyperparameters(self, thetas: Tensor, latent: Tensor, rng: np.random.Generator | None = None) -> Tensor:
        z = latent.new_zeros(len(latent), *self.free.shape)
        z[:, self.free] = latent
        values = (self.centres + z * z.new_tensor([LENGTH_WIDTH, NUGGET_WIDTH, NUGGET_WIDTH])).exp()
        values[..., 2] /= values[..., 1]
        return values

    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor:
        x, hyperparameters = self.study.x, self.hyperparameters(thetas, latent)
        matrix = torch.vmap(
            lambda theta: self.emulator.covariance(x, x, theta), chunk_size=max(2**22 // len(self.rows) ** 2, 1)
        )(thetas)
        matrix = matrix.flatten(3).flatten(1, 2)[:, self.rows[:, None], self.rows]
        residuals, deviance, start = -self.run(thetas).flatten(1)[:, self.rows], thetas.new_zeros(len(thetas)), 0
        for output, covariance, own in zip(self.study.outputs, self.covariances, hyperparameters.unbind(1)):
            data, (factor, nugget, scale) = output.data, own.T
            span, start = slice(start, start + len(data)), start + len(data)
            residuals[:, span] += data.mean
            kernel = Matern(covariance.settings.nu, covariance.lengthscale * factor[:, None, None])
            matrix[:, span, span] += scale[:, None, None] * covariance.matrices(data, kernel, nugget)
            deviance += data.scatter / (scale * nugget) + (data.count - len(data)) * (scale * nugget).log()
        lower, failed = torch.linalg.cholesky_ex(matrix)
        white = torch.linalg.solve_triangular(lower, residuals[..., None], upper=False)
        deviance += white.square().sum((1, 2)) + 2 * lower.diagonal(dim1=1, dim2=2).log().sum(1)
        return (-deviance / 2).masked_fill(failed > 0, -math.inf)
