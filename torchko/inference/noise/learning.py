"""The fit under a noise whose shape is learnt: the shape and θ in turn, until θ stops moving.

Only the fits of θ run the simulator. They follow the user's own settings.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchko._utils.diagnostics import NotFiniteError
from torchko.inference.diagnostics.checks import SEARCH_CODES
from torchko.inference.noise.findings import noise_findings
from torchko.inference.noise.shapes import ShapeLearner, replacing_spikes
from torchko.inference.noise.smoothing import LinearProblem
from torchko.inference.noise.spikes import gross_spikes
from torchko.inference.noise.student import robust_deviance
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.noise.base import Noise
from torchko.model.noise.learnt import as_given

Estimator = Callable[[Problem, Settings], Solution]

_MOST_ROUNDS = 15
_SETTLED = 0.05  # standard errors; what is left after a move so small is far smaller
_JUMP = 5.0  # standard errors: θ may now lie in another valley, with another discrepancy
_NEGLIGIBLE_MOVE = 1e-9  # in scales, for exact data whose standard errors are rounding
_FIRST_CHOICES = 3  # of λ and ℓ, each under the weights that the last one led to
_LEAST_SPARE_VALUES = 5  # beyond the parameters: fewer show nothing of a shape


def learns_noise(problem: Problem) -> bool:
    return any(experiment.noise.kind != "normal" for experiment in problem.experiments)


def check_learnable(problem: Problem, settings: Settings) -> None:
    for index, experiment in enumerate(problem.experiments):
        option = f'noise="{experiment.noise.kind}"'
        if experiment.noise.kind == "normal":
            continue
        if settings.lam == 0:
            raise ValueError(f"lam=0 is for data without noise; leave either it or {option} out.")
        needed = _LEAST_SPARE_VALUES
        if problem.parameters.penalty is None:
            needed += len(problem.box) - len(problem.parameters.unused_by(index))
        is_shared = experiment.noise.pooled and not settings.method.has_discrepancy
        sharing = problem.experiments if is_shared else [experiment]
        for column, label in enumerate(experiment.dataset.output_labels):
            count = sum(member.outputs[column].data.count for member in sharing)
            if count < needed:
                raise ValueError(
                    f"{option} needs at least {needed} values of {label} to learn from, but there "
                    f"are {count}. Leave noise out, or give weights."
                )
            is_zero = not experiment.dataset.y[:, column].nan_to_num().any()
            if is_zero and experiment.noise.kind == "proportional":
                raise ValueError(f"{option} needs a signal, but {label} is 0 in every row.")


def fit_with_noise(estimator: Estimator, problem: Problem, settings: Settings) -> Solution:
    """Whatever `problem` has learnt of its noise before is forgotten."""
    problem = problem.with_noises(
        [_first_noise(member.noise, len(member.outputs)) for member in problem.experiments]
    )
    solution = _pilot(estimator, problem, settings)
    searched = solution
    learner = ShapeLearner(settings)
    choices = _FIRST_CHOICES
    settled = False
    for _ in range(_MOST_ROUNDS):
        learnt, is_still = learner.learn(_linearised(solution), choices)
        before = solution.theta
        if choices:
            solution = estimator(learnt.with_parameters(problem.parameters), settings)
            searched = solution
        else:
            nearby = learnt.with_parameters(problem.parameters.with_start(before))
            solution = estimator(nearby, replace(settings, starts=1))
        move = _distance(solution, before)
        if move < _SETTLED:
            settled = is_still
            break
        choices = int(move > _JUMP)

    # Only a search from all the starts can tell of other optima.
    of_search = [found for found in searched.diagnostics if found.code in SEARCH_CODES]
    diagnostics = [*solution.diagnostics, *of_search, *noise_findings(solution.problem, settled)]
    return replace(
        solution,
        converged=solution.converged and settled,
        diagnostics=tuple(dict.fromkeys(diagnostics)),
    )


def _first_noise(noise: Noise, outputs: int) -> Noise:
    """With rho = 0 the rows already stay apart, so every round runs the same inputs."""
    given = as_given(noise)
    return replace(given, rho=(0.0,) * outputs) if noise.kind == "ar1" else given


def _pilot(estimator: Estimator, problem: Problem, settings: Settings) -> Solution:
    """The first θ. A gross outlier can bend the simulator through itself, and so never stand out.

    So a fit without the spikes of y competes. It loses if they are peaks that the simulator knows.
    """
    noises = [experiment.noise for experiment in problem.experiments]
    has_spikes = False
    for index, experiment in enumerate(problem.experiments):
        if experiment.noise.kind == "student":
            dataset = experiment.dataset
            found = [
                gross_spikes(dataset, output.rows, dataset.y[output.rows, column])
                for column, output in enumerate(experiment.outputs)
            ]
            noises[index] = replacing_spikes(experiment, found)
            has_spikes |= any(bool(spikes.any()) for spikes, _ in found)
    if not has_spikes:
        return estimator(problem, settings)
    without_spikes = estimator(problem.with_noises(noises), settings)
    try:
        with_spikes = estimator(problem, settings)
    except NotFiniteError:
        return without_spikes
    return min(without_spikes, with_spikes, key=lambda fit: _robust_deviance(problem, fit))


def _robust_deviance(problem: Problem, solution: Solution) -> float:
    """Of the simulator alone, against the data of `problem`."""
    linear = _linearised(solution).on(problem)
    deviance = 0.0
    for (experiment, column), augmented in zip(problem.columns, linear.augmented):
        output = experiment.outputs[column]
        simulated = (output.data.y - augmented[:, 0])[output.place]
        cells = (output.rows, column)
        weight = experiment.noise.row_weights(experiment.dataset)[cells]
        deviance += robust_deviance(experiment.dataset.y[cells], simulated, weight)
    return deviance


def _linearised(solution: Solution) -> LinearProblem:
    return LinearProblem(solution.problem, solution.theta, solution.linearisation.augmented)


def _distance(solution: Solution, theta: np.ndarray) -> float:
    """The most that any parameter differs between θ̂ and `theta`, in its standard errors."""
    move = np.abs(solution.theta - theta)
    matters = move > _NEGLIGIBLE_MOVE * solution.problem.theta_scale
    errors = np.sqrt(np.diag(solution.cov)).clip(np.finfo(float).tiny)
    return float(np.max(move / errors, initial=0.0, where=matters))
