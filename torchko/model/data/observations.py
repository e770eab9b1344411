"""One output and its noise as the likelihood sees them: at its distinct inputs, or in bins.

Below, N = W^(−½) R W^(−½) is the noise's matrix at a nugget of 1, for the weights W and the
correlation R.

If neither the simulator nor the discrepancy changes much within a bin, its rows are as good as
replicates. The likelihood of the bins is then nearly that of all the data, with the same optimum
and the same curvature, which no subsample gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.designs import quadrature
from torchko._utils.linalg import Number, log
from torchko._utils.numerics import EPSILON, TINY_ROOT
from torchko._utils.threads import cached_property
from torchko.model.kernels.base import default_lengthscale
from torchko.model.noise.correlation import INDEPENDENT, Correlation, Full, NoiseMatrix, Serial

_CHANCE = 4.0  # standard deviations of the correlation of neighbours
_SLOPE_SHARE = 1 / 6  # of the squared step between bins: twice the variance that a line leaves
_RHO_OFFSETS = (-3.0, -1.5, 1.5, 3.0)  # in standard errors; so spaced, they integrate a bell well
_LARGEST_ANGLE = math.asin(0.999)  # beyond this rho, the noise is a constant offset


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

    def spread_by(self, factors: Tensor) -> Self:
        """With its variance at each input multiplied by `factors`. It must have no replicates."""
        log_weight = self.log_weight - factors.log().sum().item()
        return replace(self, weight=self.weight / factors, log_weight=log_weight)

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


@dataclass(frozen=True, eq=False)
class Observations:
    """One output at its distinct inputs. `len` counts those, and `count` the rows behind them.

    Attributes:
        x: The inputs in lexical order, `(n, d)`. They repeat only in a series, or if the noise
            correlates.
        y: The weighted mean of the rows at each input, `(n,)`.
    """

    x: Tensor
    y: Tensor
    noise: OutputNoise
    input_names: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def count(self) -> int:
        return self.noise.count

    @cached_property
    def half_range(self) -> Tensor:
        """Half the range of each input, and infinite for a constant one."""
        return default_lengthscale(self.x)

    @cached_property
    def dimension(self) -> int:
        """The number of inputs that vary."""
        return max(int(self.half_range.isfinite().sum()), 1)

    @cached_property
    def rounding(self) -> float:
        """The weighted sum of squares that rounding y alone would leave."""
        squares = (self.noise.weight @ self.y.square()).item()
        return max(EPSILON**2 * squares, TINY_ROOT**2)

    def quadrature_nodes(self, power: int) -> Tensor:
        """Nodes in the box around x: 2^power for one input, and four times as many for more."""
        low, high = (end.cpu().numpy() for end in self.x.aminmax(dim=0))
        if self.dimension > 1:
            power += 2
        return self.x.new_tensor(quadrature(low, high, power))

    def sample(self, size: int) -> Tensor:
        """The indices of at most `size` random inputs, in order; always the same ones."""
        chosen = np.random.default_rng(0).choice(len(self), min(size, len(self)), replace=False)
        return torch.as_tensor(np.sort(chosen), device=self.x.device)

    def take(self, index: Tensor) -> "Observations":
        return replace(self, x=self.x[index], y=self.y[index], noise=self.noise.take(index))


@dataclass(frozen=True, eq=False)
class Output:
    """One column of y, and where it lies in its experiment.

    Attributes:
        inputs: Which of the experiment's distinct inputs it was measured at.
        rows: Which rows of the dataset it was measured in.
        place: For each of those rows, its input in `data`.
    """

    data: Observations
    inputs: Tensor | slice
    rows: Tensor | slice
    place: Tensor


def pools_of(outputs: Sequence[Observations], has_discrepancy: bool) -> list[list[int]]:
    """Which of the `outputs` have one noise, in size and in shape: the places of each such pool.

    Without a discrepancy the groups of a table share the noise of each column, as in one stacked
    least-squares fit. Any other output is a pool of its own.
    """
    columns = [data.noise.pool for data in outputs]
    if has_discrepancy or None in columns:
        return [[k] for k in range(len(outputs))]
    pools: dict[int | None, list[int]] = {}
    for k, column in enumerate(columns):
        pools.setdefault(column, []).append(k)
    return list(pools.values())


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of `x` in lexical order, and each row's place among them.

    This is `x.unique(dim=0, return_inverse=True)`, which is far too slow for a million rows.
    """
    first = x.select(1, 0)
    if bool((first[1:] > first[:-1]).all()):
        return x, torch.arange(first.numel(), device=x.device)
    order = _sorting_order(first)
    ordered = torch.stack([column.index_select(0, order) for column in x.unbind(1)], 1)
    if x.shape[1] > 1 and bool((ordered[1:, 0] == ordered[:-1, 0]).any()):
        for column in reversed(x.unbind(1)):
            order = order[column[order].argsort(stable=True)]
        ordered = x[order]
    is_first = torch.ones(len(x), dtype=torch.bool, device=x.device)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(1)
    place = torch.empty_like(order).scatter_(0, order, is_first.cumsum(0).sub_(1))
    if is_first.all():
        return ordered, place
    return ordered[is_first], place


def _sorting_order(values: Tensor) -> Tensor:
    """`values.argsort()`, several times as fast on a CPU, where torch sorts integers by radix."""
    if values.device.type != "cpu" or values.dtype != torch.float64:
        return values.argsort()
    # The bits of a float's magnitude, read as an integer, rise with it.
    magnitudes = values.detach().abs().view(torch.int64)
    return magnitudes.where(values >= 0, -magnitudes).argsort()


def binned(data: Observations, size: int) -> tuple[Tensor, Observations] | None:
    """The index of the input that stands for each of at most `size` bins, and their data.

    None if there are several inputs, if the noise correlates, or if bins would hide a pattern.
    """
    if len(data) <= size:
        return torch.arange(len(data), device=data.x.device), data
    if data.x.shape[1] > 1 or data.noise.correlated:
        return None
    points = data.x[:, 0].contiguous()
    weight = data.noise.weight
    lengths = _edges(points, size // 2).diff()

    def sums(values: Tensor) -> Tensor:
        return torch.segment_reduce(values, "sum", lengths=lengths)

    total_weight = sums(weight)
    means = sums(weight * data.y) / total_weight
    deviations = means.repeat_interleave(lengths, output_size=len(points)).sub_(data.y)
    deviations *= weight.sqrt()
    if _has_pattern(deviations, means, total_weight):
        return None
    scatter = (deviations @ deviations).item()
    # The simulator may be defined only at the user's inputs, so one of them stands for the bin.
    chosen = _nearest(points, sums(weight * points) / total_weight)
    noise = replace(data.noise, weight=total_weight, scatter=data.noise.scatter + scatter)
    return chosen, replace(data, x=data.x[chosen], y=means, noise=noise)


def _edges(points: Tensor, count: int) -> Tensor:
    """Where bins start and end. None holds over 1/`count` of the points, or of their range."""
    steps = torch.arange(count + 1, device=points.device)
    by_count = steps * len(points) // count
    by_width = torch.searchsorted(points, points[0] + (points[-1] - points[0]) / count * steps[:-1])
    return torch.cat([by_count, by_width]).unique()


def _has_pattern(deviations: Tensor, means: Tensor, total_weight: Tensor) -> bool:
    """Whether neighbours deviate alike from their bins, beyond what chance and slope explain."""
    count = len(deviations)
    by_chance = _CHANCE / math.sqrt(count) - len(means) / count  # the means bias it downwards
    by_slope = _SLOPE_SHARE * total_weight[1:] @ means.diff().square()
    return bool(deviations[1:] @ deviations[:-1] > by_chance * (deviations @ deviations) + by_slope)


def _nearest(points: Tensor, targets: Tensor) -> Tensor:
    above = torch.searchsorted(points, targets).clamp(1, len(points) - 1)
    return above - (targets - points[above - 1] < points[above] - targets).long()
