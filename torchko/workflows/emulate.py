"""From a table of runs to an emulator."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchko.core.checks import as_table, check_finite, describe_rows, labels, pick_device
from torchko.core.errors import warn
from torchko.core.observations import distinct_rows
from torchko.models.emulator import Emulator
from torchko.models.processes import Processes, fit_processes

_MOST_COMPONENTS = 16


@torch.inference_mode(False)
def emulate(x_runs: Any, theta_runs: Any, y_runs: Any, *, device: torch.device | str | None = None) -> Emulator:
    """Fit a Gaussian process to runs of a simulator. The result is usable wherever a simulator is.

    It brings the names of its parameters, and the range of its runs as their default bounds. Its own
    uncertainty enters the intervals for θ and the predictions.

    Args:
        x_runs: The inputs, `(m,)` or `(m, d)`, or None if the runs have none.
        theta_runs: The parameters, `(m,)` or `(m, p)`. The columns of a pandas table name them.
        y_runs: The outputs, `(m,)` or `(m, k)`; several go through principal components. A row with NaN or
            inf is a failed run, and is dropped.
        device: Where to compute; by default where the data are.
    """
    device = pick_device(device, x_runs, theta_runs, y_runs)
    given = {"theta_runs": theta_runs, "y_runs": y_runs} | ({} if x_runs is None else {"x_runs": x_runs})
    tables = {name: (table := as_table(value, name, device)).reshape(len(table), -1) for name, value in given.items()}
    if len({len(table) for table in tables.values()}) > 1:
        shapes = ", ".join(f"{name} has {len(table)}" for name, table in tables.items())
        raise ValueError(f"Each table needs one row for each run, but {shapes}.")
    theta, y = tables["theta_runs"], tables["y_runs"]
    x, good = tables.get("x_runs", theta[:, :0]), y.isfinite().all(1)
    check_finite(x, "x_runs")
    check_finite(theta, "theta_runs")
    _doubt_repeats(torch.cat([x, theta], 1), y, good)
    emulator = build(x[good], theta[good], y[good]).emulator
    return replace(
        emulator,
        _input_names=labels(x_runs),
        _output_names=labels(y_runs),
        _names=labels(theta_runs),
        dropped=int((~good).sum()),
    )


def _doubt_repeats(inputs: Tensor, y: Tensor, good: Tensor) -> None:
    if good.sum() < 2:
        return
    y, place = y[good], distinct_rows(inputs[good])[1]
    differ = good.masked_scatter(good, ((y - _means(y, place)[place]).abs() > 1e-4 * y.std(0) + 1e-12 * y.abs()).any(1))
    if differ.any():
        warn(
            f"Runs with the same x and theta have different outputs, in {describe_rows(differ)}. They were averaged, "
            "and the emulator's error leaves out their scatter. If another setting varied, make it a parameter."
        )


@dataclass(frozen=True, eq=False)
class Built:
    """`model` is BoTorch's model of the scores, on inputs scaled to the unit cube."""

    emulator: Emulator
    model: Any


def build(x: Tensor, theta: Tensor, y: Tensor, most: float = 400) -> Built:
    """An emulator of rows that all succeeded. At most `most` of them choose the hyperparameters."""
    if len(theta) < 3 or bool((theta.amax(0) == theta.amin(0)).any()):
        raise ValueError(
            f"An emulator needs 3 or more successful runs in which every parameter varies; there are {len(theta)}."
        )
    x_range, outputs = torch.stack(x.aminmax(dim=0)) if x.numel() else x[:2], y.shape[1]
    # Sorting makes the result independent of the order of the runs.
    rows, place = distinct_rows(torch.cat([theta, x], 1))
    y = _means(y, place)
    theta, x = rows[:, : theta.shape[1]], rows[:, theta.shape[1] :]
    settings, groups = distinct_rows(theta)
    inputs, nodes = torch.cat([x, theta], 1), None
    if x.numel() and len(settings) > 2 and len(settings) * len(distinct := distinct_rows(x)[0]) == len(rows):
        # Every θ was run at every x: the whole curve is one run's output, and the process is over θ alone.
        inputs, nodes, y, groups = settings, distinct, y.reshape(len(settings), -1), groups.unique()

    offset, scores, loadings = _components(y)
    processes, model = fit_processes(inputs, scores[:, :_MOST_COMPONENTS], most)
    count, (error, variance) = len(processes.targets), processes.held_out(groups)
    # A process that is too sure of itself in cross-validation has its variance scaled up to match.
    inflation = (error.square() / variance).mean(0).clamp_min(1)
    errors = torch.cat([error, scores[:, count:]], 1) @ loadings
    variances = torch.cat([inflation * variance, torch.ones_like(scores[:, count:])], 1) @ loadings.square()
    cv_error = errors.reshape(-1, outputs).square().mean(0).sqrt()
    coverage = (errors.abs() <= 1.96 * variances.sqrt()).double().mean().item()
    curves = None if nodes is None else _curves(nodes, offset.reshape(-1, outputs), y.reshape(len(y), -1, outputs))
    ranges = x_range, torch.stack(theta.aminmax(dim=0))
    shown: Any = cv_error.item() if outputs == 1 else cv_error
    return Built(Emulator(processes, curves, offset, loadings, inflation, *ranges, shown, coverage), model)


def _means(y: Tensor, place: Tensor) -> Tensor:
    counts = place.bincount()
    return y.new_zeros(len(counts), y.shape[1]).index_add_(0, place, y) / counts[:, None]


def _components(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """y = offset + scores · loadings, where the scores are uncorrelated and have variance 1."""
    offset, spread = y.mean(0), y.std(0)
    varies = spread > 1e-14 * offset.abs()
    if not varies.any():
        raise ValueError("The output is the same in every run, so there is nothing to emulate.")
    left, sizes, right = torch.linalg.svd(((y - offset) / spread).where(varies, 0.0), full_matrices=False)
    kept, root = sizes > 1e-6 * sizes[0], (len(y) - 1) ** 0.5
    return offset, left[:, kept] * root, sizes[kept, None] * right[kept] * spread * varies / root


def _curves(nodes: Tensor, offset: Tensor, y: Tensor) -> Processes:
    """How each output varies between the inputs that were run, learnt from the run nearest the average."""
    size = y.std(1, correction=0).square().mean(0).sqrt().clamp_min(1e-300)
    typical = y[((y - offset) / size).square().sum((1, 2)).argmin()]
    curves = fit_processes(nodes, (typical - typical.mean(0)) / size)[0]
    return replace(curves, scale=curves.scale * size**2, noise=curves.noise * size**2 + 1e-300)
