"""Reading the present format. Covariances are factored again, but nothing is optimised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import SimulatorFunction
from torchko.emulation.emulator import Emulator, emulator_from_state
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.methods.coupled import CoupledSolution
from torchko.inference.methods.l2 import AdaptiveL2, KernelL2, smoothing_problem
from torchko.inference.methods.mixed import MixedSolution
from torchko.inference.methods.orthogonal import anchored
from torchko.inference.noise import noise_from_state
from torchko.inference.problem import Member, Problem, assemble
from torchko.inference.settings import KO, METHODS, Settings
from torchko.inference.solution import Solution
from torchko.inference.weighing import Weighing, weighed
from torchko.model.data.dataset import Dataset, Series, Sharing
from torchko.model.data.observations import Observations
from torchko.model.kernels.options import as_kernel
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.model.parameters.penalty import LocalPenalty, Penalty, QuadraticPenalty
from torchko.model.parameters.population import Effect, PopulationPenalty
from torchko.results.storage.fingerprint import Fingerprint, verified, verify_kernel
from torchko.results.storage.versions import Stored, upgrade
from torchko.sampling.sample import PosteriorSample
from torchko.simulators.derivatives.response import Response
from torchko.solvers.choice import SolverSpec

Simulators: TypeAlias = SimulatorFunction | Sequence[SimulatorFunction | None] | None
"""One simulator for all experiments, or one for each. None stands for a stored emulator."""


def unpack_fit(
    stored: Stored, simulators: Simulators, kernel: object = None
) -> tuple[Solution, Settings]:
    """A stored fit of any version.

    Raises:
        ValueError: If a simulator or the kernel is missing, or is not the one that was fitted.
    """
    stored = upgrade(stored)
    problem = _problem(stored, simulators)
    settings = _verified_settings(stored, problem, kernel)
    outcome = {"converged": stored["converged"], "diagnostics": _diagnostics(stored)}
    outcome["errors"] = stored["errors"]
    solution = _solution(stored["fit"], problem, settings, **outcome)
    if (mixed := stored["mixed"]) is not None:
        solution = _with_population(solution, mixed)
    if (weighing := stored["weighing"]) is not None:
        held = weighed(solution.problem, solution.outputs, np.array(weighing["anchor"]))
        restored = Weighing.of(held.holding(weighing["scales"]), weighing["anchor"], solution.theta)
        solution = replace(solution, weighing=restored)
    return solution, settings


def _with_population(plain: Solution, stored: Stored) -> MixedSolution:
    parameters = plain.problem.parameters
    population = PopulationPenalty(
        parameters.effects, np.array(stored["stds"]), None, parameters.penalty
    )
    return MixedSolution(
        replace(plain.problem, parameters=replace(parameters, penalty=population)),
        replace(plain.linearisation, penalty=population.around(plain.theta)),
        plain.converged,
        plain.diagnostics,
        errors=plain.errors,
        held_scales=stored["scales"],
        marginal_deviance=stored["deviance"],
    )


def unpack_posterior(
    stored: Stored, simulators: Simulators, kernel: object = None
) -> tuple[PosteriorSample, Settings]:
    """A stored posterior, likewise."""
    stored = upgrade(stored)
    posterior = stored["posterior"]
    sample = PosteriorSample(
        problem=_problem(stored, simulators),
        theta=posterior["theta"],
        ess=posterior["ess"],
        rhat=posterior["rhat"],
        hyperparameters=posterior["hyperparameters"],
        prior_curves=posterior["prior_curves"],
        statistics=posterior["statistics"],
        converged=stored["converged"],
        diagnostics=_diagnostics(stored),
    )
    return sample, _verified_settings(stored, sample.problem, kernel)


def _problem(stored: Stored, simulators: Simulators) -> Problem:
    records = stored["experiments"]
    functions = _simulator_functions(records, simulators)
    members = [_member(record, function) for record, function in zip(records, functions)]
    problem = assemble(_parameters(stored["parameters"]), members)

    theta = problem.tensor(stored["fingerprint_theta"])
    experiments = []
    for experiment, record in zip(problem.experiments, records):
        response = _response(record["response"])
        expected = Fingerprint(record["fingerprint"]["value"], record["fingerprint"]["jacobian"])
        method = record["jacobian_mode"], response, record["tightening"]
        experiments.append(verified(experiment, expected, theta, *method))
    return replace(problem, experiments=tuple(experiments))


def _simulator_functions(records: list[Stored], simulators: Simulators) -> list[SimulatorFunction]:
    """The simulator of each experiment: the one that was given, or else its stored emulator."""
    given = list(simulators) if isinstance(simulators, Sequence) else [simulators] * len(records)
    functions = []
    for record, function in zip(records, given):
        if record["emulator"] is not None:
            if function is None:
                function = emulator_from_state(record["emulator"])
            elif not isinstance(function, Emulator):
                raise ValueError("This fit holds its own emulator; load it without a simulator.")
        if callable(function):
            functions.append(function)
    if len(given) != len(records) or len(functions) != len(records):
        count = len(records)
        needed = "its simulator" if count == 1 else f"a list of its {count} simulators"
        raise ValueError(
            f"A saved fit holds no code: pass {needed} (on the command line, with --simulator)."
        )
    return functions


def _member(record: Stored, function: SimulatorFunction) -> Member:
    stored = record["dataset"]
    series = stored.get("series")
    dataset = Dataset(
        x=stored["x"],
        y=stored["y"],
        flat=stored["flat"],
        input_names=stored["input_names"],
        output_names=stored["output_names"],
        omitted=stored["omitted"],
        name=stored["name"],
        rows=stored["rows"],
        series=None
        if series is None
        else Series(series["x"], series["steps"], series.get("dates")),
        origin=stored.get("origin"),
        is_log=stored["is_log"],
        sharing=_sharing(stored.get("sharing")),
    )
    return Member(
        function, dataset, noise_from_state(record["noise"], pooled=dataset.rows is not None)
    )


def _sharing(stored: Stored | None) -> Sharing | None:
    if stored is None:
        return None
    arguments = tuple(map(tuple, stored["arguments"]))
    return Sharing(tuple(stored["labels"]), stored["codes"], arguments)


def _response(stored: Stored | None) -> Response | None:
    if stored is None:
        return None
    return Response(
        lengths=np.array(stored["lengths"], dtype=float),
        steps=np.array(stored["steps"], dtype=float),
        noise=stored["noise"],
        jumps=np.array(stored["jumps"], dtype=bool),
        axes=None if stored["axes"] is None else np.array(stored["axes"], dtype=float),
    )


def _parameters(stored: Stored) -> ParameterSet:
    free = stored["free"]
    box = Box(
        names=tuple(free["names"]),
        start=np.array(free["start"], dtype=float),
        lower=np.array(free["lower"], dtype=float),
        upper=np.array(free["upper"], dtype=float),
        scale=np.array(free["scale"], dtype=float),
        logarithmic=frozenset(free["logarithmic"]),
    )
    return ParameterSet(
        names=tuple(stored["names"]),
        free=box,
        fixed=stored["fixed"],
        penalty=_penalty(stored["penalty"]),
        arguments=tuple(map(tuple, stored["arguments"])),
        effects=tuple(
            Effect(one["name"], tuple(one["places"]), one["prior_std"]) for one in stored["effects"]
        ),
    )


def _penalty(stored: Stored | None) -> Penalty | None:
    if stored is None:
        return None
    gradient = np.array(stored["gradient"], dtype=float)
    root = np.array(stored["root"], dtype=float)
    local = LocalPenalty(stored["value"], gradient, root, stored["excess"])
    return QuadraticPenalty(np.array(stored["theta"], dtype=float), local, stored["descriptions"])


def _verified_settings(stored: Stored, problem: Problem, kernel: object) -> Settings:
    """With the `kernel` that was given, if that is the stored one."""
    settings = replace(_settings(stored["settings"]), kernel=as_kernel(kernel))
    verify_kernel(stored["kernel"], problem, settings)
    return settings


def _settings(stored: Stored) -> Settings:
    return Settings(
        method=METHODS[stored["method"]],
        nu=stored["nu"],
        lengthscale=stored["lengthscale"],
        lam=stored["lam"],
        lam_z=stored["lam_z"],
        solver=stored["solver"],
        starts=stored["starts"],
        seed=stored["seed"],
        progress=stored["progress"],
        max_runs=stored["max_runs"],
        active_dims=stored["active_dims"],
    )


def _diagnostics(stored: Stored) -> tuple[Diagnostic, ...]:
    return tuple(
        Diagnostic(found["code"], found["severity"], found["message"])
        for found in stored["diagnostics"]
    )


def _solution(stored: Stored, problem: Problem, settings: Settings, **outcome: Any) -> Solution:
    """`outcome` holds the solution's `converged`, `diagnostics` and `errors`."""
    theta = np.array(stored["theta"])
    if "smoother" in stored:
        smoother_settings = replace(settings, method=KO)
        if stored["adaptive"]:
            pilot = _solution(stored["smoother"], problem, smoother_settings)
            return AdaptiveL2.restored(problem, pilot, theta, **outcome)
        smoother = _solution(stored["smoother"], smoothing_problem(problem), smoother_settings)
        return KernelL2.restored(problem, smoother, theta, **outcome)
    covariances = [
        _covariance(record, problem, data, settings)
        for record, data in zip(stored["covariances"], problem.data)
    ]
    kind = CoupledSolution if problem.couples_outputs else Solution
    return kind.at(
        problem,
        covariances,
        theta,
        solver_error=stored["solver_error"],
        curve_errors=tuple(stored["curve_errors"]),
        **outcome,
    )


def _covariance(
    stored: Stored, problem: Problem, data: Observations, settings: Settings
) -> Covariance:
    initial = initial_covariance(settings, data)
    fitted = initial.at(lengthscale=stored["lengthscale"], nugget=stored["nugget"])
    spec = SolverSpec(stored["solver"]["name"], stored["solver"]["rank"])
    covariance = replace(fitted, spec=spec)
    if stored["anchor"] is None:
        return covariance
    return anchored(problem, covariance, np.array(stored["anchor"]))


@dataclass(frozen=True)
class StoredOutline:
    """Enough to read new inputs for a stored result, and to make its simulator again.

    Attributes:
        input_count: How many columns x has in the first experiment.
        input_names: Their names, if they had any.
        command_line: What the command line saved with the result; empty if Python saved it.
    """

    experiment_count: int
    input_count: int
    input_names: tuple[str, ...] | None
    parameter_names: tuple[str, ...]
    command_line: dict[str, Any]


def describe_stored(stored: Stored) -> StoredOutline:
    """The outline of what `storage.read` returned."""
    dataset = stored["experiments"][0]["dataset"]
    return StoredOutline(
        experiment_count=len(stored["experiments"]),
        input_count=dataset["x"].shape[1],
        input_names=dataset["input_names"],
        parameter_names=tuple(stored["parameters"]["names"]),
        command_line=stored["command_line"],
    )
