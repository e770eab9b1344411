"""`Validation`: how well a result predicts measurements that it has not seen."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchko._utils.checks import as_table, check_finite, column_names
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.types import ArrayLike
from torchko.inference.experiment import PreparedExperiment
from torchko.model.data.parsing import check_indexes, for_each_value, in_output_order
from torchko.results.prediction import Prediction
from torchko.results.table import Table, frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Table):
    """What `validate` returns. Each figure is a number, or `(k,)` for k outputs.

    Those of the simulator alone leave the discrepancy out: its bands count only the noise and the
    uncertainty of θ.

    Attributes:
        scores: Each error over its predicted standard deviation, `(m,)` or `(m, k)`; NaN in gaps.
            They should look like standard normal values.
        simulator_scores: Likewise for the simulator alone.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1], method="ls")
        >>> check = fit.validate([1.5, 5], [3.1, 9.9])
        >>> round(check.rmse, 1), check.coverage
        (0.1, 1.0)
    """

    scores: Tensor
    simulator_scores: Tensor
    _y: Tensor
    _means: Tensor  # (2, m, k): the prediction, and the simulator alone
    _limits: Tensor  # (2, m, k, 2)
    _labels: tuple[str, ...]

    @property
    def rmse(self) -> float | Tensor:
        """The root mean square error of the prediction, in the units of y."""
        return _by_output(self._rmse[0])

    @property
    def simulator_rmse(self) -> float | Tensor:
        """That of the simulator alone."""
        return _by_output(self._rmse[1])

    @property
    def coverage(self) -> float | Tensor:
        """The share of the measurements within their 95% intervals, which count the noise."""
        return _by_output(self._coverage[0])

    @property
    def simulator_coverage(self) -> float | Tensor:
        """That of the simulator alone."""
        return _by_output(self._coverage[1])

    def to_frame(self) -> "DataFrame":
        """The table that it prints, for pandas.

        Returns:
            A row for the prediction and one for the simulator of each output, with the columns
            `count`, `rmse`, `coverage`, `mean_score` and `rms_score`. The last should be near 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> fit.validate([1.5, 5], [3.1, 9.9]).to_frame().shape
            (2, 5)
        """
        scores = torch.stack([self.scores, self.simulator_scores]).reshape(self._means.shape)
        columns = {
            "count": (~self._y.isnan()).sum(0).expand(2, -1),
            "rmse": self._rmse,
            "coverage": self._coverage,
            "mean_score": scores.nanmean(1),
            "rms_score": scores.square().nanmean(1).sqrt(),
        }
        by_output = {name: values.T for name, values in columns.items()}
        return frame(by_output, output=self._labels, of=["prediction", "simulator"])

    def plot(self) -> "Figure":
        """Draw predicted against measured values, with their 95% intervals.

        Returns:
            A Matplotlib figure, with a panel for each output.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> fit.validate([1.5, 5], [3.1, 9.9]).plot().axes[0].get_xlabel()
            'measured y'
        """
        from torchko.results.charts import plot_validation  # matplotlib is slow to import

        return plot_validation(self._y, self._means, self._limits[0], self._labels)

    @property
    def _title(self) -> str:
        return f"Validation on {int((~self._y.isnan()).sum()):,} held-out values"

    @property
    def _rmse(self) -> Tensor:
        return self._mean_over_rows((self._y - self._means).square()).sqrt()

    @property
    def _coverage(self) -> Tensor:
        low, high = self._limits.unbind(-1)
        return self._mean_over_rows(((low <= self._y) & (self._y <= high)).to(self._y))

    def _mean_over_rows(self, values: Tensor) -> Tensor:
        """Only gaps in y are left out: a prediction that is NaN must show."""
        is_measured = ~self._y.isnan()
        return values.where(is_measured, 0.0).sum(1) / is_measured.sum(0)


def _by_output(values: Tensor) -> float | Tensor:
    return values.item() if len(values) == 1 else values


def validate(
    experiment: PreparedExperiment,
    x: ArrayLike | None,
    y: ArrayLike,
    noise_std: ArrayLike | None,
    predict: Callable[[bool | Tensor], tuple[Prediction, list[Diagnostic]]],
    predict_alone: Callable[[bool | Tensor], Prediction],
) -> Validation:
    """Check a user's held-out data, and score the predictions of reality and of the simulator.

    Each knows their x, and is given the variance of the noise, or True for that of the fit.
    """
    dataset = experiment.dataset
    check_indexes(x=x, y=y, noise_std=noise_std)
    measured = _held_out_values(y, experiment, len(dataset.new_inputs(x)))
    order = _column_order(y, experiment)
    noise: bool | Tensor = True
    if noise_std is not None:
        std = for_each_value(in_output_order(noise_std, "noise_std", y), "noise_std", measured)
        if not ((std > 0) | measured.isnan()).all():
            raise ValueError("noise_std must be positive wherever y is measured.")
        noise = std.nan_to_num().square()[:, order]
    with torch.no_grad():
        prediction, diagnostics = predict(noise)
        emit(diagnostics)
        return _scored(experiment, measured[:, order], prediction, predict_alone(noise))


def _scored(
    experiment: PreparedExperiment, y: Tensor, prediction: Prediction, alone: Prediction
) -> Validation:
    """From `y`, `(m, k)`, and the two predictions of it as new measurements."""
    means = torch.stack([prediction.mean, alone.mean]).reshape(2, *y.shape)
    stds = torch.stack([prediction.std, alone.std]).reshape(means.shape)
    limits = torch.stack([prediction.interval(LEVEL), alone.interval(LEVEL)])
    errors = means * (y / means).log() if experiment.dataset.is_log else y - means
    scores, simulator_scores = (errors / stds).squeeze(2)
    labels = tuple(experiment.dataset.output_labels)
    return Validation(scores, simulator_scores, y, means, limits.reshape(*means.shape, 2), labels)


def _held_out_values(y: ArrayLike, experiment: PreparedExperiment, count: int) -> Tensor:
    dataset = experiment.dataset
    values = as_table(y, "y", dataset.y.device)
    outputs = dataset.y.shape[1]
    if values.shape not in ((count, outputs), (count,) if outputs == 1 else ()):
        raise ValueError(
            f"y needs a row for each of the {count} rows of x, and a column for each of the fit's "
            f"{outputs} outputs, but has shape {tuple(values.shape)}."
        )
    values = values.reshape(count, outputs)
    check_finite(values.nan_to_num(1.0, math.inf, math.inf), "y")
    if values.isnan().all():
        raise ValueError("y holds no measurement; every value is NaN.")
    if dataset.is_log and (values <= 0).any():
        raise ValueError('After transform="log", y must be positive.')
    return values


def _column_order(y: Any, experiment: PreparedExperiment) -> list[int]:
    """Several named columns go by their names."""
    names, wanted = column_names(y), experiment.dataset.output_names
    if not names or not wanted or len(wanted) == 1 or names == wanted:
        return list(range(experiment.dataset.y.shape[1]))
    if sorted(names) != sorted(wanted):
        raise ValueError(f"y has the columns {list(names)}, but the fit used {list(wanted)}.")
    return [names.index(name) for name in wanted]
