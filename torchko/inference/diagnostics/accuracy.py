"""How far an approximate solver moved a solution.

The solver holds Ã in place of A. With E = A − Ã and Z = Ã⁻¹[r J], the matrix [r J]′A⁻¹[r J] is
off by −Z′EZ to first order. The solver estimates Z′EZ, and θ̂, its errors and Q all follow from it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import TINY
from torchko.inference.linearisation import EXACT
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.solution import Solution
from torchko.solvers.base import Omission

TOLERANCE = 0.05
"""In standard errors."""

_TARGET = 0.7 * TOLERANCE  # the estimate is of first order only, so it needs a margin
_CURVE_FLOOR = 1e-3  # of the residuals' size: a curve this close is good, however sure it is
_VARIANCE_PROBES = 64  # inputs at which the curve's own uncertainty is averaged
_CHEAP = 2e10  # n · rank², under which a better curve is worth the next solver


@dataclass(frozen=True)
class Accuracy:
    """The error of the solvers of all outputs.

    Attributes:
        error: Bounds the shift of θ in standard errors, and the relative error of those. Without
            parameters it is that of the fitted curve, on the same scale.
        curve_errors: For each output, the mean square error of its predicted discrepancy.
        needs_better: For each output, whether it deserves its next solver.
    """

    error: float
    curve_errors: tuple[float, ...]
    needs_better: tuple[bool, ...]

    def diagnostics(self, has_parameters: bool) -> list[Diagnostic]:
        """A warning, if no better solver is left and the error is too large."""
        if self.error <= TOLERANCE:
            return []
        if has_parameters:
            effect = f"theta may be off by about {self.error:.2g} standard errors"
        else:
            effect = f"the fitted curve may be off by about {max(self.curve_errors) ** 0.5:.2g}"
        message = (
            f"The low-rank solver reached its largest rank, and {effect}. "
            "Raise lam, nu or lengthscale."
        )
        return [Diagnostic.warning("solver_inexact", message)]


@dataclass(frozen=True)
class OutputAccuracy:
    """One output's part of an `Accuracy`.

    Attributes:
        relative_curve_error: The error of the predicted discrepancy over its own uncertainty.
    """

    error: float = 0.0
    curve_error: float = 0.0
    relative_curve_error: float = 0.0
    cheap_to_mend: bool = False


def assess(solution: Solution) -> Accuracy:
    return combined([_assess_output(solution, k) for k in range(len(solution.outputs))])


def combined(outputs: list[OutputAccuracy]) -> Accuracy:
    """The accuracy of outputs that share θ."""
    total = sum(output.error for output in outputs)
    fair_share = _TARGET / len(outputs)
    needs_better = [
        output.cheap_to_mend or (total > _TARGET and output.error > fair_share)
        for output in outputs
    ]
    return Accuracy(total, tuple(output.curve_error for output in outputs), tuple(needs_better))


def _assess_output(solution: Solution, k: int) -> OutputAccuracy:
    output = solution.outputs[k]
    linearisation = solution.linearisation
    augmented = linearisation.augmented[k]
    omission = output.solver.omission(augmented)
    if omission is None or solution.dof <= 0 or linearisation.fits_exactly(k, EXACT):
        return OutputAccuracy()
    inverse = solution.problem.tensor(solution.inverse_information.matrix)
    return output_accuracy(
        output, omission, augmented[:, 0], inverse, solution.scales[k], linearisation.misfits[k]
    )


def output_accuracy(
    output: OutputLikelihood,
    omission: Omission,
    residual: Tensor,
    inverse: Tensor,
    scale: float,
    misfit: float,
) -> OutputAccuracy:
    """From the `omission` on [r J], the `inverse` of θ's information, σ² and Q."""
    curve = _curve_error(output, omission, residual, scale)
    error = _theta_error(omission, inverse, scale, misfit) if len(inverse) else curve
    work = len(output.data) * output.covariance.solver_spec(output.data).rank ** 2
    return OutputAccuracy(error, omission.curve, curve, curve > TOLERANCE and work < _CHEAP)


def _theta_error(omission: Omission, inverse: Tensor, scale: float, misfit: float) -> float:
    """The worst effect on θ̂, its errors or σ̂, plus twice the sampling error of that estimate."""
    stderr = inverse.diagonal().sqrt().clamp_min(TINY)
    matrices = torch.cat([omission.matrix[None], omission.samples])

    theta_shifts = matrices[:, 1:, 0] @ inverse / stderr / scale
    variance_shifts = (inverse @ matrices[:, 1:, 1:] @ inverse).diagonal(dim1=1, dim2=2) / scale
    stderr_shifts = variance_shifts / (2 * stderr**2)
    scale_shifts = matrices[:, :1, 0] / (2 * misfit)
    effects = torch.cat([theta_shifts, stderr_shifts, scale_shifts], 1)

    bound = effects[0].abs()
    if len(omission.samples):
        bound += 2 * effects[1:].std(0) / math.sqrt(len(omission.samples))
    return bound.max().item()


def _curve_error(
    output: OutputLikelihood, omission: Omission, residual: Tensor, scale: float
) -> float:
    """The error of the predicted discrepancy, in units of its own uncertainty."""
    probes = output.data.x[output.data.sample(_VARIANCE_PROBES)]
    variance = scale * output.solver.variance(probes).mean().item()
    floor = (_CURVE_FLOOR / TOLERANCE) ** 2 * residual.square().mean().item()
    return math.sqrt(omission.curve / max(variance, floor, TINY))
