"""The panels of which figures are made, and their grid of pairs. Import this only to draw."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import dates, pyplot, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from torch import Tensor

from torchko.results.prediction import Prediction
from torchko.sampling.sample import PosteriorSample

DATA_COLOUR = "0.25"
SIMULATOR_COLOUR = "tab:orange"
REALITY_COLOUR = "tab:blue"

MOST_POINTS = 2000
"""More only blacken a panel."""

_BAND_LEVEL = 0.95
_BAND_LABELS = (f"{_BAND_LEVEL:.0%} band, without noise", f"{_BAND_LEVEL:.0%} band, with noise")
_SIMULATOR_LABEL = "calibrated simulator"

# Bands are faint and lie behind the data, and curves lie in front.
_BAND_ALPHA = 0.2
_BAR_ALPHA = 0.3
_THIN_LINE = 0.8
_DATA_LAYER = 3
_CURVE_LAYER = 4
_SIMULATOR_LAYER = 5  # dashed and thin, so that the prediction shows through where the two agree
_SIMULATOR_LINE = 1.1
_PREDICTION_LINE = 1.8

# Many points fade, so that their density shows.
_LEAST_POINT_ALPHA = 0.2
_OPAQUE_POINTS = 200

_LOG_RATIO = 100  # two decades
_CROWDED_SHARE = 0.15  # of a linear axis, into which half of the points would be squeezed
_FEW_TICKS = 3  # as many as a small panel has room for
_LABEL_LETTERS = 36  # a longer line would be taller than its panel
_LEGEND_ENTRY_WIDTH = 2.2  # in inches, for the longest label

# In inches, and as many panels to a row as then fit a page.
_GRID_WIDTH = 4.8
_GRID_HEIGHT = 3.5
_PANELS_PER_ROW = 3

# In inches. A lone panel is larger, to leave room for its legend.
_PANEL_WIDTH = 2.0
_LEAST_WIDTH = 4.2
_ASPECT = 0.85

_BINS = 40  # about a hundred of the usual 4,000 draws in each
_HISTOGRAM_ALPHA = 0.6  # lets the prior's curve show through
_POINT_ALPHA = 0.2  # points fade, so that their density shows
_POINT_SIZE = 2


@dataclass(frozen=True, eq=False)
class Curves:
    """One output's prediction and the limits of its band, each `(m,)`."""

    simulator: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, prediction: Prediction, column: int) -> "Curves":
        low, high = prediction.interval(_BAND_LEVEL).unbind(-1)
        parts = (prediction.simulator, prediction.mean, low, high)
        return cls(*(part.reshape(len(part), -1)[:, column].cpu().numpy() for part in parts))

    def take(self, rows: np.ndarray) -> "Curves":
        return Curves(self.simulator[rows], self.mean[rows], self.low[rows], self.high[rows])

    def minus_simulator(self) -> "Curves":
        """The discrepancy and its band."""
        parts = (self.simulator, self.mean, self.low, self.high)
        return Curves(*(part - self.simulator for part in parts))


class PanelGrid:
    """A figure that hands out groups of panels, each group from the start of a row."""

    def __init__(self, group_sizes: Sequence[int]) -> None:
        largest = max(group_sizes)
        # Four panels look better as a square than as a row and one over.
        self._columns = 2 if largest == 4 else min(largest, _PANELS_PER_ROW)
        rows = sum(map(self._rows_for, group_sizes))
        size = (_GRID_WIDTH * self._columns, _GRID_HEIGHT * rows)
        self.figure = pyplot.figure(figsize=size, layout="constrained")
        self._cells = self.figure.add_gridspec(rows, self._columns)
        self._next_row = 0

    def take(self, count: int) -> list[Axes]:
        first = self._next_row * self._columns
        self._next_row += self._rows_for(count)
        return [self.figure.add_subplot(self._cells[first + index]) for index in range(count)]

    def _rows_for(self, count: int) -> int:
        return math.ceil(count / self._columns)


def label_axes(axes: Axes, x: str, y: str) -> None:
    # Users' names are text, even when they hold a $.
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(textwrap.fill(y, _LABEL_LETTERS, break_long_words=False), parse_math=False)


def varying_columns(x: Tensor) -> list[int]:
    return (x.amax(0) > x.amin(0)).nonzero()[:, 0].tolist()


def spans_decades(x: np.ndarray) -> bool:
    """Whether `x` needs a log axis. Even steps from near 0 do not, whatever their ratio."""
    values = np.unique(x)
    low, high = values[[0, -1]]
    if low <= 0 or high < _LOG_RATIO * low:
        return False
    return bool(values[(len(values) - 1) // 2] - low < _CROWDED_SHARE * (high - low))


def thin_log_ticks(axis: Axis, values: np.ndarray) -> None:
    """Plain ticks on a short log axis, where Matplotlib's labels would run into each other."""
    if values.max() < _LOG_RATIO * values.min():
        axis.set_major_locator(ticker.MaxNLocator(_FEW_TICKS))
        axis.set_major_formatter(ticker.ScalarFormatter())
        axis.set_minor_locator(ticker.NullLocator())


def add_legend(figure: Figure) -> None:
    """One legend for all the panels, above them, where it can hide nothing."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    columns = round(figure.get_figwidth() / _LEGEND_ENTRY_WIDTH)
    legend = figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper center",
        ncols=columns,
        fontsize="small",
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_data(axes: Axes, x: np.ndarray, y: np.ndarray, std: np.ndarray | None) -> None:
    """The points (x, y), with error bars if the noise's `std` is known."""
    alpha = min(1, _LEAST_POINT_ALPHA + _OPAQUE_POINTS / len(x))
    if std is None:
        axes.plot(x, y, ".", color=DATA_COLOUR, label="data", zorder=_DATA_LAYER, alpha=alpha)
        return
    axes.errorbar(
        x,
        y,
        std,
        fmt=".",
        color=DATA_COLOUR,
        elinewidth=_THIN_LINE,
        label="data ± noise std",
        zorder=_DATA_LAYER,
        alpha=alpha,
    )


def draw_curves(
    axes: Axes, positions: np.ndarray, curves: Curves, has_discrepancy: bool, has_noise: bool
) -> None:
    """`curves` at the `positions` along one input. Without a discrepancy the two are one."""
    if has_discrepancy:
        axes.plot(
            positions,
            curves.simulator,
            "--",
            color=SIMULATOR_COLOUR,
            label=_SIMULATOR_LABEL,
            linewidth=_SIMULATOR_LINE,
            zorder=_SIMULATOR_LAYER,
        )
    axes.plot(
        positions,
        curves.mean,
        "o" if len(positions) == 1 else "-",
        color=REALITY_COLOUR,
        linewidth=_PREDICTION_LINE,
        label="prediction",
        zorder=_CURVE_LAYER,
    )
    if positions.dtype.kind == "M":
        locator = dates.AutoDateLocator(maxticks=2 * _FEW_TICKS + 1, minticks=_FEW_TICKS)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    axes.fill_between(
        positions,
        curves.low,
        curves.high,
        color=REALITY_COLOUR,
        alpha=_BAND_ALPHA,
        linewidth=0,
        label=_BAND_LABELS[has_noise],
    )


def draw_parity(
    axes: Axes,
    y: np.ndarray,
    std: np.ndarray | None,
    predicted: Curves,
    has_discrepancy: bool,
    name: str,
    has_noise: bool,
) -> None:
    """Predicted against measured values, with the line on which they would agree."""
    axes.axline((y[0], y[0]), slope=1, color=DATA_COLOUR, linewidth=_THIN_LINE)
    if std is not None:
        axes.hlines(predicted.mean, y - std, y + std, color=DATA_COLOUR, linewidth=_THIN_LINE)
    axes.plot(y, predicted.mean, ".", color=REALITY_COLOUR, label=name)
    if has_discrepancy:
        simulator = predicted.simulator
        axes.plot(y, simulator, "x", color=SIMULATOR_COLOUR, markersize=4, label=_SIMULATOR_LABEL)
    band = _BAND_LABELS[has_noise]
    axes.vlines(y, predicted.low, predicted.high, REALITY_COLOUR, alpha=_BAR_ALPHA, label=band)


def draw_discrepancy(axes: Axes, x: np.ndarray, predicted: Curves) -> None:
    """The discrepancy at the data, against one of several inputs."""
    discrepancy = predicted.minus_simulator()
    axes.plot(x, discrepancy.mean, ".", color=REALITY_COLOUR, zorder=_CURVE_LAYER)
    axes.vlines(x, discrepancy.low, discrepancy.high, color=REALITY_COLOUR, alpha=_BAR_ALPHA)


def draw_without_inputs(
    axes: Axes, y: np.ndarray, std: np.ndarray | None, prediction: Prediction, labels: Sequence[str]
) -> None:
    """All the outputs `y`, `(n, k)`, each on a line and in units of its own band."""
    for column in range(len(labels)):
        curves = Curves.of(prediction, column)  # the same in every row
        half_width = (curves.high[0] - curves.low[0]) / 2
        measured = (y[:, column] - curves.mean[0]) / half_width
        simulated = (curves.simulator[0] - curves.mean[0]) / half_width
        heights = [column] * len(measured)
        axes.plot(measured, heights, ".", color=DATA_COLOUR, label="data")
        axes.plot([simulated], [column], "x", color=SIMULATOR_COLOUR, label=_SIMULATOR_LABEL)
        if std is not None:
            bar = std[:, column] / half_width
            axes.hlines(heights, measured - bar, measured + bar, DATA_COLOUR, linewidth=_THIN_LINE)
    axes.axvspan(-1, 1, color=REALITY_COLOUR, alpha=_BAND_ALPHA, linewidth=0)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    unit = f"half-widths of its {_BAND_LEVEL:.0%} band"
    label_axes(axes, f"distance from the prediction, in {unit}", "")


def plot_pairs(sample: PosteriorSample) -> Figure:
    """A triangle of panels: each free parameter on the diagonal, and each pair below it."""
    box = sample.problem.box
    names = box.names
    count = len(names)
    theta = sample.theta.cpu().numpy()
    values = box.values(theta)
    prior_curves = sample.prior_curves.cpu().numpy()
    width = max(_LEAST_WIDTH, _PANEL_WIDTH * count)
    figure = pyplot.figure(figsize=(width, _ASPECT * width), layout="constrained")
    for row in range(count):
        for column in range(row + 1):
            axes = figure.add_subplot(count, count, row * count + column + 1)
            if row == column:
                _draw_marginal(axes, theta[:, row], prior_curves[row], box.log[row])
            else:
                _draw_pair(axes, values[:, column], values[:, row])
                if box.log[row]:
                    axes.set_yscale("log")
                    thin_log_ticks(axes.yaxis, values[:, row])
            if box.log[column]:
                axes.set_xscale("log")
                thin_log_ticks(axes.xaxis, values[:, column])
            x_label = names[column] if row == count - 1 else ""
            y_label = names[row] if column == 0 and row > 0 else ""
            label_axes(axes, x_label, y_label)
    add_legend(figure)
    return figure


def _draw_marginal(axes: Axes, draws: np.ndarray, prior_curve: np.ndarray, log: bool) -> None:
    """From free coordinates. On a logarithmic axis, densities are those of the logarithm."""
    points, density = prior_curve
    heights, edges = np.histogram(draws, _BINS, density=True)
    if log:
        points = np.exp(points)
        edges = np.exp(edges)
    axes.stairs(
        heights, edges, fill=True, color=REALITY_COLOUR, alpha=_HISTOGRAM_ALPHA, label="posterior"
    )
    if not np.isnan(density).all():
        axes.plot(points, density, color=SIMULATOR_COLOUR, label="prior")
    axes.set_yticks([])


def _draw_pair(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x, y, ".", color=REALITY_COLOUR, markersize=_POINT_SIZE, alpha=_POINT_ALPHA)
