"""The schedule: warm each run up until it is stationary, then run stages until one has converged.

Every stage keeps the same number of draws, twice as far apart. Only the last stage is returned,
and all before it count as warm-up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from torchko._utils.progress import progress_bar
from torchko.sampling.convergence import (
    GOOD_RHAT,
    effective_draws,
    has_forgotten,
    is_drifting,
    split_rhat,
)
from torchko.sampling.modes import Mode
from torchko.sampling.run import CANDIDATES_PER_WALKER, Run, Stage, advance
from torchko.sampling.sample import RUNS
from torchko.sampling.target import Target

_LEAST_DRAWS = 4000  # convergence is judged on this many, however few are asked for
_LEAST_WALKERS = 64  # in a run: a batch of fewer is hardly faster to evaluate
_WALKERS_PER_DIMENSION = 8  # so that a run spans the space well
_MOST_REFINEMENTS = 4  # each repeats the likelihood's decompositions
_FIRST_THINNING = 3  # enough where most jumps are accepted

_FIRST_ROUND_STEPS = 12  # of the warm-up; the proposals adapt after each round
_ROUND_GROWTH = 1.3  # a slow drift shows only in a long round
_WARM_UP_SHARE = 0.5  # the most of the budget that the warm-up may take

# The chance that stationary walkers are taken to drift, which costs one more round or stage.
_ROUND_FALSE_ALARMS = 0.1
_STAGE_FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False)
class Chains:
    """The last stage. `points` is `(RUNS, draws, D)`, with each walker's draws in a row.

    `rhat` is that of θ, and `worst_rhat` counts the latent coordinates and the log density too.
    """

    points: np.ndarray
    rhat: np.ndarray
    worst_rhat: float
    drifting: bool
    converged: bool


@dataclass(frozen=True)
class _Plan:
    """How many walkers each run has, and how many draws it keeps from a stage."""

    walkers: int
    draws_per_run: int

    @property
    def draws_per_walker(self) -> int:
        return math.ceil(self.draws_per_run / self.walkers)

    @property
    def step_cost(self) -> int:
        """The evaluations in one step of all walkers."""
        return RUNS * self.walkers

    def stage_cost(self, thinning: int) -> int:
        """A stage begins by evaluating the walkers where they stand."""
        return self.step_cost * (1 + self.draws_per_walker * thinning)

    def most_thinning(self, evaluations: int) -> int:
        """The inverse of `stage_cost`, but at least 1."""
        return max((evaluations // self.step_cost - 1) // self.draws_per_walker, 1)

    @property
    def least_budget(self) -> int:
        warm_up = CANDIDATES_PER_WALKER + 1 + _FIRST_ROUND_STEPS
        return self.step_cost * warm_up + self.stage_cost(1)


def run_chains(
    target: Target,
    modes: Sequence[Mode],
    draws: int,
    budget: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Chains:
    """At least `draws` draws, within `budget` evaluations of the target.

    Raises:
        ValueError: If the budget does not cover the warm-up and one stage.
    """
    plan = _Plan(
        walkers=max(_LEAST_WALKERS, _WALKERS_PER_DIMENSION * target.dimension),
        draws_per_run=math.ceil(max(draws, _LEAST_DRAWS) / RUNS),
    )
    if budget < plan.least_budget:
        raise ValueError(
            f"budget must allow at least {plan.least_budget:,} evaluations for this problem, "
            f"but is {budget:,}."
        )
    with progress_bar(progress, "sampling") as bar:
        runs = [Run(target, modes, plan.walkers, stream) for stream in rng.spawn(RUNS)]
        warm_up_budget = min(int(_WARM_UP_SHARE * budget), budget - plan.stage_cost(1))
        _warm_up(target, runs, warm_up_budget, rng, bar)
        _refine_likelihood(target, runs)
        thinning = _FIRST_THINNING
        while True:
            thinning = min(thinning, plan.most_thinning(budget - target.evaluations))
            stage = advance(target, runs, plan.draws_per_walker, thinning, rng, bar)
            chains = _judge(target, stage, plan, bar)
            if chains.converged or budget - target.evaluations < plan.stage_cost(thinning):
                return chains
            thinning *= 2


def _warm_up(
    target: Target, runs: Sequence[Run], budget: int, rng: np.random.Generator, bar: tqdm
) -> None:
    """Rounds of growing length. A run leaves after one in which it mixed and did not drift."""
    steps = _FIRST_ROUND_STEPS
    while runs:
        stage = advance(target, runs, steps, 1, rng, bar)
        runs = [
            run
            for run, traces in zip(runs, stage.traces)
            if is_drifting(traces, _ROUND_FALSE_ALARMS) or not has_forgotten(traces)
        ]
        steps = math.ceil(_ROUND_GROWTH * steps)
        walkers = sum(len(run.points) for run in runs)
        if target.evaluations + walkers * (1 + steps) > budget:
            return


def _refine_likelihood(target: Target, runs: Sequence[Run]) -> None:
    """Fit its grids to where the walkers are. All runs must sample one density."""
    thetas = target.problem.tensor(target.theta(np.vstack([run.points for run in runs])))
    for _ in range(_MOST_REFINEMENTS):
        if not target.likelihood.refine(thetas):
            break


def _judge(target: Target, stage: Stage, plan: _Plan, bar: tqdm) -> Chains:
    """It has converged if the runs agree and do not drift, and their draws are worth one run's."""
    traces = stage.traces.reshape(RUNS, -1, target.dimension + 1)[:, : plan.draws_per_run]
    points = traces[..., :-1]
    theta = target.theta(points)
    with np.errstate(all="ignore"):  # walkers that never moved have no variance
        rhat = split_rhat(theta)
        worst_rhat = np.max([*rhat, *split_rhat(traces[..., len(rhat) :])])
        least_ess = min(effective_draws(theta, "bulk").min(), effective_draws(theta, "tail").min())
    # All walkers together show a drift that is too slight for any one run's warm-up to see.
    drifting = is_drifting(np.concatenate(stage.traces), _STAGE_FALSE_ALARMS)
    bar.set_postfix(rhat=f"{worst_rhat:.3f}", ess=f"{least_ess:.0f}")
    converged = bool(worst_rhat < GOOD_RHAT and least_ess >= plan.draws_per_run and not drifting)
    return Chains(points, rhat, worst_rhat, drifting, converged)
