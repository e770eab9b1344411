"""A sample's draws and their statistics, in the physical values that users see."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchko.inference.covariances import initial_covariance
from torchko.inference.settings import Settings
from torchko.results.posterior_prediction import equal_tails
from torchko.sampling.sample import Hyperparameters, PosteriorSample


@dataclass(frozen=True, eq=False)
class PosteriorEstimates:
    """What `Posterior` and its summary show. Hyperparameters keep their axis of outputs."""

    sample: PosteriorSample
    settings: Settings

    @property
    def names(self) -> tuple[str, ...]:
        return self.sample.problem.parameters.names

    @property
    def theta(self) -> Tensor:
        """`(draws, p)`."""
        return self.sample.physical_theta

    @property
    def mean(self) -> Tensor:
        """`(p,)`. Summing the draws would round a fixed value."""
        theta = self.theta
        return self._in_place(theta.mean(0)[self._places], theta[0])

    @property
    def ess(self) -> Tensor:
        """`(p,)`. A fixed parameter has no Monte Carlo error, so all its draws count."""
        ess = self.sample.ess
        return self._in_place(ess, ess.new_full((len(self.names),), len(self.sample.theta)))

    @property
    def rhat(self) -> Tensor:
        """`(p,)`. The runs agree exactly on a fixed parameter."""
        rhat = self.sample.rhat
        return self._in_place(rhat, rhat.new_ones(len(self.names)))

    def interval(self, level: float = 0.95) -> Tensor:
        """`(p, 2)`."""
        theta = self.theta
        return theta.quantile(theta.new_tensor(equal_tails(level)), dim=0).T

    @property
    def noise_std(self) -> Tensor:
        """`(draws, outputs)`."""
        return self._hyperparameters.noise_variance.sqrt()

    @property
    def lam(self) -> Tensor | None:
        """`(draws, outputs)`, or None without a discrepancy."""
        if not self.settings.method.has_discrepancy:
            return None
        problem = self.sample.problem
        return self._hyperparameters.nugget / problem.tensor([data.count for data in problem.data])

    @property
    def lengthscale(self) -> Tensor | None:
        """`(draws, outputs, d)`, or None without a discrepancy or with the user's kernel."""
        if not self.settings.method.has_discrepancy or self.settings.kernel is not None:
            return None
        covariances = [initial_covariance(self.settings, data) for data in self.sample.problem.data]
        initial = torch.stack([covariance.kernel.lengthscale for covariance in covariances])
        return self._hyperparameters.lengthscale_factor[..., None] * initial

    @property
    def _places(self) -> list[int]:
        return self.sample.problem.parameters.places

    def _in_place(self, free: Tensor, if_fixed: Tensor) -> Tensor:
        """The values of the `free` parameters, among those that all would have `if_fixed`."""
        values = if_fixed.clone()
        values[self._places] = free
        return values

    @property
    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters.from_stacked(self.sample.hyperparameters)
