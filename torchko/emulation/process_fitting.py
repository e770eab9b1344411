"""The hyperparameters of `Processes`, by BoTorch's maximum of the penalised marginal likelihood.

BoTorch changes GPyTorch's settings when it is imported, so import this module only when needed.
"""

import math
from dataclasses import dataclass

import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from torchko._utils.constraints import positive
from torchko._utils.designs import random_rows
from torchko._utils.numerics import EPSILON
from torchko._utils.threads import ignoring, running_botorch
from torchko.emulation.processes import NU, Processes

# These are for inputs in the unit cube and targets of variance 1. The least noise keeps the
# covariance factorable; the other limits only stop the search from running away.
_LIMITS = {
    "model.covar_module.base_kernel.raw_lengthscale": (1e-2, 1e3),
    "model.covar_module.raw_outputscale": (1e-4, 1e4),
    "likelihood.noise_covar.raw_noise": (1e-9, 2),
}
_FIRST_NOISE = 1e-3  # simulators are nearly deterministic

# The prior only keeps a few runs from choosing an extreme lengthscale, so it is wide.
_LENGTHSCALE_MODE = 2
_LOG_LENGTHSCALE_STD = 1.5

# Predictions depend little on the last digits of the hyperparameters.
_MOST_ITERATIONS = 80
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FittedProcesses:
    """The `processes`, and BoTorch's `model` of them, whose inputs are scaled to the unit cube."""

    processes: Processes
    model: SingleTaskGP


def fit_processes(inputs: Tensor, targets: Tensor, most_rows: float) -> FittedProcesses:
    """Fit one process to each column of `targets`.

    Args:
        inputs: `(m, D)`.
        targets: Standardised, `(m, q)`.
        most_rows: The most rows that BoTorch's model sees. The processes hold them all.
    """
    low, high = inputs.aminmax(dim=0)
    width = (high - low).masked_fill(high == low, 1.0)
    rows = random_rows(len(inputs), most_rows)
    count = targets.shape[1]
    with torch.device(inputs.device), torch.enable_grad(), running_botorch(), ignoring():
        model = _new_model((inputs[rows] - low) / width, targets[rows])
        _maximise_likelihood(model)
    model.eval().requires_grad_(False)

    processes = Processes(
        inputs=inputs,
        targets=targets.T.contiguous(),
        lengthscale=model.covar_module.base_kernel.lengthscale.reshape(count, -1) * width,
        level=model.mean_module.constant.reshape(count).clone(),
        scale=model.covar_module.outputscale.reshape(count).clone(),
        noise=model.likelihood.noise.reshape(count).clone(),
    )
    return FittedProcesses(processes, model)


def _new_model(inputs: Tensor, targets: Tensor) -> SingleTaskGP:
    """Its raw hyperparameters are logarithms. BoTorch makes a batch of several outputs."""
    count = targets.shape[1]
    batch = torch.Size([count] if count > 1 else [])
    log_median = math.log(_LENGTHSCALE_MODE) + _LOG_LENGTHSCALE_STD**2
    correlation = MaternKernel(
        NU,
        ard_num_dims=inputs.shape[1],
        batch_shape=batch,
        lengthscale_prior=LogNormalPrior(log_median, _LOG_LENGTHSCALE_STD),
        lengthscale_constraint=positive(),
    )
    kernel = ScaleKernel(correlation, batch_shape=batch, outputscale_constraint=positive())
    likelihood = GaussianLikelihood(batch_shape=batch, noise_constraint=positive())
    model = SingleTaskGP(
        inputs, targets, likelihood=likelihood, covar_module=kernel, outcome_transform=None
    )
    likelihood.raw_noise.data.fill_(math.log(_FIRST_NOISE))
    return model


def _maximise_likelihood(model: SingleTaskGP) -> None:
    bounds: dict[str, tuple[float | None, float | None]] = {
        name: (math.log(low), math.log(high)) for name, (low, high) in _LIMITS.items()
    }
    options: dict[str, float] = {"maxiter": _MOST_ITERATIONS}
    if model.num_outputs == 1:
        options["ftol"] = _TOLERANCE
    else:
        options["factr"] = _TOLERANCE / EPSILON  # the same, as BoTorch's batched L-BFGS-B takes it
    marginal_likelihood = ExactMarginalLogLikelihood(model.likelihood, model).train()
    fit_gpytorch_mll_scipy(marginal_likelihood, bounds=bounds, options=options)
