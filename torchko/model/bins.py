"""Many observations along one input, summed up in narrow bins.

If neither the simulator nor the discrepancy changes much within a bin, its rows are as good as
replicates. The likelihood of the bins is then nearly that of all the data, with the same optimum
and the same curvature, which no subsample gives.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchko.model.observations import Observations

_CHANCE = 4.0  # standard deviations of the correlation of neighbours
_SLOPE_SHARE = 1 / 6  # of the squared step between bins: twice the variance that a line leaves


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
