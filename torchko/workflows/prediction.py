"""Predictions and intervals."""

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from torchko.core.checks import all_finite, as_level, describe_rows
from torchko.core.errors import warn
from torchko.core.problem import Study


def student_interval(centre: Tensor, std: Tensor, dof: float, level: float) -> Tensor:
    half = float(stats.t.ppf((1 + as_level(level)) / 2, max(dof, 1))) * std
    return torch.stack([centre - half, centre + half], -1)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Reality at `m` inputs. Each tensor is `(m,)`, or `(m, k)` for k outputs.

    Attributes:
        simulator: The calibrated simulator.
        discrepancy: What the Gaussian process adds to it.
        std: The standard deviation of `mean`.
    """

    simulator: Tensor
    discrepancy: Tensor
    std: Tensor
    _dof: float

    @property
    def mean(self) -> Tensor:
        """`simulator + discrepancy`."""
        return self.simulator + self.discrepancy

    def interval(self, level: float = 0.95) -> Tensor:
        """Lower and upper limits along a new last axis."""
        return student_interval(self.mean, self.std, self._dof, level)


def as_prediction(parts: Tensor, dof: float) -> Prediction:
    """From `(m, outputs, 3)`: the simulator, the discrepancy and the variance."""
    simulator, discrepancy, variance = parts.squeeze(1).unbind(-1)
    return Prediction(simulator, discrepancy, variance.clamp_min(0).sqrt(), dof)


def doubt_prediction(study: Study, x: Tensor, values: Tensor, noise: bool) -> None:
    if noise and study.table.weight is not None and study.table.noise_variance is None:
        weight = study.table.weight
        if not ((weight <= 5).any(0) & (weight >= 0.2).any(0)).all():
            warn(
                "observation_noise adds the noise at weight 1, which is far from the weights of the data. "
                "Divide weights by that of a new measurement, such as their mean, and fit again."
            )
    warn(*study.extrapolation(x))
    if not all_finite(values):
        warn(f"The simulator is not finite at x_new in {describe_rows(~values.isfinite())}.")
