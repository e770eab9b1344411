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
from torchko._utils.linalg import inverse_root, positive_part
from torchko.gp.simulator_mean import SimulatorMean, free_theta, simulator_of
from torchko.gp.solved.regression import Process, Regression, Updated
from torchko.simulators.derivatives.jacobians import Stencil, relative_steps
from torchko.simulators.simulator import Simulator
from torchko.solvers.base import solve_lower

_MIXED_STEP = 1e-4  # ε^(1/4) suits a difference in θ that is then differentiated in x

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
    stacked = torch.stack([_jacobian(simulator, *pair) for pair in zip(parts, thetas)])
    jacobian = stacked.reshape(*inputs.shape[:-1], outputs, theta.shape[-1]).movedim(leading, axes)
    if outputs == 1:
        return jacobian[..., 0, :]
    # Output j is wanted at the j-th set of inputs only.
    jacobian = jacobian.expand(*batch[:-1], outputs, -1, -1, -1)
    return jacobian.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def _jacobian(simulator: Simulator, x: Tensor, theta: Tensor) -> Tensor:
    """`(N, outputs, p)`."""
    if not len(theta) or not len(x):
        return x.new_zeros(len(x), simulator.outputs, len(theta))
    if torch.jit.is_tracing():
        return _differences(simulator, x, theta)  # a trace cannot record a backward pass
    with torch.inference_mode(False):
        _, jacobian = simulator.linearise(x.detach().clone(), theta.clone())
    jacobian = jacobian.detach().movedim(0, -1)
    if not (x.requires_grad and torch.is_grad_enabled()):
        return jacobian
    # Few simulators have mixed second derivatives, but differences of any have a gradient in x.
    differences = _differences(simulator, x, theta)
    return jacobian + (differences - differences.detach())


def _differences(simulator: Simulator, x: Tensor, theta: Tensor) -> Tensor:
    box = simulator.parameters.free
    share = max(_MIXED_STEP, simulator.method.step)
    steps = relative_steps(theta, box, share)
    if simulator.response is not None:
        measured = np.maximum(share * simulator.response.lengths, simulator.response.steps)
        steps = np.where(np.isfinite(measured), measured, steps)
    stencil = Stencil.around(theta, box, steps)
    values = torch.stack([simulator.evaluate(x, point) for point in stencil.points])
    return stencil.jacobian(values).movedim(0, -1)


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
    def of(cls, model: gpytorch.Module, process: Process, x: Tensor) -> Self:
        """From the rows at `x`, on which `process` is conditioned and θ was fitted."""
        mean = model.mean_module
        jacobian = mean_jacobian(mean, x)
        curvature = _prior_curvature(model)
        if _has_outputs(mean):
            curvature = curvature.unsqueeze(_OUTPUT_AXIS)
        information = _over_outputs(mean, process.gram(jacobian)) + curvature
        root = inverse_root(information.detach()).mT
        if information.requires_grad:
            # R′HR = I, but this factor has a gradient even where H's eigenvalues coincide.
            unseen = (root == 0).all(-2).to(root).diag_embed()
            factor = torch.linalg.cholesky(root.mT @ information @ root + unseen)
            root = solve_lower(factor, root.mT).mT
        step = root.new_zeros(root.shape[-1], 1)
        return cls(mean, Regression(process, process.curves(jacobian)), root, step)

    def given(self, x: Tensor, of_residual: Updated) -> "ThetaUncertainty":
        """With added rows at `x`, on which the regression `of_residual` is conditioned."""
        regression = of_residual.of_other(self.regression.curves, mean_jacobian(self.mean, x))
        whitened = regression.innovations @ self.root
        identity = torch.eye(self.root.shape[-1], dtype=x.dtype, device=x.device)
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


@torch.inference_mode(False)
@torch.enable_grad()
def _prior_curvature(model: gpytorch.Module) -> Tensor:
    """The Hessian of −log prior, less any part that curves downward, `(*batch, p, p)`."""
    raw = model.mean_module.raw_theta
    hessian = raw.new_zeros(*raw.shape, raw.shape[-1], dtype=torch.float64)
    priors = list(gpytorch.Module.named_priors(model))
    if not priors or not raw.numel():
        return hessian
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
    # On a bound the slope may be 0.
    return positive_part(torch.stack(rows, -2).detach().double().nan_to_num(0, 0, 0))


def _gradient(values: Tensor, raw: Tensor) -> Tensor:
    """That of their sum, with a graph of its own."""
    if not values.requires_grad:
        return torch.zeros_like(raw)
    return torch.autograd.grad(values.sum(), raw, create_graph=True, materialize_grads=True)[0]
