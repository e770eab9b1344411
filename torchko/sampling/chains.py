"""Runs of walkers on emcee (Foreman-Mackey et al. 2013), and their schedule.

Each run warms up until it is stationary, and then stages follow until one has converged.
Every stage keeps the same number of draws, twice as far apart. Only the last stage is returned,
and all before it count as warm-up.

The proposals change only between stages, and use nothing but the run's own earlier draws. Within a
stage each walker is therefore a Markov chain that is independent of all the others.

The runs advance together, so one call of the simulator serves them all. They learn nothing from
each other, so R-hat between them means what it says.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from tqdm import tqdm

from torchko._utils.diagnostics import require
from torchko._utils.progress import progress_bar
from torchko.sampling.convergence import (
    GOOD_RHAT,
    effective_draws,
    has_forgotten,
    is_drifting,
    split_rhat,
)
from torchko.sampling.modes import Mixture, Mode, cluster_components, first_guess
from torchko.sampling.sample import RUNS
from torchko.sampling.target import Target

Proposal: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The proposed points and, for each, the log of q(present | proposed) / q(proposed | present)."""

CANDIDATES_PER_WALKER = 6
"""How many points are evaluated for each walker, to choose where it starts."""

SEED_LIMIT = 2**31
"""Every generator in use takes a seed below this."""

# The prior's wild values can slow the simulation of a whole batch, so all walkers try them at once.
_STEPS_PER_FAR_JUMP = 25
_NEAR_JUMP_SHARE = 0.7  # of the other steps; the rest are by differential evolution
_BEST_STEP = 2.38  # of a random walk on a normal, in standard deviations times √D

_NEAR_MODE_WEIGHT = 0.1  # keeps a mode that a run has left within reach of its near jumps
_UNSETTLED_PART = 3  # the first third of a stage is left out when the proposals adapt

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


class Run:
    """An ensemble of `walkers` that start around the `modes`.

    Attributes:
        points: Where the walkers are, `(walkers, D)`.
    """

    def __init__(
        self, target: Target, modes: Sequence[Mode], walkers: int, rng: np.random.Generator
    ) -> None:
        self._rng = rng
        self._guess = first_guess(target, modes, rng)
        self._near = self._far = Mixture(self._guess.components)
        self._steps = 0
        self.points = self._starts(target, walkers)
        self._past = self.points

    def propose(self, present: np.ndarray) -> Proposal:
        """The next move of each walker."""
        self._steps += 1
        if self._steps % _STEPS_PER_FAR_JUMP == 0:
            return self._jump(self._far, present)
        proposed = self._evolve(present)
        log_ratios = np.zeros(len(present))
        jumps = self._rng.random(len(present)) < _NEAR_JUMP_SHARE
        proposed[jumps], log_ratios[jumps] = self._jump(self._near, present[jumps])
        return proposed, log_ratios

    def adapt(self, draws: np.ndarray) -> None:
        """Go on from the end of a stage, `(walkers, kept, D)`, with proposals fitted to it."""
        self.points = draws[:, -1]
        self._past = np.concatenate(draws[:, draws.shape[1] // _UNSETTLED_PART :])
        clusters = cluster_components(self._past, int(self._rng.integers(SEED_LIMIT)))
        modes = [
            replace(mode, weight=_NEAR_MODE_WEIGHT * mode.weight) for mode in self._guess.modes
        ]
        self._near = Mixture(clusters + modes or self._guess.components)
        self._far = Mixture(clusters + self._guess.components)  # with the prior

    def _starts(self, target: Target, walkers: int) -> np.ndarray:
        """Importance resampling, which starts each mode with about its share of the walkers."""
        candidates = self._far.sample(CANDIDATES_PER_WALKER * walkers, self._rng)
        log_weights = target(candidates) - self._far.log_density(candidates)
        # Taking the largest after adding Gumbel noise draws by weight, without replacement.
        keys = log_weights + self._rng.gumbel(size=len(candidates))
        if np.isfinite(keys).sum() < walkers:
            raise ValueError(
                "The simulator is not finite at most values that the prior allows. "
                "Narrow bounds or priors."
            )
        return candidates[np.argsort(-keys)[:walkers]]

    def _jump(self, mixture: Mixture, present: np.ndarray) -> Proposal:
        proposed = mixture.sample(len(present), self._rng)
        before, after = np.split(mixture.log_density(np.vstack([present, proposed])), 2)
        return proposed, before - after

    def _evolve(self, present: np.ndarray) -> np.ndarray:
        """A symmetric step along the gap between two past draws (ter Braak and Vrugt 2008)."""
        count, dimension = present.shape
        first, second = self._rng.choice(self._past, (2, count))
        lengths = self._rng.normal(0, _BEST_STEP / math.sqrt(2 * dimension), (count, 1))
        return present + lengths * (first - second)


@dataclass(frozen=True, eq=False)
class Stage:
    """The kept `points`, `(runs, walkers, kept, D)`, and the `log_density` of each."""

    points: np.ndarray
    log_density: np.ndarray

    @property
    def traces(self) -> np.ndarray:
        """The coordinates and then the log density, `(runs, walkers, kept, D + 1)`."""
        return np.concatenate([self.points, self.log_density[..., None]], -1)


def advance(
    target: Target,
    runs: Sequence[Run],
    kept: int,
    thinning: int,
    rng: np.random.Generator,
    bar: tqdm,
) -> Stage:
    """Take `kept · thinning` steps, and then let each run adapt to its own draws.

    `rng` gives only the uniform numbers by which moves are accepted, a new one for each.
    """

    def propose(points: np.ndarray, _: np.random.RandomState) -> Proposal:
        pairs = zip(runs, np.split(points, len(runs)))
        proposed, log_ratios = zip(*(run.propose(present) for run, present in pairs))
        return np.concatenate(proposed), np.concatenate(log_ratios)

    emcee = require("emcee", "bayes")
    points = np.vstack([run.points for run in runs])
    move = emcee.moves.MHMove(propose)
    sampler = emcee.EnsembleSampler(*points.shape, target, moves=move, vectorize=True)
    random_state = np.random.RandomState(rng.integers(SEED_LIMIT)).get_state()
    state = emcee.State(points, random_state=random_state)
    steps = sampler.sample(state, iterations=kept, thin_by=thinning, skip_initial_state_check=True)
    with np.errstate(invalid="ignore"):  # emcee subtracts −inf from −inf
        for _ in steps:
            bar.update(thinning)

    def by_run(history: np.ndarray) -> np.ndarray:
        return np.array(np.split(history.swapaxes(0, 1), len(runs)))

    stage = Stage(by_run(sampler.get_chain()), by_run(sampler.get_log_prob()))
    for run, draws in zip(runs, stage.points):
        run.adapt(draws)
    return stage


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
