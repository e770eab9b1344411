"""Calibration on a budget of simulator runs."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import chdir, nullcontext
from dataclasses import replace
from pathlib import Path

import torch

from torchko._utils.checks import as_count, as_table, pick_device
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.memory import check_memory
from torchko._utils.pickling import public
from torchko._utils.types import ArrayLike, Bounds, Device, FilePath, NumPyFunction
from torchko._utils.wording import option
from torchko.api.experiment import Experiment, has_known_noise, parameters_for, prepare
from torchko.emulation.batches import BatchRunner
from torchko.emulation.run_log import RunLog
from torchko.inference.methods.solve import check_supported
from torchko.inference.problem import Member, Problem, assemble
from torchko.inference.settings import Settings, parse_settings
from torchko.model.param import Param, Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import Defaults, as_entries, declare
from torchko.model.parameters.priors import Priors
from torchko.results.fit import Fit
from torchko.simulators.adapters.command import CommandSimulator
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.numpy import from_numpy
from torchko.simulators.base import defaults_of, refuse_series
from torchko.simulators.signatures import misnamed_advice

_COVARIANCE_COPIES = 24  # of the emulator's error at the data, at the peak of the final fit

# Arguments of `calibrate` that have no meaning here, and what to do instead.
_REFUSED_OPTIONS = {
    "max_runs": "Its cap is budget.",
    "transform": "Pass the logarithm of y, and let run return that of its outputs.",
    "groups": "Leave groups out, and then pass them to calibrate with fit.emulator.",
}


@public
def calibrate_expensive(
    run: NumPyFunction,
    x: ArrayLike,
    y: ArrayLike,
    *,
    bounds: Bounds = None,
    budget: int,
    theta0: Starts = None,
    priors: Priors = None,
    executor: Executor | None = None,
    log: FilePath | None = None,
    batch_size: int | None = None,
    weights: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    nan_policy: str = "raise",
    device: Device = None,
    noise: str = "normal",
    noise_cov: ArrayLike | None = None,
    **options: object,
) -> Fit:
    """Calibrate a slow simulator without gradients, in at most `budget` runs.

    With a start in `theta0`, the search is local, and stops once it has converged. From bounds
    alone, it spends half the budget on the whole of them, and goes on locally from the best run.

    Args:
        run: The simulator, as `run(x, theta)` or `run(x, a, b)` on NumPy arrays, or from
            `from_command`. It gets the rows of x that were not omitted, and returns `(n,)` or
            `(n, k)`. A run that raises or returns NaN is recorded as failed, and later runs avoid
            its neighbourhood.
        x: The inputs, `(n,)` or `(n, d)`.
        y: The measurements, `(n,)` or `(n, k)`.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`, which must be finite without a
            start. Equal bounds fix a parameter, which `run` still gets.
        budget: The most runs, failed and logged ones included. For p parameters that are not fixed,
            it must be at least p + 2.
        theta0: The start, as in `calibrate`. An entry may be a `Param`.
        priors: As in `calibrate`.
        executor: Any `concurrent.futures.Executor`, which then runs each batch in parallel.
        log: A file that records each run as it ends. The same call again resumes from it.
        batch_size: The number of runs in each batch. By default it is 1 in the local search, after
            its first p + 1, and otherwise p + 1, but at most 4.
        weights: As in `calibrate`.
        noise_std: As in `calibrate`.
        nan_policy: As in `calibrate`.
        device: Where to compute. By default it is the device of the data.
        noise: As in `calibrate`.
        noise_cov: As in `calibrate`.
        **options: `method`, `lam`, `seed` and the other options of `calibrate`, except `groups`,
            `transform` and `max_runs`.

    Returns:
        The `Fit` of an emulator of the runs, with `fit.runs` and `fit.emulator`.

    Raises:
        TypeError: If an argument has the wrong type, or an option is unknown.
        ValueError: Before the first run, if an argument is invalid or `log` is not of this problem.
            Later, if `run` returns the wrong shape or fewer than p + 2 runs succeed.
        OSError: If `log` cannot be written.

    Example:
        >>> import torchko
        >>> def run(x, theta):
        ...     return theta[0] * x
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.9]
        >>> fit = torchko.calibrate_expensive(run, x, y, bounds={"slope": (1, 3)}, budget=6)
        >>> round(fit.params["slope"], 1), len(fit.runs)
        (2.0, 6)
    """
    # BoTorch changes GPyTorch's settings, so it loads only when it is used.
    from torchko.emulation import sequential
    from torchko.emulation.conclusion import conclude

    with torch.inference_mode(False):
        # Whatever can be refused is refused before the first run is paid for.
        _refuse_other_tasks_options(options)
        _check_types(run, executor, log)
        program = run.program if isinstance(run, CommandSimulator) else None
        if program is None:
            refuse_series(run, "calibrate_expensive", "emulates each row alone")
        simulator = from_numpy(program or run)
        experiment = Experiment(
            simulator, x, y, weights=weights, noise_std=noise_std, noise=noise, noise_cov=noise_cov
        )
        settings = parse_settings(has_known_noise(experiment), **options)
        member = prepare(experiment, pick_device(device, x, y), nan_policy)
        named = replace(member, function=run) if isinstance(run, CommandSimulator) else member
        parameters, is_local = _parse_parameters(named, theta0, bounds, priors)
        least = sequential.least_runs(parameters.free)
        budget = as_count(budget, option("budget"), least=least)
        if batch_size is not None:
            batch_size = as_count(batch_size, option("batch_size"))
        problem = assemble(parameters, [member])
        _check_solvable(problem, settings)
        design = sequential.SequentialDesign(problem, settings, budget, batch_size, is_local)
        fingerprint = None if program is None else program.fingerprint
        run_log = RunLog(log, member.dataset, parameters, is_local, fingerprint)
        emit([*parameters.diagnostics, *_misnamed(run, parameters)])

        function = program or as_simulator(run, parameters.names)
        rows = None if program is None else len(as_table(y, "y", member.dataset.y.device))
        # If run leaves the working folder, come back, or the same call would not find its log.
        is_relative = log is not None and not Path(log).is_absolute()
        with chdir(Path.cwd()) if is_relative else nullcontext():
            design.spend_budget(BatchRunner(function, member.dataset, executor, run_log, rows))
        history = design.history(run_log.records)
        if history.successes < least:
            raise _too_few_runs(run_log, parameters)
        solution = conclude(history, design.neighbourhood(history), settings, budget, is_local)
        emit([found for found in solution.diagnostics if found not in parameters.diagnostics])
        return Fit(solution, settings)


def _parse_parameters(
    member: Member, theta0: Starts, bounds: Bounds, priors: Priors
) -> tuple[ParameterSet, bool]:
    """The parameters, and whether the search is from a start."""
    defaults = defaults_of(member.function)
    if theta0 is None and priors is None:
        _check_bounds(bounds, defaults)
    parameters = parameters_for([member], theta0, bounds, priors)
    box = parameters.free
    if not len(box):
        raise ValueError("theta0 or bounds fixes every parameter; leave at least one free.")
    stated = [] if theta0 is None else declare(theta0, bounds, defaults)
    if not box.bounded or any(one.start is not None and not one.is_fixed for one in stated):
        return parameters, True
    return parameters.with_scale(box.width), False


def _check_bounds(bounds: Bounds, defaults: list[Defaults]) -> None:
    entries = as_entries(bounds, "bounds") or []
    pairs = entries.values() if isinstance(entries, dict) else entries
    if any(isinstance(pair, Param) for pair in pairs):
        raise TypeError("bounds takes (low, high), and no Param; give that in theta0.")
    needed = "calibrate_expensive needs a start in theta0 or finite bounds for every parameter"
    if bounds is None:
        raise ValueError(f"{needed}.")
    for declared in declare(None, bounds, defaults):
        if not declared.is_bounded:
            raise ValueError(
                f"{declared.unstated}{needed}, but bounds has none for {declared.name}."
            )


def _too_few_runs(log: RunLog, parameters: ParameterSet) -> ValueError:
    failed = [record for record in log.records if not record.succeeded]
    message = (
        f"{len(failed)} of the {len(log.records)} runs failed, which leaves too few to emulate. "
    )
    if log.path is not None:
        message += f"Once the simulator is mended, delete {log.path} to repeat them. "
    theta = parameters.to_free(torch.tensor(failed[0].theta, dtype=torch.float64, device="cpu"))
    where = parameters.free.describe(theta)
    return ValueError(f"{message}The first failed at {where}: {failed[0].error}")


def _refuse_other_tasks_options(options: Mapping[str, object]) -> None:
    for name, remedy in _REFUSED_OPTIONS.items():
        if name in options:
            raise TypeError(f"calibrate_expensive takes no {name}. {remedy}")


def _misnamed(run: NumPyFunction, parameters: ParameterSet) -> list[Diagnostic]:
    """`calibrate` tries whether such a function means a vector, but here a run is too dear."""
    advice = misnamed_advice(run, parameters.names)
    return [Diagnostic.warning("misnamed_parameter", advice)] if advice else []


def _check_types(run: object, executor: object, log: object) -> None:
    if not callable(run):
        raise TypeError(f"run must be a function of (x, theta), but is {run!r}.")
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or None, but is {executor!r}."
        )
    if not isinstance(log, str | os.PathLike | None):
        raise TypeError(f'log must be a path, such as "runs.jsonl", or None, but is {log!r}.')


def _check_solvable(problem: Problem, settings: Settings) -> None:
    """Refuse now what the final fit would refuse once the budget is spent."""
    check_supported(problem, settings)
    size = problem.size * len(problem.data)
    device = problem.experiments[0].x.device
    check_memory(size, _COVARIANCE_COPIES, device, "Use fewer distinct inputs.")
