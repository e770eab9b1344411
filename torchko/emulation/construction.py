"""From a table of runs to a `Surrogate`, whose file describes the model.

Repeated runs are averaged, the outputs are reduced to principal components, and a process is fitted
to each leading score. Cross-validation, which leaves out one θ at a time, then measures the error.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from torchko._utils.checks import describe_rows
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import TINY
from torchko._utils.repeatable import add_rows_
from torchko.emulation.domain import Domain
from torchko.emulation.process_fitting import fit_processes
from torchko.emulation.processes import Processes
from torchko.emulation.surrogate import Surrogate
from torchko.model.data.observations import distinct_rows

_LEAST_RUNS = 3  # leaving one out must leave two, to show how the output varies
_MOST_TUNING_ROWS = 400  # the cost is cubic, and more rows hardly move the hyperparameters
_PROCESSES_AT_ONCE = 16  # further ones are fitted only if the last few of these were learnt
_LAST_FEW = 4
_LEARNT = 0.8  # a score's held-out square error, of its variance: tuning alone can gain the rest
_LEAST_SINGULAR_VALUE = 1e-6  # of the largest: smaller components are below any emulator's error
_LEAST_WHITENED_VALUE = 1e-12  # likewise, where runs lie close enough to show such a small one
_LEAST_VARIATION = 1e-14  # of an output's size: one that varies less is constant but for rounding
_NORMAL_QUANTILE = 1.96  # of a 95% interval

# Repeated runs may differ by a solver's tolerance, and by rounding.
_REPEAT_SHARE_OF_STD = 1e-4
_REPEAT_SHARE_OF_VALUE = 1e-12


@dataclass(frozen=True, eq=False)
class FittedSurrogate:
    """A `surrogate`, and BoTorch's `score_model`, whose inputs are scaled to the unit cube."""

    surrogate: Surrogate
    score_model: SingleTaskGP


@dataclass(frozen=True, eq=False)
class _Training:
    """The runs as the processes of the scores see them.

    Attributes:
        inputs: Distinct rows of (x, θ), or of θ alone if there are nodes.
        y: The outputs in each of those rows; with nodes a whole curve, `(m, n · k)`.
        groups: For each row, the number of its θ.
        nodes: The inputs, `(n, d)`, if every θ was run at the same ones.
    """

    inputs: Tensor
    y: Tensor
    groups: Tensor
    domain: Domain
    nodes: Tensor | None = None

    @property
    def outputs(self) -> int:
        return self.y.shape[1] // (1 if self.nodes is None else len(self.nodes))


@dataclass(frozen=True, eq=False)
class _Components:
    """y = offset + scores · loadings, where the scores are uncorrelated and have variance 1."""

    offset: Tensor
    scores: Tensor
    loadings: Tensor


@dataclass(frozen=True, eq=False)
class _CrossValidation:
    """The `inflation` of each score's variance, the `error` by output, and the `coverage`."""

    inflation: Tensor
    error: Tensor
    coverage: float


def check_runs(theta: Tensor, names: Sequence[str] | None) -> None:
    """Refuse successful runs, at `theta`, that cannot show what each parameter does."""
    if len(theta) < _LEAST_RUNS:
        raise ValueError(
            f"An emulator needs {_LEAST_RUNS} or more successful runs, but there are {len(theta)}. "
            "A run has failed if any of its outputs is NaN or inf."
        )
    constant = (theta.amax(0) == theta.amin(0)).nonzero()[:, 0].tolist()
    if constant:
        listed = ", ".join(names[j] if names else f"theta_{j}" for j in constant)
        raise ValueError(
            f"An emulator needs runs in which every parameter varies, but all {len(theta)} "
            f"successful runs have the same value of {listed}. Leave it out, or add runs."
        )


def fit_surrogate(x: Tensor, theta: Tensor, y: Tensor) -> Surrogate:
    """Emulate runs that all succeeded, and that pass `check_runs`.

    Args:
        x: `(m, d)`, where d may be 0.
        theta: `(m, p)`.
        y: `(m, k)`.
    """
    training = _arrange(x, theta, y)
    components = _principal_components(training.y)
    return _surrogate(training, components, _learnable_scores(training, components.scores))


def fit_for_botorch(x: Tensor, theta: Tensor, y: Tensor) -> FittedSurrogate:
    """Likewise with the leading scores alone, in one model that knows of every run."""
    training = _arrange(x, theta, y)
    components = _principal_components(training.y)
    fitted = fit_processes(training.inputs, components.scores[:, :_PROCESSES_AT_ONCE], math.inf)
    return FittedSurrogate(_surrogate(training, components, fitted.processes), fitted.model)


def with_one_kernel(
    x: Tensor, theta: Tensor, y: Tensor, lengthscale: Tensor, nugget: float
) -> Surrogate:
    """Likewise for runs at the same inputs, with one given kernel in θ for all the outputs.

    The offset and the outputs' covariance are the generalised least-squares estimates under it.
    """
    training = _arrange(x, theta, y)
    rows = len(training.y)
    one = y.new_ones(1)
    unit = Processes(training.inputs, one[None], lengthscale[None], 0 * one, one, nugget * one)
    weights = unit.solve(y.new_ones(1, rows, 1))[0, :, 0]
    offset = training.y[0] + weights @ (training.y - training.y[0]) / weights.sum()
    sizes = (training.y - offset).norm(dim=0).clamp_min(TINY)
    standardised = (training.y - offset) / sizes
    _, values, axes = torch.linalg.svd(unit.whiten(standardised), full_matrices=False)
    kept = values > _LEAST_WHITENED_VALUE * values[0].clamp_min(TINY)
    if not kept.any():
        raise _constant_output()
    stds = values[kept] / (rows - 1) ** 0.5
    scores = standardised @ axes[kept].T / stds
    components = _Components(offset, scores, stds[:, None] * axes[kept] * sizes)
    processes = replace(Processes.joined([unit] * len(stds)), targets=scores.T.contiguous())
    return _surrogate(training, components, processes)


def _learnable_scores(training: _Training, scores: Tensor) -> Processes:
    """A process for each score, up to the last one that predicts runs which it has not seen."""
    parts = []
    errors = scores.new_empty(0)
    for block in scores.split(_PROCESSES_AT_ONCE, 1):
        parts.append(fit_processes(training.inputs, block, _MOST_TUNING_ROWS).processes)
        errors = torch.cat([errors, parts[-1].held_out(training.groups).error.square().mean(0)])
        if errors[-_LAST_FEW:].mean() > _LEARNT:
            break
    last = max((errors <= _LEARNT).nonzero()[:, 0].tolist(), default=0)
    # With fewer scores than parameters, the data would get the blame for what the runs cannot tell.
    return Processes.joined(parts, max(last + 1, training.domain.parameter_count))


def _surrogate(training: _Training, components: _Components, processes: Processes) -> Surrogate:
    outputs = training.outputs
    validation = _cross_validate(processes, components, training)
    return Surrogate(
        domain=training.domain,
        scores=processes,
        curves=_fit_curves(training, components.offset),
        offset=components.offset,
        loadings=components.loadings,
        inflation=validation.inflation,
        cv_error=validation.error.item() if outputs == 1 else validation.error,
        cv_coverage=validation.coverage,
    )


def disagreeing_repeats(x: Tensor, theta: Tensor, y: Tensor, succeeded: Tensor) -> list[Diagnostic]:
    """A warning if runs with the same x and θ gave different outputs."""
    y = y[succeeded]
    _, place = distinct_rows(torch.cat([x, theta], 1)[succeeded])
    deviation = (y - _group_means(y, place)[place]).abs()
    tolerance = _REPEAT_SHARE_OF_STD * y.std(0) + _REPEAT_SHARE_OF_VALUE * y.abs()
    disagrees = succeeded.masked_scatter(succeeded, (deviation > tolerance).any(1))
    if not disagrees.any():
        return []
    message = (
        f"Runs with the same x and theta have different outputs, in {describe_rows(disagrees)}. "
        "They were averaged, and the emulator's error leaves out their scatter. "
        "If another setting varied, make it a parameter."
    )
    return [Diagnostic.warning("repeated_runs_disagree", message)]


def _column_ranges(table: Tensor) -> Tensor:
    """The least and the greatest of each column, `(2, columns)`."""
    if not table.numel():
        return table.new_empty(2, 0)
    return torch.stack(table.aminmax(dim=0))


def _group_means(y: Tensor, place: Tensor) -> Tensor:
    """The mean of the rows that share each `place`."""
    counts = place.bincount()
    sums = add_rows_(y.new_zeros(len(counts), y.shape[1]), place, y)
    return sums / counts[:, None]


def _arrange(x: Tensor, theta: Tensor, y: Tensor) -> _Training:
    """Merge repeated runs, and sort them, so that their order does not matter."""
    domain = Domain(_column_ranges(x), _column_ranges(theta))
    rows, place = distinct_rows(torch.cat([theta, x], 1))
    y = _group_means(y, place)
    theta, x = rows.split([theta.shape[1], x.shape[1]], dim=1)
    distinct_theta, groups = distinct_rows(theta)
    if x.numel() and len(distinct_theta) >= _LEAST_RUNS:
        nodes, _ = distinct_rows(x)
        if len(distinct_theta) * len(nodes) == len(rows):
            curves = y.reshape(len(distinct_theta), -1)
            return _Training(distinct_theta, curves, groups.unique(), domain, nodes)
    return _Training(torch.cat([x, theta], 1), y, groups, domain)


def _principal_components(y: Tensor) -> _Components:
    """The columns are standardised first, so that their units do not matter."""
    offset = y.mean(0)
    std = y.std(0)
    varies = std > _LEAST_VARIATION * offset.abs()
    if not varies.any():
        raise _constant_output()
    standardised = ((y - offset) / std).where(varies, 0.0)
    left, singular_values, right = torch.linalg.svd(standardised, full_matrices=False)
    kept = singular_values > _LEAST_SINGULAR_VALUE * singular_values[0]
    score_norm = (len(y) - 1) ** 0.5  # of a centred column with variance 1
    scores = left[:, kept] * score_norm
    loadings = singular_values[kept, None] * right[kept] * std * varies / score_norm
    return _Components(offset, scores, loadings)


def _constant_output() -> ValueError:
    return ValueError(
        "The output is the same in every run, so there is nothing to emulate. "
        "Check that the simulator uses its parameters."
    )


def _cross_validate(
    processes: Processes, components: _Components, training: _Training
) -> _CrossValidation:
    held_out = processes.held_out(training.groups)
    # A process that is too sure of itself has its variance scaled up to match its errors.
    inflation = (held_out.error.square() / held_out.variance).mean(0).clamp_min(1)

    # A score without a process is predicted as 0, with variance 1.
    unlearnt = components.scores[:, processes.count :]
    score_errors = torch.cat([held_out.error, unlearnt], 1)
    score_variances = torch.cat([inflation * held_out.variance, torch.ones_like(unlearnt)], 1)
    errors = score_errors @ components.loadings
    variances = score_variances @ components.loadings.square()

    root_mean_square = errors.reshape(-1, training.outputs).square().mean(0).sqrt()
    covered = errors.abs() <= _NORMAL_QUANTILE * variances.sqrt()
    return _CrossValidation(inflation, root_mean_square, covered.double().mean().item())


def _fit_curves(training: _Training, offset: Tensor) -> Processes | None:
    """How each output varies between the nodes, learnt from the run nearest the average."""
    nodes = training.nodes
    if nodes is None:
        return None
    y = training.y.unflatten(1, (len(nodes), -1))
    average = offset.reshape(len(nodes), -1)
    amplitude = y.std(1, correction=0).square().mean(0).sqrt().clamp_min(TINY)
    distances = ((y - average) / amplitude).square().sum((1, 2))
    typical = y[distances.argmin()]

    standardised = (typical - typical.mean(0)) / amplitude
    curves = fit_processes(nodes, standardised, _MOST_TUNING_ROWS).processes
    variance = amplitude**2
    return replace(curves, scale=curves.scale * variance, noise=curves.noise * variance + TINY)
