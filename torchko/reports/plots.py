"""Results as figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchko.core.designs import random_rows
from torchko.core.table import Table
from torchko.workflows.calibration import Calibration
from torchko.workflows.compare import Methods
from torchko.workflows.draws import Draws

DATA, SIMULATOR, REALITY = "0.25", "tab:orange", "tab:blue"
_MOST_POINTS = 2000
_PER_ROW = 3


def label(axes: Axes, x: str, y: str) -> None:
    # Users' names are text, even when they hold a $.
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)


def _curves(prediction: Any, column: int, outputs: int) -> list[np.ndarray]:
    """The simulator, the mean and the limits of the 95% band, for one output."""
    parts = (prediction.simulator, prediction.mean, *prediction.interval(0.95).unbind(-1))
    return [part.reshape(-1, outputs)[:, column].cpu().numpy() for part in parts]


def _one_input(axes: list[Axes], grid: np.ndarray, curves: list, x: np.ndarray, y: np.ndarray, at: list) -> None:
    simulator, mean, low, high = curves
    for panel, points, base in zip(axes, (y, y - at[0]), (0, simulator)):
        panel.plot(x, points, ".", color=DATA, label="data", zorder=3, alpha=min(1, 0.2 + 200 / len(x)))
        panel.plot(grid, simulator - base, "--", color=SIMULATOR, label="calibrated simulator", zorder=4)
        panel.plot(grid, mean - base, color=REALITY, label="prediction", zorder=4)
        panel.fill_between(
            grid, low - base, high - base, color=REALITY, alpha=0.2, lw=0, label="95% band, without noise"
        )


def _several_inputs(axes: list[Axes], x: np.ndarray, y: np.ndarray, at: list) -> None:
    """Drawn at the data themselves: a slice through the inputs could lie far from all of them."""
    simulator, mean, low, high = at
    axes[0].axline((y[0], y[0]), slope=1, color=DATA, lw=0.8)
    axes[0].plot(y, simulator, "x", color=SIMULATOR, ms=4, label="calibrated simulator")
    axes[0].plot(y, mean, ".", color=REALITY, label="prediction")
    axes[0].vlines(y, low, high, color=REALITY, alpha=0.3, label="95% band, without noise")
    for panel, values in zip(axes[1:], x.T):
        panel.axhline(0, color=SIMULATOR, ls="--")
        panel.plot(values, y - simulator, ".", color=DATA, ms=3, label="data − simulator")
        panel.plot(values, mean - simulator, ".", color=REALITY, label="discrepancy")
        panel.vlines(values, low - simulator, high - simulator, color=REALITY, alpha=0.3)
    if len(axes) > 1:
        axes[1].legend(fontsize="small")


def _no_inputs(axes: Axes, y: Tensor, prediction: Any, names: list[str]) -> None:
    """All outputs in one panel, each in units of its own band."""
    for column in range(len(names)):
        simulator, mean, low, high = (curve[0] for curve in _curves(prediction, column, len(names)))
        for values, style, colour in ((y[:, column].cpu().numpy(), ".", DATA), ([simulator], "x", SIMULATOR)):
            axes.plot(2 * (np.array(values) - mean) / (high - low), [column] * len(values), style, color=colour)
    axes.axvspan(-1, 1, color=REALITY, alpha=0.2, lw=0)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.legend(axes.lines[:2], ["data", "calibrated simulator"], fontsize="small")
    label(axes, "distance from the prediction, in half-widths of its 95% band", "")


def draw_experiment(table: Table, predict: Callable[[Tensor], Any], take: Callable[[int], list[Axes]]) -> None:
    """The panels of each output, on axes that `take` hands out."""
    outputs, varying = table.y.shape[1], _varying(table)
    inputs, names = table.input_labels, table.output_labels
    rows = random_rows(len(table.x), _MOST_POINTS)
    at_data, x = predict(table.x[rows]), table.x[rows][:, varying].cpu().numpy()
    if not varying:
        return _no_inputs(take(1)[0], table.y[rows], at_data, names)
    if len(varying) == 1:
        grid, line = table.x[:1].repeat(300, 1), table.x[:, varying[0]]
        grid[:, varying[0]] = torch.linspace(line.min(), line.max(), 300, dtype=grid.dtype, device=grid.device)
        on_grid = predict(grid)
    for column, name in enumerate(names):
        axes, y = take(1 + len(varying)), table.y[rows, column].cpu().numpy()
        seen = ~np.isnan(y)
        at = [curve[seen] for curve in _curves(at_data, column, outputs)]
        if len(varying) == 1:
            curves = _curves(on_grid, column, outputs)
            _one_input(axes, grid[:, varying[0]].cpu().numpy(), curves, x[seen, 0], y[seen], at)
            label(axes[0], inputs[varying[0]], name)
        else:
            _several_inputs(axes, x[seen], y[seen], at)
            label(axes[0], f"measured {name}", f"predicted {name}")
        axes[0].legend(fontsize="small")
        for panel, j in zip(axes[1:], varying):
            label(panel, inputs[j], f"discrepancy in {name}")


def _varying(table: Table) -> list[int]:
    return (table.x.amax(0) > table.x.amin(0)).nonzero()[:, 0].tolist()


def plot_experiments(tables: list[Table], predictors: list[Callable[[Tensor], Any]]) -> Figure:
    counts = [1 + len(_varying(table)) for table in tables for _ in range(table.y.shape[1] if _varying(table) else 1)]
    width = 2 if max(counts) == 4 else min(max(counts), _PER_ROW)
    height = sum(-(-count // width) for count in counts)
    figure = pyplot.figure(figsize=(4.8 * width, 3.5 * height), layout="constrained")
    cells, used = figure.add_gridspec(height, width), 0

    def take(count: int) -> list[Axes]:
        nonlocal used
        first, used = used, used + -(-count // width) * width
        return [figure.add_subplot(cells[first + index]) for index in range(count)]

    for table, predict in zip(tables, predictors):
        draw_experiment(table, predict, take)
    return figure


def plot_fit(fit: Calibration) -> Figure:
    tables = [study.table for study in fit._estimate.problem.studies]
    return plot_experiments(tables, [partial(fit.predict, experiment=index) for index in range(len(tables))])


def plot_comparison(methods: Methods) -> Figure:
    fits, problem = methods.fits, next(iter(methods.fits.values()))._estimate.problem
    titles = [*problem.parameters.names, *(f"cross-validated error of {label}" for label in problem.labels)]
    width, height = min(len(titles), 4), -(-len(titles) // 4)
    figure = pyplot.figure(figsize=(3.4 * width, 2.8 * height), layout="constrained")
    for index, title in enumerate(titles):
        axes, output = figure.add_subplot(height, width, index + 1), index - len(problem.parameters)
        if output < 0:
            axes.hlines(list(fits), *zip(*(fit.interval()[index].tolist() for fit in fits.values())), color=REALITY)
            axes.plot([fit.theta[index].item() for fit in fits.values()], list(fits), "o", color=REALITY)
        else:
            axes.barh(list(fits), [methods._errors(method)[output] for method in fits], color=SIMULATOR)
        axes.set_ylim(len(fits) - 0.5, -0.5)
        label(axes, title, "")
    return figure


def plot_pairs(draws: Draws) -> Figure:
    names, theta = draws._problem.parameters.names, draws.theta.cpu().numpy()
    size = max(4.2, 2.0 * len(names))
    figure = pyplot.figure(figsize=(size, 0.85 * size), layout="constrained")
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        axes = figure.add_subplot(len(names), len(names), row * len(names) + column + 1)
        if row == column:
            axes.hist(theta[:, row], 40, density=True, color=REALITY, alpha=0.6, label="posterior")
            axes.plot(*draws._prior_curves[row].cpu().numpy(), color=SIMULATOR, label="prior")
            axes.set_yticks([])
        else:
            axes.plot(theta[:, column], theta[:, row], ".", color=REALITY, ms=2, alpha=0.2)
        label(axes, names[column] * int(row == len(names) - 1), names[row] * int(column == 0 < row))
    figure.axes[0].legend(fontsize="small")
    return figure
