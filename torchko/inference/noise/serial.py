"""AR(1) noise, whose rho is learnt by restricted maximum likelihood on the linearised simulator.

A slow discrepancy looks like correlated noise, so with a discrepancy rho is the mean over its
lengthscales and sizes. Steps are taken in arcsin rho, whose standard error is about 1/√n.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import SINGULAR
from torchko._utils.numerics import TINY_ROOT
from torchko.inference.covariances import Covariance, NoiseOnly, initial_covariance
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.noise.family import LearntNoise, Pool, Shape
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.uncertainty.average import Average
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.noise.correlation import Serial
from torchko.model.parameters.penalty import LocalPenalty

_MOST_RHO = 0.999  # beyond it the noise is a random walk
_MOST_FIRST_RHO = 0.9
_MOST_MOVES = 8
_SEEN = 3.0  # standard errors: how far one average reaches
_NEAR = 1.5  # a mean this near its centre was not cut short by that reach
_ANGLE_TOLERANCE = 1e-6
_WANDERING = 10  # n(1 − rho)/rho under which the noise forgets its past only a few times


@dataclass(frozen=True, eq=False)
class SerialNoise(LearntNoise):
    """Rows that lie s steps apart correlate by rho^s. Those left out still count as steps.

    Attributes:
        rho: That of each output. Until it is learnt it counts as 0, but the rows already stay
            apart, so that every round runs the same inputs.
    """

    kind = "ar1"
    parameter_count = 1
    follows_signal = False
    explains = ("serial_correlation",)

    rho: tuple[float, ...] = ()

    @property
    def correlated(self) -> bool:
        return True

    def take(self, rows: Tensor) -> Self:
        taken = super().take(rows)
        if taken.steps is not None:
            return taken
        return replace(taken, steps=rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows)

    def row_correlation(self, dataset: Dataset, column: int) -> Serial:
        steps = self.steps if dataset.series is None else dataset.series.steps
        if steps is None:
            steps = torch.arange(len(dataset.x), device=dataset.x.device)
        return Serial(self.rho[column] if self.rho else 0.0, steps)

    @classmethod
    def update(cls, pool: Pool) -> Shape:
        linear = pool.linear
        outputs = [linear.problem.data[k] for k in pool.outputs]
        augmented = [linear.augmented[k] for k in pool.outputs]
        covariance = initial_covariance(pool.settings, outputs[0])
        if pool.settings.method.has_discrepancy:
            return {
                "rho": _rho_with_discrepancy(outputs[0], covariance, augmented[0], linear.prior)
            }
        return {"rho": _rho_without_discrepancy(outputs, covariance, augmented)}

    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance

    def describe(self, column: int, size: str) -> str:
        return f"{size}, AR(1) with rho {self.rho[column]:.3g}"

    def findings(self, pool: Sequence[tuple[PreparedExperiment, int]]) -> list[Diagnostic]:
        first, column = pool[0]
        rho = self.rho[column]
        count = sum(group.outputs[column].data.count for group, _ in pool)
        if count * (1 - rho) >= _WANDERING * rho:
            return []
        message = (
            f"With rho = {rho:.3g}, the {count} values of {first.dataset.output_labels[column]} "
            "are too few to tell the noise from a drift or a wrong simulator, so the intervals may "
            "be too narrow. Use a longer record, or give noise_cov."
        )
        return [Diagnostic.warning("noise_wanders", message)]

    def state(self) -> dict[str, Any]:
        return super().state() | {"rho": self.rho}

    @classmethod
    def from_state(cls, stored: dict[str, Any], pooled: bool) -> Self:
        return replace(super().from_state(stored, pooled), rho=stored["rho"])


def _rho_without_discrepancy(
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
    best = scipy.optimize.minimize_scalar(deviance, bounds=(-widest, widest), options=options)
    return math.sin(best.x)


def _rho_with_discrepancy(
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
        alone = _rho_without_discrepancy([data], NoiseOnly(covariance.kernel, 1.0), [augmented])
        for start in (min(alone, _MOST_FIRST_RHO), _first_rho(averages[0])):
            if all(_distance(start, other, data.count) > _SEEN for other in averages):
                averages[start] = average_at(start)
    rho, average = min(averages.items(), key=lambda pair: pair[1].deviance)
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
