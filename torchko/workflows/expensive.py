"""Calibration on a budget of simulator runs."""

import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pickle import PicklingError
from typing import Any

import numpy as np
import torch

from torchko.core.checks import as_count, as_tensor, pick_device
from torchko.core.errors import warn
from torchko.core.memory import check_memory
from torchko.core.parameters import Parameters, parse_parameters
from torchko.core.problem import assemble, build_problem
from torchko.core.progress import bar
from torchko.core.table import Table, parse_table
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import first_covariance
from torchko.estimation.fitting import fit_problem
from torchko.estimation.methods import check_supported
from torchko.estimation.settings import Settings, parse_settings
from torchko.models.emulator import Runs
from torchko.workflows.calibrate import finish
from torchko.workflows.calibration import Calibration
from torchko.workflows.emulate import Built, build
from torchko.workflows.journal import Journal, Record


@torch.inference_mode(False)
def calibrate_expensive(
    run: Callable[[np.ndarray, np.ndarray], Any],
    x: Any,
    y: Any,
    *,
    bounds: Any,
    budget: int,
    executor: Executor | None = None,
    log: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    weights: Any = None,
    noise_std: Any = None,
    nan_policy: str = "raise",
    device: torch.device | str | None = None,
    **options: Any,
) -> Calibration:
    """Calibrate a slow simulator without gradients, in at most `budget` runs.

    After a Sobol design, each batch of θ is chosen by the expected improvement of the calibration objective.
    The result is a fit of an emulator of the runs, with `fit.runs` and `fit.emulator`.

    Args:
        run: `run(x, theta)` on NumPy arrays, at all the rows of x; it returns `(n,)` or `(n, k)`. A run that
            raises or returns NaN is recorded, and its neighbourhood is avoided.
        bounds: Finite bounds, as `[(low, high), ...]` or `{name: (low, high)}`.
        budget: The most runs, failed and logged ones included.
        executor: Any `concurrent.futures.Executor`, which then runs each batch in parallel.
        log: A file that records each run as it ends. The same call again resumes from it.
        batch_size: Runs in each batch; by default p + 1, and at most 4.
        **options: These and the other arguments are as in `calibrate`.
    """
    from torchko.workflows.acquisition import propose  # BoTorch changes GPyTorch's settings

    settings = parse_settings(noise_std is not None, **options)
    if bounds is None or not parse_parameters(None, bounds, unstarted=True).bounded:
        raise ValueError("calibrate_expensive needs finite bounds for every parameter.")
    parameters = parse_parameters(None, bounds)
    size = len(parameters)
    if not callable(run) or not (executor is None or isinstance(executor, Executor)):
        raise TypeError("run must be a function of (x, theta), and executor a concurrent.futures.Executor or None.")
    budget = as_count(budget, "budget", least=size + 2)
    batch = min(size + 1, 4) if batch_size is None else as_count(batch_size, "batch_size")
    table = parse_table(x, y, pick_device(device, x, y), weights, noise_std, nan_policy)
    # Whatever can be refused is refused before the first run is paid for.
    problem = assemble(parameters, [(run, table)])  # type: ignore[list-item]
    check_supported(problem, settings)
    check_memory(problem.size * len(problem.data), 24, table.x.device, "Use fewer distinct inputs.")
    blocks = [Block.of(data, first_covariance(settings, data)) for data in problem.data]
    journal, design = Journal(log, table, parameters), parameters.spread(budget, settings.seed)

    edges = [0, *range(min(max(2 * size + 2, batch, budget // 4), budget), budget, batch), budget]
    with bar(settings.progress, "runs", total=budget) as shown:
        for start, stop in pairwise(edges):
            if todo := [index for index in range(start, stop) if index not in journal.records]:
                # A batch depends only on the runs before it, so a resumed call chooses the same one.
                past, thetas = journal.before(start), design[start:stop]
                if sum(record.y is not None for record in past) >= size + 2:
                    built, failed = _emulate(past, table), np.array([r.theta for r in past if r.y is None])
                    if settings.tuned:
                        emulated = assemble(parameters, [(built.emulator, table)])
                        blocks = list(fit_problem(emulated, replace(settings, progress=False)).estimate.blocks)
                    thetas = propose(built, problem, blocks, failed, stop - start, settings.seed + start)
                _execute(run, table, {index: thetas[index - start] for index in todo}, executor, journal)
            shown.update(stop - start)
    return _conclude(journal, table, parameters, settings)


def _execute(
    run: Callable, table: Table, jobs: dict[int, np.ndarray], executor: Executor | None, journal: Journal
) -> None:
    def arguments(index: int) -> tuple[np.ndarray, np.ndarray]:
        return (table.x[:, 0] if table.flat else table.x).cpu().numpy().copy(), jobs[index].copy()

    if executor is None:
        for index in jobs:
            journal.add(_record(index, jobs[index], partial(run, *arguments(index)), table))
        return
    futures, errors = {executor.submit(run, *arguments(index)): index for index in jobs}, []
    try:
        for future in as_completed(futures):
            try:
                journal.add(_record(futures[future], jobs[futures[future]], future.result, table))
            except Exception as error:
                errors.append(error)  # the rest of the batch is still worth recording
    finally:
        for future in futures:
            future.cancel()
    if errors:
        raise errors[0]


def _record(index: int, theta: np.ndarray, result: Callable[[], Any], table: Table) -> Record:
    try:
        output = result()
    except (BrokenExecutor, CancelledError, PicklingError):
        raise  # no fault of this θ, so it is run again on resuming
    except Exception as error:
        return Record(index, theta.tolist(), None, f"{type(error).__name__}: {error}")
    values = as_tensor(output, "The output of run")
    if not values.isfinite().all():
        return Record(index, theta.tolist(), None, "It returned NaN or inf.")
    if values.shape not in (table.y.shape, table.y.squeeze(1).shape):
        raise ValueError(
            f"run returned shape {tuple(values.shape)}, but y has shape {tuple(table.y.squeeze(1).shape)}."
        )
    return Record(index, theta.tolist(), values.reshape(table.y.shape).tolist(), None)


def _emulate(records: list[Record], table: Table) -> Built:
    good, tensor = [record for record in records if record.y is not None], table.x.new_tensor
    theta, y = tensor([record.theta for record in good]), tensor([record.y for record in good])
    return build(table.x.repeat(len(good), 1), theta.repeat_interleave(len(table.x), 0), y.flatten(0, 1), most=np.inf)


def _conclude(journal: Journal, table: Table, parameters: Parameters, settings: Settings) -> Calibration:
    records = journal.before(np.inf)
    failed = [record for record in records if record.y is None]
    if len(records) - len(failed) < len(parameters) + 2:
        raise ValueError(
            f"{len(failed)} of the {len(records)} runs failed, which leaves too few to emulate. "
            + f"Once run is mended, delete {journal.path} to repeat them. " * bool(journal.path)
            + f"The first failed at {parameters.describe(np.array(failed[0].theta))}: {failed[0].error}"
        )
    blank = torch.full_like(table.y, np.nan).tolist()
    theta, y = (table.x.new_tensor(each) for each in zip(*((record.theta, record.y or blank) for record in records)))
    emulator = replace(
        _emulate(records, table).emulator,
        _input_names=table.input_names,
        _names=parameters.names,
        _runs=Runs(theta, y.squeeze(2), [record.error for record in records]),
        dropped=len(failed),
    )
    problem = build_problem(parameters, [(emulator, table)])
    fit = finish(problem, settings)
    # At a fifth, it moves θ by half a standard error, and so few runs cannot even tell its size well.
    if (share := fit._estimate.emulated_share) > 0.2:
        doubt = (
            f"The emulator's error makes {share:.0%} of a parameter's variance, and may be understated. "
            "Raise budget, or narrow bounds."
        )
        warn(doubt)
        return replace(fit, warnings=(doubt, *fit.warnings))
    return fit
