"""The rho of AR(1) noise, by restricted maximum likelihood on the linearised simulator.

A slow discrepancy looks like correlated noise, so with a discrepancy rho is the mean over its
lengthscales and sizes. Steps are taken in arcsin rho, whose standard error is about 1/√n.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchko._utils.numerics import TINY_ROOT
from torchko.inference.adaptive import Average
from torchko.inference.covariances import Covariance, NoiseOnly
from torchko.inference.linearisation import SINGULAR
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.model.data.observations import Observations
from torchko.model.noise.base import OutputNoise
from torchko.model.noise.correlation import Serial
from torchko.model.parameters.penalty import LocalPenalty

_MOST_RHO = 0.999  # beyond it the noise is a random walk
_MOST_FIRST_RHO = 0.9
_MOST_MOVES = 8
_SEEN = 3.0  # standard errors: how far one average reaches
_NEAR = 1.5  # a mean this near its centre was not cut short by that reach
_ANGLE_TOLERANCE = 1e-6


def rho_without_discrepancy(
    outputs: Sequence[Observations], covariance: Covariance, augmented: Sequence[Tensor]
) -> float:
    """For `outputs` that share their noise, each with its [r J]."""
    count = sum(data.count for data in outputs)
    known = outputs[0].noise.variance

    def deviance(angle: float) -> float:
        changed = [_with_rho(data, math.sin(angle)) for data in outputs]
        parts = [OutputLikelihood.of(data, covariance) for data in changed]
        whitened = np.vstack([part.r_factor(columns) for part, columns in zip(parts, augmented)])
        norms = np.linalg.norm(whitened[:, 1:], axis=0).clip(TINY_ROOT)
        trend = whitened[:, 1:] / norms
        step, _, rank, values = np.linalg.lstsq(trend, whitened[:, 0], rcond=SINGULAR)
        misfit = np.square(whitened[:, 0] - trend @ step).sum() + parts[0].rounding
        log_det = sum(part.solver.log_det for part in parts)
        log_det += 2 * (np.log(values[:rank]).sum() + np.log(norms).sum())
        return log_det + ((count - rank) * math.log(misfit) if known is None else misfit / known)

    widest = math.asin(_MOST_RHO)
    options = {"xatol": _ANGLE_TOLERANCE}
    return math.sin(optimize.minimize_scalar(deviance, bounds=(-widest, widest), options=options).x)


def rho_with_discrepancy(
    data: Observations, covariance: Covariance, augmented: Tensor, prior: LocalPenalty | None
) -> float:
    """From the best of a few starts, unless `data` already have a rho other than 0.

    A rough discrepancy with independent noise is often a local optimum, so one start has none.
    """

    def average_at(rho: float) -> Average:
        return Average.of(_with_rho(data, rho), covariance, augmented, prior)

    rho = _serial(data.noise).rho
    averages = {rho: average_at(rho)}
    if rho == 0:
        alone = rho_without_discrepancy([data], NoiseOnly(covariance.kernel, 1.0), [augmented])
        for start in (min(alone, _MOST_FIRST_RHO), _first_rho(averages[0])):
            if all(_distance(start, other, data.count) > _SEEN for other in averages):
                averages[start] = average_at(start)
    rho, average = min(averages.items(), key=lambda pair: _deviance(pair[1]))
    for _ in range(_MOST_MOVES):
        mean = math.sin(_mean_angle(average))
        if _distance(mean, rho, data.count) < _NEAR:
            break
        rho = mean
        average = average_at(rho)
    return mean


def _distance(rho: float, other: float, count: int) -> float:
    """In standard errors."""
    return abs(math.asin(rho) - math.asin(other)) * math.sqrt(count)


def _deviance(average: Average) -> float:
    """Of all its nodes together."""
    log_weights = torch.cat([-nodes.deviance / 2 for nodes in average.slices])
    return -2 * log_weights.logsumexp(0).item()


def _first_rho(average: Average) -> float:
    """Differences over two rows vary 1 + rho times as much as those over one.

    They hardly feel the slow part of the noise that a discrepancy may have taken for its own.
    """
    output = average.best.output
    noise = output.data.noise
    serial = _serial(noise)
    fitted = noise.matrix().multiply(output.solver.solve(average.best.residual[:, None]))[:, 0]
    fitted = (fitted * noise.weight.sqrt())[serial.order]
    ratio = (fitted[2:] - fitted[:-2]).square().mean() / fitted.diff().square().mean()
    rho = (ratio - 1).nan_to_num().clamp(-_MOST_FIRST_RHO, _MOST_FIRST_RHO).item()
    usual_gap = serial.steps[serial.order].diff().median().item()
    return math.copysign(abs(rho) ** (1 / usual_gap), rho)


def _mean_angle(average: Average) -> float:
    return sum(weight * math.asin(_serial(noise).rho) for noise, weight in average.noises)


def _with_rho(data: Observations, rho: float) -> Observations:
    return replace(data, noise=data.noise.with_rho(rho))


def _serial(noise: OutputNoise) -> Serial:
    if not isinstance(noise.correlation, Serial):
        raise TypeError("Only AR(1) noise has a rho.")
    return noise.correlation
