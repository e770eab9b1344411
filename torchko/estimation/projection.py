"""Tuo and Wu's (2015) L2 calibration: smooth the data, then bring the simulator closest to that curve."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko.core.derivatives import differences
from torchko.core.parameters import parse_parameters
from torchko.core.problem import Problem, assemble, build_problem
from torchko.core.table import Table
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import first_covariance
from torchko.estimation.estimate import Estimate
from torchko.estimation.fitting import Outcome, fit_blocks, fit_problem
from torchko.estimation.settings import Settings
from torchko.solvers.base import expansion


def _level(x: Tensor, theta: Tensor) -> Tensor:
    return theta[0].expand(len(x))


def smoothing_problem(problem: Problem) -> Problem:
    """The data with a constant in place of the simulator, so that the curve does not shrink towards 0."""
    mean = problem.data[0].mean
    parameters = parse_parameters({"the mean of y": mean.mean().item()}, None)
    parameters = replace(parameters, scale=np.array([mean.abs().max().item() or 1.0]))
    return assemble(parameters, [(_level, problem.studies[0].table)])


def projection_problem(problem: Problem, smoother: Estimate, power: int = 10) -> Problem:
    """Least squares between the simulator and the curve, at quadrature nodes."""
    nodes, study = problem.data[0].nodes(power), problem.studies[0]
    curve = smoother.predict(0, nodes)[..., :2].sum(-1)
    return build_problem(problem.parameters, [(study.simulator.function, Table(nodes, curve, study.table.flat))])


def least_squares(nodes: Problem) -> Block:
    return Block.of(nodes.data[0], first_covariance(Settings(method="ls"), nodes.data[0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Projected(Estimate):
    """θ comes from `projection`. Reality, the noise and the likelihood come from `smoother`."""

    smoother: Estimate
    projection: Estimate

    @classmethod
    def of(cls, problem: Problem, smoother: Estimate, projection: Estimate) -> "Projected":
        return cls(problem, smoother.point, smoother=smoother, projection=projection)

    @property
    def theta(self) -> np.ndarray:
        return self.projection.theta

    @cached_property
    def scales(self) -> list[float]:
        return self.smoother.scales

    @property
    def unidentified(self) -> np.ndarray:
        return self.projection.unidentified

    @cached_property
    def _pull(self) -> Tensor:
        """∂θ̂/∂curve at the nodes, `(nodes, p)`: J V⁻¹, where V = Σ JJ′ − (curve − yˢ) ∇²yˢ."""
        problem, slopes = self.projection.problem, self.projection.point.columns[0][:, 1:]

        def uphill(theta: Tensor) -> Tensor:
            (columns,) = problem.studies[0].columns(theta)
            return -columns[:, 1:].T @ columns[:, 0]

        norms = slopes.norm(dim=0).clamp_min(1e-140)
        hessian = differences(uphill, problem.tensor(self.theta), problem.parameters, 1e-4)[1] / norms / norms[:, None]
        return slopes / norms @ torch.linalg.pinv((hessian + hessian.T) / 2, atol=1e-12, hermitian=True) / norms

    @cached_property
    def emulated(self) -> list[Any]:
        (study,), theta = self.projection.problem.studies, self.problem.tensor(self.theta)
        return [
            study.emulator.spread_through(self._pull.T[..., None], study.x, theta).cpu().numpy()
            if study.emulator
            else 0.0
        ]

    @cached_property
    def influence(self) -> list[Tensor]:
        (block,), nodes, pulled = self.blocks, self.projection.problem.data[0].x, self._pull
        through_kernel = block.solver.solve(expansion(block.covariance.kernel, nodes, pulled)(block.data.x))
        return [through_kernel + self.smoother.influence[0] * (pulled.sum(0) - through_kernel.sum(0))]

    @property
    def cov(self) -> np.ndarray:
        return self.sampling_cov + sum(self.emulated)

    def _split(self, parts: Tensor, x: Tensor) -> Tensor:
        """The smoother's prediction, divided anew into simulator and discrepancy."""
        with torch.no_grad():
            value = self.problem.studies[0].simulator(x, self.problem.tensor(self.theta))
        return torch.stack([value, parts[..., :2].sum(-1) - value, parts[..., 2]], -1)

    def predict(self, study: int, x: Tensor) -> Tensor:
        return self._split(self.smoother.predict(0, x), x) if len(x) else x.new_empty(0, 1, 3)

    def leave_one_out(self, study: int) -> Tensor:
        return self._split(self.smoother.leave_one_out(0), self.problem.studies[0].table.x)


def fit_l2(problem: Problem, settings: Settings) -> Outcome:
    if len(problem.data[0]) <= len(problem.parameters) or math.isinf(problem.data[0].half_range.min()):
        raise ValueError(
            f'method="l2" needs more distinct inputs than parameters, but there are {len(problem.data[0])} '
            f"for {len(problem.parameters)}."
        )
    smooth = fit_problem(smoothing_problem(problem), replace(settings, method="ko", starts=1))
    settings, fine = replace(settings, **Settings.LEAST_SQUARES), projection_problem(problem, smooth.estimate)
    # Few nodes are enough to find the valleys.
    several = settings.starts != 1 and (settings.starts or problem.parameters.bounded)
    known = fit_problem(projection_problem(problem, smooth.estimate, 6), settings).contenders if several else ()
    close = fit_blocks(fine, [least_squares(fine)], settings, fine.parameters.start, known)
    estimate = Projected.of(problem.rescaled(close.estimate.problem.parameters.scale), smooth.estimate, close.estimate)
    return Outcome(estimate, smooth.converged and close.converged, smooth.doubts + close.doubts)
