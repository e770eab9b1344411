"""Stand-ins for operations of torch that do not repeat on CUDA."""

import numpy as np
import torch
from torch import Tensor


def median(values: Tensor, dim: int = 0) -> Tensor:
    """The lower one. CUDA's deterministic mode refuses `median(dim)`, for the sake of its index."""
    middle = values.sort(dim).values.select(dim, (values.shape[dim] - 1) // 2)
    return middle.masked_fill(values.isnan().any(dim), float("nan"))


def add_rows_(total: Tensor, place: Tensor, rows: Tensor) -> Tensor:
    """Add each of the `rows` to its `place` in `total`. On CUDA, `index_add_` sums in any order."""
    return total.index_put_((place,), rows, accumulate=True)


def running_sum(values: Tensor, dim: int = 0) -> Tensor:
    """`cumsum`, which the deterministic mode of some releases of torch refuses on CUDA."""
    if torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(dim).to(values.device)
    return values.cumsum(dim)


def choose(weights: Tensor, rng: np.random.Generator) -> Tensor:
    """A column for each row of `weights`, by weight. Unlike `multinomial`, alike on any device."""
    cumulative = running_sum(weights, 1)
    thresholds = cumulative.new_tensor(rng.random((len(weights), 1))) * cumulative[:, -1:]
    return (cumulative < thresholds).sum(1)
