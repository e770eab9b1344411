"""Notes for the summary, such as whether the data reject the rule that set λ."""

from dataclasses import replace

import numpy as np

from torchko.core.errors import FactorError
from torchko.core.parameters import Parameters
from torchko.core.problem import Problem
from torchko.estimation.blocks import Block
from torchko.estimation.criteria import reml
from torchko.estimation.estimate import Estimate
from torchko.estimation.objective import Point
from torchko.estimation.settings import RULES, Settings
from torchko.estimation.space import log_grid, nugget_range

_CLEARLY = 10.8  # the 99.9% point of χ²₁
_MOST_INPUTS = 800


def omissions(problem: Problem) -> list[str]:
    omitted = sum(study.table.omitted for study in problem.studies)
    return [f"{omitted} missing value{'s were' if omitted > 1 else ' was'} omitted."] * bool(omitted)


def advise(estimate: Estimate, settings: Settings) -> list[str]:
    return _rejected_rule(estimate, settings) + omissions(estimate.problem)


def pressed(parameters: Parameters, draws: np.ndarray) -> list[str]:
    """Bounds beside which the tenth of the draws nearest to them is much denser than the middle tenth."""
    low, left, right, high = np.quantile(draws, [0.1, 0.45, 0.55, 0.9], axis=0)
    piled = np.minimum(low - parameters.lower, parameters.upper - high) < 0.65 * (right - left)
    if not piled.any():
        return []
    return [f"The draws of {parameters.named(piled)} pile up against a bound, which shapes the result."]


def _rejected_rule(estimate: Estimate, settings: Settings) -> list[str]:
    """A likelihood-ratio test on some of the rows, with the simulator linear in θ around θ̂."""
    if settings.method in ("ls", "l2") or settings.lam not in RULES or estimate.dof < 3:
        return []
    notes = []
    for k, (block, columns) in enumerate(zip(estimate.blocks, estimate.point.columns)):
        rows = block.data.sample(_MOST_INPUTS)
        data, columns = block.data.take(rows), columns[rows]
        if data.count < columns.shape[1] + 2 or estimate.point.misfits[k] < 1e8 * block.rounding:
            continue
        family, values = block.covariance.for_sample().family(data), []
        nuggets = [block.nugget, *np.exp(log_grid(np.log(nugget_range(data)), 0.7))]
        for nugget in nuggets:
            try:
                other = Block(data, replace(block.covariance, nugget=nugget), family(nugget))
            except FactorError:
                values.append(np.inf)
                continue
            root = other.root(columns)
            step = Point(estimate.theta, [other], [columns], [root]).newton(np.ones(len(estimate.theta), bool))[0]
            root[:, 0] -= root[:, 1:] @ step
            values.append(reml(Point(estimate.theta, [other], [columns], [root])))
        if values[0] - min(values) > _CLEARLY:
            effect = "smooths the discrepancy away" if nuggets[np.argmin(values)] < block.nugget else "is too small"
            where = f" for {estimate.problem.labels[k]}" if len(estimate.blocks) > 1 else ""
            notes.append(f'The data clearly reject lam="{settings.lam}"{where}: it {effect}. Try lam="reml".')
    return notes
