"""Telling signal from noise, on the linearised simulator and so without running it.

The Jacobian is a trend, each output has a covariance, and each row is compared with what all the
others predict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import pooled
from torchko.inference.problem import Problem
from torchko.inference.solution import InverseInformation
from torchko.inference.uncertainty.held_out import HeldOutRows, MeasuredRows
from torchko.model.noise.learnt import as_given, working_values

# Smaller errors than these are not measured ones.
_LEAST_OF_VARIATION = 1e-10  # of an output's typical distance from its median: a solver's error
_LEAST_OF_SIZE = 1e-14  # of its typical value: rounding


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """A problem with its simulators replaced by their tangents at `theta`.

    Attributes:
        augmented: [r J] of each output.
    """

    problem: Problem
    theta: np.ndarray
    augmented: Sequence[Tensor]

    def on(self, problem: Problem) -> Self:
        """The same tangents under the noise of `problem`, which may change the working values."""
        augmented = []
        for part, old, new in zip(self.augmented, self.problem.data, problem.data):
            shifted = part.clone()
            shifted[:, 0] = new.y - (old.y - part[:, 0])
            augmented.append(shifted)
        return replace(self, problem=problem, augmented=augmented)

    def under(self, covariances: Sequence[Covariance]) -> Linearisation:
        return Likelihood.of(self.problem, covariances).at(self.theta, self.augmented)


@dataclass(frozen=True, eq=False)
class Rows:
    """What a smooth fit says of some measured values. Each field is `(n,)`.

    Attributes:
        y: The measurements.
        weight: The user's weights.
        signal: The fitted values.
        held_out: Each row's signal as all the other rows predict it.
        uncertainty: The variance of `held_out`, over that of the noise at weight 1.
        noise_variance: The estimate of the latter, or its known value.
    """

    y: Tensor
    weight: Tensor
    signal: Tensor
    held_out: Tensor
    uncertainty: Tensor
    noise_variance: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(cls)]
        return cls(*(torch.cat([getattr(part, name) for part in parts]) for name in names))

    @property
    def error(self) -> Tensor:
        return self.y - self.held_out


def least_noise_variance(y: Tensor, weight: Tensor) -> Tensor:
    """A floor at weight 1, so that the rounding of exact data does not pass for outliers."""
    size = _typical(y * weight.sqrt()).nan_to_num(1.0)
    # A large offset, such as the epoch of a clock, must not hide the noise that rides on it.
    variation = _typical((y - y.median()) * weight.sqrt()).fmin(size)
    return (_LEAST_OF_VARIATION * variation).maximum(_LEAST_OF_SIZE * size).square()


def _typical(values: Tensor) -> Tensor:
    """The median size of the values that are not 0, or NaN if all are."""
    return values.abs().where(values != 0, torch.nan).nanmedian()


def smooth(linear: LinearProblem, covariances: Sequence[Covariance]) -> list[Rows]:
    """The rows of each output. What they say of an output with correlated noise means nothing."""
    problem = linear.problem
    point = linear.under(covariances)
    step = point.gauss_newton().step
    theta_cov = problem.tensor(InverseInformation.of(point.information_root(point.scales)).matrix)
    stepped = [r_factor[:, :1] - r_factor[:, 1:] @ step[:, None] for r_factor in point.r_factors]
    misfits = [output.misfit(r_factor) for output, r_factor in zip(point.outputs, stepped)]
    misfits = pooled(point.outputs, misfits)

    smoothed = []
    for k, (experiment, column) in enumerate(problem.columns):
        output = point.outputs[k]
        place = experiment.outputs[column].place
        cells = (experiment.outputs[column].rows, column)
        dataset = experiment.dataset
        values = working_values(experiment.noise, dataset)[cells]
        weight = experiment.noise.row_weights(dataset)[cells]

        held_out = HeldOutRows.of(
            output,
            MeasuredRows(place, values, weight),
            linear.augmented[k],
            problem.tensor(step),
            theta_cov / point.scales[k],
        )
        scale = output.known_scale or misfits[k] / output.data.count
        rows = Rows(
            y=dataset.y[cells],
            weight=as_given(experiment.noise).row_weights(dataset)[cells],
            signal=values - output.nugget / weight * held_out.scores,
            held_out=values - held_out.errors,
            uncertainty=(held_out.variances / output.nugget - 1 / weight).clamp_min(0),
            noise_variance=torch.full_like(values, output.nugget * scale),
        )
        smoothed.append(rows)
    return smoothed
