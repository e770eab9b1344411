"""Random effects, by Lindstrom and Bates (1990), Nonlinear mixed effects models for repeated
measures data, Biometrics 46, with maximum likelihood.

Two steps alternate. With the population and every σ² held, the descent finds the mode of θ. With
the simulator linearised there, the groups' values are integrated out, and the population and the
σ² maximise what is left. Both steps eliminate each group's block on its own, so the work is linear
in the number of groups. The groups of a table share each column's σ², unless their λ are tuned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from scipy import special
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import TINY
from torchko._utils.progress import holding_back, ran_out
from torchko._utils.threads import cached_property, one_torch_thread
from torchko._utils.wording import option
from torchko.inference.covariances import initial_covariance
from torchko.inference.diagnostics import checks
from torchko.inference.estimator import Deviance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.optimise.least_squares import descend
from torchko.inference.optimise.theta import fit_theta
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.model.parameters.penalty import LocalPenalty
from torchko.model.parameters.population import PopulationPenalty

_FIRST_STD = 0.3  # of a parameter's scale
_MOST_ROUNDS = 60
_UNDAMPED_ROUNDS = 10  # the two steps have no common objective, and may swing
_TUNED_ROUNDS = 2  # in which λ and ℓ are chosen
_SETTLED = 1e-3  # standard errors, of θ, and about those of the variances
_ROUND_TOLERANCE = 1e-6
_LEAST_STD = 1e-3  # of the error of one group's own estimate; also what counts as no spread
_LEAST_SCALE = 1e-8  # of the last one, in one round
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedSolution(Solution):
    """Its penalty is that of the population.

    Attributes:
        held_scales: σ² of each output.
        marginal_deviance: −2 log-likelihood, with the groups' values integrated out.
    """

    held_scales: Sequence[float]
    marginal_deviance: float

    @property
    def population(self) -> PopulationPenalty:
        penalty = self.problem.parameters.penalty
        assert isinstance(penalty, PopulationPenalty)
        return penalty

    @property
    def fitted_scales(self) -> np.ndarray:
        return np.array(self.held_scales)

    @cached_property
    def scales(self) -> list[float]:
        return list(self.held_scales)

    @cached_property
    def information_root(self) -> np.ndarray:
        return self.linearisation.information_root(self.scales)

    @cached_property
    def parameter_count(self) -> float:
        assert self.linearisation.penalty is not None
        of_population = self.linearisation.penalty.root @ self.inverse_information.root.T
        return len(self.theta) - float(np.square(of_population).sum())

    @property
    def log_likelihood(self) -> float:
        return -self.marginal_deviance / 2


def scale_pools(problem: Problem, settings: Settings) -> np.ndarray:
    """For each output, the number of its σ²."""
    columns = [data.noise.pool for data in problem.data]
    return np.arange(len(columns)) if settings.tuned or None in columns else np.array(columns)


def fit_mixed(problem: Problem, settings: Settings) -> Solution:
    effects = problem.parameters.effects
    prior = problem.parameters.penalty
    prior = prior.prior if isinstance(prior, PopulationPenalty) else prior
    places = np.array([effect.places for effect in effects])
    theta = problem.box.start
    stds = _FIRST_STD * problem.box.scale[places].mean(1)
    population = PopulationPenalty(effects, stds, theta[places].mean(1), prior)
    covariances = [initial_covariance(settings, data) for data in problem.data]
    exact = [covariance.exact(data) for covariance, data in zip(covariances, problem.data)]
    outputs = Likelihood.of(problem, exact).outputs
    pools = scale_pools(problem, settings)
    point = Likelihood(problem, outputs).at(theta)
    scales = point.scales if problem.data[0].noise.variance else _pooled(point, pools)

    is_settled = False
    for number in range(_MOST_ROUNDS):
        held = population
        posed = _under(problem, held)
        with holding_back(problem.runs_per_jacobian):
            if settings.tuned and 0 < number <= _TUNED_ROUNDS:
                nearby = posed.with_parameters(posed.parameters.with_start(point.theta))
                tuned = fit_problem(nearby, replace(settings, starts=1, progress=False))
                outputs, scales = tuned.outputs, tuned.fitted_scales
            likelihood = Likelihood(posed, outputs).holding(scales)
            before = likelihood.at(point.theta, point.augmented)
            point = descend(likelihood, before, _ROUND_TOLERANCE).linearisation
        marginal = _Marginal(posed, point, pools)
        found = marginal.maximum()
        change = max(point.effect(point.theta - before.theta), found.change)
        is_settled = change < _SETTLED and (number > _TUNED_ROUNDS or not settings.tuned)
        if is_settled or ran_out():
            break
        share = 1.0 if number < _UNDAMPED_ROUNDS else 0.5
        assert population.means is not None
        population = replace(
            population,
            stds=population.stds * (found.stds / population.stds) ** share,
            means=population.means + share * (found.means - population.means),
        )
        scales = scales * (found.scales / scales) ** share

    last = fit_theta(likelihood, settings, point.theta, [point])
    final = _under(last.problem, replace(held, means=None))
    solution = MixedSolution(
        final,
        Likelihood(final, outputs).at(last.theta, last.linearisation.augmented),
        converged=last.converged and is_settled,
        held_scales=point.scales.tolist(),
        marginal_deviance=found.deviance,
    )
    superseded = {"unidentified", *(["vanished_noise"] if pools.max() < len(pools) - 1 else [])}
    diagnostics = (
        *([] if is_settled or ran_out() else [_unsettled()]),
        *(one for one in last.diagnostics if one.code not in superseded),
        *checks.unidentified(solution),
        *(_no_spread(one.name) for one, is_flat in zip(effects, found.is_flat) if is_flat),
    )
    return replace(solution, diagnostics=diagnostics)


def _under(problem: Problem, population: PopulationPenalty) -> Problem:
    """The simulators need not know of a penalty, which spares copying each."""
    return replace(problem, parameters=replace(problem.parameters, penalty=population))


def _pooled(point: Linearisation, pools: np.ndarray) -> np.ndarray:
    return (np.bincount(pools, point.misfits) / np.bincount(pools, point.counts))[pools]


def _unsettled() -> Diagnostic:
    message = (
        "The population and the groups' values kept changing each other. Try other starts in "
        f"{option('theta0')}, or make fewer parameters random."
    )
    return Diagnostic.warning("not_converged", message)


def _no_spread(name: str) -> Diagnostic:
    message = (
        f"The groups differ no more in {name} than their errors explain, so its spread is "
        "estimated as 0, and a new group's band has none. Few or small groups can hide one."
    )
    return Diagnostic.note("no_spread", message)


@dataclass(frozen=True, eq=False)
class _Maximum:
    """That of the marginal likelihood.

    Attributes:
        change: About how many standard errors it lies from the population and the σ² at the start.
        is_flat: For each effect, whether its spread is none.
    """

    means: np.ndarray
    stds: np.ndarray
    scales: np.ndarray
    deviance: float
    change: float
    is_flat: np.ndarray


class _Marginal:
    """The likelihood of the population and the σ², under the simulators linearised at a `point`.

    Each experiment is a block with the columns [r, its own parameters, the shared ones, the means].
    """

    def __init__(self, problem: Problem, point: Linearisation, pools: np.ndarray) -> None:
        population = problem.parameters.penalty
        assert isinstance(population, PopulationPenalty) and population.means is not None
        self._population, self._means, self._point = population, population.means, point
        self._pools = pools
        self._learns_scales = not problem.experiments[0].noise.known
        effect_of = np.full(len(point.theta), -1)
        effect_of[population.places] = np.arange(len(population.effects))[:, None]
        places = np.array([simulator.places for simulator in problem.simulators])
        is_own = (places != places[0]).any(0) | (effect_of[places[0]] >= 0)
        own, shared = places[:, is_own], places[0, ~is_own]
        self._own_count = own.shape[1]
        self._random = np.flatnonzero(effect_of[own[0]] >= 0)
        self._effects = effect_of[own[0, self._random]]

        order = np.r_[0, 1 + np.argsort(~is_own, kind="stable")]
        spare = ((0, 0), (0, 0), (0, len(self._means)))
        rows = np.stack(point.triangles)[..., order] / np.sqrt(point.scales)[:, None, None]
        is_held = ((point.theta <= problem.box.lower) | (point.theta >= problem.box.upper))[shared]
        rows[..., 1 + self._own_count :] *= ~is_held
        rows = np.pad(rows, spare)
        self._grams = torch.from_numpy(rows.swapaxes(1, 2) @ rows)
        sizes = [len(experiment.outputs) for experiment in problem.experiments]
        self._blocks = torch.from_numpy(np.arange(len(sizes)).repeat(sizes))

        # The population's rows, at a spread of 1.
        draws = np.zeros((len(own), len(self._random), rows.shape[2]))
        each = np.arange(len(self._random))
        draws[..., 0] = point.theta[own[:, self._random]] - self._means[self._effects]
        draws[:, each, 1 + self._random] = -1
        draws[:, each, len(order) + self._effects] = 1
        self._draws = torch.from_numpy(draws)
        prior = None if population.prior is None else population.prior.around(point.theta)
        self._prior = torch.from_numpy(self._prior_gram(prior, shared, ~is_held))

        information = self._grams.diagonal(dim1=1, dim2=2).numpy()[:, 1 + self._random].sum(0)
        by_group = np.bincount(self._effects, information) / population.places.shape[1]
        scale = problem.box.scale[population.places].mean(1)
        self._errors = 1 / np.sqrt(by_group + scale**-2)

    def _prior_gram(
        self, prior: LocalPenalty | None, shared: np.ndarray, is_free: np.ndarray
    ) -> np.ndarray:
        gram = np.zeros((1 + len(shared) + len(self._means),) * 2)
        if prior is not None:
            span = slice(1, 1 + len(shared))
            root = prior.root[:, shared] * is_free
            gram[span, span] = root.T @ root
            gram[0, span] = gram[span, 0] = -prior.gradient[shared] * is_free / 2
        return gram

    def maximum(self) -> _Maximum:
        count = len(self._means)
        old = np.log(self._population.stds / self._errors)
        scale_count = self._pools.max() + 1 if self._learns_scales else 0
        # A unit of each coordinate is about a standard error.
        units = np.r_[
            np.full(count, (2 * self._population.places.shape[1]) ** -0.5),
            np.sqrt(2 / np.bincount(self._pools, self._point.counts))[:scale_count],
        ]
        lowest = np.log(np.r_[np.full(count, _LEAST_STD), np.full(scale_count, _LEAST_SCALE)])

        def deviance(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
            logs = torch.from_numpy(coordinates * units).requires_grad_()
            value, _ = self._deviance(logs)
            return value.item(), torch.autograd.grad(value, logs)[0].numpy() * units

        with one_torch_thread(), torch.enable_grad(), torch.device("cpu"):
            # The slope vanishes with the spread, so the search must not start from none.
            found = scipy.optimize.minimize(
                deviance,
                np.r_[old.clip(0), np.zeros(scale_count)] / units,
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(lowest / units, -2 * lowest.min() / units),
                options={"ftol": 0, "gtol": _SETTLED / 10},
            )
            logs = units * found.x
            value, steps = self._deviance(torch.from_numpy(logs))
            without = [np.where(np.arange(len(logs)) == j, lowest, logs) for j in range(count)]
            rises = [self._deviance(torch.from_numpy(one))[0] - value for one in without]
        is_flat = np.array([rise < _SETTLED for rise in rises])
        logs[:count][is_flat] = lowest[0]

        moves = logs - np.r_[old, np.zeros(scale_count)]
        moves[:count] *= special.expit(2 * np.maximum(logs[:count], old))
        shifts = steps[-count:].numpy()
        stds = self._errors * np.exp(logs[:count])
        change = np.abs(
            np.r_[moves / units, shifts / np.hypot(stds, self._errors) / units[0]]
        ).max()
        scales = self._point.scales * (np.exp(logs[count:])[self._pools] if scale_count else 1)
        constant = sum(
            Deviance(output.data.noise, output.nugget, output.solver.log_det, scale)(0.0)
            for output, scale in zip(self._point.outputs, self._point.scales)
        )
        return _Maximum(
            self._means + shifts, stds, scales, constant + value.item(), change, is_flat
        )

    def _deviance(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """Up to a constant, and the best steps of the shared parameters and the means.

        `logs` are those of each spread over `_errors`, and of each σ² over the present one.
        """
        count = len(self._means)
        log_stds = (logs[:count] + torch.from_numpy(np.log(self._errors)))[self._effects]
        grams, total = self._grams, 2 * len(self._draws) * log_stds.sum()
        if self._learns_scales:
            log_scales = logs[count:][self._pools]
            grams = grams * (-log_scales).exp()[:, None, None]
            total = total + log_scales @ torch.from_numpy(self._point.counts.astype(float))
        draws = self._draws * (-log_stds).exp()[:, None]
        blocks = (draws.mT @ draws).index_add(0, self._blocks, grams)

        own = list(range(1, 1 + self._own_count))
        rest = [0, *range(1 + self._own_count, blocks.shape[1])]
        cross = blocks[:, own][..., rest]
        reduced = blocks[:, rest][..., rest] - cross.mT @ _solved(blocks[:, own][..., own], cross)
        reduced = reduced.sum(0) + self._prior
        steps = _solved(reduced[1:, 1:], reduced[1:, :1])[:, 0]
        random = (1 + self._random).tolist()
        total = total + blocks[:, random][..., random].logdet().sum()
        return total + reduced[0, 0] - reduced[0, 1:] @ steps, steps


def _solved(matrix: Tensor, columns: Tensor) -> Tensor:
    """Whatever the units, and with 0 for a parameter that has no effect."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).detach()
    units = diagonal.clamp_min(TINY).rsqrt().where(diagonal > 0, 0.0)[..., None]
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype)
    scaled = matrix * units * units.mT + _RIDGE * identity
    return units * torch.linalg.solve(scaled, units * columns)
