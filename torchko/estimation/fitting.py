"""The steps from a problem to an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchko.core.problem import Problem
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import first_covariance
from torchko.estimation.doubts import find_doubts
from torchko.estimation.estimate import Estimate
from torchko.estimation.objective import Objective
from torchko.estimation.optimiser import search
from torchko.estimation.settings import Settings
from torchko.estimation.tuning import tune


@dataclass(frozen=True, eq=False)
class Outcome:
    estimate: Estimate
    converged: bool
    doubts: tuple[str, ...]


def fit_blocks(
    problem: Problem, blocks: Sequence[Block], settings: Settings, start: np.ndarray | None = None
) -> Outcome:
    """Estimate θ with the covariances held."""
    objective = Objective(problem, blocks)
    optima = search(objective, objective.at(problem.parameters.start if start is None else start), settings)
    # A broken gradient can hide at the start, as a rate's does behind an amplitude of 0.
    checked = problem.checked(optima[0].point.theta)
    if [s.simulator.mode for s in checked.studies] != [s.simulator.mode for s in problem.studies]:
        problem, objective = checked, Objective(checked, blocks)
        optima = search(objective, objective.at(optima[0].point.theta), settings)
    estimate = Estimate(problem, optima[0].point)
    return Outcome(estimate, optima[0].converged, tuple(find_doubts(estimate, optima)))


def fit_problem(problem: Problem, settings: Settings) -> Outcome:
    blocks: Sequence[Block] = [Block.of(data, first_covariance(settings, data)) for data in problem.data]
    if not settings.tuned:
        return fit_blocks(problem, blocks, settings)
    point, doubts = tune(problem, blocks, settings)
    outcome = fit_blocks(
        problem, [Block.of(block.data, block.covariance) for block in point.blocks], settings, point.theta
    )
    return replace(outcome, doubts=(*outcome.doubts, *doubts))
