"""The measurement noise of an experiment: what every family of noise offers, and the normal one.

The likelihood is always that of normal noise, in which value i has the variance nugget · σ² / wᵢ.
A family enters it through working data: weights w, values that stand for y, and a correlation. The
families that learn those from the data are in `inference/noise`.

If the noise is independent, rows at one input reach the likelihood only through their weighted mean
and their scatter around it, so they are collapsed, which changes no result. Rows whose noise
correlates stay apart. Only this file decides that.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchko._utils.repeatable import add_rows_
from torchko._utils.wording import option
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, Output, OutputNoise, distinct_rows
from torchko.model.noise.correlation import INDEPENDENT, Correlation, Full


@dataclass(frozen=True, eq=False)
class NoiseFamily(ABC):
    """The noise of one experiment, with n rows and k outputs. Each value of `noise=` is a subclass.

    The first five fields are what the user said. The rest, and those of a subclass, are learnt.

    Attributes:
        kind: The value of `noise=`, which is also stored.
        is_learnt: Whether the working data follow the fit.
        fixes_variance: Whether the family itself says how large the noise is, as for counts. The
            noise is then known, with a `variance` of 1.
        parameter_count: How many numbers describe the shape of one output's noise, for AIC.
        explains: The codes of those diagnostics of the residuals that say nothing new under it.
        weight: The relative precision of each value, `(n, k)`, or None if all are equal.
        variance: Each output's variance at weight 1, `(k,)`, or None if it must be estimated.
        pooled: Whether the experiment is one group of a table, whose groups have the same noise.
        correlation: The known correlation of all the values, row by row, `(n · k, n · k)`.
        steps: Each row's number, if their order matters and some are left out, `(n,)`.
        learnt: Weights that were found from the data, `(n, k)`. They multiply `weight`.
        pseudo: What the likelihood sees in place of y, `(n, k)`.
    """

    kind: ClassVar[str]
    is_learnt: ClassVar[bool] = False
    fixes_variance: ClassVar[bool] = False
    parameter_count: ClassVar[int] = 0
    explains: ClassVar[tuple[str, ...]] = ()

    weight: Tensor | None = None
    variance: Tensor | None = None
    pooled: bool = False
    correlation: Tensor | None = None
    steps: Tensor | None = None
    learnt: Tensor | None = None
    pseudo: Tensor | None = None

    @abstractmethod
    def check(self, dataset: Dataset) -> None:
        """Raise a `ValueError` if such noise cannot go with these data, or with what was given."""

    @abstractmethod
    def deviance(self) -> float:
        """−2 log-likelihood of the measurements, less that of the working data as normal ones."""

    @abstractmethod
    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The variance of new measurements, in a shape that broadcasts against `mean`.

        Args:
            mean: Their expected values, `(..., m, k)`.
            variance: That of each output at weight 1, which also broadcasts against `mean`.
        """

    @abstractmethod
    def describe(self, column: int, size: str) -> str:
        """One output's line in the summary, given its `size`, such as "noise std 0.1"."""

    def __str__(self) -> str:
        """The argument that asks for this noise."""
        return option("noise", self.kind) if self.correlation is None else option("noise_cov")

    @property
    def known(self) -> bool:
        return self.variance is not None

    @property
    def correlated(self) -> bool:
        return self.correlation is not None

    @property
    def couples_outputs(self) -> bool:
        """Whether the noise of one output may correlate with that of another."""
        return self.correlation is not None and self.variance is not None and len(self.variance) > 1

    @property
    def is_plain(self) -> bool:
        """Whether it is independent and normal."""
        return not (self.is_learnt or self.correlated)

    def as_given(self) -> Self:
        """What the user said, without anything learnt."""
        return type(self)(self.weight, self.variance, self.pooled, self.correlation, self.steps)

    def take(self, rows: Tensor) -> Self:
        """What the user said of some rows, by mask or index."""
        weight = None if self.weight is None else self.weight[rows]
        correlation = self.correlation
        if correlation is not None:
            numbers = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
            places = value_places(numbers, 1 if self.variance is None else len(self.variance))
            correlation = correlation[places][:, places]
        steps = None if self.steps is None else self.steps[rows]
        return type(self)(weight, self.variance, self.pooled, correlation, steps)

    def known_std(self, dataset: Dataset) -> Tensor | None:
        """Each value's standard deviation, `(n, k)`, if the user or the family says what it is."""
        if self.variance is None:
            return None
        source = self if self.fixes_variance else self.as_given()
        return (self.variance / source.row_weights(dataset)).sqrt()

    def working_values(self, dataset: Dataset) -> Tensor:
        """The y that the likelihood sees, `(n, k)`."""
        return dataset.y if self.pseudo is None else self.pseudo

    def row_weights(self, dataset: Dataset) -> Tensor:
        """The weight of each working value, `(n, k)`: the user's times the learnt one."""
        weight = self._whole_weight()
        return torch.ones_like(dataset.y) if weight is None else weight

    def _whole_weight(self) -> Tensor | None:
        if self.learnt is None:
            return self.weight
        return self.learnt if self.weight is None else self.weight * self.learnt

    def row_correlation(self, dataset: Dataset, column: int) -> Correlation:
        """R of one output, over all the rows in the user's order."""
        if self.correlation is None:
            return INDEPENDENT
        outputs = dataset.y.shape[1]
        own = self.correlation[column::outputs, column::outputs]
        return INDEPENDENT if outputs > 1 and own.count_nonzero() == len(own) else Full(own)

    def held_out_excess(self, dataset: Dataset) -> Tensor:
        """A measurement's variance less its working value's, over that at weight 1: `(n, k)`."""
        return torch.zeros_like(dataset.y)

    def observe(self, dataset: Dataset) -> tuple[Tensor, tuple[Output, ...]]:
        """The inputs at which the simulator must run, and the working data of each output at them.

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
        weights = self._whole_weight()
        columns = range(dataset.y.shape[1])
        return inputs, tuple(self._observe_output(dataset, x, place, weights, k) for k in columns)

    def _observe_output(
        self, dataset: Dataset, x: Tensor, place: Tensor, weights: Tensor | None, column: int
    ) -> Output:
        y = self.working_values(dataset).select(1, column)
        rows: Tensor | slice = slice(None)
        inputs: Tensor | slice = slice(None)
        if math.isnan(y.sum()):
            rows = (~y.isnan()).nonzero()[:, 0]
            inputs, place = place[rows].unique(return_inverse=True)
            x = x[inputs]
            y = y[rows]
        correlation: Correlation = INDEPENDENT
        if self.correlated:
            correlation = self.row_correlation(dataset, column).take(rows).take(place.argsort())
        weight = None if weights is None else weights[rows, column]
        mean, total_weight, scatter = _collapse(x.shape[0], place, y, weight)
        noise = OutputNoise(
            weight=total_weight,
            count=y.numel(),
            scatter=scatter,
            log_weight=0.0 if weight is None else weight.log().sum().item(),
            variance=None if self.variance is None else self.variance[column].item(),
            pool=column if self.pooled else None,
            correlation=correlation,
        )
        return Output(Observations(x, mean, noise, dataset.input_names), inputs, rows, place)

    def state(self) -> dict[str, Any]:
        """The stored form, in tensors and plain values. Plain noise has only the first two keys."""
        stored: dict[str, Any] = {"weight": self.weight, "variance": self.variance}
        if self.is_plain:
            return stored
        return stored | {
            "kind": self.kind,
            "steps": self.steps,
            "correlation": self.correlation,
            "learnt": self.learnt,
        }

    @classmethod
    def from_state(cls, stored: dict[str, Any], pooled: bool) -> Self:
        """The noise that gave `stored`. What lies under the name of its kind are its own fields."""
        shared = {name: stored.get(name) for name in ("correlation", "steps", "learnt")}
        own = stored.get(cls.kind, {})
        return cls(stored["weight"], stored["variance"], pooled, **shared, **own)


class NormalNoise(NoiseFamily):
    """The default, whose working data are the measurements. Only it takes `noise_cov`."""

    kind = "normal"

    def check(self, dataset: Dataset) -> None:
        """Any finite values will do."""

    def deviance(self) -> float:
        return 0.0

    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance

    def describe(self, column: int, size: str) -> str:
        return f"{size}, correlated" if self.correlated else size


def value_places(rows: Tensor, outputs: int) -> Tensor:
    """Where the values of some `rows` stand among all values, row by row."""
    return (rows[:, None] * outputs + torch.arange(outputs, device=rows.device)).flatten()


def _collapse(
    count: int, place: Tensor, y: Tensor, weight: Tensor | None
) -> tuple[Tensor, Tensor, float]:
    """The mean and the total weight at each of `count` inputs, and the scatter around the means.

    Row i of `y` was measured at the input `place[i]`.
    """
    if count == y.numel():  # the usual case, which needs no sums
        total_weight = torch.ones_like(y) if weight is None else _placed(weight, place)
        return _placed(y, place), total_weight, 0.0
    if weight is None:
        weight = torch.ones_like(y)
    total_weight = add_rows_(y.new_zeros(count), place, weight)
    mean = add_rows_(y.new_zeros(count), place, weight * y) / total_weight
    return mean, total_weight, (weight @ (y - mean[place]).square()).item()


def _placed(values: Tensor, place: Tensor) -> Tensor:
    return torch.empty_like(values).scatter_(0, place, values)
