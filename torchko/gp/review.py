"""What a `KOModel` should say before it is believed: a loop may stop short, and a λ may not suit.

Both are measured when the model predicts, since only then is it known that training is over.
"""

import numpy as np
import torch
from scipy.optimize import lsq_linear

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import column_norms, reciprocal_norms
from torchko.gp.compat.changes import is_frozen
from torchko.gp.exact import SimulatorGP, information_of
from torchko.gp.fitting import covariance_of, members, solution_at_theta
from torchko.gp.simulator_mean import free_theta
from torchko.gp.theta_uncertainty import NEAR_OPTIMUM
from torchko.inference.diagnostics.notes import rejected_outputs
from torchko.inference.settings import RULES, Settings

FAR_FROM_OPTIMUM = "far_from_optimum"
LAM_REJECTED = "lam_rejected"


def far_from_optimum(model: SimulatorGP) -> list[Diagnostic]:
    """A warning if a Gauss–Newton step within the bounds would still move θ."""
    raw_theta = model.mean_module.raw_theta
    distance = _distance(model) if raw_theta.requires_grad and raw_theta.numel() else 0.0
    if not distance > NEAR_OPTIMUM:
        return []
    message = (
        f"theta is {distance:.2g} standard errors or more from the optimum of the likelihood, so "
        "this is not the prediction of the calibrated model. Fit it with fit_gpytorch_mll, or "
        "train it longer. An optimiser that searches along a line, such as LBFGS, needs "
        "exact_gradient=True."
    )
    return [Diagnostic.warning(FAR_FROM_OPTIMUM, message)]


def _distance(model: SimulatorGP) -> float:
    """The longest such step among the data sets, in standard errors."""
    mean = model.mean_module
    information = information_of(model)
    parts = (free_theta(mean), mean.lower, mean.upper, mean.scale, information.whitened)
    thetas, lower, upper, scale, roots = (part.detach().cpu().double().numpy() for part in parts)
    thetas = thetas.reshape(-1, len(scale))
    roots = roots.reshape(len(thetas), -1, len(scale))
    steps = (information.root @ information.pull).cpu().numpy().reshape(thetas.shape)
    # Where the data are met exactly, a standard error is rounding, and so is any step.
    resolution = torch.finfo(mean.raw_theta.dtype).eps ** 0.5 * scale
    distances = [0.0]
    for theta, root, step in zip(thetas, roots, steps):
        if np.any((theta + step < lower) | (theta + step > upper)):
            step = _within(root, step, lower - theta, upper - theta)
        if np.any(np.abs(step) > resolution):
            distances.append(float(np.linalg.norm(root @ step)))
    return max(distances)


def _within(root: np.ndarray, step: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The move between `least` and `most` that is nearest to `step`, as `root` measures it."""
    units = reciprocal_norms(column_norms(root))
    units = np.where(units > 0, units, 1.0)
    return units * lsq_linear(root * units, root @ step, (least / units, most / units), "bvls").x


def rejected_lam(model: SimulatorGP, settings: Settings) -> list[Diagnostic]:
    """A warning if a rule chose λ, and the data reject it by the test of `calibrate`."""
    covariance = covariance_of(model)
    if settings.lam not in RULES or covariance.scale_trains or covariance.scale_has_prior:
        return []
    if not is_frozen(model.covar_module):
        return []
    solutions = (solution_at_theta(model, member) for member in members(model))
    if not any(rejected_outputs(solution, settings) for solution in solutions):
        return []
    message = (
        f'The data clearly reject the noise ratio of lam="{settings.lam}", so this model\'s bands '
        'can be several times too narrow. Pass lam="reml" and lengthscale="learn", or use '
        "calibrate and fit.predict, whose bands count the bias."
    )
    return [Diagnostic.warning(LAM_REJECTED, message)]
