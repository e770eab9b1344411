"""Results as figures. Matplotlib is slow to import, so import this module only to draw."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchko._utils.checks import as_flag
from torchko._utils.designs import random_rows
from torchko._utils.diagnostics import Diagnostic
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.problem import Problem
from torchko.inference.settings import KO, Settings
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset, Series
from torchko.results.estimates import Estimates
from torchko.results.goodness import table_labels
from torchko.results.panels import (
    REALITY_COLOUR,
    SIMULATOR_COLOUR,
    Curves,
    add_legend,
    draw_curves,
    draw_data,
    draw_discrepancy,
    draw_parity,
    draw_without_inputs,
    label_axes,
    spans_decades,
)
from torchko.results.prediction import Prediction, predict_reality

Predictor: TypeAlias = Callable[[Tensor], tuple[Prediction, list[Diagnostic]]]
"""Inputs `(m, d)` to the prediction there and its warnings."""

_MOST_POINTS = 2000  # more only blacken a panel
_CURVE_POINTS = 300  # about one to a pixel

# Sizes in inches, and as many panels to a row as then fit a page.
_PANEL_WIDTH = 4.8
_PANEL_HEIGHT = 3.5
_PANELS_PER_ROW = 3
_SMALL_PANEL_WIDTH = 3.4
_SMALL_PANEL_HEIGHT = 2.8
_SMALL_PANELS_PER_ROW = 4


def plot_fit(
    solution: Solution, settings: Settings, adaptive: bool = False
) -> tuple[Figure, list[Diagnostic]]:
    adaptive = as_flag(adaptive, "adaptive")
    predictors = [
        partial(predict_reality, solution, settings, index, adaptive=adaptive)
        for index in range(len(solution.problem.experiments))
    ]
    if adaptive:
        settings = replace(settings, method=KO)  # even least squares then has a discrepancy
    return plot_experiments(solution.problem, settings, predictors)


def plot_experiments(
    problem: Problem, settings: Settings, predictors: Sequence[Predictor]
) -> tuple[Figure, list[Diagnostic]]:
    """The panels of every output, and the warnings of the predictions that they show."""
    datasets = [experiment.dataset for experiment in problem.experiments]
    grid = _PanelGrid([size for dataset in datasets for size in _group_sizes(dataset)])
    diagnostics = []
    for experiment, predictor in zip(problem.experiments, predictors):
        diagnostics += _draw_experiment(
            grid, experiment, predictor, settings.method.has_discrepancy
        )
    add_legend(grid.figure)
    return grid.figure, diagnostics


class _PanelGrid:
    """A figure that hands out groups of panels, each group from the start of a row."""

    def __init__(self, group_sizes: Sequence[int]) -> None:
        largest = max(group_sizes)
        # Four panels look better as a square than as a row and one over.
        self._columns = 2 if largest == 4 else min(largest, _PANELS_PER_ROW)
        rows = sum(map(self._rows_for, group_sizes))
        size = (_PANEL_WIDTH * self._columns, _PANEL_HEIGHT * rows)
        self.figure = pyplot.figure(figsize=size, layout="constrained")
        self._cells = self.figure.add_gridspec(rows, self._columns)
        self._next_row = 0

    def take(self, count: int) -> list[Axes]:
        first = self._next_row * self._columns
        self._next_row += self._rows_for(count)
        return [self.figure.add_subplot(self._cells[first + index]) for index in range(count)]

    def _rows_for(self, count: int) -> int:
        return math.ceil(count / self._columns)


def _varying_inputs(dataset: Dataset) -> list[int]:
    return (dataset.x.amax(0) > dataset.x.amin(0)).nonzero()[:, 0].tolist()


def _group_sizes(dataset: Dataset) -> list[int]:
    """Each output has a panel for the fit, and one for the discrepancy along each input."""
    if dataset.series is not None:
        return [2] * dataset.y.shape[1]  # its one axis is the order of the rows
    inputs = _varying_inputs(dataset)
    if not inputs:
        return [1]
    return [1 + len(inputs)] * dataset.y.shape[1]


def _draw_experiment(
    grid: _PanelGrid, experiment: PreparedExperiment, predictor: Predictor, has_discrepancy: bool
) -> list[Diagnostic]:
    dataset = experiment.dataset
    inputs = _varying_inputs(dataset)
    rows = torch.tensor(random_rows(len(dataset.x), _MOST_POINTS), device=dataset.x.device)
    shown = dataset.take(rows)
    known_std = experiment.noise.known_std(dataset)
    if dataset.is_log:
        shown = replace(shown, y=shown.measured, is_log=False)
        known_std = None if known_std is None else known_std * dataset.measured
    std = None if known_std is None else known_std[rows].cpu().numpy()
    if shown.series is not None:
        return _draw_series(grid, shown, shown.series, std, predictor, has_discrepancy)
    at_data, diagnostics = predictor(shown.x)
    if not inputs:
        (axes,) = grid.take(1)
        draw_without_inputs(axes, shown.y.cpu().numpy(), std, at_data, dataset.output_labels)
        return diagnostics

    outputs = [
        _OutputPoints.of(shown, std, Curves.of(at_data, column), column, has_discrepancy)
        for column in range(dataset.y.shape[1])
    ]
    if len(inputs) > 1:
        for points in outputs:
            _draw_several_inputs(grid, points, inputs, dataset.input_labels)
        return diagnostics

    (index,) = inputs
    scale = _axis_scale(shown.x[:, index].cpu().numpy())
    line = _line_along(dataset.x, index, scale)
    on_line, line_diagnostics = predictor(line)
    positions = line[:, index].cpu().numpy()
    for column, points in enumerate(outputs):
        curves = Curves.of(on_line, column)
        panels = grid.take(2)
        _draw_one_input(panels, points, positions, curves, index, dataset.input_labels[index])
        for axes in panels:
            axes.set_xscale(scale)
    return diagnostics + line_diagnostics


def _draw_series(
    grid: _PanelGrid,
    dataset: Dataset,
    series: Series,
    std: np.ndarray | None,
    predictor: Predictor,
    has_discrepancy: bool,
) -> list[Diagnostic]:
    """All of a series, along its first input that always rises, or else along its rows."""
    prediction, diagnostics = predictor(series.x)
    rising = (series.x.diff(dim=0) > 0).all(0).nonzero()[:, 0].tolist()
    positions = np.arange(len(series.x), dtype=float)
    label = "row"
    if rising:
        positions = series.x[:, rising[0]].cpu().numpy()
        label = dataset.input_labels[rising[0]]
    steps = series.steps.cpu().numpy()
    along_axis = replace(dataset, x=dataset.x.new_tensor(positions[steps, None]))
    for column in range(dataset.y.shape[1]):
        curves = Curves.of(prediction, column)
        points = _OutputPoints.of(along_axis, std, curves.take(steps), column, has_discrepancy)
        _draw_one_input(grid.take(2), points, positions, curves, 0, label)
    return diagnostics


def _axis_scale(x: np.ndarray) -> str:
    return "log" if spans_decades(x) else "linear"


def _line_along(x: Tensor, index: int, scale: str) -> Tensor:
    """Even steps along the axis of one input, with the others as in the first row."""
    low, high = (end.item() for end in x[:, index].aminmax())
    spaced = np.geomspace if scale == "log" and low > 0 else np.linspace
    line = x[:1].repeat(_CURVE_POINTS, 1)
    line[:, index] = x.new_tensor(spaced(low, high, _CURVE_POINTS))
    return line


@dataclass(frozen=True, eq=False)
class _OutputPoints:
    """The rows at which one output was measured, with the prediction at them."""

    label: str
    x: np.ndarray
    y: np.ndarray
    std: np.ndarray | None
    predicted: Curves
    has_discrepancy: bool

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        std: np.ndarray | None,
        predicted: Curves,
        column: int,
        has_discrepancy: bool,
    ) -> "_OutputPoints":
        y = dataset.y[:, column].cpu().numpy()
        measured = ~np.isnan(y)
        return cls(
            label=dataset.output_labels[column],
            x=dataset.x.cpu().numpy()[measured],
            y=y[measured],
            std=None if std is None else std[measured, column],
            predicted=predicted.take(measured),
            has_discrepancy=has_discrepancy,
        )

    @property
    def residuals(self) -> np.ndarray:
        return self.y - self.predicted.simulator

    @property
    def residual_label(self) -> str:
        if self.has_discrepancy:
            return f"discrepancy in {self.label}"
        return f"residuals of {self.label}"


def _draw_one_input(
    panels: Sequence[Axes],
    points: _OutputPoints,
    positions: np.ndarray,
    curves: Curves,
    index: int,
    input_label: str,
) -> None:
    fit_axes, residual_axes = panels
    x = points.x[:, index]
    draw_data(fit_axes, x, points.y, points.std)
    draw_curves(fit_axes, positions, curves, points.has_discrepancy)
    label_axes(fit_axes, input_label, points.label)

    draw_data(residual_axes, x, points.residuals, points.std)
    draw_curves(residual_axes, positions, curves.minus_simulator(), points.has_discrepancy)
    label_axes(residual_axes, input_label, points.residual_label)


def _draw_several_inputs(
    grid: _PanelGrid, points: _OutputPoints, inputs: Sequence[int], input_labels: Sequence[str]
) -> None:
    """Drawn at the data themselves: a slice through the inputs could lie far from all of them."""
    parity_axes, *residual_axes = grid.take(1 + len(inputs))
    draw_parity(parity_axes, points.y, points.std, points.predicted, points.has_discrepancy)
    label_axes(parity_axes, f"measured {points.label}", f"predicted {points.label}")

    for axes, index in zip(residual_axes, inputs):
        x = points.x[:, index]
        axes.axhline(0, color=SIMULATOR_COLOUR, linestyle="--")
        draw_data(axes, x, points.residuals, points.std)
        if points.has_discrepancy:
            draw_discrepancy(axes, x, points.predicted)
        axes.set_xscale(_axis_scale(x))
        label_axes(axes, input_labels[index], points.residual_label)


def plot_comparison(
    solutions: Mapping[str, Solution], cv_errors: Mapping[str, Sequence[float]]
) -> Figure:
    """A panel of intervals for each parameter, then one of errors for each output."""
    methods = list(solutions)
    problem = solutions[methods[0]].problem
    names = problem.parameters.names
    titles = [*names, *(f"cross-validated error of {label}" for label in table_labels(problem))]
    figure = _small_panels(titles)

    estimates = [Estimates(solution) for solution in solutions.values()]
    theta = torch.stack([estimate.theta for estimate in estimates])
    low, high = torch.stack([estimate.interval() for estimate in estimates]).unbind(-1)
    for j, axes in enumerate(figure.axes[: len(names)]):
        axes.hlines(methods, low[:, j].tolist(), high[:, j].tolist(), color=REALITY_COLOUR)
        axes.plot(theta[:, j].tolist(), methods, "o", color=REALITY_COLOUR)
    for k, axes in enumerate(figure.axes[len(names) :]):
        axes.barh(methods, [cv_errors[method][k] for method in methods], color=SIMULATOR_COLOUR)
    for axes in figure.axes:
        axes.set_ylim(len(methods) - 0.5, -0.5)  # the first method on top
    return figure


def _small_panels(titles: Sequence[str]) -> Figure:
    columns = min(len(titles), _SMALL_PANELS_PER_ROW)
    rows = math.ceil(len(titles) / columns)
    size = (_SMALL_PANEL_WIDTH * columns, _SMALL_PANEL_HEIGHT * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    for position, title in enumerate(titles, start=1):
        label_axes(figure.add_subplot(rows, columns, position), title, "")
    return figure
