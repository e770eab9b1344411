"""Independent runs of emcee, lengthened until ArviZ's diagnostics pass."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchko.core.errors import require
from torchko.core.problem import Problem
from torchko.core.progress import bar
from torchko.estimation.settings import Settings
from torchko.sampling.priors import REACH, Prior
from torchko.sampling.proposal import Mixture, clusters, moments

RUNS, LEAST_DRAWS, GOOD_RHAT = 4, 4000, 1.01
Part = tuple[float, np.ndarray, np.ndarray]


class Likelihood(Protocol):
    """`latent` counts further coordinates, whose prior is standard normal within ±REACH."""

    latent: int

    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor: ...

    def focus(self, thetas: Tensor) -> bool: ...

    def hyperparameters(self, thetas: Tensor, latent: Tensor, rng: np.random.Generator) -> Tensor: ...


def arviz() -> Any:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces its next version
        return require("arviz", "bayes")


@dataclass(eq=False)
class Target:
    """The posterior of u and the latent coordinates. It counts its evaluations."""

    problem: Problem
    prior: Prior
    likelihood: Likelihood
    evaluations: int = 0

    def split(self, points: np.ndarray) -> tuple[Tensor, Tensor]:
        u, latent = np.hsplit(points, [len(self.prior.parameters)])
        return self.problem.tensor(self.prior.to_theta(u)), self.problem.tensor(latent)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        u, latent = np.hsplit(points, [len(self.prior.parameters)])
        values = self.prior.log_density(u) - np.where(np.abs(latent) <= REACH, latent**2 / 2, np.inf).sum(1)
        if (possible := np.isfinite(values)).any():
            values[possible] += self.likelihood(*self.split(points[possible])).cpu().numpy()
        self.evaluations += len(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def first_parts(self, modes: Sequence[tuple[np.ndarray, np.ndarray]], rng: np.random.Generator) -> list[Part]:
        """The prior and a normal around each optimum, carried over to u through their draws."""
        broad = self.prior.sample(1000, rng)
        clouds, size = [broad], broad.std(0)
        for theta, root in modes:
            # The prior's width stands in where the data say little.
            _, values, vectors = np.linalg.svd(np.vstack([root * size, np.eye(len(theta))]), full_matrices=False)
            cloud = theta + rng.normal(size=broad.shape) / values @ vectors * size
            lower, upper = self.prior.parameters.lower, self.prior.parameters.upper
            clouds.append(np.where(cloud < lower, 2 * lower - cloud, np.where(cloud > upper, 2 * upper - cloud, cloud)))
        free = [u[np.isfinite(u).all(1)] for u in map(self.prior.to_free, clouds)]
        free = [np.hstack([u, rng.normal(size=(len(u), self.likelihood.latent))]) for u in free if len(u) > 100]
        return [moments(u, 1 / len(free)) for u in free]


class Runs:
    """Ensembles that step together, so that one call of the simulator serves all, but learn nothing from each other."""

    def __init__(self, target: Target, first: list[Part], walkers: int, seed: int) -> None:
        self.target, self.first, self.rng = target, first, np.random.RandomState(seed)
        mixture = Mixture.of(first)
        self.near = self.far = [mixture] * RUNS
        points = mixture.sample(RUNS * 6 * walkers, self.rng)
        # Resampling by importance starts each mode with about its share of the walkers.
        keys = (target(points) - mixture.log_density(points) + self.rng.gumbel(size=len(points))).reshape(RUNS, -1)
        if np.isfinite(keys).sum(1).min() < walkers:
            raise ValueError(
                "The simulator is not finite at most values that the prior allows. Narrow bounds or priors."
            )
        self.points = np.vstack([own[np.argsort(-key)[:walkers]] for own, key in zip(np.split(points, RUNS), keys)])

    def _moves(self) -> list[tuple[Any, float]]:
        moves = require("emcee", "bayes").moves

        def joined(proposals: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
            return tuple(map(np.concatenate, zip(*proposals)))

        def jump(mixtures: list[Mixture]) -> Any:
            return moves.MHMove(
                lambda at, rng: joined(m.propose(own, rng) for m, own in zip(mixtures, np.split(at, RUNS)))
            )

        # Unshuffled, each half of the walkers keeps the runs in order.
        evolve = moves.DEMove(randomize_split=False)
        within = evolve.get_proposal
        evolve.get_proposal = lambda half, others, rng: joined(
            within(own, [other], rng) for own, other in zip(np.split(half, RUNS), np.split(others[0], RUNS))
        )
        return [(jump(self.near), 0.66), (jump(self.far), 0.04), (evolve, 0.3)]

    def advance(self, kept: int, thin: int, shown: Any) -> np.ndarray:
        """`(RUNS, walkers, kept, size)`. The proposals are fixed meanwhile, and adapt afterwards."""
        emcee = require("emcee", "bayes")
        sampler = emcee.EnsembleSampler(*self.points.shape, self.target, moves=self._moves(), vectorize=True)
        state = emcee.State(self.points, random_state=np.random.RandomState(self.rng.randint(2**31)).get_state())
        with np.errstate(invalid="ignore"):
            for _ in sampler.sample(state, iterations=kept, thin_by=thin, skip_initial_state_check=True):
                shown.update(thin)
        self.points = sampler.get_chain()[-1]
        chains = np.array(np.split(sampler.get_chain().transpose(1, 0, 2), RUNS))
        found = [clusters(np.vstack(chain[:, kept // 3 :]), self.rng.randint(2**31)) for chain in chains]
        # Only the rare far jumps draw from the prior, whose wild values can be slow to simulate.
        optima = [(0.1 * part[0], *part[1:]) for part in self.first[1:]]
        self.near = [Mixture.of(parts + optima or self.first) for parts in found]
        self.far = [Mixture.of(parts + self.first) for parts in found]
        return chains


@dataclass(frozen=True, eq=False)
class Chains:
    """`points` is `(RUNS, draws, size)`, with each walker's draws in a row."""

    points: np.ndarray
    rhat: np.ndarray
    passed: bool


def effective_draws(theta: np.ndarray, method: str = "bulk") -> np.ndarray:
    return np.array([arviz().ess(each, method=method) for each in np.moveaxis(theta, 2, 0)])


def run_chains(target: Target, modes: Sequence[Any], draws: int, budget: int, settings: Settings) -> Chains:
    rng, p = np.random.default_rng(settings.seed), len(target.prior.parameters)
    first, size = target.first_parts(modes, rng), p + target.likelihood.latent
    walkers, each = max(64, 8 * size), -(-max(draws, LEAST_DRAWS) // RUNS)
    kept = -(-each // walkers)
    if budget < (least := RUNS * walkers * (33 + kept)):
        raise ValueError(f"budget must allow at least {least:,} evaluations for this problem, but is {budget:,}.")
    with bar(settings.progress, "sampling") as shown:
        runs = Runs(target, first, walkers, int(rng.integers(2**31)))
        for steps in (8, 16):
            runs.advance(steps, 1, shown)
        for _ in range(4):
            if not target.likelihood.focus(target.split(runs.points)[0]):
                break
        thin = 3
        while True:
            thin = max(min(thin, ((budget - target.evaluations) // (RUNS * walkers) - 1) // kept), 1)
            points = runs.advance(kept, thin, shown).reshape(RUNS, -1, size)[:, :each]
            theta = target.prior.to_theta(points[..., :p])
            with np.errstate(all="ignore"):
                rhat = np.array([arviz().rhat(values) for values in np.moveaxis(theta, 2, 0)])
                worst = min(effective_draws(theta, method).min() for method in ("bulk", "tail"))
            passed = bool(rhat.max() < GOOD_RHAT and worst >= each)
            shown.set_postfix(rhat=f"{rhat.max():.3f}", ess=f"{worst:.0f}")
            if passed or budget - target.evaluations < RUNS * walkers * (kept * thin + 1):
                return Chains(points, rhat, passed)
            thin *= 2
