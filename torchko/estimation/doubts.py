"""Reasons to distrust an estimate."""

from scipy import special

from torchko.estimation.estimate import Estimate
from torchko.estimation.optimiser import Optimum
from torchko.estimation.starts import rivals

RIVALS = "Distinct optima fit about equally well"
_EQUALLY_WELL = 4.0  # in deviance: about the edge of a 95% interval


def find_doubts(estimate: Estimate, optima: list[Optimum]) -> list[str]:
    parameters, theta, doubts = estimate.problem.parameters, estimate.theta, []
    if not optima[0].converged:
        doubts.append(
            f"The optimiser did not converge; it stopped at {parameters.describe(theta)}. Try another theta0 "
            "or finite bounds, and check that the simulator is smooth and finite nearby."
        )
    if (active := (theta <= parameters.lower) | (theta >= parameters.upper)).any():
        doubts.append(
            f"The estimate is on a bound for {parameters.named(active)}, where standard errors and intervals "
            "do not hold. Widen bounds if the value is possible."
        )
    if estimate.dof <= 0:
        doubts.append(
            f"There are n = {estimate.problem.count} observations for p = {len(theta)} parameters. With "
            "n ≤ p the uncertainty cannot be estimated; add data or fix some parameters."
        )
    elif vanished := _vanished(estimate):
        doubts.append(
            f"The noise of {vanished} rests on too few values, or is 0, so that output may outweigh the others and "
            "make the standard errors too small. Give noise_std, or more data."
        )
    if (excess := _excess(estimate)) is not None:
        doubts.append(
            f"The residuals are {excess:.2g} times as large as noise_std allows, so the intervals may be too "
            "narrow. Check noise_std, and the simulator."
        )
    if (unknown := estimate.unidentified).any():
        what = "cannot tell apart" if unknown.sum() > 1 else "do not determine"
        doubts.append(
            f"The data {what} {parameters.named(unknown)}: the parameters are not identifiable, and their "
            "standard errors are infinite. Fix or combine them in the simulator, or try another theta0"
            " or narrower bounds."
        )
    elif others := rivals(optima, _EQUALLY_WELL):
        doubts.append(
            f"{RIVALS}: {parameters.describe(theta)}, but also "
            f"{'; '.join(parameters.describe(other.point.theta) for other in others[:3])}. "
            "The intervals describe only the first; narrow bounds to choose one."
        )
    for study in estimate.problem.studies:
        doubts += study.extrapolation(study.x, estimate.problem.tensor(theta))
    return doubts


def _excess(estimate: Estimate) -> float | None:
    """The size of the residuals over that of known noise, if a χ² test rejects it."""
    dof = estimate.problem.count - len(estimate.theta)
    if not estimate.blocks[0].known_scale or dof <= 0:
        return None
    chi2 = sum(misfit / scale for misfit, scale in zip(estimate.point.misfits, estimate.scales))
    return (chi2 / dof) ** 0.5 if special.chdtrc(dof, chi2) < 1e-3 else None


def _vanished(estimate: Estimate) -> str:
    """Outputs that θ can fit exactly, among others: Σ nₖ log Qₖ has no lower bound there."""
    exact = [misfit < 1e10 * block.rounding for block, misfit in zip(estimate.blocks, estimate.point.misfits)]
    if estimate.blocks[0].known_scale or len(exact) == 1 or all(exact):
        return ""
    few = [block.data.count <= len(estimate.theta) for block in estimate.blocks]
    return ", ".join(label for label, *flags in zip(estimate.problem.labels, exact, few) if any(flags))
