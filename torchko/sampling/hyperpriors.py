"""The priors of the hyperparameters.

Each is exp(centre + width · z), for a standard normal z that is cut off at ±`Z_LIMIT`.
"""

import math

import torch
from torch import Tensor

from torchko.model.data.observations import Observations

Z_LIMIT = 3.5  # leaves out 0.05% of a normal, and gives the grid its ends
LENGTHSCALE_WIDTH = 1.0  # ℓ lies within a factor of about 7 of its initial value
NUGGET_WIDTH = 4.0  # all but flat over six orders of magnitude
NOISE_WIDTH = 4.0  # likewise

_NOISE_SHARE = 0.01  # noise a tenth the size of what it is compared with, in variance


def log_nugget_centre(data: Observations) -> float:
    """The noise is small beside the discrepancy. Weights are relative, so their mean cancels."""
    return math.log(_NOISE_SHARE * data.noise.mean_weight)


def z_of_nuggets(nuggets: Tensor, data: Observations, kernel_variance: float) -> Tensor:
    """Where the `nuggets` lie in their prior."""
    return ((nuggets / kernel_variance).log() - log_nugget_centre(data)) / NUGGET_WIDTH


def log_noise_centre(data: Observations) -> float:
    """The noise variance is the known one, or else small beside the variance of y.

    This serves under an emulator. Its error alone can explain the data, so the prior 1/σ² would
    make the posterior improper there.
    """
    if data.noise.variance is not None:
        return math.log(data.noise.variance)
    deviations = data.y - data.y.mean()
    squares = torch.dot(data.noise.weight, deviations.square()).item() + data.noise.scatter
    variance = squares / data.count
    if variance == 0:  # y is constant, so its size stands in
        variance = data.y.square().mean().item() or 1.0
    return math.log(_NOISE_SHARE * variance)
