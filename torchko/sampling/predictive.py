"""The posterior predictive distribution: an equal mixture of one normal for each draw.

Given θ and the hyperparameters, the discrepancy at x follows by kriging. It has the mean k(x)′A⁻¹r
and the variance σ² (Φ(x, x) − k(x)′A⁻¹k(x)), to which an emulator adds what is left of its error.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchko._utils.numerics import TINY
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance, NoiseOnly
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.groups import Subject
from torchko.inference.joint import Joint, by_output, normal_draws
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.population import Effect
from torchko.sampling.sample import Hyperparameters, PosteriorSample
from torchko.sampling.sampler import exact_covariances
from torchko.solvers.base import Interpolant, Solver

_MOST_DRAWS = 1000  # leave a Monte Carlo error of 3% of a standard deviation
_MOST_EMULATED_DRAWS = 250  # under an emulator, each draw needs solvers of its own
_MOST_RESIDUALS = 2**24  # over all draws: 128 MiB
_LEAST_DRAWS = 50  # however large the data

_BRACKET_STDS = 8  # no quantile that float64 can ask for lies much further from every mean
_BISECTIONS = 28  # narrow the bracket to a few parts in a billion
_SATURATED_STDS = 9  # the normal distribution function is 0 or 1 from here on, and slow


@dataclass(frozen=True, eq=False)
class PredictiveDraws:
    """The normal of each of S draws at m inputs. Tensors are `(S, m, outputs)`.

    Attributes:
        discrepancy: Its mean.
        variance: That of the discrepancy.
        noise_variance: What a new measurement adds, or 0 for reality, `(S, 1 or m, outputs)`.
    """

    simulator: Tensor
    discrepancy: Tensor
    variance: Tensor
    noise_variance: Tensor

    def std(self) -> Tensor:
        """That of the mixture, by the law of total variance, `(m, outputs)`."""
        means = self.simulator + self.discrepancy
        if not means.numel():
            return means[0]
        return ((self.variance + self.noise_variance).mean(0) + means.var(0)).sqrt()

    def tail(self, limit: Tensor, side: int) -> Tensor:
        """The chance of lying above `limit`, `(m, outputs)`, if `side` is 1, and below it if −1."""
        stds = (self.variance + self.noise_variance).sqrt().clamp_min(TINY)
        return torch.special.ndtr(side * (self.simulator + self.discrepancy - limit) / stds).mean(0)

    def quantile(self, part: str, probability: float) -> Tensor:
        """That of "reality", "simulator" or "discrepancy", `(m, outputs)`."""
        if part == "simulator":
            return mixture_quantile(self.simulator, torch.zeros_like(self.variance), probability)
        if part == "discrepancy":
            return mixture_quantile(self.discrepancy, self.variance, probability)
        means = self.simulator + self.discrepancy
        return mixture_quantile(means, self.variance + self.noise_variance, probability)


def mixture_quantile(means: Tensor, variances: Tensor, probability: float) -> Tensor:
    """The quantile of an equal mixture of normals along the first axis, by bisection."""
    stds = variances.sqrt().clamp_min(TINY)
    # Only the ranks around the quantile bound it, so a wild draw costs no digits.
    rank = probability * len(means)
    low = (means - _BRACKET_STDS * stds).sort(0).values[max(math.ceil(rank) - 1, 0)]
    high = (means + _BRACKET_STDS * stds).sort(0).values[min(math.floor(rank), len(means) - 1)]
    low = low.masked_fill((means + stds).isnan().any(0), math.nan)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        scores = ((middle - means) / stds).clamp_(-_SATURATED_STDS, _SATURATED_STDS)
        is_too_low = torch.special.ndtr(scores).mean(0) < probability
        low = middle.where(is_too_low, low)
        high = high.where(is_too_low, middle)
    return (low + high) / 2


@dataclass(frozen=True, eq=False)
class _Group:
    """The draws that share one output's ℓ and nugget, and so its solver.

    Attributes:
        interpolant: Gives the mean discrepancy of each of them.
    """

    output: int
    draws: list[int]
    likelihood: OutputLikelihood
    interpolant: Interpolant

    @property
    def solver(self) -> Solver:
        return self.likelihood.solver


class Predictive:
    """Evenly spaced draws of a sample, factored once for predictions of a `subject`."""

    def __init__(self, subject: Subject[PosteriorSample], settings: Settings) -> None:
        sample, index = subject.result, subject.index
        self._is_apart = subject.is_apart
        experiment = sample.problem.experiments[index]
        outputs = sample.problem.outputs_of(index)
        columns = slice(outputs.start, outputs.stop)
        self.experiment = experiment
        stride = math.ceil(len(sample.theta) / _most_draws(experiment))
        self._thetas = sample.theta[::stride]
        stacked = sample.hyperparameters[::stride, columns]
        if subject.is_apart:  # each draw takes after another of the groups
            by_group = sample.hyperparameters[::stride].unflatten(1, (-1, len(outputs)))
            draws = torch.arange(len(by_group), device=by_group.device)
            stacked = by_group[draws, draws % by_group.shape[1]]
        self._hyperparameters = Hyperparameters.from_stacked(stacked)

        values = experiment.simulator.at_many(experiment.x)(self._thetas)
        self._groups: list[_Group] = []
        for k, covariance in enumerate(exact_covariances(sample.problem, settings)[columns]):
            output = experiment.outputs[k]
            residuals = output.data.y - values[:, output.inputs, k]
            for members, likelihood in self._likelihoods(k, covariance):
                interpolant = likelihood.solver.interpolant(residuals[members].T)
                self._groups.append(_Group(k, members, likelihood, interpolant))
        if subject.is_new:
            self._thetas = _for_new_group(sample.problem.parameters, self._thetas)

    def __call__(self, x: Tensor, observation_noise: bool) -> PredictiveDraws:
        """At the inputs `x`, `(m, d)`, for reality or else for a new measurement."""
        noise_variance = self._hyperparameters.noise_variance[:, None]
        if not observation_noise:
            noise_variance = torch.zeros_like(noise_variance)
        if not len(x):  # a user's simulator need not cope with no rows
            empty = noise_variance[:, :0]
            return PredictiveDraws(empty, empty, empty, noise_variance)

        runner, inputs = self.experiment.simulator_for(x)
        simulator = runner.at_many(inputs)(self._thetas)
        discrepancy = torch.empty_like(simulator)
        variance = torch.empty_like(simulator)
        for group in self._groups:
            scales = self._hyperparameters.scale[group.draws, group.output]
            mean, remaining = group.interpolant(x).T, group.solver.variance(x)
            if self._is_apart:
                mean, remaining = 0 * mean, self._remaining_covariance(group, x).diagonal()
            discrepancy[group.draws, :, group.output] = mean
            variance[group.draws, :, group.output] = scales[:, None] * remaining
        self._add_emulator_error(x, variance)
        if observation_noise:
            noise = self.experiment.noise
            noise_variance = noise.new_variance(simulator + discrepancy, noise_variance)
        return PredictiveDraws(simulator, discrepancy, variance, noise_variance)

    def draw(self, x: Tensor, observation_noise: bool, count: int, rng: Generator) -> Tensor:
        """Joint draws at `x`, `(count, m · outputs)`. They take the draws of θ in turn."""
        parts = self(x, observation_noise)
        chosen = in_turn(count, len(self._thetas), rng)
        draws = (parts.simulator + parts.discrepancy)[chosen]
        normals = x.new_tensor(rng.standard_normal((3, *draws.shape)))
        draws += parts.noise_variance[chosen].sqrt() * normals[0]
        for group in self._groups:
            rows = np.flatnonzero(np.isin(chosen, group.draws))
            if len(rows):
                covariance = self._remaining_covariance(group, x)
                stds = self._hyperparameters.scale[chosen[rows], group.output].sqrt()[:, None]
                errors = normal_draws(covariance, normals[1, rows, :, group.output])
                draws[rows, :, group.output] += stds * errors
        draws = draws.flatten(1)
        for index in np.unique(chosen) if self.experiment.simulator.error else ():
            rows = np.flatnonzero(chosen == index)
            draws[rows] += normal_draws(self._emulator_error(x, index), normals[2, rows].flatten(1))
        return draws

    def joint(self, x: Tensor) -> tuple[Joint, Tensor]:
        """The first two moments of reality at `x`, and the variance of the noise there."""
        parts = self(x, observation_noise=True)
        means = (parts.simulator + parts.discrepancy).flatten(1)
        blocks = [x.new_zeros(len(x), len(x)) for _ in self.experiment.outputs]
        for group in self._groups:
            scale = self._hyperparameters.scale[group.draws, group.output].sum() / len(means)
            blocks[group.output] += scale * self._remaining_covariance(group, x)
        rest = by_output(blocks)
        if self.experiment.simulator.error is not None:
            rest += self._emulator_error(x, 0)
        through_theta = (means - means.mean(0)).T / math.sqrt(len(means) - 1)
        return Joint(through_theta, rest), parts.noise_variance.mean(0).expand(len(x), -1)

    def _remaining_covariance(self, group: _Group, x: Tensor) -> Tensor:
        covariance = group.likelihood.covariance
        if self._is_apart and not isinstance(covariance, NoiseOnly):
            return covariance.kernel(x, x)
        return group.likelihood.remaining_covariance(x)

    def _emulator_error(self, x: Tensor, draw: int) -> Tensor:
        error = self.experiment.simulator.error
        assert error is not None
        weights = self._data_weights(x, draw)
        return error.remaining_covariance(x, self.experiment.x, self._thetas[draw], weights)

    def _data_weights(self, x: Tensor, draw: int) -> Tensor:
        return self.experiment.smoothing_weights(x, self._smoothers[draw]) * (not self._is_apart)

    def _likelihoods(
        self, k: int, covariance: Covariance
    ) -> Iterator[tuple[list[int], OutputLikelihood]]:
        """Each of output k, after its draws. Those at one ℓ share a decomposition."""
        data = self.experiment.outputs[k].data
        for factor, by_nugget in _draws_by_node(self._hyperparameters.of_output(k)).items():
            scaled = covariance.at(lengthscale=covariance.kernel.lengthscale * factor)
            family = scaled.family(data) if len(by_nugget) > 1 else None
            for nugget, draws in by_nugget.items():
                node = scaled.at(nugget=nugget)
                solver = node.factor(data) if family is None else family(nugget)
                yield draws, OutputLikelihood(data, node, solver)

    def _add_emulator_error(self, x: Tensor, variance: Tensor) -> None:
        experiment = self.experiment
        error = experiment.simulator.error
        if error is None:
            return
        for draw, theta in enumerate(self._thetas):
            weights = self._data_weights(x, draw)
            variance[draw] += error.remaining_variance(x, experiment.x, theta, weights)

    @cached_property
    def _smoothers(self) -> list[list[Interpolant]]:
        """For each draw, x ↦ k(x)′A⁻¹ of each output."""
        smoothers: list[list[Interpolant]] = [[] for _ in self._thetas]
        for group in self._groups:
            smoother = group.solver.smoother(self.experiment.outputs[group.output].data.x)
            for draw in group.draws:
                smoothers[draw].append(smoother)
        return smoothers


def in_turn(count: int, size: int, rng: Generator) -> np.ndarray:
    """`count` shuffled indices below `size`, each as often as any other, give or take one."""
    return rng.permutation(max(count, size))[:count] % size


def population_draws(effect: Effect, thetas: Tensor, rng: Generator) -> tuple[Tensor, Tensor]:
    """A draw of the population's mean and of its spread for each of `thetas`, `(S, p)`."""
    count = len(effect.places)
    stds = (effect.squares(thetas) / thetas.new_tensor(rng.chisquare(count, len(thetas)))).sqrt()
    normals = thetas.new_tensor(rng.standard_normal(len(thetas)))
    return thetas[:, list(effect.places)].mean(1) + stds * normals / math.sqrt(count), stds


def _for_new_group(parameters: ParameterSet, thetas: Tensor) -> Tensor:
    """With one new value from its population in all the places of each random parameter."""
    rng = np.random.default_rng(0)
    drawn = thetas.clone()
    for effect in parameters.effects:
        means, stds = population_draws(effect, thetas, rng)
        values = means + stds * thetas.new_tensor(rng.standard_normal(len(thetas)))
        drawn[:, list(effect.places)] = values[:, None]
    box = parameters.free
    return drawn.clamp(drawn.new_tensor(box.lower), drawn.new_tensor(box.upper))


def _most_draws(experiment: PreparedExperiment) -> int:
    worthwhile = _MOST_DRAWS if experiment.simulator.error is None else _MOST_EMULATED_DRAWS
    affordable = max(_MOST_RESIDUALS // len(experiment.x), _LEAST_DRAWS)
    return min(worthwhile, affordable)


def _draws_by_node(drawn: Hyperparameters) -> dict[float, dict[float, list[int]]]:
    """The indices of one output's draws, by their factor on ℓ and then by their nugget."""
    nodes: dict[float, dict[float, list[int]]] = defaultdict(dict)
    pairs = zip(drawn.lengthscale_factor.tolist(), drawn.nugget.tolist())
    for draw, (factor, nugget) in enumerate(pairs):
        nodes[factor].setdefault(nugget, []).append(draw)
    return nodes
