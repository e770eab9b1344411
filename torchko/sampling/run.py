"""Runs of walkers with their own starts, stepped together on emcee (Foreman-Mackey et al. 2013).

The proposals change only between stages, and use nothing but the run's own earlier draws. Within a
stage each walker is therefore a Markov chain that is independent of all the others.

One call of the simulator serves them all. They learn nothing from each other, so R-hat between
them means what it says.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from tqdm import tqdm

from torchko._utils.diagnostics import require
from torchko.sampling.modes import Mixture, Mode, cluster_components, first_guess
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
