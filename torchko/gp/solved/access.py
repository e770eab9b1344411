"""From a GP to its factors, which it keeps for as long as they hold.

The GP has a `ScaleKernel`, a Gaussian likelihood and a `SimulatorMean`. It holds a `Factored` for
each number of leading rows that was asked for.
"""

from dataclasses import dataclass
from typing import Self

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, emit
from torchko.gp.linearised import mean_jacobian
from torchko.gp.simulator_mean import free_theta
from torchko.gp.solved.cache import Factored, Ingredients, are_equal, copied, is_frozen
from torchko.gp.solved.factors import Factors, split, without_repeats
from torchko.gp.solved.refinement import refined
from torchko.inference.accuracy import TOLERANCE

STORE = "_factored"


@dataclass(frozen=True, eq=False)
class Rows:
    """Training rows: `x`, `(..., n, d)`, and `y` and `noise`, `(..., n)`."""

    x: Tensor
    y: Tensor
    noise: Tensor

    @classmethod
    def of(cls, model: ExactGP) -> Self:
        shape = model.train_targets.shape[-1:]
        noise = model.likelihood._shaped_noise_covar(shape, model.train_inputs)  # noqa: SLF001
        return cls(model.train_inputs[0], model.train_targets, noise.diagonal())

    def __len__(self) -> int:
        return self.x.shape[-2]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.x, self.y, self.noise]

    def detach(self) -> "Rows":
        return Rows(self.x.detach(), self.y.detach(), self.noise.detach())

    def part(self, rows: slice) -> "Rows":
        """Without the batch axes along which these rows do not change."""
        return Rows(
            without_repeats(self.x[..., rows, :], 2),
            without_repeats(self.y[..., rows], 1),
            without_repeats(self.noise[..., rows], 1),
        )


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
        store[len(rows)] = Factored.of(_ingredients(model, rows))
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
            emit([_trained_roughly(error)], depth=3)
    with torch.inference_mode(False):  # a prediction strategy may keep it
        scale = model.covar_module.outputscale.detach().to(torch.float64, copy=True)
    return Factors(held.members, held.shape, scale[..., None, None])


def improve(model: ExactGP, rows: Rows, held: Factored) -> float:
    """Replace the solvers that are too rough here, and give their error in standard errors."""
    with torch.inference_mode(False), torch.no_grad():
        residual = rows.y.double() - model.mean_module(rows.x).double()
        jacobian = mean_jacobian(model.mean_module, rows.x)
        augmented = torch.cat([residual[..., None], jacobian.expand(*residual.shape, -1)], -1)
        pairs = zip(held.members, split(augmented, held.shape))
        found = [refined(member, part, rows.y, model.training) for member, part in pairs]
    members = tuple(one.factor for one in found)
    if members != held.members:
        held.members = members
        held.has_trained = False
    if not model.training:
        held.checked_at = copied([free_theta(model.mean_module), rows.y])
    emit([diagnostic for one in found for diagnostic in one.diagnostics], depth=4)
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
