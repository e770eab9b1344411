"""The fit under a noise whose shape is learnt: the shape and θ in turn, until θ stops moving.

Only the fits of θ run the simulator, and they follow the user's own settings. The shape is learnt
on the linearised simulator, under a flexible discrepancy whose λ and ℓ the data choose, or under
none for least squares. The user's own λ may smooth far too much, and what it leaves of a wrong
simulator would pass for outliers or correlation.

The turns end once no parameter moves by a twentieth of its standard error.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import with_device
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.progress import OutOfRuns, holding_back, ran_out
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.diagnostics.checks import SEARCH_CODES
from torchko.inference.noise.family import (
    LearntNoise,
    LinearProblem,
    Pool,
    Rows,
    Shape,
    least_noise_variance,
    smooth,
)
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.average import Average
from torchko.model.data.observations import pools_of
from torchko.model.noise.base import NoiseFamily

Estimator = Callable[[Problem, Settings], Solution]

NOT_SETTLED = "noise_not_settled"

_NEGLIGIBLE_MOVE = 1e-9  # in scales, for exact data whose standard errors are rounding
_LEAST_SPARE_VALUES = 5  # beyond the parameters: fewer show nothing of a shape


@dataclass(frozen=True)
class NoisePolicy:
    """When the shape and θ have come to rest.

    Attributes:
        most_rounds: Of fitting θ.
        settled: A move of θ in standard errors; what is left after one so small is far smaller.
        jump: Likewise: θ may now lie in another valley, with another discrepancy.
        first_choices: Of λ and ℓ, each under the weights that the last one led to.
        most_steps: Of weighing the rows, at one θ.
        still: A change of the signal in standard deviations of the noise, or of a log weight.
        undamped_steps: After these, rows that still move are likely to swing each other.
        damping: The share of each later step that is taken.
    """

    most_rounds: int = 15
    settled: float = 0.05
    jump: float = 5.0
    first_choices: int = 3
    most_steps: int = 100
    still: float = 2e-3
    undamped_steps: int = 8
    damping: float = 0.5


_POLICY = NoisePolicy()


def _learnt_pools(problem: Problem, settings: Settings) -> list[tuple[LearntNoise, list[int]]]:
    """Each pool whose noise is learnt, after the noise of its first output."""
    pools = pools_of(problem.data, settings.method.has_discrepancy)
    pairs = [(problem.columns[pool[0]][0].noise, pool) for pool in pools]
    return [(noise, pool) for noise, pool in pairs if isinstance(noise, LearntNoise)]


def check_learnable(problem: Problem, settings: Settings) -> None:
    for noise, pool in _learnt_pools(problem, settings):
        if settings.lam == 0:
            raise ValueError(
                f"{option('lam', 0)} is for data without noise; leave either it or {noise} out."
            )
        needed = _LEAST_SPARE_VALUES
        if problem.parameters.penalty is None:
            needed += max(len(problem.places[k]) for k in pool)
        count = sum(problem.data[k].count for k in pool)
        if noise.parameter_count and count < needed:
            raise ValueError(
                f"{noise} needs at least {needed} values of {problem.labels[pool[0]]} to learn "
                f"from, but there are {count}. Leave {option('noise')} out, or give "
                f"{option('weights')}."
            )


def fit_with_noise(
    estimator: Estimator, problem: Problem, settings: Settings, policy: NoisePolicy = _POLICY
) -> Solution:
    """Whatever `problem` has learnt of its noise before is forgotten."""
    problem = problem.with_noises([noise.as_given() for noise in _noises(problem)])
    last_round = settings.method.least_jacobians * problem.runs_per_jacobian
    with holding_back(last_round):
        solution = _pilot(estimator, problem, settings)
    searched = solution
    learner = _ShapeLearner(settings, policy)
    linear = _started(LinearProblem.of(solution))
    choices = policy.first_choices
    settled = False
    tolerance = policy.settled * min(
        noise.tolerance for noise, _ in _learnt_pools(problem, settings)
    )
    for _ in range(policy.most_rounds):
        learnt, is_still = learner.learn(linear, choices)
        before = solution.theta
        nearby = learnt.with_parameters(problem.parameters.with_start(before))
        refit = partial(estimator, nearby, replace(settings, starts=1))
        with suppress(OutOfRuns), holding_back(last_round):
            if choices:
                solution = estimator(learnt.with_parameters(problem.parameters), settings)
                searched = solution
            else:
                solution = refit()
            move = _distance(solution, before)  # the errors of some methods take runs
        if ran_out():
            solution = refit()  # a round that was cut short may have ended above the last
            break
        if move < tolerance:
            settled = is_still
            break
        choices = int(move > policy.jump)
        linear = LinearProblem.of(solution)

    solution = _at_rest(solution)

    # Only a search from all the starts can tell of other optima.
    explained = {code for noise in _noises(problem) for code in noise.explains}
    diagnostics = [found for found in solution.diagnostics if found.code not in explained]
    diagnostics += [found for found in searched.diagnostics if found.code in SEARCH_CODES]
    if not settled and not ran_out():
        message = (
            "The shape of the noise and theta kept changing each other, so the fit is the last of "
            f"several that are about as good. Leave {option('noise')} out and give "
            f"{option('weights')}, or add data."
        )
        diagnostics.append(Diagnostic.warning(NOT_SETTLED, message))
    diagnostics += noise_findings(solution.problem, settings)
    return replace(
        solution,
        converged=solution.converged and settled,
        diagnostics=tuple(dict.fromkeys(diagnostics)),
    )


def _at_rest(solution: Solution) -> Solution:
    noises = _noises(solution.problem)
    final = [noise.at_rest() if isinstance(noise, LearntNoise) else noise for noise in noises]
    if final == noises:
        return solution
    linear = LinearProblem.of(solution).on(solution.problem.with_noises(final))
    point = linear.under([output.covariance for output in solution.outputs])
    return replace(solution, problem=linear.problem, linearisation=point)


def noise_findings(problem: Problem, settings: Settings) -> list[Diagnostic]:
    """What the families have to tell the user of what they learnt."""
    found = []
    for noise, pool in _learnt_pools(problem, settings):
        found += noise.findings([problem.columns[k] for k in pool])
    return found


def _noises(problem: Problem) -> list[NoiseFamily]:
    return [experiment.noise for experiment in problem.experiments]


def _pilot(estimator: Estimator, problem: Problem, settings: Settings) -> Solution:
    """The first θ, in which each family has its say."""

    def plain(posed: Problem) -> Solution:
        return estimator(posed, settings)

    fit: Callable[[Problem], Solution] = plain
    for family in dict.fromkeys(type(noise) for noise, _ in _learnt_pools(problem, settings)):
        fit = partial(family.pilot, fit)
    return fit(problem)


def _started(linear: LinearProblem) -> LinearProblem:
    problem = linear.problem
    noises = _noises(problem)
    for index, experiment in enumerate(problem.experiments):
        if isinstance(experiment.noise, LearntNoise):
            simulated = [linear.simulated(k) for k in problem.outputs_of(index)]
            noises[index] = experiment.noise.start(experiment, simulated)
    return linear.on(problem.with_noises(noises))


def _distance(solution: Solution, theta: np.ndarray) -> float:
    """The most that any parameter differs between θ̂ and `theta`, in its standard errors."""
    move = np.abs(solution.theta - theta)
    matters = move > _NEGLIGIBLE_MOVE * solution.problem.theta_scale
    errors = np.sqrt(np.diag(solution.cov)).clip(np.finfo(float).tiny)
    return float(np.max(move / errors, initial=0.0, where=matters))


class _ShapeLearner:
    """Keeps the flexible covariances from one θ to the next."""

    def __init__(self, settings: Settings, policy: NoisePolicy) -> None:
        self.settings = settings
        self.policy = policy
        self.covariances: list[Covariance] = []

    def learn(self, linear: LinearProblem, choices: int) -> tuple[Problem, bool]:
        """The problem under the noise that suits `linear`, and whether that came to rest.

        Args:
            linear: Under the noise to start from.
            choices: How often to choose λ and ℓ anew. They lie on a grid, and would never rest.
        """
        problem = linear.problem
        device = linear.augmented[0].device
        if device.type == "cpu" or problem.size > self.settings.tuning.small:
            return self._learn(linear, choices)
        # Each of a hundred small steps would wait for the device ten times, and needs no simulator.
        learnt, is_still = self._learn(linear.on_host(), choices)
        return problem.with_noises(with_device(_noises(learnt), device)), is_still

    def _learn(self, linear: LinearProblem, choices: int) -> tuple[Problem, bool]:
        has_discrepancy = self.settings.method.has_discrepancy
        if choices or not has_discrepancy:
            linear = linear.on(linear.problem.with_noises(self._updated(linear)))
        pools = _learnt_pools(linear.problem, self.settings)
        if not any(noise.follows_signal for noise, _ in pools):
            return linear.problem, True
        for _ in range(choices - 1 if has_discrepancy else 0):
            self.covariances = self._flexible(linear)
            linear, _ = self._reweighted(linear)
        if choices:
            self.covariances = self._flexible(linear)
        linear, is_still = self._reweighted(linear)
        return linear.problem, is_still

    def _flexible(self, linear: LinearProblem) -> list[Covariance]:
        covariances = [initial_covariance(self.settings, data) for data in linear.problem.data]
        if not self.settings.method.has_discrepancy:
            return covariances
        prior = linear.prior
        return [
            Average.of(data, covariance, augmented, prior).best.output.covariance
            for data, covariance, augmented in zip(
                linear.problem.data, covariances, linear.augmented
            )
        ]

    def _reweighted(self, linear: LinearProblem) -> tuple[LinearProblem, bool]:
        """Fit the signal and weigh the rows in turn, until neither changes."""
        before: list[Rows] = []
        for step in range(self.policy.most_steps):
            rows = smooth(linear, self.covariances)
            problem = linear.problem
            noises = self._updated(linear, rows)
            if before and _change(_noises(problem), noises, before, rows) < self.policy.still:
                return linear.on(problem.with_noises(noises)), True
            if step >= self.policy.undamped_steps:
                noises = list(map(self._damped, _noises(problem), noises))
            linear = linear.on(problem.with_noises(noises))
            before = rows
        return linear, False

    def _updated(self, linear: LinearProblem, smoothed: Sequence[Rows] = ()) -> list[NoiseFamily]:
        """After a step of the families that follow the `smoothed` signal, or else of the others."""
        problem = linear.problem
        shapes: dict[int, Shape] = {}
        for noise, pool in _learnt_pools(problem, self.settings):
            if noise.follows_signal == bool(smoothed):
                shape = noise.update(Pool(linear, self.settings, pool, smoothed))
                shapes.update(zip(pool, _parts(shape, [problem.data[k].count for k in pool])))
        noises = _noises(problem)
        for index, experiment in enumerate(problem.experiments):
            own = [shapes[k] for k in problem.outputs_of(index) if k in shapes]
            if own and isinstance(experiment.noise, LearntNoise):
                noises[index] = experiment.noise.with_shapes(experiment, own)
        return noises

    def _damped(self, old: NoiseFamily, new: NoiseFamily) -> NoiseFamily:
        """Part of the way from one to the other."""
        if old.learnt is None or new.learnt is None:
            return new
        learnt = old.learnt.log().lerp(new.learnt.log(), self.policy.damping).exp()
        if old.pseudo is None or new.pseudo is None:
            return replace(new, learnt=learnt)
        share = new.learnt / (new.learnt + old.learnt * (1 / self.policy.damping - 1))
        return replace(new, learnt=learnt, pseudo=old.pseudo.lerp(new.pseudo, share))


def _parts(shape: Shape, counts: list[int]) -> list[Shape]:
    """The shape of each output of a pool, which have so many measured rows."""
    split = {
        name: value.split(counts) if isinstance(value, Tensor) else [value] * len(counts)
        for name, value in shape.items()
    }
    return [{name: parts[k] for name, parts in split.items()} for k in range(len(counts))]


def _change(
    held: Sequence[NoiseFamily],
    noises: Sequence[NoiseFamily],
    before: Sequence[Rows],
    rows: Sequence[Rows],
) -> float:
    """The most that a weight is about to change, or that the signal just did."""
    changes = [
        (new.learnt / old.learnt).log().nan_to_num().abs().max()
        for old, new in zip(held, noises)
        if old.learnt is not None and new.learnt is not None
    ]
    for old, new in zip(before, rows):
        variance = new.noise_variance.clamp_min(least_noise_variance(new.y, new.weight))
        precision = new.working_weight / variance
        changes.append(((new.signal - old.signal).abs() * precision.sqrt()).max())
    return max(torch.stack(changes).tolist())
