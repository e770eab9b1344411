"""Spending a budget of simulator runs.

From a start, the search is that of `local_search`. From bounds alone, a Sobol design and batches by
`acquisition` take the first half of the budget, and the local search goes on from the best of them.
Whatever it leaves goes to `acquisition` again.

A batch depends only on the seed and on the runs before it. So a call that resumes from a log
chooses the same θ as the one that was interrupted.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch

from torchko._utils.progress import progress_bar
from torchko.emulation.acquisition import propose
from torchko.emulation.batches import BatchRunner
from torchko.emulation.emulator import Emulator
from torchko.emulation.history import History
from torchko.emulation.local_search import Neighbourhood, first_runs
from torchko.emulation.run_log import Record
from torchko.emulation.surrogate import Surrogate
from torchko.inference.covariances import initial_covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.noise.learning import fit_with_noise
from torchko.inference.problem import Member, Problem, assemble
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import Box

_LARGEST_DEFAULT_BATCH = 4  # runs that are chosen together cannot learn from each other

# The Sobol design must show the whole box before the search narrows.
_DESIGN_RUNS_PER_COEFFICIENT = 2  # of a plane in θ, which has p + 1
_DESIGN_SHARE_OF_BUDGET = 0.25
_GLOBAL_SHARE_OF_BUDGET = 0.5

_LEAST_MODELLED = 3  # successful runs


def least_runs(box: Box) -> int:
    """The fewest successful runs to emulate: p + 1 fix a plane, and one more tests it."""
    return len(box) + 2


class SequentialDesign:
    """Chooses the runs for a `problem` of one experiment, whose own simulator it never calls.

    Args:
        batch_size: None for the default of each search.
        is_local: Whether to search from the problem's start alone.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        budget: int,
        batch_size: int | None,
        is_local: bool,
    ) -> None:
        box = problem.box
        self._problem = problem
        self._settings = settings
        self._budget = budget
        self._is_local = is_local
        self._local_size = batch_size or 1
        if is_local:
            self._first = first_runs(box)
            self._block_size = self._local_size
            self._design_size = len(self._first)
        else:
            self._first = box.sobol_points(budget, settings.seed)
            self._block_size = batch_size or min(len(box) + 1, _LARGEST_DEFAULT_BATCH)
            self._design_size = max(
                _DESIGN_RUNS_PER_COEFFICIENT * (len(box) + 1),
                int(_DESIGN_SHARE_OF_BUDGET * budget),
                self._block_size,
            )
        if settings.method.integrates:  # these aim at the closest θ, as least squares does
            self._settings = settings.for_least_squares()
        covariances = [initial_covariance(self._settings, data) for data in problem.data]
        self._initial_likelihood = Likelihood.of(problem, covariances)

    def spend_budget(self, runner: BatchRunner) -> None:
        """Make each run that is not yet in the runner's log, until the search ends."""
        with progress_bar(self._settings.progress, "runs", total=self._budget) as bar:
            edges = [0, *range(self._design_size, self._budget, self._block_size), self._budget]
            for start, stop in pairwise(edges):
                if not self._fill(range(start, stop), runner):
                    break
                bar.update(stop - start)

    def _fill(self, block: range, runner: BatchRunner) -> bool:
        """Make the runs of a block, in one batch or several. False if the search has ended."""
        log = runner.log
        while any(index not in log for index in block):
            earlier = [record for record in log.records if record.index < block.start]
            free = self._choose(block, self.history(earlier))
            if not len(free):
                return False
            thetas = self._problem.parameters.to_physical(torch.from_numpy(free)).numpy()
            runner.execute({i: theta for i, theta in zip(block, thetas) if i not in log})
            block = block[len(thetas) :]
        return True

    def history(self, records: Sequence[Record]) -> History:
        return History(self._problem, records)

    def _choose(self, block: range, history: History) -> np.ndarray:
        """A θ for the first runs of the block, or for all."""
        if self._is_local:
            return self._near_start(block, history)
        if history.successes < least_runs(self._problem.box):
            return self._first[block.start : block.stop]
        if block.start >= _GLOBAL_SHARE_OF_BUDGET * self._budget:
            nearby = self.neighbourhood(history).propose(min(self._local_size, len(block)))
            if len(nearby):
                return nearby
        fitted = history.for_botorch()
        likelihood = self._likelihood(history, fitted.surrogate)
        failed = history.thetas[history.has_failed]
        return propose(fitted, likelihood, failed, len(block), self._settings.seed + block.start)

    def _near_start(self, block: range, history: History) -> np.ndarray:
        if not block.start:
            return self._first
        if not history.successes:
            return self._first[:0]
        box = self._problem.box
        if history.successes >= min(_LEAST_MODELLED, len(box) + 1):
            neighbourhood = self.neighbourhood(history)
            nearby = neighbourhood.propose(min(self._local_size, len(block)))
            if len(nearby) or history.successes >= least_runs(box):
                return nearby
        # Too few have succeeded, so try all around one that did.
        centre = history.thetas[~history.has_failed][0]
        around = box.within(centre, np.ptp(self._first, axis=0))
        return around.sobol_points(block.stop, self._settings.seed)[block.start :]

    def neighbourhood(self, history: History) -> Neighbourhood:
        """That of the best run, under the λ, ℓ and noise that suit the runs around it."""
        first = history.neighbourhood(self._initial_likelihood)
        if not self._learns or len(first.members) < _LEAST_MODELLED:
            return first
        surrogate = history.local_surrogate(first)
        return history.neighbourhood(self._likelihood(history, surrogate, first))

    @property
    def _learns(self) -> bool:
        return self._settings.tuned or self._problem.experiments[0].noise.is_learnt

    def _likelihood(
        self, history: History, surrogate: Surrogate, near: Neighbourhood | None = None
    ) -> Likelihood:
        """What the next batch is to improve. λ, ℓ and the noise are learnt on the emulator."""
        if not self._learns:
            return self._initial_likelihood
        (experiment,) = self._problem.experiments
        settings = replace(self._settings, progress=False)
        parameters = self._problem.parameters
        if near is not None:
            settings = replace(settings, starts=1)
            parameters = replace(parameters, free=near.known_box)
        emulator = Emulator(history.in_physical_terms(surrogate))
        member = Member(emulator, experiment.dataset, experiment.noise)
        emulated = replace(assemble(parameters, [member]), is_apart=True)
        if not experiment.noise.is_learnt:
            return Likelihood(self._problem, fit_problem(emulated, settings).outputs)
        solution = fit_with_noise(fit_problem, emulated, settings)
        learnt = self._problem.with_noises([solution.problem.experiments[0].noise])
        return Likelihood(learnt, solution.outputs)
