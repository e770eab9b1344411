"""One output as the likelihood sees it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchko._utils.caching import cached_property
from torchko._utils.designs import quadrature
from torchko._utils.numerics import EPSILON, TINY_ROOT
from torchko.model.kernels import default_lengthscale

if TYPE_CHECKING:
    from torchko.model.noise import OutputNoise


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
    noise: "OutputNoise"
    input_names: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.x)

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


def distinct_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of `x` in lexical order, and each row's place among them.

    This is `x.unique(dim=0, return_inverse=True)`, which is far too slow for a million rows.
    """
    if bool((x[1:, 0] > x[:-1, 0]).all()):
        return x, torch.arange(len(x), device=x.device)
    order = _sorting_order(x[:, 0])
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
