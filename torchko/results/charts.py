"""Figures of the answers that follow a fit. Import this module only to draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from torchko._utils.designs import random_rows
from torchko.results.panels import (
    MOST_POINTS,
    REALITY_COLOUR,
    SIMULATOR_COLOUR,
    Curves,
    PanelGrid,
    add_legend,
    draw_parity,
    label_axes,
    spans_decades,
)

_BAR_HEIGHT = 0.4
_ERROR_ALPHA = 0.25
_MOST_LABELS = 20


def plot_validation(y: Tensor, means: Tensor, limits: Tensor, labels: Sequence[str]) -> Figure:
    """From `y`, `(m, k)`, both `means`, and the `limits` of the first."""
    grid = PanelGrid([len(labels)])
    table = np.stack([part.cpu().numpy() for part in (y, *means.flip(0), *limits.unbind(-1))])
    for column, (axes, label) in enumerate(zip(grid.take(len(labels)), labels)):
        values = table[:, ~np.isnan(table[0, :, column]), column]
        measured, *curves = values[:, random_rows(values.shape[1], MOST_POINTS)]
        if len(measured):
            differs = not np.array_equal(curves[0], curves[1])
            draw_parity(axes, measured, None, Curves(*curves), differs, "held-out prediction", True)
        label_axes(axes, f"measured {label}", f"predicted {label}")
    add_legend(grid.figure)
    return grid.figure


def plot_gains(
    candidates: Tensor, gains: Tensor, index: Tensor, labels: Sequence[str], meaning: str
) -> Figure:
    inputs, heights, chosen = (part.cpu().numpy() for part in (candidates, gains, index))
    grid = PanelGrid([len(labels)])
    for axes, x, label in zip(grid.take(len(labels)), inputs.T, labels):
        axes.plot(x, heights, ".", color=REALITY_COLOUR, label="candidate, if measured first")
        axes.plot(x[chosen], heights[chosen], "o", color=SIMULATOR_COLOUR, label="chosen")
        axes.set_xscale("log" if spans_decades(x) else "linear")
        label_axes(axes, label, meaning)
    add_legend(grid.figure)
    return grid.figure


def plot_index_bars(indices: Mapping[str, Tensor], names: Sequence[str]) -> Figure:
    """From Sobol' indices and their errors, each `(k, p)`."""
    outputs = len(indices["first"])
    grid = PanelGrid([outputs])
    places = np.arange(len(names))
    for k, axes in enumerate(grid.take(outputs)):
        for kind, side, colour in (("first", -1, REALITY_COLOUR), ("total", 1, SIMULATOR_COLOUR)):
            widths, errors = (indices[name][k].tolist() for name in (kind, f"{kind}_error"))
            heights = places + side * _BAR_HEIGHT / 2
            axes.barh(heights, widths, _BAR_HEIGHT, xerr=errors, color=colour, label=kind)
        axes.set_yticks(places, names, parse_math=False)
        axes.invert_yaxis()
        label_axes(axes, _share_label(k, outputs), "")
    add_legend(grid.figure)
    return grid.figure


def plot_index_curves(
    x: Tensor, indices: Mapping[str, Tensor], names: Sequence[str], label: str
) -> Figure:
    """Likewise along one input, from `(m, k, p)`."""
    order = x.argsort()
    positions = x[order].cpu().numpy()
    first, total, error = (
        indices[name][order].cpu().numpy() for name in ("first", "total", "total_error")
    )
    outputs = first.shape[1]
    grid = PanelGrid([outputs])
    for k, axes in enumerate(grid.take(outputs)):
        for j, name in enumerate(names):
            (line,) = axes.plot(positions, total[:, k, j], label=f"total of {name}")
            colour = line.get_color()
            axes.plot(positions, first[:, k, j], ":", color=colour)
            low, high = total[:, k, j] + np.outer([-2, 2], error[:, k, j])
            axes.fill_between(positions, low, high, color=colour, alpha=_ERROR_ALPHA, linewidth=0)
        axes.plot([], [], "k:", label="each on its own")
        axes.set_xscale("log" if spans_decades(positions) else "linear")
        label_axes(axes, label, _share_label(k, outputs))
    add_legend(grid.figure)
    return grid.figure


def _share_label(k: int, outputs: int) -> str:
    return "share of the variance" + (f" of output {k}" if outputs > 1 else "")


def plot_population(
    groups: Mapping[str, Tensor],
    spreads: Mapping[str, Sequence[float]],
    labels: Sequence[str],
) -> Figure:
    """From each group's estimate and limits, `(3, groups)`, and each population's mean and std."""
    grid = PanelGrid([len(groups)])
    heights = np.arange(len(labels))
    for axes, (name, table) in zip(grid.take(len(groups)), groups.items()):
        order = table[0].argsort().tolist()
        estimate, low, high = table[:, order].cpu().numpy()
        mean, std, _ = spreads[name]
        band: dict[str, Any] = {"color": SIMULATOR_COLOUR, "alpha": _ERROR_ALPHA, "linewidth": 0}
        axes.axvspan(mean - std, mean + std, **band, label="population's mean ± std")
        axes.axvline(mean, color=SIMULATOR_COLOUR)
        axes.hlines(heights, low, high, color=REALITY_COLOUR)
        axes.plot(estimate, heights, ".", color=REALITY_COLOUR, label="group, with 95% interval")
        if len(labels) <= _MOST_LABELS:
            axes.set_yticks(heights, [labels[place] for place in order], parse_math=False)
        label_axes(axes, name, "group")
    add_legend(grid.figure)
    return grid.figure
