"""Moves of all chains at once, each in its own frame and with its hyperparameters held.

Both kinds are exact by Metropolis's test, whatever the frame and however wrong a gradient may be.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchko._utils.memory import is_out_of_memory
from torchko.sampling.frames import Frame
from torchko.sampling.target import Held, Points, Target
from torchko.simulators.derivatives.methods import Autograd

MOST_STEPS = 100
"""Of one move."""

_GAIN = 0.25  # of the logarithm of the step size, when nothing at all is refused
_LARGEST_ERROR = 3  # in that unit: how fast the step size may fall
# Quantiles of a factor on the step size. A tiny step now and then frees a chain that is stuck.
_JITTER = ((0, 0.05, 0.15, 1), (0.01, 0.1, 0.5, 1.3))

_GRAPH_ENTRIES = 2**24  # 128 MiB, in the graphs of one batch
_DIVERGENCE = 1000  # the error in energy at which Stan gives up a trajectory
_LONGEST_STEP = 1.2  # with its jitter, well under the 2 at which a standard normal is unstable
_DURATION = 2.0  # on a standard normal, π/2 forgets the start
_DURATIONS = (0.5, 1.5)  # times that: any one could be a period of the posterior
_BLOCKED = 0.5  # the share of trajectories that may end where the density is 0
_LEAST_REACH = 0.5  # in standard deviations: gradients that go no further in a move are no help


class Moved(NamedTuple):
    """Where the chains are after a move of some `steps`. Tensors are `(B,)`.

    Attributes:
        chance: That of acceptance.
        is_blocked: Whether a trajectory ended where the density is 0, as no step size would mend.
    """

    points: Points
    steps: int
    chance: Tensor
    diverged: Tensor
    is_blocked: Tensor


@dataclass(frozen=True, eq=False)
class Setting:
    """What a move takes as given.

    Attributes:
        root: That of the `frame`.
        pace: Each chain's factor on the step size.
        log_share: That of each chain's basin, at any u.
    """

    target: Target
    held: Held
    frame: Frame
    root: Tensor
    pace: Tensor
    log_share: Callable[[Tensor], Tensor]
    rng: np.random.Generator


def metropolis(log_ratio: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Which chains accept their proposals, and the chance of that."""
    chance = log_ratio.nan_to_num(-math.inf).clamp_max(0).exp()
    return chance.new_tensor(rng.random(len(chance))) < chance, chance


class Move(ABC):
    """A move whose step `size` is tuned until it has `refusals`, as a share of its proposals."""

    size: float
    refusals: float

    @property
    @abstractmethod
    def usual_steps(self) -> int:
        """How many it takes to cross a standard normal."""

    @abstractmethod
    def __call__(self, points: Points, setting: Setting, most_runs: int) -> Moved:
        """In at most `most_runs` runs of the simulator for each chain, which are 2 or more."""

    def tune(self, moved: Moved) -> None:
        refused = (1 - moved.chance[~moved.is_blocked]).mean().nan_to_num().item()
        self.size = min(self.size * _correction(refused / self.refusals), math.pi / 2)

    def take_more_care(self) -> None:
        """Halve the step size. Refusals go as its square."""
        self.size /= 2
        self.refusals /= 4

    def _sizes(self, setting: Setting) -> Tensor:
        jitter = np.interp(setting.rng.random(len(setting.pace)), *_JITTER)
        return (setting.pace * setting.pace.new_tensor(self.size * jitter))[:, None]


def _correction(excess: float) -> float:
    return math.exp(_GAIN * max(1 - excess, -_LARGEST_ERROR))


class Hamiltonian(Move):
    """Leapfrog trajectories (Neal 2011, MCMC using Hamiltonian dynamics).

    All chains take as many steps, so that one call of the simulator serves them all.
    """

    refusals = 0.2

    def __init__(self, dimension: int) -> None:
        self.size = dimension**-0.25  # suits a standard normal
        self.duration = _DURATION

    @property
    def usual_steps(self) -> int:
        return min(math.ceil(self.duration / self.size), MOST_STEPS)

    @property
    def is_futile(self) -> bool:
        """As on a density with steps, at which a trajectory is refused however fine it is."""
        return min(MOST_STEPS * self.size, self.duration) < _LEAST_REACH

    def __call__(self, points: Points, setting: Setting, most_runs: int) -> Moved:
        rng = setting.rng
        steps = math.ceil(self.duration * rng.uniform(*_DURATIONS) / self.size)
        steps = min(steps, MOST_STEPS, most_runs - 1)
        sizes = self._sizes(setting)
        root = setting.root
        with_gradient = _differentiated(setting.target, setting.held)

        end, density, gradient = with_gradient(points.u)
        kick = sizes / 2 * (gradient[:, None] @ root)[:, 0]
        velocity = sizes.new_tensor(rng.standard_normal(points.u.shape))
        energy = velocity.square().sum(1) / 2 - density
        is_alive = energy.isfinite()
        diverged = torch.zeros_like(is_alive)
        for _ in range(steps):
            velocity = velocity + kick
            u = end.u + sizes * (root @ velocity[..., None])[..., 0]
            # A trajectory that is given up waits at its start, since wild values can be slow.
            end, density, gradient = with_gradient(u.where(is_alive[:, None], points.u))
            kick = sizes / 2 * (gradient[:, None] @ root)[:, 0]
            velocity = velocity + kick
            kinetic = velocity.square().sum(1) / 2
            error = kinetic - density - energy
            is_finite = density.isfinite()
            diverged |= is_alive & ~(error.where(is_finite, kinetic) < _DIVERGENCE)
            is_alive &= is_finite & ~diverged

        log_ratio = setting.log_share(end.u) - setting.log_share(points.u) - error
        accepted, chance = metropolis(log_ratio.where(is_alive, -math.inf), rng)
        # Leaving a basin is no fault of the step size either.
        is_blocked = ~diverged & ~(is_alive & (log_ratio + error > -1))
        return Moved(end.where(accepted, points), steps, chance, diverged, is_blocked)

    def tune(self, moved: Moved) -> None:
        blocked = moved.is_blocked.double().mean().item()
        self.duration = min(self.duration * _correction(blocked / _BLOCKED), _DURATION)
        super().tune(moved)
        self.size = min(self.size, self.duration, _LONGEST_STEP)


def _differentiated(
    target: Target, held: Held
) -> Callable[[Tensor], tuple[Points, Tensor, Tensor]]:
    """From u to its points, their log density and its gradient, a few graphs at a time."""
    size = _graphs_at_once(target)
    starts = range(0, len(held.node), size)
    densities = [target.given(held.take(slice(start, start + size))) for start in starts]

    @torch.enable_grad()
    def with_gradient(u: Tensor) -> tuple[Points, Tensor, Tensor]:
        parts = []
        for density, leaf in zip(densities, u.detach().split(size)):
            points = target.at(leaf.requires_grad_())
            value = density(points)
            (gradient,) = torch.autograd.grad(value, leaf, torch.ones_like(value))
            parts.append((points.detach(), value.detach(), gradient.nan_to_num(0, 0, 0)))
        if len(parts) == 1:
            return parts[0]
        all_points, values, gradients = zip(*parts)
        return Points.joined(all_points), torch.cat(values), torch.cat(gradients)

    return with_gradient


def _graphs_at_once(target: Target) -> int:
    entries = 0.0
    for experiment in target.problem.experiments:
        method = experiment.simulator.method
        if isinstance(method, Autograd) and experiment.simulator.error is None:
            entries += method.graph.entries * max(len(experiment.x) / method.graph.rows, 1)
    return max(min(target.likelihood.batch_size, int(_GRAPH_ENTRIES / max(entries, 1))), 1)


class Ensemble(Move):
    """For simulators without derivatives: steps that keep the normal of the frame, so that only
    its misfit can refuse them (Cotter, Roberts, Stuart and White 2013, MCMC methods for functions).
    """

    refusals = 0.7

    def __init__(self, dimension: int) -> None:
        self.size = dimension**-0.5

    @property
    def usual_steps(self) -> int:
        return min(math.ceil((_DURATION / self.size) ** 2), MOST_STEPS)

    def __call__(self, points: Points, setting: Setting, most_runs: int) -> Moved:
        root = setting.root
        density = setting.target.given(setting.held)

        def misfit(points: Points, z: Tensor) -> Tensor:
            return density(points) + setting.log_share(points.u) + z.square().sum(1) / 2

        steps = min(self.usual_steps, most_runs)
        z = setting.frame.to_z(points.u)
        present = misfit(points, z)
        total = torch.zeros_like(present)
        for _ in range(steps):
            angles = self._sizes(setting)
            noise = z.new_tensor(setting.rng.standard_normal(z.shape))
            step = (angles.cos() - 1) * z + angles.sin() * noise
            proposed = setting.target.at(points.u + (root @ step[..., None])[..., 0])
            other = misfit(proposed, z + step)
            accepted, chance = metropolis(other - present, setting.rng)
            points = proposed.where(accepted, points)
            z = z + step * accepted[:, None]
            present = other.where(accepted, present)
            total += chance
        never = torch.zeros_like(accepted)
        return Moved(points, steps, total / steps, never, never)


def choose_move(target: Target, points: Points, rng: np.random.Generator) -> Move:
    """Trajectories, if backward passes through the simulators and the prior work at `points`."""
    ensemble = Ensemble(target.dimension)
    for simulator in target.problem.simulators:
        jumps = simulator.response is not None and simulator.response.jumps.any()
        if jumps or not isinstance(simulator.method, Autograd):
            return ensemble
    try:
        _differentiated(target, target.likelihood.draw(points.runs, rng))(points.u)
    except (RuntimeError, NotImplementedError) as error:
        if is_out_of_memory(error):
            raise
        return ensemble
    return Hamiltonian(target.dimension)
