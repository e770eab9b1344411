"""The likelihood that counts the errors of emulators.

At the data, an emulator's error has a covariance E, which adds to that of the discrepancy and the
noise: C = σ²A + E. It changes with θ, but is held at an *anchor*, as in reweighted least squares.
Each experiment has its own C. What experiments on one emulator share of its error enters only the
covariance of θ̂.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.inference.coupling import Coupling, through
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.simulators.base import moments_of


def weighed(
    problem: Problem, outputs: Sequence[OutputLikelihood], anchor: np.ndarray
) -> Likelihood:
    """The likelihood with E as it is at `anchor`. Its σ² are yet to be held."""
    errors = {}
    for index, experiment in enumerate(problem.experiments):
        if (error := experiment.simulator.error) is not None:
            covariance = error.covariance(experiment.x, experiment.x, problem.tensor(anchor))
            places = experiment.measured_places
            errors[index] = covariance.flatten(2).flatten(0, 1)[places[:, None], places]
    return Likelihood(problem, outputs, errors=errors)


@dataclass(frozen=True, eq=False)
class Weighing:
    """A `likelihood` with every σ² held and with E at the `anchor`, and its `point` at θ̂."""

    likelihood: Likelihood
    anchor: np.ndarray
    point: Linearisation

    @classmethod
    def of(cls, likelihood: Likelihood, anchor: Sequence[float], theta: np.ndarray) -> Self:
        return cls(likelihood, np.array(anchor), likelihood.at(theta))

    @property
    def scales(self) -> np.ndarray:
        return self.point.scales

    @property
    def log_likelihood(self) -> float:
        change = sum(coupling.log_det_change for _, coupling in self.likelihood.couplings)
        return -float(self.point.deviance + change) / 2

    @cached_property
    def informed_blocks(self) -> Sequence[Tensor]:
        """σ²AC⁻¹[r J] of each output."""
        return through(self.likelihood.couplings, Coupling.informed, self.point.blocks)

    def score_covariance(self, scales: Sequence[float]) -> np.ndarray:
        """That of J′C⁻¹r through the error of J, `(p, p)`. θ̂ is where this product is 0."""
        problem = self.likelihood.problem
        solved = [
            output.solver.solve(block[:, :1])[:, 0] / scale
            for output, block, scale in zip(self.point.outputs, self.informed_blocks, scales)
        ]
        theta = problem.tensor(self.point.theta)
        total = theta.new_zeros(len(theta), len(theta))
        for index, experiment in enumerate(problem.experiments):
            if (error := experiment.simulator.error) is not None and len(theta):
                weights = experiment.scatter_outputs([solved[k] for k in problem.outputs_of(index)])
                total += error.slope_covariance(weights, experiment.x, theta)
        return total.cpu().numpy()

    def across_experiments(self, influences: Sequence[Tensor]) -> np.ndarray:
        """What θ̂'s covariance gains from the error that experiments share, `(p, p)`.

        Args:
            influences: ∂θ̂/∂y of each experiment, `(p, N, k)`.
        """
        problem = self.likelihood.problem
        anchor = problem.tensor(self.anchor)
        total = anchor.new_zeros(len(anchor), len(anchor))
        for (one, left), (other, right) in combinations(zip(problem.experiments, influences), 2):
            if one.simulator.error is not None and one.function is other.function:
                shared = torch.tensordot(left, _shared_error(one, other, anchor))
                total += shared.flatten(1) @ right.flatten(1).T
        return (total + total.T).cpu().numpy()


def _shared_error(one: PreparedExperiment, other: PreparedExperiment, theta: Tensor) -> Tensor:
    """The covariance of an emulator's errors in two experiments, `(N, k, M, k)`."""
    assert one.simulator.error is not None
    arguments = torch.stack([one.simulator.arguments(theta), other.simulator.arguments(theta)])
    (mean,), (joint,) = moments_of(one.simulator.error.emulator, [one.x, other.x])(arguments[None])
    count = len(one.x)
    shared = joint[:count, :, count:]
    if one.simulator.is_log:
        shared = shared / mean[:count, :, None, None]
    return shared / mean[count:] if other.simulator.is_log else shared
