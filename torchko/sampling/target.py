"""The density that the chains sample.

A point has p + q coordinates. The first p are u, which `LogitCoordinates` maps into the bounds of
θ. The other q are latent: the z of each hyperparameter that the likelihood cannot integrate out.
"""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torchko.inference.problem import Problem
from torchko.model.parameters.coordinates import LogitCoordinates
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import log_prior
from torchko.sampling.hyperpriors import Z_LIMIT
from torchko.sampling.sample import Hyperparameters


class BatchLikelihood(ABC):
    """The likelihood at many points: `thetas` is `(B, p)`, and `latent` is `(B, q)`.

    Attributes:
        latent_count: q.
    """

    latent_count: int

    @abstractmethod
    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor:
        """The log-likelihood up to a constant, `(B,)`."""

    @abstractmethod
    def hyperparameters(
        self, thetas: Tensor, latent: Tensor, rng: np.random.Generator
    ) -> Hyperparameters:
        """For each point a draw from their posterior there, `(B, outputs)`."""

    def refine(self, thetas: Tensor) -> bool:
        """Become more accurate around these θ, and say whether doing so again may be worth it."""
        return False


class Target:
    """The log posterior density of points, up to a constant.

    Args:
        parameters: As the priors gave them. Their scales are the priors' widths, whereas those of
            the `problem` are chosen for differences.

    Attributes:
        evaluations: How many points it has been asked for.
    """

    def __init__(
        self, problem: Problem, parameters: ParameterSet, likelihood: BatchLikelihood
    ) -> None:
        self.problem = problem
        self.parameters = parameters
        self.likelihood = likelihood
        self.coordinates = LogitCoordinates(parameters.free)
        self.evaluations = 0

    @property
    def dimension(self) -> int:
        """p + q."""
        return len(self.parameters.free) + self.likelihood.latent_count

    def theta(self, points: np.ndarray) -> np.ndarray:
        """`(..., p + q)` to `(..., p)`."""
        return self.coordinates.to_theta(self._u(points))

    def latent(self, points: np.ndarray) -> np.ndarray:
        """`(..., p + q)` to `(..., q)`."""
        return points[..., len(self.parameters.free) :]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """`(B, p + q)` to `(B,)`. It is −inf wherever the simulator is not finite."""
        theta = self.theta(points)
        latent = self.latent(points)
        density = self.coordinates.log_jacobian(self._u(points)) + log_prior(self.parameters, theta)
        density -= np.where(np.abs(latent) <= Z_LIMIT, latent**2 / 2, np.inf).sum(1)
        possible = np.isfinite(density)
        if possible.any():
            tensor = self.problem.tensor
            log_likelihood = self.likelihood(tensor(theta[possible]), tensor(latent[possible]))
            density[possible] += log_likelihood.cpu().numpy()
        self.evaluations += len(points)
        return np.where(np.isfinite(density), density, -np.inf)

    def _u(self, points: np.ndarray) -> np.ndarray:
        return points[..., : len(self.parameters.free)]
