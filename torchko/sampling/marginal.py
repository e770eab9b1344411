"""The likelihood of θ alone: each output's hyperparameters are integrated out on a grid.

Without a discrepancy, the groups of a table have one σ² for each column. Such outputs form a pool,
whose likelihood is that of their rows stacked. Any other output is a pool of its own.
"""

from collections.abc import Callable, Iterator, Sequence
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
from torchko.sampling.target import BatchLikelihood, Gram, Guess, Held

_BATCH_ENTRIES = 2**20  # residuals at once, which each lengthscale then copies


class MarginalLikelihood(BatchLikelihood):
    """Pools of outputs are independent, so their log-likelihoods add up. Nothing is latent."""

    latent_count = 0

    def __init__(
        self, problem: Problem, covariances: Sequence[Covariance], settings: Settings
    ) -> None:
        self._problem = problem
        self._simulators = [
            experiment.simulator.at_many(experiment.x) for experiment in problem.experiments
        ]
        inputs = sum(len(experiment.x) for experiment in problem.experiments)
        self.batch_size = max(_BATCH_ENTRIES // inputs, 1)
        self._pools = pools_of(problem.data, settings.method.has_discrepancy)
        self._grids = []
        for pool in self._pools:
            data = stacked([problem.data[k] for k in pool])
            self._grids.append(Grid.over_prior(data, covariances[pool[0]], settings))

    def run(self, thetas: Tensor, latent: Tensor) -> Tensor:
        """The `Grid.summary` of each pool, side by side."""
        by_output = []
        for experiment, simulate in zip(self._problem.experiments, self._simulators):
            values = simulate(thetas)
            for k, output in enumerate(experiment.outputs):
                by_output.append(output.data.y - values[:, output.inputs, k])
        residuals = [_side_by_side([by_output[k] for k in pool]) for pool in self._pools]
        return _side_by_side(list(map(Grid.summary, self._grids, residuals)))

    def marginal(self, runs: Tensor) -> Tensor:
        return _side_by_side([grid(own)[:, None] for grid, own in self._by_pool(runs)]).sum(1)

    def given(self, held: Held) -> Callable[[Tensor], Tensor]:
        likelihoods = list(map(Grid.given, self._grids, held.node.T, held.scale.T))

        def total(runs: Tensor) -> Tensor:
            pairs = zip(likelihoods, self._by_pool(runs))
            first, *others = (likelihood(own) for likelihood, (_, own) in pairs)
            return sum(others, first)

        return total

    def draw(self, runs: Tensor, rng: np.random.Generator) -> Held:
        nodes, scales = zip(*(grid.draw(own, rng) for grid, own in self._by_pool(runs)))
        return Held(torch.stack(nodes, 1), torch.stack(scales, 1))

    def guesses(self, runs: Tensor) -> list[Guess]:
        if not any(grid.is_uncertain for grid in self._grids):
            return []
        return [grid.guess(own) for grid, own in self._by_pool(runs)]

    def grams(self, theta: Tensor, latent: Tensor) -> list[Gram]:
        blocks = self._problem.blocks(theta.cpu().numpy())
        grams = []
        for pool, grid in zip(self._pools, self._grids):
            places, augmented = stacked_blocks(self._problem, blocks, pool)
            grams.append(Gram(places, grid.gram(augmented)))
        return grams

    def hyperparameters(self, latent: Tensor, held: Held) -> Hyperparameters:
        by_output: dict[int, Tensor] = {}
        for pool, grid, node, scale in zip(self._pools, self._grids, held.node.T, held.scale.T):
            by_output |= dict.fromkeys(pool, grid.hyperparameters(node, scale).stacked())
        stacks = [by_output[k] for k in sorted(by_output)]
        return Hyperparameters.from_stacked(torch.stack(stacks, 1))

    def refine(self, runs: Tensor) -> None:
        self._grids = [grid.refined(own) for grid, own in self._by_pool(runs)]

    def covers(self, runs: Tensor) -> bool:
        return all(grid.covers(own) for grid, own in self._by_pool(runs))

    def _by_pool(self, runs: Tensor) -> Iterator[tuple[Grid, Tensor]]:
        if len(self._grids) == 1:
            return zip(self._grids, [runs])
        return zip(self._grids, runs.split([grid.summary_size for grid in self._grids], 1))


def _side_by_side(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def stacked(outputs: Sequence[Observations]) -> Observations:
    """One pool as a single output. Its inputs may repeat, so it suits no kernel."""
    first, *others = outputs
    if not others:
        return first
    noise = OutputNoise.stacked([data.noise for data in outputs])
    x = torch.cat([data.x for data in outputs])
    y = torch.cat([data.y for data in outputs])
    return replace(first, x=x, y=y, noise=noise)


def stacked_blocks(
    problem: Problem, blocks: Sequence[Tensor], outputs: Sequence[int]
) -> tuple[np.ndarray, Tensor]:
    """The parameters that act on any of some `outputs`, and their [r J] one below the other."""
    places = np.unique(np.concatenate([problem.places[k] for k in outputs]))
    tables = []
    for k in outputs:
        table = blocks[k].new_zeros(len(blocks[k]), 1 + len(places))
        table[:, [0, *(1 + places.searchsorted(problem.places[k])).tolist()]] = blocks[k]
        tables.append(table)
    return places, torch.cat(tables)
