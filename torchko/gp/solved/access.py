"""From a GP to its factors, which it keeps while they hold and refines while they are inexact.

The GP has a `ScaleKernel`, a Gaussian likelihood and a `SimulatorMean`. It holds a `Factored` for
each number of leading rows that was asked for.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.linalg import inverse_root
from torchko._utils.numerics import EPSILON
from torchko.gp.compat.changes import are_equal, copied, is_frozen
from torchko.gp.pieces import Pieces
from torchko.gp.simulator_mean import SimulatorMean, free_theta
from torchko.gp.solved.cache import Factored, Ingredients
from torchko.gp.solved.factor import Factor
from torchko.gp.solved.factors import Factors, split, without_repeats
from torchko.gp.theta_uncertainty import mean_jacobian
from torchko.inference.diagnostics.accuracy import (
    EXACT,
    TOLERANCE,
    OutputAccuracy,
    combined,
    output_accuracy,
)

STORE = "_factored"

_WORST_CURVE = 0.3  # of its own uncertainty; that adds under 5% to a prediction's error


@dataclass(frozen=True, eq=False)
class Rows:
    """Training rows: `x`, `(..., n, d)`, and `y` and `noise`, `(..., n)`."""

    x: Tensor
    y: Tensor
    noise: Tensor
    pieces: Pieces

    @classmethod
    def of(cls, model: ExactGP) -> Self:
        shape = model.train_targets.shape[-1:]
        noise = model.likelihood._shaped_noise_covar(shape, model.train_inputs)  # noqa: SLF001
        pieces = model._pieces  # noqa: SLF001
        return cls(model.train_inputs[0], model.train_targets, noise.diagonal(), pieces)

    def __len__(self) -> int:
        return self.x.shape[-2]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.x, self.y, self.noise]

    def detach(self) -> "Rows":
        return Rows(self.x.detach(), self.y.detach(), self.noise.detach(), self.pieces)

    def part(self, rows: slice) -> "Rows":
        """Without the batch axes along which these rows do not change."""
        return Rows(
            without_repeats(self.x[..., rows, :], 2),
            without_repeats(self.y[..., rows], 1),
            without_repeats(self.noise[..., rows], 1),
            self.pieces.part(rows),
        )

    def residual(self, mean: SimulatorMean) -> Tensor:
        """In float64, `(..., n, 1)`."""
        values = self.pieces.run(lambda x: mean(x)[..., None], self.x)
        return self.y.double()[..., None] - values.double()

    def jacobian(self, mean: SimulatorMean) -> Tensor:
        """`(..., n, p)`."""
        return self.pieces.run(partial(mean_jacobian, mean), self.x)


def store_of(model: ExactGP) -> dict[int, Factored]:
    return vars(model).setdefault(STORE, {})


def uses_solvers(model: ExactGP, rows: Rows) -> bool:
    """Whether the covariance of these rows is a constant, and worth factoring by ourselves."""
    if torch.jit.is_tracing() or gpytorch.settings.trace_mode.on() or rows.x.requires_grad:
        return False
    if not (is_frozen(model.covar_module) and is_frozen(model.likelihood)):
        return False
    return not rows.noise.requires_grad and _ingredients(model, rows).suit_solvers


def factored(model: ExactGP, rows: Rows) -> Factored:
    """The factors that the model holds if they are right for `rows`, and else new ones."""
    store = store_of(model)
    if not holds(model, rows):
        store.pop(len(rows), None)  # frees the old factors before the new ones are built
        store[len(rows)] = Factored.of(_ingredients(model, rows), model._limits)  # noqa: SLF001
    return store[len(rows)]


def holds(model: ExactGP, rows: Rows) -> bool:
    held = store_of(model).get(len(rows))
    return held is not None and held.holds_for(_ingredients(model, rows))


def accurate_factors(model: ExactGP, rows: Rows, held: Factored) -> Factors:
    """Σ on the `held` factors, once any approximate ones were shown to be good enough."""
    if held.is_approximate and _check_is_due(model, rows, held):
        had_trained = held.has_trained
        members = held.members
        error = improve(model, rows, held)
        if had_trained and not model.training and held.members != members and error > TOLERANCE:
            emit([_trained_roughly(error)])
    with torch.inference_mode(False):  # a prediction strategy may keep it
        scale = model.covar_module.outputscale.detach().to(torch.float64, copy=True)
    return Factors(held.members, held.shape, scale[..., None, None])


def improve(model: ExactGP, rows: Rows, held: Factored) -> float:
    """Replace the solvers that are too rough here, and give their error in standard errors."""
    with torch.inference_mode(False), torch.no_grad():
        residual = rows.residual(model.mean_module)
        jacobian = rows.jacobian(model.mean_module)
        augmented = torch.cat([residual, jacobian.expand(*residual.shape[:-1], -1)], -1)
        pairs = zip(held.members, split(augmented, held.shape))
        found = [refined(member, part, rows.y, model.training) for member, part in pairs]
    members = tuple(one.factor for one in found)
    if members != held.members:
        held.members = members
        held.has_trained = False
    if not model.training:
        held.checked_at = copied([free_theta(model.mean_module), rows.y])
    emit([diagnostic for one in found for diagnostic in one.diagnostics])
    return max(one.first_error for one in found)


def _check_is_due(model: ExactGP, rows: Rows, held: Factored) -> bool:
    """A check costs about as much as a factor, so in training the gaps between them double."""
    if not model.training:
        return not are_equal([free_theta(model.mean_module), rows.y], held.checked_at)
    held.uses += 1
    return held.uses.bit_count() == 1


def _trained_roughly(error: float) -> Diagnostic:
    message = (
        f"The low-rank solver was too rough for this theta, which may be off by about {error:.2g} "
        "standard errors. The model now holds a better solver; train it again."
    )
    return Diagnostic.warning("solver_inexact", message)


def _ingredients(model: ExactGP, rows: Rows) -> Ingredients:
    kernel = model.covar_module
    return Ingredients.of(kernel.base_kernel, rows.x, rows.noise / kernel.outputscale[..., None])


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
    root = inverse_root(gram[1:, 1:]).mT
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
