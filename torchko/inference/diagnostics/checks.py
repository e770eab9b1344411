"""Reasons to distrust a solution. Each check gives a list of warnings, which is usually empty."""

import math
from contextlib import suppress

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.progress import OutOfRuns, ran_out
from torchko._utils.wording import option
from torchko.inference.optimise.least_squares import Optimum
from torchko.inference.optimise.starts import runners_up
from torchko.inference.output_likelihood import OutputLikelihood, shared_pools
from torchko.inference.problem import Problem
from torchko.inference.solution import Solution
from torchko.simulators.validation import first_failure

DISCONTINUOUS = "discontinuous"
SEVERAL_OPTIMA = "several_optima"
WORSE_THAN_CONSTANT = "worse_than_constant"
SELDOM_FOUND = "seldom_found"
SEARCH_CODES = (SEVERAL_OPTIMA, SELDOM_FOUND)

_EQUALLY_WELL = 4.0  # in deviance: about the edge of a 95% interval
_MOST_OPTIMA_NAMED = 3
_SIGNIFICANCE = 1e-3  # of the χ² test, so that right error bars are seldom doubted
_FAILURE_DIGITS = 10  # a failure is often a hair from the estimate
_NEAR = 2.0  # standard errors: a failure within this distance shapes the result
_CLEARLY_WORSE = 10.0  # in deviance: beyond the chance of a fit that is merely no better
_ALIKE = 0.7  # the correlation of a fit with data whose shape it follows
_NOTICEABLE_NOISE = 0.03  # of the measurements' noise: it then moves standard errors by per cent
_ROUNDING_NOISE = 1e-5  # of an output's variation: exact data make even rounding look large


CODES = frozenset(
    {"not_converged", "not_finite_nearby", "noisy_simulator", "on_bound", "too_few_observations"}
    | {"vanished_noise", "excess_residuals", "unidentified", "emulator_extrapolation"}
    | {DISCONTINUOUS, WORSE_THAN_CONSTANT, *SEARCH_CODES}
)
"""Those of all that `diagnose` finds."""


def diagnose(solution: Solution, optima: list[Optimum]) -> list[Diagnostic]:
    """All the warnings about a solution, which is the first of `optima`."""
    jumping = _jumping(solution)
    failure = optima[0].failure
    # Where an earlier check of a group names the cause, a later one would only repeat or blur it.
    return [
        *_stopped_or_beside_failure(solution, failure),
        *_jumps(solution, jumping),
        *_worse_than_constant(solution),
        *_noisy_simulator(solution),
        *_on_bound(solution),
        *(_too_few_observations(solution) or _vanished_noise(solution)),
        *_excess_residuals(solution),
        *(unidentified(solution) or _several_optima(solution, optima)),
        *_seldom_found(solution),
        *_extrapolation(solution),
    ]


def _stopped_or_beside_failure(solution: Solution, failure: np.ndarray | None) -> list[Diagnostic]:
    """Nothing once the runs are spent: that has a warning of its own, and naming a cause runs."""
    with suppress(OutOfRuns):
        if not ran_out():
            return _not_converged(solution, failure) or _beside_failure(solution, failure)
    return []


def _not_converged(solution: Solution, failure: np.ndarray | None) -> list[Diagnostic]:
    if solution.converged:
        return []
    stopped = solution.problem.box.describe(solution.theta)
    if failure is None:
        remedy = (
            f"Try another start in {option('theta0')} or finite bounds, and check that the "
            "simulator is smooth nearby."
        )
    else:
        remedy = f"{_describe_failure(solution.problem, failure)} Use bounds to keep theta away."
    message = f"The optimiser did not converge; it stopped at {stopped}. {remedy}"
    return [Diagnostic.warning("not_converged", message)]


def _beside_failure(solution: Solution, failure: np.ndarray | None) -> list[Diagnostic]:
    if failure is None or solution.dof <= 0:
        return []
    if np.linalg.norm(solution.information_root @ (failure - solution.theta)) > _NEAR:
        return []
    message = (
        f"{_describe_failure(solution.problem, failure)} That is within {_NEAR:g} standard errors "
        "of the estimate, so its intervals do not hold. Mend the simulator there, or use bounds."
    )
    return [Diagnostic.warning("not_finite_nearby", message)]


def _describe_failure(problem: Problem, theta: np.ndarray) -> str:
    """Runs the simulator at `theta` again, to name an input at which it fails."""
    where = problem.box.describe(theta, digits=_FAILURE_DIGITS)
    penalty = problem.parameters.penalty
    if penalty is not None and penalty.around(theta) is None:
        return f"The prior's density is 0 or infinite for {where}."
    for experiment in problem.experiments:
        simulator = experiment.simulator
        try:
            value, jacobian = simulator.linearise(experiment.x, problem.tensor(theta))
        except RUN_FAILURES as error:
            return f"The simulator fails for {where}: {error}"
        for subject, values in (
            ("The simulator", value),
            ("The simulator's derivative", jacobian.sum(0)),
        ):
            if not values.isfinite().all():
                row = first_failure(simulator, experiment.x, values)
                return f"{subject} is NaN or inf at {row} for {where}."
    return f"The simulator overflows for {where}."


def _jumping(solution: Solution) -> np.ndarray:
    """The parameters in which some output jumps, and none changes smoothly."""
    problem = solution.problem
    jumps = np.zeros(len(problem.box), dtype=bool)
    for experiment in problem.experiments:
        response = experiment.simulator.method.response
        if response is not None:
            jumps[experiment.simulator.places] |= response.jumps
    return jumps & np.isinf(problem.lengths)


def _jumps(solution: Solution, jumping: np.ndarray) -> list[Diagnostic]:
    if not jumping.any():
        return []
    message = (
        f"The output jumps as {solution.problem.box.names_where(jumping)} changes, so no "
        "derivative can lead to the best value, and the estimate and its error mean little. Smooth "
        "the jump, for example with a sigmoid, or use sample_posterior, which needs no derivative."
    )
    return [Diagnostic.warning(DISCONTINUOUS, message)]


def _worse_than_constant(solution: Solution) -> list[Diagnostic]:
    """The mark of a wrong local minimum, which otherwise looks as sure of itself as any."""
    point = solution.linearisation
    if not len(point.theta) or solution.dof <= 0:
        return []
    outputs = zip(solution.problem.labels, solution.outputs, point.blocks, point.triangles)
    found = []
    for label, output, block, triangle in outputs:
        errors = _errors_if_worse_than_mean(output, block[:, 0], output.misfit(triangle))
        if errors is None:
            continue
        where = solution.problem.box.describe(point.theta)
        finding = f"At {where}, the fit of {label} is worse than a constant"
        if _has_right_shape(output.data.y, errors):
            message = f"{finding}: it has the shape of the data, but not their level or size."
            found.append(Diagnostic.note(WORSE_THAN_CONSTANT, message))
        else:
            message = (
                f"{finding}. This is a wrong local minimum or a wrong simulator: try another "
                f"start in {option('theta0')}, narrower bounds or more starts."
            )
            found.append(Diagnostic.warning(WORSE_THAN_CONSTANT, message))
    return found


def _errors_if_worse_than_mean(
    output: OutputLikelihood, residual: Tensor, misfit: float
) -> Tensor | None:
    """What simulator and discrepancy leave of the data, if that is clearly more than their mean."""
    y = output.data.y
    noise = output.data.noise

    def squares(errors: Tensor) -> float:
        return (noise.weight @ errors.square()).item() + noise.scatter

    total = squares(y - noise.weight @ y / noise.weight.sum())
    limit = total * math.exp(_CLEARLY_WORSE / noise.count)
    # Q is the squares of independent errors over the nugget, plus the discrepancy's own norm.
    at_most = math.inf if noise.correlated else output.nugget * misfit
    if total <= output.data.rounding or at_most <= limit or squares(residual) <= limit:
        return None  # as for nearly every fit, which so needs no solve
    errors = noise.matrix(output.nugget).multiply(output.solver.solve(residual[:, None]))[:, 0]
    return errors if squares(errors) > limit else None


def _has_right_shape(y: Tensor, errors: Tensor) -> bool:
    return len(y) > 2 and bool(torch.corrcoef(torch.stack([y, y - errors]))[0, 1] > _ALIKE)


def _noisy_simulator(solution: Solution) -> list[Diagnostic]:
    problem = solution.problem
    noise = problem.simulator_noise
    noise = np.where(noise > _ROUNDING_NOISE * problem.data_sizes, noise, 0.0)
    ratio = solution.linearisation.noise_ratio(noise)
    if ratio < _NOTICEABLE_NOISE:
        return []
    message = (
        f"The simulator's own numerical noise is about {min(ratio, 1):.0%} of that in the data, "
        "so theta and its standard errors are rough. Tighten the tolerance of any solver in it."
    )
    return [Diagnostic.warning("noisy_simulator", message)]


def _on_bound(solution: Solution) -> list[Diagnostic]:
    box = solution.problem.box
    active = (solution.theta <= box.lower) | (solution.theta >= box.upper)
    if not active.any():
        return []
    remedy = "Widen bounds if the value is possible."
    if (active & _at_edge_of_runs(solution)).any():
        remedy = "The emulator's runs end there too: if the value is possible, add runs beyond it."
    message = (
        f"The estimate is on a bound for {box.names_where(active)}, where standard errors and "
        f"intervals do not hold. {remedy}"
    )
    return [Diagnostic.warning("on_bound", message)]


def _at_edge_of_runs(solution: Solution) -> np.ndarray:
    at_edge = np.zeros(len(solution.theta), dtype=bool)
    for simulator in solution.problem.simulators:
        if simulator.error is not None:
            found = simulator.error.is_at_edge(solution.problem.tensor(solution.theta))
            at_edge[simulator.places] |= found.cpu().numpy()[simulator.own.places]
    return at_edge


def _too_few_observations(solution: Solution) -> list[Diagnostic]:
    if solution.dof > 0:
        return []
    message = (
        f"There are n = {solution.problem.count} observations for p = {len(solution.theta)} "
        "parameters. With n <= p the uncertainty cannot be estimated; add data or fix some "
        "parameters."
    )
    return [Diagnostic.warning("too_few_observations", message)]


def _vanished_noise(solution: Solution) -> list[Diagnostic]:
    """Outputs that θ can fit exactly, among others: Σ nₖ log Qₖ has no lower bound there."""
    problem = solution.problem
    exact = [solution.linearisation.fits_exactly(k) for k in range(len(problem.data))]
    if solution.noise_is_known or len(exact) == 1 or all(exact):
        return []
    pooled = {k for pool in shared_pools(solution.outputs) for k in pool}
    labels = [
        label
        for k, label in enumerate(problem.labels)
        if exact[k] or (k not in pooled and problem.data[k].count <= len(problem.places[k]))
    ]
    if not labels:
        return []
    message = (
        f"The noise of {', '.join(labels)} rests on too few values, or is 0, so that output may "
        f"outweigh the others and make the standard errors too small. Give {option('noise_std')}, "
        "or more data."
    )
    return [Diagnostic.warning("vanished_noise", message)]


def _excess_residuals(solution: Solution) -> list[Diagnostic]:
    """A χ² test of known noise."""
    dof = solution.problem.count - solution.parameter_count
    if not solution.noise_is_known or dof <= 0:
        return []
    pairs = zip(solution.linearisation.misfits, solution.scales)
    chi_square = sum(misfit / scale for misfit, scale in pairs)
    if special.chdtrc(dof, chi_square) >= _SIGNIFICANCE:
        return []
    has_matrix = any(
        member.noise.correlation is not None for member in solution.problem.experiments
    )
    given = option("noise_cov" if has_matrix else "noise_std")
    allowed, suspect = f"{given} allows", "the simulator"
    if any(simulator.error is not None for simulator in solution.problem.simulators):
        allowed = f"{given} and the emulator's error allow"
        suspect = "the simulator, or give the emulator more runs"
    message = (
        f"The residuals are {(chi_square / dof) ** 0.5:.2g} times as large as {allowed}, so "
        f"the intervals may be too narrow. Check {given}, and {suspect}."
    )
    return [Diagnostic.warning("excess_residuals", message)]


def unidentified(solution: Solution) -> list[Diagnostic]:
    lost = solution.unidentified & ~_jumping(solution)
    if not lost.any():
        return []
    failing = "cannot tell apart" if lost.sum() > 1 else "do not determine"
    message = (
        f"The data {failing} {solution.problem.box.names_where(lost)}: the parameters are "
        "not identifiable, and their standard errors are infinite. Fix or combine them in the "
        f"simulator, or try another start in {option('theta0')} or narrower bounds. In a "
        "polynomial, measure x from the middle of its range."
    )
    return [Diagnostic.warning("unidentified", message)]


def _several_optima(solution: Solution, optima: list[Optimum]) -> list[Diagnostic]:
    others = runners_up(optima, _EQUALLY_WELL)[:_MOST_OPTIMA_NAMED]
    if not others:
        return []
    box = solution.problem.box
    listed = "; ".join(box.describe(other.linearisation.theta) for other in others)
    message = (
        f"Distinct optima fit about equally well: {box.describe(solution.theta)}, but also "
        f"{listed}. The intervals describe only the first; narrow bounds to choose one."
    )
    return [Diagnostic.warning(SEVERAL_OPTIMA, message)]


def _seldom_found(solution: Solution) -> list[Diagnostic]:
    if not solution.is_lone:
        return []
    message = (
        "Hardly any start reached the best optimum, and others ended in several that are nearly "
        f"as good, so a better one may have been missed. Raise {option('starts')}, or narrow the "
        "bounds."
    )
    return [Diagnostic.warning(SELDOM_FOUND, message)]


def _extrapolation(solution: Solution) -> list[Diagnostic]:
    theta = solution.problem.tensor(solution.theta)
    found = []
    for experiment in solution.problem.experiments:
        found += experiment.extrapolation(experiment.x, theta)
    return found
