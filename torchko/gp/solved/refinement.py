"""The error control of `calibrate`, for a factor whose θ someone else optimises."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import EPSILON
from torchko.gp.linearised import inverse_root
from torchko.gp.solved.factor import Factor
from torchko.inference.accuracy import EXACT, OutputAccuracy, combined, output_accuracy

_WORST_CURVE = 0.3  # of its own uncertainty; that adds under 5% to a prediction's error


@dataclass(frozen=True, eq=False)
class Refinement:
    """A factor that is accurate, or else the best there is.

    Attributes:
        first_error: How far the factor that it replaces moved θ, in standard errors.
    """

    factor: Factor
    first_error: float
    diagnostics: list[Diagnostic]


def refined(factor: Factor, augmented: Tensor, targets: Tensor, training: bool) -> Refinement:
    """Move down the list of solvers until one suffices.

    Args:
        factor: Where to start.
        augmented: [r J] for each data set that uses it, `(..., n, 1 + p)`.
        targets: Their y, which sets the size of rounding.
        training: Whether θ is on its way. The error that counts is then the one at the optimum.
    """
    errors = []
    rounding = EXACT * EPSILON * targets.abs().max().item()
    while True:
        found = [
            _accuracy(factor, columns, rounding, training)
            for columns in augmented.reshape(-1, *augmented.shape[-2:])
        ]
        errors.append(max(accuracy.error for accuracy in found))
        better = factor.on_next_solver() if any(map(_needs_better, found)) else factor
        if better is factor:
            return Refinement(factor, errors[0], _diagnostics(found, augmented.shape[-1] > 1))
        factor = better


def _needs_better(accuracy: OutputAccuracy) -> bool:
    return combined([accuracy]).needs_better[0] or accuracy.relative_curve_error > _WORST_CURVE


def _diagnostics(found: list[OutputAccuracy], has_parameters: bool) -> list[Diagnostic]:
    on_theta = combined([max(found, key=lambda one: one.error)]).diagnostics(has_parameters)
    curve = max(accuracy.relative_curve_error for accuracy in found)
    if on_theta or curve <= _WORST_CURVE:
        return on_theta
    message = (
        "The low-rank solver reached its largest rank, and predictions may be off by about "
        f"{curve:.2g} of their standard deviation. Raise lam, nu or lengthscale."
    )
    return [Diagnostic.warning("solver_inexact", message)]


def _accuracy(factor: Factor, columns: Tensor, rounding: float, training: bool) -> OutputAccuracy:
    if factor.low_rank is None or not columns.isfinite().all():
        return OutputAccuracy()
    gram = factor.gram(columns)
    root = inverse_root(gram[1:, 1:])
    inverse = root @ root.T
    residual, jacobian = columns.tensor_split([1], 1)
    if training:
        residual = residual - jacobian @ inverse @ gram[1:, :1]  # after a Gauss–Newton step
    means = factor.means(torch.cat([residual, jacobian], 1))
    omission = factor.solver.omission(means)
    if omission is None or residual.abs().max() <= rounding:
        return OutputAccuracy()
    misfit = factor.gram(residual).item()
    scale = misfit / len(columns)
    return output_accuracy(factor.output, omission, means[:, 0], scale * inverse, scale, misfit)
