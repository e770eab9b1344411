"""Values far from the median of their neighbours, which a robust fit starts without."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchko.model.data.dataset import Dataset

_NEIGHBOURS = 7  # with the row itself; up to three of them may be wrong
_FAR = 8.0  # in median steps between neighbours: over five standard deviations of normal noise
_BULK = (0.15, 0.85)  # quantiles that outliers do not reach


def local_spikes(dataset: Dataset, rows: Tensor | slice, values: Tensor) -> tuple[Tensor, Tensor]:
    """Which `values`, one for each of `rows`, stand out from the noise; and the local medians."""
    neighbours = values[_neighbours(dataset, rows)]
    medians = neighbours.median(1).values
    typical_step = (neighbours[:, 1:3] - neighbours[:, :1]).abs().median()
    return (values - medians).abs() > _FAR * typical_step, medians


def gross_spikes(dataset: Dataset, rows: Tensor | slice, values: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise, those that stand out by more than the bulk of all values spans."""
    spikes, medians = local_spikes(dataset, rows, values)
    low, high = np.quantile(values.cpu().numpy(), _BULK)
    return spikes & ((values - medians).abs() > high - low), medians


def _neighbours(dataset: Dataset, rows: Tensor | slice) -> Tensor:
    """The nearest rows to each, `(n, neighbours)`, from the nearest on."""
    x = dataset.x if dataset.series is None else dataset.series.steps[:, None]
    points = x[rows].cpu().numpy()
    ranges = np.ptp(points, axis=0)
    points = points / np.where(ranges > 0, ranges, 1)
    _, nearest = KDTree(points).query(points, k=min(_NEIGHBOURS, len(points)))
    return torch.as_tensor(nearest, device=x.device)
