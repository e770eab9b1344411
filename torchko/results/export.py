"""What `load` and the command line do with a result, whether that is a `Fit` or a `Posterior`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.repeatable import median
from torchko._utils.types import FilePath
from torchko.inference.problem import Problem
from torchko.results import fit, goodness, posterior, storage
from torchko.results.fit import Fit
from torchko.results.posterior import Posterior, summarise_posterior
from torchko.results.storage.unpacking import StoredOutline as StoredOutline
from torchko.results.storage.unpacking import describe_stored as describe_stored
from torchko.results.summary import Summary, emulator_of, summarise_fit

Result: TypeAlias = Fit | Posterior

_LEVEL = 0.95  # that of the summary's intervals


def restore(stored: storage.Stored, simulator: storage.Simulators, kernel: object = None) -> Result:
    """The result that `stored` holds, in any format version. The pickles of 0.1.0 call this.

    Args:
        stored: What `storage.read` returns, or the stored form inside a pickle.
        simulator: As in `torchko.load`.
        kernel: Likewise.
    """
    stored = storage.upgrade(stored)
    if "fit" in stored:
        return Fit(*storage.unpack_fit(stored, simulator, kernel))
    return Posterior(*storage.unpack_posterior(stored, simulator, kernel))


def save_result(result: Result, path: FilePath, command_line: dict[str, Any]) -> None:
    """`result.save(path)`, with plain values that `describe_stored` gives back."""
    if isinstance(result, Fit):
        stored = storage.pack_fit(fit.solution_of(result), fit.settings_of(result), command_line)
    else:
        sample = posterior.sample_of(result)
        stored = storage.pack_posterior(sample, posterior.settings_of(result), command_line)
    storage.write(stored, path)


def with_diagnostics(result: Result, diagnostics: Iterable[Diagnostic]) -> Result:
    """The result with further warnings before its own, and no message twice."""
    if isinstance(result, Fit):
        solution = fit.solution_of(result)
        solution = replace(solution, diagnostics=_merged(diagnostics, solution.diagnostics))
        return Fit(solution, fit.settings_of(result))
    sample = posterior.sample_of(result)
    sample = replace(sample, diagnostics=_merged(diagnostics, sample.diagnostics))
    return Posterior(sample, posterior.settings_of(result))


def _merged(further: Iterable[Diagnostic], known: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """A message in both takes its place from `further` and its code from `known`."""
    by_message = {found.message: found for found in (*further, *known)}
    return tuple(by_message.values())


def output_labels(result: Result) -> list[str]:
    return problem_of(result).labels


def problem_of(result: Result) -> Problem:
    if isinstance(result, Fit):
        return fit.solution_of(result).problem
    return posterior.sample_of(result).problem


def summarise(result: Result) -> Summary:
    """What printing the result would show."""
    if isinstance(result, Fit):
        return summarise_fit(fit.solution_of(result), fit.settings_of(result), result.diagnostics)
    return summarise_posterior(result)


def as_plain(result: Result) -> dict[str, Any]:
    """The result's numbers and messages, as values that JSON can hold."""
    problem = problem_of(result)
    names = problem.parameters.names
    plain = {
        "params": result.params,
        "stderr": dict(zip(names, result.stderr)),
        "interval": dict(zip(names, result.interval(_LEVEL))),
        "level": _LEVEL,
        "corr": result.corr,
        "fixed": list(problem.parameters.fixed),
        "n": problem.count,
        "method": result.method,
        "converged": result.converged,
        "warnings": result.warnings,
    }
    plain |= _fit_values(result) if isinstance(result, Fit) else _posterior_values(result, names)
    emulator = emulator_of(problem.experiments[0])
    if emulator is not None:
        plain["emulator"] = {
            "cv_error": emulator.cv_error,
            "cv_coverage": emulator.cv_coverage,
            "dropped": emulator.dropped,
        }
    if result.population:
        plain["population"] = {name: one._asdict() for name, one in result.population.items()}
    plain["notes"] = [found.message for found in result.diagnostics if found.severity == "note"]
    return json_ready(plain)


def _fit_values(result: Fit) -> dict[str, Any]:
    solution = fit.solution_of(result)
    tables = goodness.residual_tables(solution)
    rmse = [value for table in tables for value in table.rmse]
    r_squared = [value for table in tables for value in table.r_squared]
    penalty = solution.problem.parameters.penalty
    return {
        "solver": result.solver,
        "cov": result.cov,
        "lam": result.lam,
        "lengthscale": result.lengthscale,
        "noise_std": result.noise_std,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "bic": result.bic,
        "rmse": rmse if len(rmse) > 1 else rmse[0],
        "r_squared": r_squared if len(r_squared) > 1 else r_squared[0],
        "chi_square": goodness.chi_square(solution),
        "priors": {} if penalty is None else penalty.descriptions,
    }


def _posterior_values(result: Posterior, names: Sequence[str]) -> dict[str, Any]:
    return {
        "median": dict(zip(names, median(result.theta))),
        "ess": dict(zip(names, result.ess)),
        "rhat": dict(zip(names, result.rhat)),
        "draws": len(result.theta),
    }


def json_ready(value: Any) -> Any:
    """Nested values with tensors as lists. JSON has no inf or NaN, so those become None."""
    if isinstance(value, Tensor):
        return json_ready(value.tolist())
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
