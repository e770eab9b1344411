"""Learning the shape of every output's noise, on the linearised simulator.

The signal is fitted under a flexible discrepancy, whose λ and ℓ the data choose, and under none for
least squares. The user's own λ may smooth far too much, and what it leaves of a wrong simulator
would pass for outliers or correlation.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchko.inference.adaptive import Average
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.noise import proportional, serial, student
from torchko.inference.noise.smoothing import (
    LinearProblem,
    Rows,
    least_noise_variance,
    smooth,
)
from torchko.inference.noise.spikes import local_spikes
from torchko.inference.problem import PreparedExperiment, Problem
from torchko.inference.settings import Settings
from torchko.model.noise.base import Noise
from torchko.model.noise.learnt import ProportionalNoise, StudentNoise
from torchko.model.parameters.penalty import LocalPenalty

_MOST_STEPS = 100
_STILL = 2e-3  # a change of the signal in standard deviations of the noise, or of a log weight
_UNDAMPED_STEPS = 8  # after these, rows that still move are likely to swing each other
_DAMPING = 0.5


class ShapeLearner:
    """Keeps the flexible covariances from one θ to the next."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.covariances: list[Covariance] = []

    def learn(self, linear: LinearProblem, choices: int) -> tuple[Problem, bool]:
        """The problem under the noise that suits `linear`, and whether that came to rest.

        Args:
            linear: Under the noise to start from.
            choices: How often to choose λ and ℓ anew. They lie on a grid, and would never rest.
        """
        if not self.covariances:
            linear = _without_spikes(linear)
        has_discrepancy = self.settings.method.has_discrepancy
        if choices or not has_discrepancy:
            linear = self._with_rho(linear)
        if all(noise.kind in ("normal", "ar1") for noise in _noises(linear.problem)):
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
        prior = _prior(linear)
        return [
            Average.of(data, covariance, augmented, prior).best.output.covariance
            for data, covariance, augmented in zip(
                linear.problem.data, covariances, linear.augmented
            )
        ]

    def _pools(self, problem: Problem, kind: str) -> list[list[int]]:
        """The outputs of this `kind`. Those that share their noise's size also share its shape."""
        pools: dict[tuple[str, int], list[int]] = {}
        for k, (experiment, column) in enumerate(problem.columns):
            if experiment.noise.kind == kind:
                is_shared = experiment.noise.pooled and not self.settings.method.has_discrepancy
                pools.setdefault(("column", column) if is_shared else ("output", k), []).append(k)
        return list(pools.values())

    def _with_rho(self, linear: LinearProblem) -> LinearProblem:
        problem = linear.problem
        rho: dict[int, float] = {}
        for pool in self._pools(problem, "ar1"):
            outputs = [problem.data[k] for k in pool]
            augmented = [linear.augmented[k] for k in pool]
            covariance = initial_covariance(self.settings, outputs[0])
            if not self.settings.method.has_discrepancy:
                found = serial.rho_without_discrepancy(outputs, covariance, augmented)
            else:
                prior = _prior(linear)
                found = serial.rho_with_discrepancy(outputs[0], covariance, augmented[0], prior)
            rho |= dict.fromkeys(pool, found)
        noises = _noises(problem)
        for index, noise in enumerate(noises):
            if noise.kind == "ar1":
                noises[index] = replace(noise, rho=tuple(rho[k] for k in problem.outputs_of(index)))
        return linear.on(problem.with_noises(noises))

    def _reweighted(self, linear: LinearProblem) -> tuple[LinearProblem, bool]:
        """Fit the signal and weigh the rows in turn, until neither changes."""
        before: list[Rows] = []
        for step in range(_MOST_STEPS):
            rows = smooth(linear, self.covariances)
            problem = linear.problem
            noises = self._noises_for(problem, rows)
            if before and _change(problem, noises, before, rows) < _STILL:
                return linear.on(problem.with_noises(noises)), True
            if step >= _UNDAMPED_STEPS:
                noises = list(map(_damped, _noises(problem), noises))
            linear = linear.on(problem.with_noises(noises))
            before = rows
        return linear, False

    def _noises_for(self, problem: Problem, rows: Sequence[Rows]) -> list[Noise]:
        robust: dict[int, student.Reweighted] = {}
        for pool in self._pools(problem, "student"):
            joined = Rows.joined([rows[k] for k in pool])
            known = problem.data[pool[0]].noise.variance
            whole = student.reweight(joined, known)
            robust |= {k: whole.take(part) for k, part in _parts(pool, rows)}
        spreads: dict[int, proportional.Spread] = {}
        for pool in self._pools(problem, "proportional"):
            weight = torch.cat([_working_weight(*problem.columns[k]) for k in pool])
            spread = proportional.follow_signal(Rows.joined([rows[k] for k in pool]), weight)
            for k, part in _parts(pool, rows):
                spreads[k] = replace(spread, learnt=spread.learnt[part])

        noises = _noises(problem)
        for index, experiment in enumerate(problem.experiments):
            outputs = problem.outputs_of(index)
            if experiment.noise.kind == "student":
                noises[index] = _student_noise(experiment, [robust[k] for k in outputs])
            elif experiment.noise.kind == "proportional":
                noises[index] = _proportional_noise(experiment, [spreads[k] for k in outputs])
        return noises


def _noises(problem: Problem) -> list[Noise]:
    return [experiment.noise for experiment in problem.experiments]


def _prior(linear: LinearProblem) -> LocalPenalty | None:
    penalty = linear.problem.parameters.penalty
    return None if penalty is None else penalty.around(linear.theta)


def _parts(pool: Sequence[int], rows: Sequence[Rows]) -> list[tuple[int, slice]]:
    """Where each output's rows lie among those of its pool."""
    parts = []
    start = 0
    for k in pool:
        parts.append((k, slice(start, start + len(rows[k].y))))
        start += len(rows[k].y)
    return parts


def _working_weight(experiment: PreparedExperiment, column: int) -> Tensor:
    return experiment.noise.row_weights(experiment.dataset)[experiment.outputs[column].rows, column]


def _table(experiment: PreparedExperiment, columns: Sequence[Tensor], gap: float) -> Tensor:
    """A value for each measured row of each output, laid out like y."""
    table = columns[0].new_full(experiment.dataset.y.shape, gap)
    for column, (output, values) in enumerate(zip(experiment.outputs, columns)):
        table[output.rows, column] = values
    return table


def _student_noise(
    experiment: PreparedExperiment, parts: Sequence[student.Reweighted]
) -> StudentNoise:
    return StudentNoise.of(
        experiment.noise,
        learnt=_table(experiment, [part.learnt for part in parts], 1.0),
        pseudo=_table(experiment, [part.pseudo for part in parts], torch.nan),
        outliers=_table(experiment, [part.outliers for part in parts], False),
        dof=tuple(part.dof for part in parts),
        gain=tuple(part.gain.sum().item() for part in parts),
    )


def _proportional_noise(
    experiment: PreparedExperiment, parts: Sequence[proportional.Spread]
) -> ProportionalNoise:
    return ProportionalNoise.of(
        experiment.noise,
        learnt=_table(experiment, [part.learnt for part in parts], 1.0),
        floor=tuple(part.floor for part in parts),
        level=tuple(part.level for part in parts),
    )


def _without_spikes(linear: LinearProblem) -> LinearProblem:
    """Where to start: a flexible discrepancy would pass through any outlier that it saw."""
    problem = linear.problem
    noises = _noises(problem)
    for index, experiment in enumerate(problem.experiments):
        if experiment.noise.kind != "student":
            continue
        dataset = experiment.dataset
        found = []
        for column, k in enumerate(problem.outputs_of(index)):
            output = experiment.outputs[column]
            simulated = (output.data.y - linear.augmented[k][:, 0])[output.place]
            y = dataset.y[output.rows, column]
            spikes, medians = local_spikes(dataset, output.rows, y - simulated)
            found.append((spikes, simulated + medians))
        noises[index] = replacing_spikes(experiment, found)
    return linear.on(problem.with_noises(noises))


def replacing_spikes(
    experiment: PreparedExperiment, found: Sequence[tuple[Tensor, Tensor]]
) -> Noise:
    """The noise that sets aside some values, given each output's spikes and what replaces them."""
    parts = [
        student.Reweighted.without(spikes, experiment.dataset.y[output.rows, column], medians)
        for column, (output, (spikes, medians)) in enumerate(zip(experiment.outputs, found))
    ]
    return _student_noise(experiment, parts)


def _change(
    problem: Problem, noises: Sequence[Noise], before: Sequence[Rows], rows: Sequence[Rows]
) -> float:
    """The most that a weight is about to change, or that the signal just did."""
    changes = [
        (new.learnt / old.learnt).log().abs().max()
        for old, new in zip(_noises(problem), noises)
        if old.learnt is not None and new.learnt is not None
    ]
    for (experiment, column), old, new in zip(problem.columns, before, rows):
        variance = new.noise_variance.clamp_min(least_noise_variance(new.y, new.weight))
        precision = _working_weight(experiment, column) / variance
        changes.append(((new.signal - old.signal).abs() * precision.sqrt()).max())
    return max(torch.stack(changes).tolist())


def _damped(old: Noise, new: Noise) -> Noise:
    """Part of the way from one to the other."""
    if old.learnt is None or new.learnt is None:
        return new
    learnt = old.learnt.log().lerp(new.learnt.log(), _DAMPING).exp()
    if isinstance(old, StudentNoise) and isinstance(new, StudentNoise):
        share = new.learnt / (new.learnt + old.learnt * (1 / _DAMPING - 1))
        return replace(new, learnt=learnt, pseudo=old.pseudo.lerp(new.pseudo, share))
    return replace(new, learnt=learnt)
