"""Reality in a new group, where the simulator is far from linear over the population.

A rate that varies by 40% between subjects gives a skewed concentration, whose tail a band around
the typical subject would miss. So the linear approximation is tried on a few draws from the
population. Where it fails, the prediction is a mixture over many, each run through the simulator.
Whatever else is uncertain is added as it is for the typical group. All of a draw shares one
Student width, so that a linear simulator would get the same band either way.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
import torch
from torch import Tensor

from torchko._utils.designs import sobol
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.groups import Subject, degrees_of_freedom, population_spread, typical_theta
from torchko.inference.joint import normal_draws
from torchko.inference.solution import Moments, Solution
from torchko.results.posterior_prediction import PosteriorPrediction
from torchko.results.prediction import Prediction, as_prediction
from torchko.sampling.predictive import PredictiveDraws, in_turn

_TRIAL_DRAWS = 32  # they reach about as far as a 95% interval
_LINEAR = 0.1  # standard deviations: a smaller error hardly moves an interval
_MOST_DRAWS = 1024  # resolve a chance of 0.1%
_MOST_VALUES = 2**24  # over all draws: 128 MiB
_UPPER = 0.975  # `std` is the one that gives a 95% interval its width


@dataclass(frozen=True, eq=False)
class Members:
    """S quasi-random members of a population.

    Attributes:
        scores: Their parameters, in standard deviations of the population, `(S, effects)`.
        widths: The factor on each one's errors, for not knowing their size, `(S, 1, 1)`.
        values: The simulator at the m inputs, `(S, m, k)`.
    """

    scores: Tensor
    widths: Tensor
    values: Tensor

    @classmethod
    def draw(cls, subject: Subject[Solution], x: Tensor, count: int) -> Self:
        moves = population_spread(subject)
        dof = max(degrees_of_freedom(subject), 1)
        shares = sobol(count, len(moves) + 1, seed=0)
        widths = x.new_tensor(np.sqrt(dof / scipy.special.chdtri(dof, shares[:, -1:])))
        scores = widths * x.new_tensor(scipy.special.ndtri(shares[:, :-1]))
        box = subject.result.problem.parameters.free
        thetas = x.new_tensor(typical_theta(subject.result)) + scores @ moves
        thetas = thetas.clamp(x.new_tensor(box.lower), x.new_tensor(box.upper))
        simulator, inputs = subject.experiment.simulator_for(x)
        with torch.no_grad():
            return cls(scores, widths[:, None], simulator.at_many(inputs)(thetas))


def is_nearly_linear(subject: Subject[Solution], x: Tensor, band: Moments, slopes: Tensor) -> bool:
    """Whether the `slopes`, `(m · k, effects)`, predict the simulator for other members."""
    members = Members.draw(subject, x, _TRIAL_DRAWS)
    linear = band.simulator + (members.scores @ slopes.T).reshape(members.values.shape)
    is_close = (members.values - linear).abs() <= _LINEAR * members.widths * band.variance.sqrt()
    return bool(is_close.all())


def predict_members(
    subject: Subject[Solution],
    x: Tensor,
    typical: Moments,
    covariance: Callable[[], Tensor],
    noise_at: Callable[[Tensor], Tensor],
) -> tuple[Prediction, list[Diagnostic]]:
    """Around the `typical` group, whose values have a `covariance`. Its mean stays the mean.

    `noise_at` gives the variance that a measurement adds to each signal.
    """
    count = max(min(_MOST_DRAWS, _MOST_VALUES // typical.variance.numel()), _TRIAL_DRAWS)
    members = Members.draw(subject, x, count)
    has_failed = ~members.values.isfinite()
    values = members.values.where(~has_failed, typical.simulator)
    signals = values + typical.discrepancy
    squares = members.widths.square()
    mixture = PredictiveDraws(
        simulator=values,
        discrepancy=typical.discrepancy.expand_as(values),
        variance=squares * typical.variance.clamp_min(0),
        noise_variance=squares * noise_at(signals),
    )

    def draw(count: int, rng: np.random.Generator) -> Tensor:
        chosen = in_turn(count, len(values), rng)
        normals = x.new_tensor(rng.standard_normal((2, count, *values.shape[1:])))
        errors = normal_draws(covariance(), normals[0].flatten(1)).reshape(normals[0].shape)
        noise = mixture.noise_variance[chosen].sqrt() * normals[1]
        return (signals[chosen] + members.widths[chosen] * errors + noise).flatten(1)

    dof = max(degrees_of_freedom(subject), 1)
    width = mixture.quantile("reality", _UPPER) - mixture.quantile("reality", 1 - _UPPER)
    std = width / (2 * scipy.special.stdtrit(dof, _UPPER))
    is_log = subject.experiment.dataset.is_log
    band = as_prediction(replace(typical, variance=std.square()), dof, is_log)
    prediction = PosteriorPrediction(
        band.simulator, band.discrepancy, band.std, dof, [mixture], _is_log=is_log, _draw=draw
    )
    return prediction, _failures(has_failed)


def _failures(has_failed: Tensor) -> list[Diagnostic]:
    share = has_failed.flatten(1).any(1).double().mean().item()
    message = (
        f"The simulator fails for {share:.1%} of the population. Those groups count as typical "
        "ones, so the band is too narrow. Give the random parameters bounds or "
        f"{option('log', True)}."
    )
    return [Diagnostic.warning("prediction_not_finite", message)] if share else []
