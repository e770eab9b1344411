"""Many chains in one batch: what they do in a turn, and what they learn from a stage of turns.

A turn is a jump (`mixture.py`), with the hyperparameters summed out. A local part follows:
draw the labels, carry the point to other labels (`frames.py`), and make a move (`moves.py`). Where
most jumps are accepted they are the cheaper way, and the local part comes less often.

Nothing adapts within a stage, so there each chain is a Markov chain, independent of the others.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchko._utils.repeatable import choose
from torchko.sampling.frames import Basin, Frame, Frames, Labels, is_enough
from torchko.sampling.mixture import Component, Mixture, cluster_components, lower_root
from torchko.sampling.modes import FirstGuess
from torchko.sampling.moves import Ensemble, Hamiltonian, Moved, Setting, choose_move, metropolis
from torchko.sampling.target import Points, Target

CHAINS = 64
"""Fewer are hardly faster to evaluate, and more would each be too short to judge."""

START_TRIES = 8
"""Batches of starts, to find one for each chain at which the simulator is finite."""

_OVERDISPERSION = 2.0  # of the starts, beside the Laplace fits
# The prior's wild values can slow the simulation of a whole batch, so all chains try them at once.
_TURNS_PER_FAR_JUMP = 25
_MODE_WEIGHT = 0.1  # keeps a mode that the chains have left within reach
_JUMP_RUNS = 1.5  # for each run of a local part, if an average jump gains as much as that part
_LEAST_GAIN = 0.1  # local parts never cease, since they free the chains that jumps leave stuck
_LEAST_LOCAL_RUNS = 3  # for a carry, a gradient and a step
_MOST_FITTED = 4096  # points to which the proposals are fitted
_MOST_REFINING = 1024  # and the grids, for which each takes a number at every node


@dataclass(frozen=True, eq=False)
class Stage:
    """The draws that were kept from some turns, chain after chain.

    Attributes:
        statistics: `(CHAINS, draws)` each, under ArviZ's names.
        divergent_share: Of all the trajectories, kept or not.
    """

    points: Points
    statistics: dict[str, Tensor]
    divergent_share: float
    uses_gradients: bool


class Chains:
    """Chains that start wider than the `guess`, spread over all its modes."""

    def __init__(self, target: Target, guess: FirstGuess, rng: np.random.Generator) -> None:
        self.target = target
        self._guess = guess
        self._rng = rng
        self._prior_precision = torch.cholesky_inverse(lower_root(guess.prior.covariance))
        self._clouds: list[Points | None] = [None] * len(guess.modes)
        self._fit(guess.modes, [])
        self.points = self._starts()
        self._log_density = target.marginal(self.points)
        self.move = choose_move(target, self.points, rng)
        self._least_prior = guess.least_prior
        self._turns = 0
        self._waited = 0.0  # turns since the last local part
        self._jump_chance = 0.0
        self._local_gain = 1.0
        self._move_chance = torch.zeros_like(self._log_density)

    def _starts(self) -> Points:
        """Where wide starts fail, narrower ones are tried."""
        found = []
        for attempt in range(START_TRIES):
            spread = _OVERDISPERSION ** (1 - attempt)
            points = self.target.at(self._near.sample(CHAINS, self._rng, spread))
            found.append(points.take(self.target.marginal(points).isfinite()))
            if sum(map(len, found)) >= CHAINS:
                return Points.joined(found).take(slice(CHAINS))
        raise ValueError(
            "The simulator is not finite at most values that the prior allows. "
            "Narrow bounds or priors."
        )

    def settle(self, turns: int, limit: int, bar: tqdm) -> None:
        """Tune the move to new frames, with a local part in every turn."""
        for turn in range(turns):
            self._waited = math.inf
            self._turn((limit - self.target.evaluations) // CHAINS - (turns - turn), tune=True)
            bar.update()

    def advance(self, draws: int, thinning: int, limit: int, bar: tqdm, tune: bool) -> Stage:
        """Take `draws · thinning` turns. Local parts keep the target's evaluations to `limit`."""
        kept = []
        records = []
        divergences = []
        for draw in range(draws):
            moves = []
            for turn in range(draw * thinning, (draw + 1) * thinning):
                for_jumps = CHAINS * (draws * thinning - turn)
                moves += self._turn((limit - for_jumps - self.target.evaluations) // CHAINS, tune)
                bar.update()
            kept.append(self.points)
            records.append(self._statistics(moves))
            divergences += [moved.diverged for moved in moves]
        order = torch.arange(draws * CHAINS, device=self.points.u.device).reshape(draws, -1).T
        return Stage(
            points=Points.joined(kept).take(order.flatten()),
            statistics={key: torch.stack([one[key] for one in records], 1) for key in records[0]},
            divergent_share=torch.cat(divergences).double().mean().item() if divergences else 0.0,
            uses_gradients=isinstance(self.move, Hamiltonian),
        )

    def _statistics(self, moves: list[Moved]) -> dict[str, Tensor]:
        """Of the present draw, and of the `moves` since the last one."""
        none = torch.zeros_like(self._log_density, dtype=torch.long)
        return {
            "lp": self._log_density,
            "acceptance_rate": self._move_chance,
            "step_size": torch.full_like(self._log_density, self.move.size),
            "n_steps": none + sum(moved.steps for moved in moves),
            "diverging": sum((moved.diverged for moved in moves), none) > 0,
        }

    def _turn(self, spare_runs: int, tune: bool) -> list[Moved]:
        """A jump, and then the local part, if it is due and each chain has the `spare_runs`."""
        self._turns += 1
        is_far = self._turns % _TURNS_PER_FAR_JUMP == 0
        chance = (
            self._far_jump()
            if is_far
            else self._jump(self._near, self._near.sample(CHAINS, self._rng))
        )
        if tune and not is_far:
            self._jump_chance = (self._jump_chance + chance.mean().item()) / 2
        self._waited += 1
        runs = self.move.usual_steps + _LEAST_LOCAL_RUNS
        interval = _JUMP_RUNS * runs * self._jump_chance / max(self._local_gain, _LEAST_GAIN)
        if self._waited < int(interval) or spare_runs < _LEAST_LOCAL_RUNS:
            return []
        self._waited = 0
        before = self.points.u
        moved = self._local_part(spare_runs)
        self._move_chance = moved.chance
        if tune:
            self.move.tune(moved)
            self._local_gain = (self._local_gain + _gain(before, self.points.u)) / 2
        return [moved]

    def _far_jump(self) -> Tensor:
        """Only between points that the prior itself could give: the mixture's tails are wilder."""
        u = self._far.sample(CHAINS, self._rng)
        lower = self.target.log_prior(u).minimum(self.points.log_prior)
        is_tried = lower >= self._least_prior
        return self._jump(self._far, u.where(is_tried[:, None], self.points.u))

    def _jump(self, mixture: Mixture, u: Tensor) -> Tensor:
        """To `u`, which are draws of the `mixture`. Gives the chances of acceptance."""
        proposed = self.target.at(u)
        log_density = self.target.marginal(proposed)
        before, after = mixture.log_density(torch.cat([self.points.u, proposed.u])).chunk(2)
        accepted, chance = metropolis(log_density - self._log_density + before - after, self._rng)
        self.points = proposed.where(accepted, self.points)
        self._log_density = log_density.where(accepted, self._log_density)
        return chance

    def _local_part(self, most_runs: int) -> Moved:
        frames = self._frames
        log_shares = frames.log_shares(self.points.u)
        held = self.target.likelihood.draw(self.points.runs, self._rng)
        labels = Labels(choose(log_shares.exp(), self._rng), held)
        frame = frames.frame(labels)
        if frames.are_many:
            labels, frame = self._carry(labels, frame)
        is_at_home = labels.basin == frames.log_shares(self.points.u).argmax(1)

        root = frame.root
        log_share = partial(self._log_share, labels=labels)
        pace = frames.pace(labels.basin, root)
        setting = Setting(self.target, labels.held, frame, root, pace, log_share, self._rng)
        moved = self.move(self.points, setting, most_runs - 1)
        self.points = moved.points
        self._log_density = self.target.marginal(self.points)
        # What goes wrong in the frame of another basin says nothing of the posterior or the step.
        return moved._replace(
            diverged=moved.diverged & is_at_home, is_blocked=moved.is_blocked | ~is_at_home
        )

    def _carry(self, labels: Labels, frame: Frame) -> tuple[Labels, Frame]:
        """Propose other labels, and the point that has the same z in their frame."""
        other_labels, log_ratio = self._frames.propose(labels, self._rng)
        other_frame = self._frames.frame(other_labels)
        carried = self.target.at(other_frame.to_u(frame.to_z(self.points.u)))
        log_ratio += self._density_of_z(carried, other_labels, other_frame)
        log_ratio -= self._density_of_z(self.points, labels, frame)
        accepted, _ = metropolis(log_ratio, self._rng)
        self.points = carried.where(accepted, self.points)
        return other_labels.where(accepted, labels), other_frame.where(accepted, frame)

    def _density_of_z(self, points: Points, labels: Labels, frame: Frame) -> Tensor:
        density = self.target.given(labels.held)
        return density(points) + self._log_share(points.u, labels) + frame.log_det

    def _log_share(self, u: Tensor, labels: Labels) -> Tensor:
        return self._frames.log_shares(u).gather(1, labels.basin[:, None])[:, 0]

    def refine(self, stage: Stage) -> None:
        """Fit the likelihood's grids to a stage. The basins must then `adapt` to the new nodes."""
        self.target.likelihood.refine(stage.points.thinned(_MOST_REFINING).runs)
        self._log_density = self.target.marginal(self.points)

    def adapt(self, stage: Stage) -> None:
        """Fit the proposals to a stage."""
        cloud = stage.points.thinned(_MOST_FITTED)
        self._least_prior = min(self._guess.least_prior, cloud.log_prior.min().item())
        nearest = self._frames.mixture.log_terms(cloud.u).argmax(1)
        components = []
        for index, basin in enumerate(self._frames.basins):
            own = cloud.take(nearest == index)
            weight = len(own) / len(cloud) + _MODE_WEIGHT / len(self._clouds)
            if is_enough(own):
                self._clouds[index] = own
                components.append(Component.fitted(own.u, weight))
            else:
                components.append(replace(basin.component, weight=weight))
        self._fit(components, cluster_components(cloud.u, self._rng))

    def give_up_gradients_if_futile(self) -> None:
        if isinstance(self.move, Hamiltonian) and self.move.is_futile:
            self.move = Ensemble(self.target.dimension)

    def _fit(self, components: list[Component], clusters: list[Component]) -> None:
        basins = [
            Basin.fitted(self.target, component, self._prior_precision, cloud, self._rng)
            for component, cloud in zip(components, self._clouds)
        ]
        self._frames = Frames(basins)
        modes = [replace(one, weight=_MODE_WEIGHT * one.weight) for one in components]
        self._near = Mixture(clusters + modes)
        first = [self._guess.prior, *self._guess.modes]
        self._far = Mixture(clusters + [replace(one, weight=1 / len(first)) for one in first])


def _gain(before: Tensor, after: Tensor) -> float:
    """How far the chains have moved, where independent draws would give 1."""
    gains = (after - before).square().mean(0) / (before.var(0) + after.var(0))
    return gains.nan_to_num().mean().clamp_max(1).item()
