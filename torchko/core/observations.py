"""Measurements with their replicates collapsed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchko.core.designs import quadrature
from torchko.core.kernels import default_lengthscale


@dataclass(frozen=True, eq=False)
class Observations:
    """One output at its distinct inputs, which are sorted.

    The `count` rows enter the likelihood only through the weighted `mean` and total `weight` at each
    input, the `scatter` Σ w (y − mean)², and `log_weight`, the sum of their log weights.
    """

    x: Tensor
    mean: Tensor
    weight: Tensor
    count: int
    scatter: float = 0.0
    log_weight: float = 0.0
    noise_variance: float | None = None

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def half_range(self) -> Tensor:
        return default_lengthscale(self.x)

    @property
    def dimension(self) -> int:
        """The number of inputs that vary."""
        return max(int(self.half_range.isfinite().sum()), 1)

    @cached_property
    def mean_weight(self) -> float:
        return self.weight.sum().item() / self.count

    @cached_property
    def rounding(self) -> float:
        """The weighted sum of squares that rounding y alone would leave."""
        return max(torch.finfo(torch.float64).eps ** 2 * (self.weight @ self.mean.square()).item(), 1e-280)

    def nodes(self, power: int) -> Tensor:
        """Quadrature nodes in the box around x: 2^power for one input, four times as many for more."""
        low, high = (end.cpu().numpy() for end in self.x.aminmax(dim=0))
        return self.x.new_tensor(quadrature(low, high, power + 2 * (self.dimension > 1)))

    def sample(self, size: int) -> Tensor:
        """The places of at most `size` random inputs, in order; always the same ones."""
        chosen = np.random.default_rng(0).choice(len(self), min(size, len(self)), replace=False)
        return torch.as_tensor(np.sort(chosen), device=self.x.device)

    def take(self, index: Tensor) -> "Observations":
        """Some of the inputs, with their share of the replicates."""
        share = len(index) / len(self)
        count = max(round(self.count * share), len(index))
        sums = self.scatter * share, self.log_weight * share
        return Observations(self.x[index], self.mean[index], self.weight[index], count, *sums, self.noise_variance)


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows in lexical order, and each row's place among them."""
    if bool((x[1:, 0] > x[:-1, 0]).all()):
        return x, torch.arange(len(x), device=x.device)
    order = x[:, 0].argsort()
    ordered = x[order]
    if x.shape[1] > 1 and bool((ordered[1:, 0] == ordered[:-1, 0]).any()):
        for column in reversed(x.unbind(1)):
            order = order[column[order].argsort(stable=True)]
        ordered = x[order]
    first = torch.ones(len(x), dtype=torch.bool, device=x.device)
    first[1:] = (ordered[1:] != ordered[:-1]).any(1)
    place = torch.empty_like(order).scatter_(0, order, first.cumsum(0) - 1)
    return (ordered if first.all() else ordered[first]), place


def collapse(
    x: Tensor, place: Tensor, y: Tensor, weight: Tensor | None = None, noise_variance: float | None = None
) -> Observations:
    """Summarise the rows `y`, of which row i was measured at `x[place[i]]`."""
    log_weight = 0.0 if weight is None else weight.log().sum().item()
    weight = torch.ones_like(y) if weight is None else weight
    total = y.new_zeros(len(x)).index_add_(0, place, weight)
    if len(x) == len(y):
        mean, scatter = torch.empty_like(y).scatter_(0, place, y), 0.0
    else:
        mean = y.new_zeros(len(x)).index_add_(0, place, weight * y) / total
        scatter = (weight @ (y - mean[place]).square()).item()
    return Observations(x, mean, total, len(y), scatter, log_weight, noise_variance)
