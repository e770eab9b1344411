"""The measurement noise, and what it allows the rest of the package to assume.

The noise of row i has the variance nugget · σ² / weightᵢ. If it is independent, rows at one input
reach the likelihood only through their weighted mean and their scatter around it, so they are
collapsed, which changes no result. Rows whose noise correlates stay apart. Only this file decides
that. Below, N = W^(−½) R W^(−½) is the noise's matrix at a nugget of 1, and R its correlation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.numerics import Number, log
from torchko._utils.threads import cached_property
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, Output, distinct_rows
from torchko.model.noise.correlation import INDEPENDENT, Correlation, Full, NoiseMatrix, Serial

_RHO_OFFSETS = (-3.0, -1.5, 1.5, 3.0)  # in standard errors; so spaced, they integrate a bell well
_LARGEST_ANGLE = math.asin(0.999)  # beyond this rho, the noise is a constant offset


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one experiment.

    Attributes:
        weight: The relative precision of each value, `(n, k)`, or None if all are equal.
        variance: Each output's variance at weight 1, `(k,)`, or None if it must be estimated.
        pooled: Whether the experiment is one group of a table, whose groups have the same noise.
        kind: The user's `noise=`.
        rho: For each output, the correlation of neighbouring rows, if the noise is AR(1).
        correlation: The known correlation of the rows, `(n, n)`, the same for each output.
        learnt: Weights that were found from the data, `(n, k)`. They multiply `weight`.
        steps: Each row's number in its AR(1) sequence, `(n,)`, or None if no row is left out.
    """

    weight: Tensor | None = None
    variance: Tensor | None = None
    pooled: bool = False
    kind: str = "normal"
    rho: tuple[float, ...] | None = None
    correlation: Tensor | None = None
    learnt: Tensor | None = None
    steps: Tensor | None = None

    @property
    def known(self) -> bool:
        return self.variance is not None

    @property
    def correlated(self) -> bool:
        return self.rho is not None or self.correlation is not None

    def take(self, rows: Tensor) -> Self:
        """The noise of some rows, by mask or index. Those left out still count as steps."""
        steps = None
        if self.steps is not None:
            steps = self.steps[rows]
        elif self.kind == "ar1" or self.rho is not None:
            steps = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return replace(
            self,
            steps=steps,
            weight=None if self.weight is None else self.weight[rows],
            learnt=None if self.learnt is None else self.learnt[rows],
            correlation=None if self.correlation is None else self.correlation[rows][:, rows],
        )

    def row_weights(self, dataset: Dataset) -> Tensor:
        """The weight of each value of y, `(n, k)`: the user's times the learnt one."""
        weight = self._whole_weight
        return torch.ones_like(dataset.y) if weight is None else weight

    @cached_property
    def _whole_weight(self) -> Tensor | None:
        if self.learnt is None:
            return self.weight
        return self.learnt if self.weight is None else self.weight * self.learnt

    def observe(self, dataset: Dataset) -> tuple[Tensor, tuple[Output, ...]]:
        """The inputs at which the simulator must run, and what each output shows at them.

        Those of a series are row numbers, `(N, 1)`. Its equal rows are no replicates, since the
        simulator differs between them, so they stay apart, as do rows whose noise correlates.
        """
        x, place = distinct_rows(dataset.x)
        inputs = x
        if dataset.series is not None or self.correlated:
            order = place.argsort(stable=True)
            x = dataset.x[order]
            place = order.argsort()
            inputs = x if dataset.series is None else dataset.series.steps[order, None].to(x)
        columns = range(dataset.y.shape[1])
        return inputs, tuple(self._observe_output(x, place, dataset, k) for k in columns)

    def _observe_output(self, x: Tensor, place: Tensor, dataset: Dataset, column: int) -> Output:
        y = dataset.y[:, column]
        rows: Tensor | slice = slice(None)
        inputs: Tensor | slice = slice(None)
        if y.sum().isnan():
            rows = (~y.isnan()).nonzero()[:, 0]
            inputs, place = place[rows].unique(return_inverse=True)
        weight = None if self._whole_weight is None else self._whole_weight[rows, column]
        variance = None if self.variance is None else self.variance[column].item()
        data = _collapse(x[inputs], place, y[rows], weight, variance)
        data = replace(data, input_names=dataset.input_names)
        if self.correlated:
            correlation = self._row_correlation(dataset, column).take(rows).take(place.argsort())
            data = replace(data, noise=replace(data.noise, correlation=correlation))
        if self.pooled:
            data = replace(data, noise=replace(data.noise, pool=column))
        return Output(data, inputs, rows, place)

    def _row_correlation(self, dataset: Dataset, column: int) -> Correlation:
        """R of one output, over all the rows in the user's order."""
        if self.rho is None:
            return INDEPENDENT if self.correlation is None else Full(self.correlation)
        steps = self.steps if dataset.series is None else dataset.series.steps
        if steps is None:
            steps = torch.arange(len(dataset.x), device=dataset.x.device)
        return Serial(self.rho[column], steps)


@dataclass(frozen=True, eq=False)
class OutputNoise:
    """The noise of one output, after its replicates were collapsed. Nuggets may be batches.

    Attributes:
        weight: The total weight at each distinct input.
        count: The number of rows.
        scatter: Σ w (y − mean)² over the rows.
        log_weight: Σ log w over the rows.
        variance: The variance at weight 1, if it is known.
        pool: For a group of a table, the column whose noise it shares with the other groups.
        correlation: R, in the order of the inputs.
    """

    weight: Tensor
    count: int
    scatter: float = 0.0
    log_weight: float = 0.0
    variance: float | None = None
    pool: int | None = None
    correlation: Correlation = INDEPENDENT

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """The noise of several outputs' rows, one output after another."""
        correlation: Correlation = INDEPENDENT
        if any(part.correlated for part in parts):
            blocks = [part.correlation.dense(part.weight) for part in parts]
            correlation = Full(torch.block_diag(*blocks))
        return replace(
            parts[0],
            weight=torch.cat([part.weight for part in parts]),
            count=sum(part.count for part in parts),
            scatter=sum(part.scatter for part in parts),
            log_weight=sum(part.log_weight for part in parts),
            correlation=correlation,
        )

    @property
    def correlated(self) -> bool:
        return self.correlation != INDEPENDENT

    @cached_property
    def log_det(self) -> float:
        """log det N."""
        return self.correlation.log_det - self.weight.log().sum().item()

    @property
    def repeats(self) -> int:
        """How many rows collapsing removed."""
        return self.count - len(self.weight)

    @cached_property
    def mean_weight(self) -> float:
        return self.weight.sum().item() / self.count

    @cached_property
    def _log_weight_gain(self) -> float:
        return self.weight.log().sum().item() - self.log_weight

    def diagonal(self, nugget: Number) -> Tensor:
        """The diagonal of `matrix`."""
        return nugget / self.weight

    def matrix(self, nugget: float = 1.0) -> NoiseMatrix:
        """What the noise adds to Φ at the distinct inputs: nugget · N."""
        return NoiseMatrix(self.diagonal(nugget), self.correlation if nugget else INDEPENDENT)

    def covariance_of(self, influence: Tensor) -> Tensor:
        """V′NV: the covariance of the sums V′y over τ², for an `influence` V of shape `(n, c)`."""
        if self.correlated:
            return influence.T @ self.matrix().multiply(influence)
        return (influence.T / self.weight) @ influence

    def known_scale(self, nugget: Number) -> Number | None:
        """σ², where known noise ties it to the nugget."""
        return None if self.variance is None else self.variance / nugget

    def replicate_misfit(self, nugget: Number) -> Number | float:
        """What the replicates add to r′A⁻¹r."""
        return self.scatter / nugget if self.scatter else 0.0

    def replicate_log_det(self, nugget: Number) -> Number | float:
        """What the replicates add to log det A."""
        if not self.repeats:
            return self._log_weight_gain
        return self.repeats * log(nugget) + self._log_weight_gain

    def variants(self) -> list[tuple["OutputNoise", float]]:
        """The noises that an average should run over, each with its prior deviance.

        Only rho is uncertain. Jeffreys' prior is flat in arcsin rho, whose standard error is 1/√n.
        """
        if not isinstance(self.correlation, Serial):
            return [(self, 0.0)]
        centre = math.asin(self.correlation.rho)
        angles = [centre + offset / math.sqrt(self.count) for offset in _RHO_OFFSETS]
        others = [self.with_rho(math.sin(angle)) for angle in angles if abs(angle) < _LARGEST_ANGLE]
        return [(noise, 0.0) for noise in (self, *others)]

    def with_rho(self, rho: float) -> Self:
        """The same AR(1) noise with another correlation."""
        if not isinstance(self.correlation, Serial):
            raise TypeError("Only AR(1) noise has a rho.")
        return replace(self, correlation=Serial(rho, self.correlation.steps))

    def take(self, index: Tensor) -> Self:
        """The noise at some of the inputs, with their share of the replicates."""
        share = len(index) / len(self.weight)
        return replace(
            self,
            weight=self.weight[index],
            count=max(round(self.count * share), len(index)),
            scatter=self.scatter * share,
            log_weight=self.log_weight * share,
            correlation=self.correlation.take(index),
        )


def _collapse(
    x: Tensor, place: Tensor, y: Tensor, weight: Tensor | None, variance: float | None
) -> Observations:
    """Summarise the rows `y`, of which row i was measured at `x[place[i]]`."""
    if weight is None and len(x) == len(y):  # the usual case, which needs no sums
        ordered = torch.empty_like(y).scatter_(0, place, y)
        return Observations(x, ordered, OutputNoise(torch.ones_like(y), len(y), variance=variance))
    log_weight = 0.0
    if weight is None:
        weight = torch.ones_like(y)
    else:
        log_weight = weight.log().sum().item()
    total_weight = y.new_zeros(len(x)).index_add_(0, place, weight)
    if len(x) == len(y):
        mean = torch.empty_like(y).scatter_(0, place, y)
        scatter = 0.0
    else:
        mean = y.new_zeros(len(x)).index_add_(0, place, weight * y) / total_weight
        scatter = (weight @ (y - mean[place]).square()).item()
    return Observations(x, mean, OutputNoise(total_weight, len(y), scatter, log_weight, variance))
