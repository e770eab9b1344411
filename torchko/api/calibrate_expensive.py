"""Calibration on a budget of simulator runs."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import chdir, nullcontext
from dataclasses import replace
from pathlib import Path

import torch

from torchko._utils.checks import as_count, pick_device
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.memory import check_memory
from torchko._utils.pickling import public
from torchko._utils.types import ArrayLike, Bounds, Device, FilePath, NumPyFunction
from torchko._utils.wording import option
from torchko.api.experiment import Experiment, has_known_noise, prepare
from torchko.emulation.batches import BatchRunner
from torchko.emulation.run_log import RunLog
from torchko.inference.methods.solve import check_supported, solve
from torchko.inference.problem import Member, Problem, assemble, build_problem
from torchko.inference.settings import Settings, parse_settings
from torchko.inference.solution import Solution
from torchko.model.param import Param
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import Defaults, as_entries, declare, parse_parameters
from torchko.results.fit import Fit
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.numpy import from_numpy
from torchko.simulators.base import defaults_of, refuse_series
from torchko.simulators.signatures import misnamed_advice

# At this share of a parameter's variance, the emulator's error moves θ by half a standard error,
# and so few runs cannot even tell its size well.
_LARGEST_EMULATOR_SHARE = 0.2

_COVARIANCE_COPIES = 24  # of the emulator's error at the data, at the peak of the final fit

# Arguments of `calibrate` that have no meaning here, and what to do instead.
_REFUSED_OPTIONS = {
    "max_runs": "Its cap is budget.",
    "theta0": "It searches all of bounds, so leave theta0 out.",
    "transform": "Pass the logarithm of y, and let run return that of its outputs.",
    "priors": "Leave priors out, and then pass them to calibrate with fit.emulator.",
    "groups": "Leave groups out, and then pass them to calibrate with fit.emulator.",
}


@public
def calibrate_expensive(
    run: NumPyFunction,
    x: ArrayLike,
    y: ArrayLike,
    *,
    bounds: Bounds,
    budget: int,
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

    The first runs are spread evenly over the bounds. After those, each batch of runs goes where an
    emulator of the earlier ones expects the greatest improvement of the fit.

    Args:
        run: The simulator, as `run(x, theta)` or `run(x, a, b)` on NumPy arrays. It gets all the
            rows of x, and returns `(n,)` or `(n, k)`. A run that raises or returns NaN is recorded
            as failed, and later runs avoid its neighbourhood.
        x: The inputs, `(n,)` or `(n, d)`.
        y: The measurements, `(n,)` or `(n, k)`.
        bounds: Finite bounds, as `[(low, high), ...]` or `{name: (low, high)}`. Equal bounds fix
            a parameter, which `run` still gets.
        budget: The most runs, failed and logged ones included. For p parameters that are not fixed,
            it must be at least p + 2.
        executor: Any `concurrent.futures.Executor`, which then runs each batch in parallel.
        log: A file that records each run as it ends. The same call again resumes from it.
        batch_size: The number of runs in each batch. By default it is p + 1, but at most 4.
        weights: As in `calibrate`.
        noise_std: As in `calibrate`.
        nan_policy: As in `calibrate`.
        device: Where to compute. By default it is the device of the data.
        noise: As in `calibrate`.
        noise_cov: As in `calibrate`.
        **options: `method`, `lam`, `seed` and the other options of `calibrate`, except `theta0`,
            `priors`, `groups` and `max_runs`.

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

    with torch.inference_mode(False):
        # Whatever can be refused is refused before the first run is paid for.
        _refuse_other_tasks_options(options)
        _check_types(run, executor, log)
        refuse_series(run, "calibrate_expensive", "emulates each row alone")
        simulator = from_numpy(run)
        experiment = Experiment(
            simulator, x, y, weights=weights, noise_std=noise_std, noise=noise, noise_cov=noise_cov
        )
        settings = parse_settings(has_known_noise(experiment), **options)
        parameters = _parse_bounds(bounds, defaults_of(simulator))
        box = parameters.free
        budget = as_count(budget, "budget", least=sequential.least_runs(box))
        if batch_size is None:
            batch_size = sequential.default_batch_size(box)
        batch_size = as_count(batch_size, "batch_size")
        member = prepare(experiment, pick_device(device, x, y), nan_policy)
        dataset = member.dataset
        problem = assemble(parameters, [member])
        _check_solvable(problem, settings)
        design = sequential.SequentialDesign(problem, settings, budget, batch_size)
        run_log = RunLog(log, dataset, parameters)
        emit(
            [*parameters.diagnostics, *_misnamed(run, parameters)]
        )  # while the budget is still whole

        # If run leaves the working folder, come back, or the same call would not find its log.
        is_relative = log is not None and not Path(log).is_absolute()
        with chdir(Path.cwd()) if is_relative else nullcontext():
            function = as_simulator(run, parameters.names)
            design.spend_budget(BatchRunner(function, dataset, executor, run_log))
        emulator = sequential.emulate_log(run_log, dataset, parameters)
        emulated = build_problem(parameters, [Member(emulator, dataset, member.noise)])
        solution = _with_budget_warning(solve(emulated, settings))
        emit([found for found in solution.diagnostics if found not in parameters.diagnostics])
        return Fit(solution, settings)


def _parse_bounds(bounds: Bounds, defaults: list[Defaults]) -> ParameterSet:
    entries = as_entries(bounds, "bounds") or []
    pairs = entries.values() if isinstance(entries, dict) else entries
    if any(isinstance(pair, Param) for pair in pairs):
        raise TypeError(
            "calibrate_expensive takes (low, high) in bounds, and no Param. Equal bounds fix a "
            "parameter. For a log scale, bound the logarithm and let run take its exponential."
        )
    needed = "calibrate_expensive needs finite bounds for every parameter"
    if bounds is None:
        raise ValueError(f"{needed}.")
    for declared in declare(None, bounds, defaults):
        if not declared.is_bounded:
            raise ValueError(f"{needed}, but bounds has none for {declared.name}.")
    parameters = parse_parameters(None, bounds, defaults)
    if not len(parameters.free):
        raise ValueError("bounds fixes every parameter; give at least one with low < high.")
    return parameters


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


def _with_budget_warning(solution: Solution) -> Solution:
    share = solution.emulator_share
    if share > _LARGEST_EMULATOR_SHARE:
        message = (
            f"The emulator's error makes {share:.0%} of a parameter's variance, and may be "
            f"understated. Raise {option('budget')}, or narrow bounds."
        )
        warning = Diagnostic.warning("budget_too_small", message)
        return replace(solution, diagnostics=(warning, *solution.diagnostics))
    return solution
