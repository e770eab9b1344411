"""Writing the present format, which this file defines.

Every key is spelt out here, so that renaming a field changes no file. Each `theta` is in the free
coordinates that `"parameters"` describes. Notes are not stored, since they can be worked out again.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.emulation.emulator import emulator_state
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.methods.l2 import AdaptiveL2, L2Solution
from torchko.inference.methods.mixed import MixedSolution
from torchko.inference.methods.orthogonal import Orthogonal
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.weighing import Weighing
from torchko.model.data.dataset import Dataset
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.penalty import Penalty
from torchko.model.parameters.population import PopulationPenalty
from torchko.results.storage.fingerprint import Fingerprint, pack_kernel
from torchko.results.storage.versions import FORMAT, VERSION, Stored
from torchko.results.summary import emulator_of
from torchko.sampling.sample import PosteriorSample
from torchko.simulators.derivatives.response import Response


def pack_fit(solution: Solution, settings: Settings, command_line: Stored | None = None) -> Stored:
    """The stored form of a fit. `command_line` holds plain values, which are kept as they are."""
    shared = _shared(solution, solution.theta, settings, command_line)
    own = {"fit": _solution(solution), "errors": solution.errors}
    return shared | own | {"weighing": _weighing(solution.weighing), "mixed": _mixed(solution)}


def pack_posterior(
    sample: PosteriorSample, settings: Settings, command_line: Stored | None = None
) -> Stored:
    """The stored form of a posterior, likewise."""
    # A draw, since the mean of several modes may be a θ at which the simulator fails.
    theta = sample.theta[0].cpu().numpy()
    posterior = {
        "theta": _copy(sample.theta),
        "ess": _copy(sample.ess),
        "rhat": _copy(sample.rhat),
        "hyperparameters": _copy(sample.hyperparameters),
        "prior_curves": _copy(sample.prior_curves),
        "statistics": {name: _copy(values) for name, values in sample.statistics.items()},
    }
    return _shared(sample, theta, settings, command_line) | {"posterior": posterior}


def pickle_state(stored: Stored, problem: Problem, kernel: object = None) -> dict[str, Any]:
    """The state of a result's pickle: its stored form, and the code that a file lacks."""
    simulators = [experiment.function for experiment in problem.experiments]
    return {"stored": stored, "simulators": simulators, "kernel": kernel}


def _shared(
    result: Solution | PosteriorSample,
    fingerprint_theta: np.ndarray,
    settings: Settings,
    command_line: Stored | None,
) -> Stored:
    """What fits and posteriors both store."""
    problem = result.problem
    theta = problem.tensor(fingerprint_theta)
    return {
        "format": FORMAT,
        "version": VERSION,
        "parameters": _parameters(problem.parameters, fingerprint_theta),
        "experiments": [_experiment(experiment, theta) for experiment in problem.experiments],
        "fingerprint_theta": fingerprint_theta.tolist(),
        "settings": _settings(settings),
        "kernel": pack_kernel(problem, settings),
        "converged": bool(result.converged),
        "diagnostics": [_diagnostic(diagnostic) for diagnostic in result.diagnostics],
        "command_line": command_line or {},
    }


def _copy(tensor: Tensor | None) -> Tensor | None:
    """A view would bring the whole of its storage into the file."""
    return None if tensor is None else tensor.detach().clone()


def _parameters(parameters: ParameterSet, theta: np.ndarray) -> Stored:
    box = parameters.free
    return {
        "names": list(parameters.names),
        "free": {
            "names": list(box.names),
            "start": box.start.tolist(),
            "lower": box.lower.tolist(),
            "upper": box.upper.tolist(),
            "scale": box.scale.tolist(),
            "logarithmic": sorted(box.logarithmic),
        },
        "fixed": {name: float(value) for name, value in parameters.fixed.items()},
        "arguments": [list(places) for places in parameters.arguments],
        "penalty": _penalty(parameters.penalty, theta),
        "effects": [
            {"name": str(one.name), "places": list(one.places), "prior_std": one.prior_std}
            for one in parameters.effects
        ],
    }


def _penalty(penalty: Penalty | None, theta: np.ndarray) -> Stored | None:
    """A prior is code, so its expansion about θ̂ stands for it."""
    penalty = penalty.prior if isinstance(penalty, PopulationPenalty) else penalty
    local = None if penalty is None else penalty.around(theta)
    if penalty is None or local is None:
        return None
    return {
        "theta": theta.tolist(),
        "value": float(local.value),
        "gradient": local.gradient.tolist(),
        "root": local.root.tolist(),
        "excess": float(local.excess),
        "descriptions": {str(name): text for name, text in penalty.descriptions.items()},
    }


def _experiment(experiment: PreparedExperiment, theta: Tensor) -> Stored:
    emulator = emulator_of(experiment)
    fingerprint = Fingerprint.of(experiment.simulator, experiment.x, theta)
    return {
        "dataset": _dataset(experiment.dataset),
        "noise": experiment.noise.state(),
        "jacobian_mode": experiment.simulator.method.mode,
        "tightening": experiment.simulator.tightening,
        "response": _response(experiment.simulator.response),
        "emulator": None if emulator is None else emulator_state(emulator),
        "fingerprint": {"value": _copy(fingerprint.value), "jacobian": _copy(fingerprint.jacobian)},
    }


def _response(response: Response | None) -> Stored | None:
    if response is None:
        return None
    return {
        "lengths": response.lengths.tolist(),
        "steps": response.steps.tolist(),
        "noise": float(response.noise),
        "jumps": response.jumps.tolist(),
        "axes": None if response.axes is None else response.axes.tolist(),
    }


def _dataset(dataset: Dataset) -> Stored:
    """The keys "origin", "series", its "dates" and "sharing" are there only if they apply."""
    stored: Stored = {
        "x": _copy(dataset.x),
        "y": _copy(dataset.y),
        "flat": dataset.flat,
        "input_names": dataset.input_names,
        "output_names": dataset.output_names,
        "omitted": dataset.omitted,
        "name": _plain(dataset.name),
        "rows": _copy(dataset.rows),
        "is_log": dataset.is_log,
    }
    if dataset.origin is not None:
        stored["origin"] = _copy(dataset.origin)
    if dataset.series is not None:
        stored["series"] = {"x": _copy(dataset.series.x), "steps": _copy(dataset.series.steps)}
        if dataset.series.dates is not None:
            stored["series"]["dates"] = _copy(dataset.series.dates)
    if dataset.sharing is not None:
        stored["sharing"] = {
            "labels": list(dataset.sharing.labels),
            "codes": _copy(dataset.sharing.codes),
            "arguments": [list(places) for places in dataset.sharing.arguments],
        }
    return stored


def _plain(value: object) -> object:
    """A user's NumPy string as Python's own, the only kind that `read` accepts."""
    return value.item() if isinstance(value, np.generic) else value


def _settings(settings: Settings) -> Stored:
    return {
        "method": settings.method.name,
        "nu": settings.nu,
        "lengthscale": _plain(settings.lengthscale),
        "lam": _plain(settings.lam),
        "lam_z": settings.lam_z,
        "solver": _plain(settings.solver),
        "starts": settings.starts,
        "seed": settings.seed,
        "progress": settings.progress,
        "max_runs": settings.max_runs,
        "active_dims": settings.active_dims,
    }


def _diagnostic(diagnostic: Diagnostic) -> Stored:
    return {"code": diagnostic.code, "severity": diagnostic.severity, "message": diagnostic.message}


def _solution(solution: Solution) -> Stored:
    if isinstance(solution, L2Solution):
        return {
            "theta": solution.theta.tolist(),
            "smoother": _solution(solution.smoother),
            "adaptive": isinstance(solution, AdaptiveL2),
        }
    return {
        "theta": solution.theta.tolist(),
        "covariances": [_covariance(output) for output in solution.outputs],
        "solver_error": float(solution.solver_error),
        "curve_errors": [float(error) for error in solution.curve_errors],
    }


def _mixed(solution: Solution) -> Stored | None:
    if not isinstance(solution, MixedSolution):
        return None
    return {
        "stds": solution.population.stds.tolist(),
        "scales": list(solution.held_scales),
        "deviance": float(solution.marginal_deviance),
    }


def _weighing(weighing: Weighing | None) -> Stored | None:
    if weighing is None:
        return None
    return {"anchor": weighing.anchor.tolist(), "scales": list(map(float, weighing.scales))}


def _covariance(output: OutputLikelihood) -> Stored:
    """With the solver that ran, since a later release might choose another."""
    covariance = output.covariance
    spec = covariance.solver_spec(output.data)
    return {
        "lengthscale": _copy(covariance.kernel.lengthscale),
        "nugget": float(output.nugget),
        "solver": {"name": spec.name, "rank": spec.rank},
        "anchor": covariance.anchor.tolist() if isinstance(covariance, Orthogonal) else None,
    }
