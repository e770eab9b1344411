"""The fit of outputs whose noise correlates. λ and ℓ are chosen as if it did not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.inference.coupling import Coupling, through
from torchko.inference.likelihood import Likelihood
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution

_TUNING_CODES = ("lam_on_edge", "lengthscale_on_edge")


@dataclass(frozen=True, eq=False)
class CoupledSolution(Solution):
    """Each output's prediction learns from the residuals of all."""

    @cached_property
    def _couplings(self) -> Sequence[tuple[range, Coupling]]:
        return Likelihood(self.problem, self.outputs).couplings

    @cached_property
    def informed_blocks(self) -> Sequence[Tensor]:
        return through(self._couplings, Coupling.informed, self.linearisation.blocks)

    @property
    def log_likelihood(self) -> float:
        if self.weighing is not None:
            return super().log_likelihood
        change = sum(coupling.log_det_change for _, coupling in self._couplings)
        return super().log_likelihood - change / 2

    def _discrepancy_variance(self, k: int, x: Tensor) -> Tensor:
        variance = super()._discrepancy_variance(k, x)
        for outputs, coupling in self._couplings:
            if k in outputs:
                weights = self.outputs[k].solver.smoother(self.outputs[k].data.x)(x)
                gain = coupling.gains[outputs.index(k)]
                variance = (variance - (weights @ gain * weights).sum(1)).clamp_min(0)
        return variance

    @cached_property
    def sampling_cov(self) -> np.ndarray:
        cov = super().sampling_cov
        for outputs, coupling in self._couplings:
            influence = torch.cat([self.influence[k] for k in outputs])
            cov = cov + (influence.T @ coupling.extra @ influence).cpu().numpy()
        return cov


def fit_coupled(problem: Problem, settings: Settings) -> Solution:
    apart = fit_problem(replace(problem, is_apart=True), settings)
    covariances = [output.covariance.exact(output.data) for output in apart.outputs]
    likelihood = Likelihood.of(replace(apart.problem, is_apart=False), covariances)
    joint = fit_theta(likelihood, settings, apart.theta)
    of_tuning = [found for found in apart.diagnostics if found.code in _TUNING_CODES]
    return CoupledSolution(
        joint.problem,
        joint.linearisation,
        joint.converged,
        (*joint.diagnostics, *of_tuning),
        joint.candidates,
        joint.is_lone,
    )
