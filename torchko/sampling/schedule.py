"""How long the chains run.

Each round tunes the step size for a few turns, keeps the draws of a stage, and adapts to them. A
few short rounds warm up. Then the stages are as long as the last one says they must be, until one
has converged. Only that is returned, and all before it count as warm-up.
"""

import math

import numpy as np
from tqdm import tqdm

from torchko._utils.progress import progress_bar
from torchko.sampling.chains import CHAINS, Chains, Stage
from torchko.sampling.convergence import DIVERGENT_SHARE, Verdict, judge
from torchko.sampling.sample import RUNS

_LEAST_DRAWS = 4000  # convergence is judged on this many, however few are asked for
_FEW_PARAMETERS = 5
_MOST_FACTOR = 2.0  # half of the draws: the least of many estimates is seldom much higher
_OVERHEAD = 5000  # evaluations, for the modes, the starts and the least of a warm-up
_WARM_UP_ROUNDS = ((6, 6), (1, 10), (1, 16))  # turns to discard, and turns to adapt to
_TUNING_TURNS = 4  # before the first stage; longer ones can afford more
_WARM_UP_SHARE = 0.5  # the most of the budget that the warm-up may take
_CHECKED_POINTS = 256  # each shows the grid's edges that matter near it
_MARGIN = 1.3  # on a length that is worked out from a noisy effective size
_GROWTH = (1.5, 3.0)  # of one stage over the last


def _draws_per_chain(draws: int) -> int:
    return math.ceil(max(draws, _LEAST_DRAWS) / CHAINS)


def _wanted_draws(draws: int, parameters: int) -> float:
    """Effective ones. The worst of p errors grows like √log 2p, and more draws make up for it."""
    factor = np.clip(math.log(2 * parameters) / math.log(2 * _FEW_PARAMETERS), 1, _MOST_FACTOR)
    return max(draws, factor * _LEAST_DRAWS) / RUNS


def check_budget(budget: int, draws: int) -> None:
    least = _OVERHEAD + CHAINS * _draws_per_chain(draws)
    if budget < least:
        raise ValueError(
            f"budget must allow at least {least:,} evaluations for this problem, but is {budget:,}."
        )


def run_chains(
    chains: Chains, draws: int, budget: int, progress: bool | None
) -> tuple[Stage, Verdict]:
    """At least `draws` draws, within `budget` evaluations of the target."""
    target = chains.target
    length = _draws_per_chain(draws)
    wanted = _wanted_draws(draws, len(target.problem.box))
    warm_up = sum(map(sum, _WARM_UP_ROUNDS))
    with progress_bar(progress, "sampling", total=warm_up + _TUNING_TURNS + length) as bar:
        least_left = CHAINS * (warm_up + _TUNING_TURNS + length)
        stage = _warm_up(chains, min(int(_WARM_UP_SHARE * budget), budget - least_left), bar)
        thinning = 1
        is_covered = False
        while True:
            before = target.evaluations
            tuning = _TUNING_TURNS * thinning.bit_length()
            bar.total = bar.n + tuning + length * thinning
            if not is_covered:
                chains.refine(stage)
            chains.adapt(stage)
            chains.give_up_gradients_if_futile()
            chains.settle(tuning, budget - CHAINS * length * thinning, bar)
            stage = chains.advance(length, thinning, budget, bar, tune=False)
            verdict = _judge(chains, stage, wanted)
            is_covered = verdict.is_covered
            bar.set_postfix(rhat=f"{verdict.worst_rhat:.3f}", ess=f"{verdict.ess:.0f}")
            repeats = (budget - target.evaluations) / (target.evaluations - before)
            if verdict.converged or repeats < 1:
                return stage, verdict
            if verdict.divergent_share > DIVERGENT_SHARE:
                chains.move.take_more_care()
            if not verdict.has_mixed:
                growth = np.clip(np.nan_to_num(_MARGIN * verdict.shortfall, nan=np.inf), *_GROWTH)
                thinning = min(math.ceil(growth * thinning), int(repeats * thinning))


def _warm_up(chains: Chains, limit: int, bar: tqdm) -> Stage:
    stages: list[Stage] = []
    for discarded, kept in _WARM_UP_ROUNDS:
        if stages:
            chains.adapt(stages[-1])
        chains.settle(discarded, limit, bar)
        stages.append(chains.advance(kept, 1, limit, bar, tune=True))
    return stages[-1]


def _judge(chains: Chains, stage: Stage, wanted: float) -> Verdict:
    theta, latent = (
        part.unflatten(0, (CHAINS, -1)).cpu().numpy()
        for part in chains.target.split(stage.points.u)
    )
    others = np.dstack([latent, stage.statistics["lp"].cpu().numpy()])
    is_covered = chains.target.likelihood.covers(stage.points.thinned(_CHECKED_POINTS).runs)
    return judge(theta, others, wanted, stage.divergent_share, is_covered)
