"""Spending a budget of simulator runs: a Sobol design first, then batches by `acquisition`.

A batch depends only on the seed and on the runs before it. So a call that resumes from a log
chooses the same θ as the one that was interrupted.

Runs are chosen and emulated in the free parameters, of which none is logarithmic. The user's
simulator, the log and the finished emulator have a place for the fixed ones too.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from torchko._utils.progress import progress_bar
from torchko.emulation.acquisition import propose
from torchko.emulation.batches import BatchRunner
from torchko.emulation.construction import FittedSurrogate, check_runs, fit_surrogate
from torchko.emulation.emulator import Emulator, Runs
from torchko.emulation.run_log import Record, RunLog
from torchko.emulation.surrogate import Surrogate
from torchko.inference.covariances import initial_covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.noise.learning import fit_with_noise
from torchko.inference.problem import Member, Problem, assemble
from torchko.inference.settings import KO, Settings
from torchko.model.data.dataset import Dataset
from torchko.model.parameters.parameter_set import Box, ParameterSet

_LARGEST_DEFAULT_BATCH = 4  # runs that are chosen together cannot learn from each other

# The Sobol design must show the whole box before the search narrows.
_DESIGN_RUNS_PER_COEFFICIENT = 2  # of a plane in θ, which has p + 1
_DESIGN_SHARE_OF_BUDGET = 0.25


def least_runs(box: Box) -> int:
    """The fewest successful runs to emulate: p + 1 fix a plane, and one more tests it."""
    return len(box) + 2


def default_batch_size(box: Box) -> int:
    return min(len(box) + 1, _LARGEST_DEFAULT_BATCH)


class SequentialDesign:
    """Chooses the runs for a `problem` of one experiment, whose own simulator it never calls."""

    def __init__(self, problem: Problem, settings: Settings, budget: int, batch_size: int) -> None:
        self._problem = problem
        self._settings = settings
        self._budget = budget
        self._batch_size = batch_size
        self._sobol_points = problem.box.sobol_points(budget, settings.seed)
        covariances = [initial_covariance(settings, data) for data in problem.data]
        self._initial_likelihood = Likelihood.of(problem, covariances)

    def spend_budget(self, runner: BatchRunner) -> None:
        """Make each run that is not yet in the runner's log."""
        log = runner.log
        with progress_bar(self._settings.progress, "runs", total=self._budget) as bar:
            for batch in self._batches():
                missing = [index for index in batch if index not in log]
                if missing:
                    earlier = [record for record in log.records if record.index < batch.start]
                    free = torch.from_numpy(self._choose(batch, earlier))
                    thetas = self._problem.parameters.to_physical(free).numpy()
                    runner.execute({index: thetas[index - batch.start] for index in missing})
                bar.update(len(batch))

    def _batches(self) -> list[range]:
        """The numbers of the runs in each batch. The first is the Sobol design."""
        design_size = max(
            _DESIGN_RUNS_PER_COEFFICIENT * (len(self._problem.box) + 1),
            int(_DESIGN_SHARE_OF_BUDGET * self._budget),
            self._batch_size,
        )
        edges = [0, *range(design_size, self._budget, self._batch_size), self._budget]
        return [range(start, stop) for start, stop in pairwise(edges)]

    def _choose(self, batch: range, earlier: Sequence[Record]) -> np.ndarray:
        """A θ for each run of the batch. The Sobol sequence goes on until enough have succeeded."""
        if sum(record.succeeded for record in earlier) < least_runs(self._problem.box):
            return self._sobol_points[batch.start : batch.stop]
        parameters = self._problem.parameters
        fitted = _fit_records(earlier, self._problem.experiments[0].dataset, parameters)
        likelihood = self._likelihood(fitted.surrogate)
        thetas = np.array([record.theta for record in earlier])[:, parameters.places]
        failed = thetas[[not record.succeeded for record in earlier]]
        return propose(fitted, likelihood, failed, len(batch), self._settings.seed + batch.start)

    def _likelihood(self, surrogate: Surrogate) -> Likelihood:
        """What the next batch is to improve. λ, ℓ and the noise are learnt on the emulator."""
        (experiment,) = self._problem.experiments
        is_learnt = experiment.noise.is_learnt
        if not (self._settings.tuned or is_learnt):
            return self._initial_likelihood
        emulator = Emulator(_with_fixed(surrogate, self._problem.parameters))
        member = Member(emulator, experiment.dataset, experiment.noise)
        emulated = replace(assemble(self._problem.parameters, [member]), is_apart=True)
        settings = replace(self._settings, progress=False)
        if not is_learnt:
            return Likelihood(self._problem, fit_problem(emulated, settings).outputs)
        if not settings.method.has_likelihood:
            settings = replace(settings, method=KO)
        solution = fit_with_noise(fit_problem, emulated, settings)
        learnt = self._problem.with_noises([solution.problem.experiments[0].noise])
        return Likelihood(learnt, solution.outputs)


def emulate_log(log: RunLog, dataset: Dataset, parameters: ParameterSet) -> Emulator:
    """The emulator of all the runs in `log`. It carries them as its `Runs`."""
    records = log.records
    failed = [record for record in records if not record.succeeded]
    if len(records) - len(failed) < least_runs(parameters.free):
        raise _too_few_runs(log, failed, parameters)
    surrogate = _with_fixed(_fit_records(records, dataset, parameters).surrogate, parameters)
    domain = replace(
        surrogate.domain,
        input_names=dataset.input_names,
        output_names=dataset.output_names,
        parameter_names=parameters.names,
    )
    surrogate = replace(surrogate, domain=domain, dropped=len(failed))
    return Emulator(surrogate, _as_runs(records, dataset))


def _with_fixed(surrogate: Surrogate, parameters: ParameterSet) -> Surrogate:
    """With a place for each fixed parameter: its range is one value, and its ℓ is infinite."""
    if not parameters.fixed:
        return surrogate
    scores = surrogate.scores
    first = scores.inputs.shape[1] - len(parameters.free)  # any columns of x come before θ
    thetas = parameters.to_physical(scores.inputs[:, first:])
    inputs = torch.cat([scores.inputs[:, :first], thetas], 1)
    learnt = [*range(first), *(first + place for place in parameters.places)]
    lengthscale = inputs.new_full((scores.count, inputs.shape[1]), math.inf)
    lengthscale[:, learnt] = scores.lengthscale
    theta_range = parameters.to_physical(surrogate.domain.theta_range)
    return replace(
        surrogate,
        scores=replace(scores, inputs=inputs, lengthscale=lengthscale),
        domain=replace(surrogate.domain, theta_range=theta_range),
    )


def _fit_records(
    records: Sequence[Record], dataset: Dataset, parameters: ParameterSet
) -> FittedSurrogate:
    """Emulate the runs that succeeded, in the free parameters."""
    x = dataset.x
    theta = x.new_tensor([record.theta for record in records if record.succeeded])
    free_theta = theta[:, parameters.places]
    check_runs(free_theta, parameters.free.names)
    y = x.new_tensor([record.y for record in records if record.succeeded])
    return fit_surrogate(
        x.repeat(len(theta), 1),
        free_theta.repeat_interleave(len(x), 0),
        y.flatten(0, 1),
        tune_on_all=True,  # the acquisition function must know of every run
    )


def _as_runs(records: Sequence[Record], dataset: Dataset) -> Runs:
    blank = torch.full_like(dataset.y, math.nan).tolist()
    theta = dataset.x.new_tensor([record.theta for record in records])
    y = dataset.x.new_tensor([record.y if record.succeeded else blank for record in records])
    return Runs(theta, y.squeeze(2), [record.error for record in records])


def _too_few_runs(log: RunLog, failed: Sequence[Record], parameters: ParameterSet) -> ValueError:
    message = (
        f"{len(failed)} of the {len(log.records)} runs failed, which leaves too few to emulate. "
    )
    if log.path is not None:
        message += f"Once run is mended, delete {log.path} to repeat them. "
    first = failed[0]
    where = parameters.free.describe(np.array(first.theta)[parameters.places])
    message += f"The first failed at {where}: {first.error}"
    return ValueError(message)
