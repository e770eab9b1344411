"""Notes for the summary, such as whether the data reject the rule that set λ."""

from dataclasses import replace

import numpy as np
from scipy import stats

from torchko.core.errors import FactorError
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
    notes = _rejected_rule(estimate, settings) + omissions(estimate.problem)
    known, dof = estimate.blocks[0].known_scale, estimate.problem.count - len(estimate.theta)
    if known and dof > 0:
        chi2 = sum(misfit / scale for misfit, scale in zip(estimate.point.misfits, estimate.scales))
        if stats.chi2.sf(chi2, dof) < 1e-3:
            notes.append(
                f"The residuals are {(chi2 / dof) ** 0.5:.2g} times as large as noise_std allows, "
                "so the intervals are too narrow. Check noise_std."
            )
    return notes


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
