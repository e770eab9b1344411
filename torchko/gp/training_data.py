"""A model's data, in the user's layout and in BoTorch's.

The user gives y as `(*batch, n, k)`. A model holds several outputs as the last batch axis, with
inputs `(*batch, k, n, d)` and targets `(*batch, k, n)`. For one output that axis is absent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

import torch
from torch import Tensor

from torchko._utils.checks import as_tensor, check_finite
from torchko._utils.types import ArrayLike
from torchko.gp.pieces import Pieces
from torchko.model.data.dataset import Dataset
from torchko.model.data.parsing import check_indexes, in_output_order, parse_data
from torchko.model.noise.base import NormalNoise

Index = tuple[int, ...]


def indices(shape: torch.Size) -> Iterator[Index]:
    """Every place in a batch, in the order of `reshape`. Without a batch that is `()` alone."""
    return product(*map(range, shape))


@dataclass(frozen=True, eq=False)
class TrainingData:
    """A batch of data sets in float64.

    Attributes:
        x: `(*batch, n, d)`.
        y: `(*batch, n, k)`.
        flat: Whether the simulator expects an x of shape `(n,)`.
        variance: The known variance of each value of y.
        weight: The relative precision of each value of y.
        pieces: The series that the rows make up, if the simulator runs over series.
    """

    x: Tensor
    y: Tensor
    flat: bool = False
    input_names: tuple[str, ...] | None = None
    variance: Tensor | None = None
    weight: Tensor | None = None
    pieces: Pieces = field(default_factory=Pieces)

    @property
    def batch_shape(self) -> torch.Size:
        return self.y.shape[:-2]

    @property
    def outputs(self) -> int:
        return self.y.shape[-1]

    @property
    def inputs(self) -> Tensor:
        """x as a model holds it."""
        if self.outputs == 1:
            return self.x
        return self.x[..., None, :, :].expand(*self.batch_shape, self.outputs, -1, -1)

    @property
    def targets(self) -> Tensor:
        """y as a model holds it."""
        return by_output(self.y)

    def graphs(self, x: object, y: object) -> "Graphs | None":
        """If the `x` or the `y` that was parsed requires a gradient."""
        if not any(isinstance(one, Tensor) and one.requires_grad for one in (x, y)):
            return None
        return Graphs(self, x, y)

    def member(self, index: Index) -> tuple[Dataset, NormalNoise]:
        """One data set, as `calibrate` would read it."""
        x = self.x[index]
        series = self.pieces.series(x)
        dataset = Dataset(x, self.y[index], self.flat, self.input_names, series=series)
        if self.variance is not None:
            mean_variance = self.variance[index].mean(0)
            return dataset, NormalNoise(mean_variance / self.variance[index], mean_variance)
        return dataset, NormalNoise(None if self.weight is None else self.weight[index])

    @classmethod
    def parse(
        cls, x: ArrayLike, y: ArrayLike, variance: ArrayLike | None, device: torch.device
    ) -> Self:
        """Check `train_X`, `train_Y` and `train_Yvar`."""
        if isinstance(x, cls):  # from a fit, which knows more of its data than arrays can say
            return x
        if getattr(x, "ndim", 0) > 2 or getattr(y, "ndim", 0) > 2:
            data = cls(*_batch(as_tensor(x, "train_X", device), as_tensor(y, "train_Y", device)))
        else:
            dataset, _ = parse_data(x, y, device)
            data = cls(dataset.x, dataset.y, dataset.flat, dataset.input_names)
        if variance is None:
            return data
        check_indexes(train_X=x, train_Y=y, train_Yvar=variance)
        ordered = as_tensor(in_output_order(variance, "train_Yvar", y), "train_Yvar", device)
        return replace(data, variance=_variance(ordered, data.y))


@dataclass(frozen=True, eq=False)
class Graphs:
    """The user's own `x` and `y`, of which `data` is a copy without a graph."""

    data: TrainingData
    x: object
    y: object

    def attached(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A model's inputs and targets, whose first rows are these, with gradients in them."""
        zeros = replace(self.data, x=_zeros(self.x, self.data.x), y=_zeros(self.y, self.data.y))
        added = y.shape[-1] - self.data.y.shape[-2]
        pad = torch.nn.functional.pad
        if zeros.x.requires_grad:
            x = x + pad(zeros.inputs, (0, 0, 0, added)).to(x)
        return x, y + pad(zeros.targets, (0, added)).to(y)


def _zeros(given: object, parsed: Tensor) -> Tensor:
    """In the shape of `parsed`, and with the graph of the tensor that was `given`."""
    if not (isinstance(given, Tensor) and given.requires_grad):
        return torch.zeros_like(parsed)
    has_columns = given.shape[-2:] == parsed.shape[-2:]
    columns = given if has_columns else given[..., None]
    return (columns - columns.detach()).expand_as(parsed)


def by_output(values: Tensor) -> Tensor:
    """From the user's `(..., n, k)` to a model's layout."""
    return values[..., 0] if values.shape[-1] == 1 else values.mT.contiguous()


def by_row(values: Tensor, outputs: int) -> Tensor:
    """Undo `by_output`."""
    return values[..., None] if outputs == 1 else values.mT


def _batch(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    mismatch = ValueError(
        "A batch needs train_X of shape (*batch, n, d) and train_Y of shape (*batch, n, k), but "
        f"they have the shapes {tuple(x.shape)} and {tuple(y.shape)}."
    )
    if y.shape == x.shape[:-1] or y.ndim == 1:
        y = y[..., None]
    if min(x.ndim, y.ndim) < 2 or x.shape[-2] != y.shape[-2] or not (x.numel() and y.numel()):
        raise mismatch
    try:
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    except RuntimeError:
        raise mismatch from None
    x = x.expand(*batch, -1, -1)
    y = y.expand(*batch, -1, -1)
    for index in indices(batch):
        check_finite(x[index], f"train_X{list(index)}")
        check_finite(y[index], f"train_Y{list(index)}")
    return x.clone(), y.clone()


def _variance(variance: Tensor, y: Tensor) -> Tensor:
    if y.shape[-1] == 1 and variance.shape == y.shape[:-1]:
        variance = variance[..., None]
    if variance.ndim and variance.shape != y.shape:
        raise ValueError(
            f"train_Yvar must be a number or have the shape of train_Y, {tuple(y.shape)}, but has "
            f"shape {tuple(variance.shape)}."
        )
    if not (variance.isfinite() & (variance > 0)).all():
        raise ValueError(
            "train_Yvar must be positive and finite. For data without noise, leave it out and give "
            "a small lam."
        )
    return variance.expand_as(y).clone()
