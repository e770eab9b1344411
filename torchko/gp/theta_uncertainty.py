"""A `SimulatorMean` to first order in θ, and what not knowing θ adds to a prediction.

With J the simulator's Jacobian and Σ the covariance of the data, a change of θ moves the prediction
at x by g(x) = J(x) − J′Σ⁻¹k(x). So the covariance gains g(x)′ cov g(x′), where cov is the inverse
of J′Σ⁻¹J, summed over the outputs, and of the curvature of any prior.

Rows that were conditioned on after the fit leave the model's θ as it is, but they say something of
it. They shrink cov, and move the mean by g′ times the step that θ would take. The result is exactly
the Gaussian conditional of the prediction before them, as fantasies need.

Source: Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 2.7.
"""

from dataclasses import dataclass
from typing import Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import (
    SINGULAR,
    column_norms,
    error_cutoff,
    reciprocal_norms,
    square_root,
)
from torchko.gp.simulator_mean import SimulatorMean, free_theta, simulator_of
from torchko.gp.solved.regression import Process, Regression, Updated
from torchko.simulators.base import is_series
from torchko.solvers.base import solve_lower

NEAR_OPTIMUM = 0.1
"""Standard errors within which θ counts as fitted."""

_OUTPUT_AXIS = -3  # of a batch of matrices


def mean_jacobian(mean: SimulatorMean, x: Tensor) -> Tensor:
    """In the free coordinates and float64: `(..., n, d)` to `(..., n, p)`, with gradients in x."""
    simulator = simulator_of(mean)
    outputs = simulator.outputs
    theta = free_theta(mean).detach().double().clamp(mean.lower, mean.upper)
    theta_batch = theta.shape[:-1] if outputs == 1 else (*theta.shape[:-1], 1)
    batch = torch.broadcast_shapes(x.shape[:-2], theta_batch)
    inputs = x.double().expand(*batch, -1, -1)
    # The axes along which θ differs come first, so that each θ takes one call.
    sizes = enumerate(theta_batch, len(batch) - len(theta_batch))
    axes = [axis for axis, size in sizes if size > 1]
    leading = list(range(len(axes)))
    inputs = inputs.movedim(axes, leading)
    thetas = theta.reshape(theta.shape[:-1].numel(), theta.shape[-1])
    parts = inputs.reshape(len(thetas), -1, x.shape[-1])
    # Independent rows run together, and series one by one.
    length = max(x.shape[-2] if is_series(simulator.function) else parts.shape[1], 1)
    runs = [(rows, own) for part, own in zip(parts, thetas) for rows in part.split(length)]
    stacked = torch.cat([simulator.jacobian(*run) for run in runs])
    jacobian = stacked.reshape(*inputs.shape[:-1], outputs, theta.shape[-1]).movedim(leading, axes)
    if outputs == 1:
        return jacobian[..., 0, :]
    # Output j is wanted at the j-th set of inputs only.
    jacobian = jacobian.expand(*batch[:-1], outputs, -1, -1, -1)
    return jacobian.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


@dataclass(frozen=True, eq=False)
class Information:
    """What the fitted rows and any prior say of θ, in the directions that `calibrate` counts.

    Attributes:
        whitened: W, where W′W is the information, `(..., rows, p)`.
        root: R, where RR′ = cov, `(..., p, p)`. A direction that is not seen has a column of 0.
        pull: R times this is the Gauss–Newton step, `(..., p, 1)`.
    """

    whitened: Tensor
    root: Tensor
    pull: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, model: gpytorch.Module, process: Process, residual: Tensor, jacobian: Tensor
    ) -> Self:
        mean = model.mean_module
        jacobian = jacobian.expand(*residual.shape[:-1], -1)
        # J′Σ⁻¹J would lose a weak direction in rounding, but that of an orthonormal basis does not.
        basis, triangle = torch.linalg.qr(jacobian)
        augmented = square_root(process.gram(torch.cat([residual, basis], -1)))
        of_data = _stacked(mean, augmented[..., 1:] @ triangle)
        slope, of_prior = _prior_terms(model)
        whitened = torch.cat([of_data, of_prior.expand(*of_data.shape[:-2], -1, -1)], -2)

        units = reciprocal_norms(column_norms(whitened))
        left, values, axes = torch.linalg.svd(whitened * units[..., None, :], full_matrices=False)
        root = units[..., None] * axes.mT * reciprocal_norms(values)[..., None, :]
        pull = left[..., : of_data.shape[-2], :].mT @ _stacked(mean, augmented[..., :1])
        pull = pull + root.mT @ slope

        # As in `rank_cutoff`: a weak direction counts only if θ is at the optimum along it.
        error = simulator_of(mean).method.error
        cutoff = error_cutoff(error, _amplification(mean, process, jacobian, of_data))
        is_settled = (values > SINGULAR) | (pull[..., 0].abs() <= NEAR_OPTIMUM)
        is_seen = (values > cutoff) & is_settled
        return cls(whitened, root * is_seen[..., None, :], pull * is_seen[..., None])


def _amplification(
    mean: SimulatorMean, process: Process, jacobian: Tensor, whitened: Tensor
) -> float:
    """As `Linearisation.amplification`."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (jacobian.shape[-2], 1))
    rough = _over_outputs(mean, process.gram(jacobian.new_tensor(signs) * jacobian))
    ratios = rough.diagonal(dim1=-2, dim2=-1).sqrt() * reciprocal_norms(column_norms(whitened))
    return max([1.0, *ratios.flatten().tolist()])


@dataclass(frozen=True, eq=False)
class ThetaUncertainty:
    """θ's distribution about its present value, in the free coordinates.

    Attributes:
        regression: Of J.
        root: R, where RR′ = cov, `(..., p, p)`.
        step: R times this is the move that the added rows ask of θ, `(..., p, 1)`.
    """

    mean: SimulatorMean
    regression: Regression
    root: Tensor
    step: Tensor

    @classmethod
    def of(
        cls, model: gpytorch.Module, process: Process, residual: Tensor, jacobian: Tensor
    ) -> Self:
        """From the rows on which `process` is conditioned and θ was fitted."""
        mean = model.mean_module
        root = Information.of(model, process, residual, jacobian).root
        if torch.is_grad_enabled():
            # R′HR = I. This factor of it has a gradient even where H's eigenvalues coincide.
            gram = _over_outputs(mean, process.gram(jacobian @ root))
            identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
            factor = torch.linalg.cholesky(identity + (gram - gram.detach()))
            root = solve_lower(factor, root.mT).mT
        step = root.new_zeros(root.shape[-1], 1)
        return cls(mean, Regression(process, process.curves(jacobian)), root, step)

    def given(self, jacobian: Tensor, of_residual: Updated) -> "ThetaUncertainty":
        """With the added rows on which the regression `of_residual` is conditioned."""
        regression = of_residual.of_other(self.regression.curves, jacobian)
        whitened = regression.innovations @ self.root
        identity = torch.eye(self.root.shape[-1], dtype=whitened.dtype, device=whitened.device)
        factor = torch.linalg.cholesky(identity + _over_outputs(self.mean, whitened.mT @ whitened))
        step = solve_lower(factor, _over_outputs(self.mean, whitened.mT @ of_residual.innovations))
        return ThetaUncertainty(self.mean, regression, solve_lower(factor, self.root.mT).mT, step)

    def effects(self, x: Tensor) -> Tensor:
        """g(x)′R, `(..., m, p)`: how p independent standard normals move the prediction."""
        return (mean_jacobian(self.mean, x) - self.regression(x)) @ self.root

    def diagnostics(self) -> list[Diagnostic]:
        if not (self.root == 0).all(-2).any():
            return []
        message = (
            "The data do not determine every parameter, so theta_uncertainty leaves out the "
            "directions of theta that they cannot see, and bands beyond the data may be too "
            "narrow. Fix a parameter, or give it a prior."
        )
        return [Diagnostic.warning("unidentified", message)]


def _has_outputs(mean: SimulatorMean) -> bool:
    return simulator_of(mean).outputs > 1


def _over_outputs(mean: SimulatorMean, matrices: Tensor) -> Tensor:
    return matrices.sum(_OUTPUT_AXIS, keepdim=True) if _has_outputs(mean) else matrices


def _stacked(mean: SimulatorMean, matrices: Tensor) -> Tensor:
    """Those of the outputs, one below the other."""
    return matrices.flatten(_OUTPUT_AXIS, -2)[..., None, :, :] if _has_outputs(mean) else matrices


def _prior_terms(model: gpytorch.Module) -> tuple[Tensor, Tensor]:
    """The gradient of log prior, `(..., p, 1)`, and a root of its curvature, `(..., p, p)`.

    Any part that curves the wrong way is left out.
    """
    # On a bound the slope of θ in `raw_theta` may be 0.
    slope, hessian = (part.detach().double().nan_to_num(0, 0, 0) for part in _derivatives(model))
    terms = slope[..., None], square_root(hessian)
    if _has_outputs(model.mean_module):
        return terms[0].unsqueeze(_OUTPUT_AXIS), terms[1].unsqueeze(_OUTPUT_AXIS)
    return terms


@torch.inference_mode(False)
@torch.enable_grad()
def _derivatives(model: gpytorch.Module) -> tuple[Tensor, Tensor]:
    """The gradient of log prior and the Hessian of its negative, in the free coordinates."""
    raw = model.mean_module.raw_theta
    hessian = raw.new_zeros(*raw.shape, raw.shape[-1], dtype=torch.float64)
    priors = list(gpytorch.Module.named_priors(model))
    if not priors or not raw.numel():
        return torch.zeros_like(raw), hessian
    trains = raw.requires_grad
    raw.requires_grad_()
    try:
        terms = [prior.log_prob(closure(module)).sum() for _, module, prior, closure, _ in priors]
        # A prior reads `raw_theta`, each of whose entries gives one free coordinate.
        slope = _gradient(free_theta(model.mean_module), raw)
        gradient = -_gradient(torch.stack(terms), raw) / slope
        rows = [_gradient(entry, raw) / slope for entry in gradient.unbind(-1)]
    finally:
        raw.requires_grad_(trains)
    return -gradient, torch.stack(rows, -2)


def _gradient(values: Tensor, raw: Tensor) -> Tensor:
    """That of their sum, with a graph of its own."""
    if not values.requires_grad:
        return torch.zeros_like(raw)
    return torch.autograd.grad(values.sum(), raw, create_graph=True, materialize_grads=True)[0]
