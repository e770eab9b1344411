"""Stepping several runs at once, on emcee (Foreman-Mackey et al. 2013).

One call of the simulator serves them all. They learn nothing from each other, so R-hat between
them means what it says.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from torchko._utils.errors import require
from torchko.sampling.run import SEED_LIMIT, Proposal, Run
from torchko.sampling.target import Target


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
