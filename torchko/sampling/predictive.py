"""The posterior predictive distribution: an equal mixture of one normal for each draw.

Given θ and the hyperparameters, the discrepancy at x follows by kriging. It has the mean k(x)′A⁻¹r
and the variance σ² (Φ(x, x) − k(x)′A⁻¹k(x)), to which an emulator adds what is left of its error.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko._utils.numerics import TINY
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.settings import Settings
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
    low = (means - _BRACKET_STDS * stds).amin(0)
    high = (means + _BRACKET_STDS * stds).amax(0)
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
    solver: Solver
    interpolant: Interpolant


class Predictive:
    """Evenly spaced draws of a sample, factored once for predictions in experiment `index`."""

    def __init__(self, sample: PosteriorSample, settings: Settings, index: int) -> None:
        experiment = sample.problem.experiments[index]
        outputs = sample.problem.outputs_of(index)
        columns = slice(outputs.start, outputs.stop)
        self.experiment = experiment
        stride = math.ceil(len(sample.theta) / _most_draws(experiment))
        self._thetas = sample.theta[::stride]
        stacked = sample.hyperparameters[::stride, columns]
        self._hyperparameters = Hyperparameters.from_stacked(stacked)

        values = experiment.simulator.at_many(experiment.x)(self._thetas)
        self._groups: list[_Group] = []
        for k, covariance in enumerate(exact_covariances(sample.problem, settings)[columns]):
            output = experiment.outputs[k]
            residuals = output.data.y - values[:, output.inputs, k]
            for draws, solver in self._solvers(k, covariance):
                interpolant = solver.interpolant(residuals[draws].T)
                self._groups.append(_Group(k, draws, solver, interpolant))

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
            discrepancy[group.draws, :, group.output] = group.interpolant(x).T
            variance[group.draws, :, group.output] = scales[:, None] * group.solver.variance(x)
        self._add_emulator_error(x, variance)
        if observation_noise:
            noise = self.experiment.noise
            noise_variance = noise.new_variance(simulator + discrepancy, noise_variance)
        return PredictiveDraws(simulator, discrepancy, variance, noise_variance)

    def _solvers(self, k: int, covariance: Covariance) -> Iterator[tuple[list[int], Solver]]:
        """Each solver of output k, after its draws. Those at one ℓ share a decomposition."""
        data = self.experiment.outputs[k].data
        for factor, by_nugget in _draws_by_node(self._hyperparameters.of_output(k)).items():
            scaled = covariance.at(lengthscale=covariance.kernel.lengthscale * factor)
            family = scaled.family(data) if len(by_nugget) > 1 else None
            for nugget, draws in by_nugget.items():
                if family is None:
                    yield draws, scaled.at(nugget=nugget).factor(data)
                else:
                    yield draws, family(nugget)

    def _add_emulator_error(self, x: Tensor, variance: Tensor) -> None:
        experiment = self.experiment
        error = experiment.simulator.error
        if error is None:
            return
        for draw, theta in enumerate(self._thetas):
            weights = experiment.smoothing_weights(x, self._smoothers[draw])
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
