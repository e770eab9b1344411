"""The likelihood of θ alone: each output's hyperparameters are integrated out on a grid.

Without a discrepancy, the groups of a table have one σ² for each column. Such outputs form a pool,
whose likelihood is that of their rows stacked. Any other output is a pool of its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchko.inference.covariances import Covariance
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.data.observations import Observations, OutputNoise, pools_of
from torchko.sampling.grid import Grid
from torchko.sampling.sample import Hyperparameters
from torchko.sampling.target import BatchLikelihood

_BATCH_ENTRIES = 2**20  # residuals at once, which each lengthscale then copies
_LARGEST_BATCH = 512  # values of θ at once, each of which takes a number at every node


class MarginalLikelihood(BatchLikelihood):
    """Pools of outputs are independent, so their log-likelihoods add up. Nothing is latent."""

    latent_count = 0

    def __init__(
        self, problem: Problem, covariances: Sequence[Covariance], settings: Settings
    ) -> None:
        self._experiments = problem.experiments
        self._simulators = [
            experiment.simulator.at_many(experiment.x) for experiment in problem.experiments
        ]
        inputs = sum(len(experiment.x) for experiment in problem.experiments)
        self._batch_size = min(max(_BATCH_ENTRIES // inputs, 1), _LARGEST_BATCH)
        self._pools = pools_of(problem.data, settings.method.has_discrepancy)
        self._grids = []
        for pool in self._pools:
            data = stacked([problem.data[k] for k in pool])
            self._grids.append(Grid.over_prior(data, covariances[pool[0]], settings))

    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor:
        totals = []
        for batch in thetas.split(self._batch_size):
            pairs = zip(self._grids, self._residuals(batch))
            totals.append(torch.stack([grid(residuals) for grid, residuals in pairs]).sum(0))
        return torch.cat(totals)

    def hyperparameters(
        self, thetas: Tensor, latent: Tensor, rng: np.random.Generator
    ) -> Hyperparameters:
        batches = []
        for batch in thetas.split(self._batch_size):
            by_output: dict[int, Tensor] = {}
            for pool, grid, residuals in zip(self._pools, self._grids, self._residuals(batch)):
                by_output |= dict.fromkeys(pool, grid.draw(residuals, rng).stacked())
            batches.append(torch.stack([by_output[k] for k in sorted(by_output)], 1))
        return Hyperparameters.from_stacked(torch.cat(batches))

    def refine(self, thetas: Tensor) -> bool:
        """A grid that has become much finer may show a narrower peak still."""
        coarse = self._grids
        pairs = zip(coarse, self._residuals(thetas))
        self._grids = [grid.refined(residuals) for grid, residuals in pairs]
        return any(map(Grid.is_much_finer, self._grids, coarse))

    def _residuals(self, thetas: Tensor) -> list[Tensor]:
        """For each pool, its residuals at each θ, `(B, n)`."""
        by_output = []
        for experiment, simulate in zip(self._experiments, self._simulators):
            values = simulate(thetas)
            for k, output in enumerate(experiment.outputs):
                by_output.append(output.data.y - values[:, output.inputs, k])
        return [torch.cat([by_output[k] for k in pool], 1) for pool in self._pools]


def stacked(outputs: Sequence[Observations]) -> Observations:
    """One pool as a single output. Its inputs may repeat, so it suits no kernel."""
    first, *others = outputs
    if not others:
        return first
    noise = OutputNoise.stacked([data.noise for data in outputs])
    x = torch.cat([data.x for data in outputs])
    y = torch.cat([data.y for data in outputs])
    return replace(first, x=x, y=y, noise=noise)
