"""Notes for the summary. They are worked out only when asked for, so a fit does not pay.

A rule's λ is rejected if another lowers the REML criterion by the 99% point of χ²₁, or if the best
λ at 1/6 or 1/32 of ℓ lowers it by that of χ²₂. The test runs on a sample of large data. If it finds
nothing there, it tries two smaller λ on a larger sample. It decides no interval.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance
from torchko.inference.diagnostics.residual_checks import residual_notes
from torchko.inference.linearisation import EXACT, Linearisation
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.tuning.criteria import Trend
from torchko.inference.tuning.hypergrid import grids
from torchko.inference.tuning.hyperparameters import log_grid, nugget_range
from torchko.inference.uncertainty.held_out import acting_count
from torchko.inference.uncertainty.nodes import PILOT_SIZES, Lattice
from torchko.inference.uncertainty.reality import LEAST_DOF, QUICK_SIZE, can_adapt, quick_average
from torchko.model.kernels.base import Matern

_CLEARLY_BETTER = 6.63  # in deviance: the 99% point of χ²₁. A stricter test leaves bands that fail.
_CLEARLY_BETTER_IN_TWO = 9.21  # that of χ²₂, where the lengthscale is free too
_NUGGET_SPACING = 0.7  # in the logarithm: a factor of 2
_SHORTER_SHARES = (1 / 6, 1 / 32)  # of the lengthscale, down to the shortest of the average
_SCANNED_SIZE = 300  # inputs on which an eigendecomposition costs little
_FAINT_SHARES = (1 / 30, 1 / 1000)  # of the nugget: what is tried on more rows
_SAME_NOISE = 0.05  # a relative difference of variances that two digits of a std hardly show


def notes(solution: Solution, settings: Settings) -> list[Diagnostic]:
    return [
        *_rejected_rule(solution, settings),
        *residual_notes(solution, settings),
        *omitted_values(solution.problem),
    ]


def omitted_values(problem: Problem) -> list[Diagnostic]:
    omitted = sum(experiment.dataset.omitted for experiment in problem.experiments)
    if not omitted:
        return []
    subject = "values were" if omitted > 1 else "value was"
    return [Diagnostic.note("omitted_values", f"{omitted} missing {subject} omitted.")]


def rejected_outputs(solution: Solution, settings: Settings) -> list[int]:
    """The outputs whose λ came from a rule that their data reject."""
    return list(_better_covariances(solution, settings))


def _better_covariances(solution: Solution, settings: Settings) -> dict[int, Covariance]:
    """A likelihood-ratio test of the rule: for each output that rejects it, a far better choice."""
    if not settings.follows_rule or solution.dof < LEAST_DOF:
        return {}

    def compute() -> dict[int, Covariance]:
        found = {}
        for k in range(len(solution.outputs)):
            better = _clearly_better(solution.linearisation, k)
            if better is not None and can_adapt(solution, k):
                found[k] = better
        return found

    return solution.once("better covariances", compute)


def _rejected_rule(solution: Solution, settings: Settings) -> list[Diagnostic]:
    found = []
    for k, better in _better_covariances(solution, settings).items():
        present = solution.outputs[k].covariance
        is_shorter = bool((better.kernel.lengthscale < present.kernel.lengthscale).any())
        is_smooth = is_shorter or better.nugget < present.nugget
        effect = "smooths the discrepancy away" if is_smooth else "is too small"
        remedy = option("lam", "reml")
        if is_shorter:
            remedy += f" and {option('lengthscale', 'learn')}"
        where = f" for {solution.problem.labels[k]}" if len(solution.outputs) > 1 else ""
        noise_std = math.sqrt(quick_average(solution, k).noise_variance)
        shown = f"They show a noise std of about {noise_std:.2g}. "
        if math.isclose(noise_std**2, solution.noise_variances[k], rel_tol=_SAME_NOISE):
            shown = ""
        message = (
            f"The data clearly reject {option('lam', settings.lam)}{where}: it {effect}. {shown}"
            "Intervals and bands count the bias; for a closer curve and narrower bands, "
            f"predict with {option('adaptive', True)}, or fit with {remedy}."
        )
        found.append(Diagnostic.note("lam_rejected", message))
    return found


def _clearly_better(point: Linearisation, k: int) -> Covariance | None:
    """A covariance that fits some rows of output k far better than its own, if there is one."""
    output = point.outputs[k]
    rows = output.data.sample(QUICK_SIZE)
    data = output.data.take(rows)
    parameters = acting_count(point.blocks[k][rows])
    if data.count < parameters + LEAST_DOF or point.fits_exactly(k, EXACT):
        return None
    ends = nugget_range(data, output.covariance.kernel.variance)
    nuggets = np.exp(log_grid(np.log(ends), _NUGGET_SPACING)).tolist()
    deviance, better = _test_nuggets(point, k, rows, nuggets)
    if better is not None:
        return better

    # At a long lengthscale, a discrepancy with fine detail passes for noise whatever λ is.
    for shorter in _at_shorter_lengthscales(point, k):
        (other,) = _deviances(point, k, rows, shorter, [shorter.nugget])
        if deviance - other > _CLEARLY_BETTER_IN_TWO:
            return shorter
    if len(rows) == len(output.data):
        return None

    # A discrepancy too faint for few rows to see still matters, since bands narrow with n.
    rows = output.data.sample(PILOT_SIZES.get(output.solver.name, PILOT_SIZES["lowrank"]))
    _, better = _test_nuggets(point, k, rows, [output.nugget * share for share in _FAINT_SHARES])
    return better


def _test_nuggets(
    point: Linearisation, k: int, rows: Tensor, nuggets: list[float]
) -> tuple[float, Covariance | None]:
    """Output k's deviance on these rows, and the best of the `nuggets` if it is clearly lower."""
    output = point.outputs[k]
    present = output.covariance.for_subsample()
    deviance, *others = _deviances(point, k, rows, present, [output.nugget, *nuggets])
    if deviance - min(others) > _CLEARLY_BETTER:
        return deviance, present.at(nugget=nuggets[np.argmin(others)])
    return deviance, None


def _at_shorter_lengthscales(point: Linearisation, k: int) -> Iterator[Covariance]:
    """The covariance of output k at each, with the nugget that suits a few of its rows."""
    output = point.outputs[k]
    present = output.covariance.for_subsample()
    if not isinstance(present.kernel, Matern):
        return
    rows = output.data.sample(_SCANNED_SIZE)
    data = output.data.take(rows)
    augmented = point.blocks[k][rows]
    for share in _SHORTER_SHARES:
        shorter = present.at(present.kernel.lengthscale * share)
        _, nodes = Lattice.of(data, shorter, augmented).rows(0, [0])
        yield shorter.at(nugget=nodes.best().grid.nuggets.item())


def _deviances(
    point: Linearisation, k: int, rows: Tensor, covariance: Covariance, nuggets: list[float]
) -> list[float]:
    """REML on these rows of output k at each nugget; infinite where A is singular."""
    data = point.outputs[k].data.take(rows)
    trend = Trend.of(data, point.blocks[k][rows], None)
    # An eigendecomposition pays only for many nuggets.
    decompose = len(rows) <= QUICK_SIZE and len(nuggets) > 1
    deviances: list[float] = []
    for grid in grids(data, [covariance], nuggets, decompose):
        deviances += [math.inf] if grid is None else trend.fit(grid).deviance.tolist()
    return deviances
