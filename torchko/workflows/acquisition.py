"""Where to run next: expected improvement of the calibration objective, under a model of the outputs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from torchko.core.problem import Problem
from torchko.estimation.blocks import Block
from torchko.workflows.emulate import Built


class _InTheBox(AcquisitionFunction):
    """`inner` on the unit cube of the bounds, and far lower wherever the nearest run is one that failed."""

    def __init__(self, inner: Any, succeeded: Tensor, failed: Tensor) -> None:
        super().__init__(inner.model)
        self.inner, self.succeeded, self.failed = inner, succeeded, failed

    def forward(self, X: Tensor) -> Tensor:
        low, high = self.succeeded.aminmax(dim=0)
        value = self.inner((X - low) / (high - low))
        if not len(self.failed):
            return value
        good, bad = ((X[..., None, :] - runs).square().sum(-1).amin(-1) for runs in (self.succeeded, self.failed))
        return value - 1e3 * (good / (good + bad) - 0.4).clamp_min(0).sum(-1)


def propose(
    built: Built, problem: Problem, blocks: Sequence[Block], failed: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """`count` new values of θ, chosen together."""
    emulator, (study,), parameters = built.emulator, problem.studies, problem.parameters
    scores, roots = emulator._scores.targets.T, []
    rows = emulator._spread(study.x, torch.cat([emulator._offset[None], emulator._loadings[: scores.shape[1]]]))
    for k, (block, output) in enumerate(zip(blocks, study.outputs)):
        # The residuals are linear in the scores, so Q is a small quadratic form in them.
        columns = -rows[output.at, k]
        columns[:, 0] += output.data.mean
        roots.append(problem.tensor(block.root(columns)))

    def log_likelihood(samples: Tensor, X: Tensor | None = None) -> Tensor:
        total = samples.new_zeros(())
        for block, root in zip(blocks, roots):
            misfit = (root[:, 0] + samples @ root[:, 1:].T).square().sum(-1) + block.rounding
            total = total - (misfit / block.known_scale if block.known_scale else block.data.count * misfit.log()) / 2
        return total

    lower, width = problem.tensor(parameters.lower), problem.tensor(parameters.upper - parameters.lower)
    succeeded, values = (emulator._scores.inputs - lower) / width, log_likelihood(scores)
    rng, size = np.random.default_rng(seed), len(parameters)
    with torch.device(lower.device), torch.enable_grad(), warnings.catch_warnings(action="ignore"):
        sampler = SobolQMCNormalSampler(torch.Size([64]), seed=seed)
        inner = qLogExpectedImprovement(built.model, values.max(), sampler, GenericMCObjective(log_likelihood))
        acquisition = _InTheBox(inner, succeeded, (problem.tensor(failed).reshape(-1, size) - lower) / width)
        # The peak beside the best run is too narrow for uniform starts alone to find.
        steps = rng.normal(size=(128, count, size)) * 10 ** rng.uniform(-3, -0.5, (128, 1, 1))
        near = (succeeded[values.argmax()] + problem.tensor(steps)).clamp(0, 1)
        with torch.no_grad():
            starts = [
                each[acquisition(each).topk(2).indices] for each in (near, problem.tensor(rng.random(near.shape)))
            ]
        best, _ = optimize_acqf(
            acquisition,
            torch.stack([0 * width, 0 * width + 1]),
            q=count,
            num_restarts=4,
            batch_initial_conditions=torch.cat(starts),
            options={"maxiter": 40},
            retry_on_optimization_warning=False,
        )
    return (lower + width * best.detach()).cpu().numpy().clip(parameters.lower, parameters.upper)
