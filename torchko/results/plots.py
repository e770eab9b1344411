"""Results as figures. Matplotlib is slow to import, so import this module only to draw."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchko._utils.designs import random_rows
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike
from torchko.inference.groups import Subject, in_group
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset
from torchko.model.data.parsing import dates_of
from torchko.results.estimates import Estimates
from torchko.results.goodness import table_labels
from torchko.results.panels import (
    MOST_POINTS,
    REALITY_COLOUR,
    SIMULATOR_COLOUR,
    Curves,
    PanelGrid,
    add_legend,
    draw_curves,
    draw_data,
    draw_discrepancy,
    draw_parity,
    draw_without_inputs,
    label_axes,
    spans_decades,
    varying_columns,
)
from torchko.results.prediction import Prediction
from torchko.sampling.sample import PosteriorSample
from torchko.simulators.base import is_series

Predictor: TypeAlias = Callable[[Subject, Tensor], tuple[Prediction, list[Diagnostic]]]
"""Inputs `(m, d)` to the prediction there and its warnings."""

HeldOut: TypeAlias = Callable[[Subject], Prediction]
"""The prediction of each row of an experiment from all the others."""

_CURVE_POINTS = 300  # about one to a pixel

# Sizes in inches, and as many panels to a row as then fit a page.
_SMALL_PANEL_WIDTH = 3.4
_SMALL_PANEL_HEIGHT = 2.8
_SMALL_PANELS_PER_ROW = 4


@dataclass(frozen=True, eq=False)
class Drawing:
    """What a figure of a result shows.

    Attributes:
        x: Further inputs at which to draw the prediction, as the user gave them.
        has_noise: Whether the bands are those of new measurements.
    """

    predictor: Predictor
    held_out: HeldOut | None
    has_discrepancy: bool
    x: ArrayLike | None
    has_noise: bool


@dataclass(frozen=True, eq=False)
class _Shown:
    """An experiment or a group, with a mask of the `rows` that it has of its experiment."""

    subject: Subject
    dataset: Dataset
    rows: Tensor
    new: Tensor | None

    @cached_property
    def inputs(self) -> list[int]:
        return varying_columns(self.dataset.x)

    @cached_property
    def is_in_line(self) -> bool:
        """Whether the new inputs, if any, lie along the axis of the data."""
        if self.new is None:
            return True
        if (series := self.dataset.series) is not None:
            return torch.equal(self.new[: len(series.x)], series.x)
        return (
            len(self.inputs) == 1
            and varying_columns(torch.cat([self.dataset.x, self.new])) == self.inputs
        )

    @property
    def panel_counts(self) -> list[int]:
        """Each output has a panel for the fit, and one for the discrepancy along each input."""
        outputs = self.dataset.y.shape[1]
        further = [] if self.is_in_line else [outputs]
        if self.dataset.series is not None:
            return [2] * outputs + further  # its one axis is the order of the rows
        return ([1 + len(self.inputs)] * outputs if self.inputs else [1]) + further


def plot_result(
    result: Solution | PosteriorSample, drawing: Drawing
) -> tuple[Figure, list[Diagnostic]]:
    """The panels of every output, and the warnings of the predictions that they show."""
    parts = [
        shown
        for index in range(len(result.problem.experiments))
        for shown in _parts(Subject(result, index), drawing.x)
    ]
    grid = PanelGrid([count for shown in parts for count in shown.panel_counts])
    diagnostics = []
    for shown in parts:
        diagnostics += _draw_experiment(grid, shown, drawing)
        if shown.new is not None and not shown.is_in_line:
            diagnostics += _draw_new_inputs(grid, shown, shown.new, drawing)
    add_legend(grid.figure)
    return grid.figure, list(dict.fromkeys(diagnostics))


def _parts(subject: Subject, x: ArrayLike | None) -> list[_Shown]:
    """An experiment, or its groups if they share a discrepancy but not their simulators."""
    dataset = subject.experiment.dataset
    new = None if x is None else dataset.new_inputs(x).detach()
    new = new if new is not None and len(new) else None
    if dataset.sharing is None or dataset.series is None:
        return [_Shown(subject, dataset, dataset.x.new_ones(len(dataset.x), dtype=torch.bool), new)]
    parts = []
    for group, (label, own) in enumerate(zip(dataset.sharing.labels, dataset.sharing.rows)):
        rows = dataset.rows_of_group(group)
        series = dataset.series.part(own, torch.searchsorted(own, dataset.series.steps[rows]))
        kept = series if is_series(subject.experiment.function) else None
        part = replace(dataset.take(rows), name=label, series=kept)
        parts.append(_Shown(Subject(in_group(subject.result, group)), part, rows, new))
    return parts


def _draw_experiment(grid: PanelGrid, part: _Shown, drawing: Drawing) -> list[Diagnostic]:
    dataset, experiment = part.dataset, part.subject.experiment
    rows = torch.tensor(random_rows(len(dataset.x), MOST_POINTS), device=dataset.x.device)
    in_experiment = part.rows.nonzero()[rows, 0]
    shown = dataset.take(rows)
    known_std = experiment.noise.known_std(experiment.dataset)
    if dataset.is_log:
        shown = replace(shown, y=shown.measured, is_log=False)
        known_std = None if known_std is None else known_std * experiment.dataset.measured
    std = None if known_std is None else known_std[in_experiment].cpu().numpy()
    if shown.series is not None:
        return _draw_series(grid, part, shown, std, drawing)
    at_data, diagnostics = drawing.predictor(part.subject, shown.x)
    if not part.inputs:
        (axes,) = grid.take(1)
        draw_without_inputs(axes, shown.y.cpu().numpy(), std, at_data, dataset.output_labels)
        return diagnostics

    columns = range(dataset.y.shape[1])
    outputs = [_OutputPoints.of(shown, std, Curves.of(at_data, k), k, drawing) for k in columns]
    if len(part.inputs) > 1:
        held_out = None if drawing.held_out is None else drawing.held_out(part.subject)
        for column, points in enumerate(outputs):
            compared = points.predicted
            if held_out is not None:
                curves = Curves.of(held_out, column).take(in_experiment.cpu().numpy())
                compared = _OutputPoints.of(shown, std, curves, column, drawing).predicted
            _draw_several_inputs(grid, points, compared, part.inputs, dataset.input_labels)
        return diagnostics

    (index,) = part.inputs
    x = dataset.x if part.new is None or not part.is_in_line else torch.cat([dataset.x, part.new])
    scale = _axis_scale(shown.x[:, index].cpu().numpy()) if x[:, index].min() > 0 else "linear"
    line = _line_along(x, index, scale)
    on_line, line_diagnostics = drawing.predictor(part.subject, line)
    positions = line[:, index].cpu().numpy()
    for column, points in enumerate(outputs):
        curves = Curves.of(on_line, column)
        panels = grid.take(2)
        x_of_points = points.x[:, index]
        _draw_one_input(panels, points, x_of_points, positions, curves, dataset.input_labels[index])
        for axes in panels:
            axes.set_xscale(scale)
    return diagnostics + line_diagnostics


def _draw_series(
    grid: PanelGrid, part: _Shown, dataset: Dataset, std: np.ndarray | None, drawing: Drawing
) -> list[Diagnostic]:
    """All of a series, and any new rows that carry it on."""
    series = dataset.series
    assert series is not None
    x, days = series.x, series.dates
    if part.new is not None and part.is_in_line:
        x, days = part.new, dates_of(x.device, drawing.x)
    prediction, diagnostics = drawing.predictor(part.subject, x)
    positions, label = _axis_of_rows(x, days, dataset.input_labels)
    steps = series.steps.cpu().numpy()
    along_axis = replace(dataset, x=series.steps[:, None])
    for column in range(dataset.y.shape[1]):
        curves = Curves.of(prediction, column)
        points = _OutputPoints.of(along_axis, std, curves.take(steps), column, drawing)
        _draw_one_input(grid.take(2), points, positions[points.x[:, 0]], positions, curves, label)
    return diagnostics


def _draw_new_inputs(
    grid: PanelGrid, part: _Shown, x: Tensor, drawing: Drawing
) -> list[Diagnostic]:
    """A panel for each output, at inputs that do not lie along the axis of the data."""
    dataset = part.dataset
    days = dates_of(x.device, drawing.x)
    if dataset.series is None and len(varying := varying_columns(x)) == 1:
        x, days = x[x[:, varying[0]].argsort()], None
    prediction, diagnostics = drawing.predictor(part.subject, x)
    positions, label = _axis_of_rows(x, days, dataset.input_labels)
    for column, axes in enumerate(grid.take(dataset.y.shape[1])):
        curves = Curves.of(prediction, column)
        draw_curves(axes, positions, curves, drawing.has_discrepancy, drawing.has_noise)
        label_axes(axes, f"{label}, at the new inputs", dataset.output_labels[column])
    return diagnostics


def _axis_of_rows(x: Tensor, days: Tensor | None, labels: Sequence[str]) -> tuple[np.ndarray, str]:
    """Rows that come in order go by their dates, their first input that rises, or their number."""
    if days is not None and bool((days.diff() > 0).all()):
        return days.cpu().numpy().astype("datetime64[ns]"), "date"
    rising = (x.diff(dim=0) > 0).all(0).nonzero()[:, 0].tolist()
    if rising:
        return x[:, rising[0]].cpu().numpy(), labels[rising[0]]
    return np.arange(len(x), dtype=float), "row"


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
    drawing: Drawing

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        std: np.ndarray | None,
        predicted: Curves,
        column: int,
        drawing: Drawing,
    ) -> "_OutputPoints":
        y = dataset.y[:, column].cpu().numpy()
        measured = ~np.isnan(y)
        return cls(
            label=dataset.output_labels[column],
            x=dataset.x.cpu().numpy()[measured],
            y=y[measured],
            std=None if std is None else std[measured, column],
            predicted=predicted.take(measured),
            drawing=drawing,
        )

    @property
    def residuals(self) -> np.ndarray:
        return self.y - self.predicted.simulator

    @property
    def residual_label(self) -> str:
        if self.drawing.has_discrepancy:
            return f"discrepancy in {self.label}"
        return f"residuals of {self.label}"


def _draw_one_input(
    panels: Sequence[Axes],
    points: _OutputPoints,
    x: np.ndarray,
    positions: np.ndarray,
    curves: Curves,
    input_label: str,
) -> None:
    fit_axes, residual_axes = panels
    kind = points.drawing.has_discrepancy, points.drawing.has_noise
    draw_data(fit_axes, x, points.y, points.std)
    draw_curves(fit_axes, positions, curves, *kind)
    label_axes(fit_axes, input_label, points.label)

    draw_data(residual_axes, x, points.residuals, points.std)
    draw_curves(residual_axes, positions, curves.minus_simulator(), *kind)
    label_axes(residual_axes, input_label, points.residual_label)


def _draw_several_inputs(
    grid: PanelGrid,
    points: _OutputPoints,
    compared: Curves,
    inputs: Sequence[int],
    input_labels: Sequence[str],
) -> None:
    """Drawn at the data themselves: a slice through the inputs could lie far from all of them."""
    parity_axes, *residual_axes = grid.take(1 + len(inputs))
    drawing = points.drawing
    is_held_out = drawing.held_out is not None
    name = "held-out prediction" if is_held_out else "fitted value, not held out"
    has_noise = is_held_out or drawing.has_noise
    draw_parity(
        parity_axes, points.y, points.std, compared, drawing.has_discrepancy, name, has_noise
    )
    label_axes(parity_axes, f"measured {points.label}", f"predicted {points.label}")

    for axes, index in zip(residual_axes, inputs):
        x = points.x[:, index]
        axes.axhline(0, color=SIMULATOR_COLOUR, linestyle="--")
        draw_data(axes, x, points.residuals, points.std)
        if drawing.has_discrepancy:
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
