"""A fit's predictions of reality: which averages they rest on, and their joint uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite, as_flag
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike
from torchko._utils.wording import option
from torchko.inference.diagnostics.notes import rejected_outputs
from torchko.inference.groups import (
    Subject,
    degrees_of_freedom,
    linearise,
    population_spread,
    typical_group,
    typical_joint,
)
from torchko.inference.joint import Joint, normal_draws, with_variances
from torchko.inference.likelihood import Likelihood
from torchko.inference.output_likelihood import HeldOutput, OutputLikelihood
from torchko.inference.settings import Settings
from torchko.inference.solution import Moments, Solution
from torchko.inference.uncertainty import reality
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.error import error_root
from torchko.inference.uncertainty.reality import (
    average_of,
    brief_average,
    can_adapt,
    can_average,
    rule_weight,
    shaped_average,
)
from torchko.results.new_group import is_nearly_linear, predict_members
from torchko.results.prediction import (
    Prediction,
    as_prediction,
    dropped_gradient,
    prediction_diagnostics,
    wants_gradient,
)
from torchko.simulators.validation import check_input_gradient

_GROWTH = 6.0  # of a band, for each range of the data beyond them: it doubles at under a third


def predict_reality(
    subject: Subject[Solution],
    settings: Settings,
    x_new: ArrayLike | None,
    observation_noise: bool | Tensor = False,
    adaptive: bool = False,
) -> tuple[Prediction, list[Diagnostic]]:
    """The prediction at a user's inputs, and the warnings that go with it.

    `observation_noise` may be the variance of each new measurement, `(m, k)`.
    """
    solution, index, experiment = subject.result, subject.index, subject.experiment
    asks_gradient = wants_gradient(x_new)
    with torch.inference_mode(False):
        x = experiment.dataset.new_inputs(x_new)
        diagnostics = []
        if subject.is_drawn_anew:
            diagnostics += dropped_gradient(x_new) if asks_gradient else []
        elif isinstance(x_new, Tensor) and asks_gradient and len(x):
            diagnostics += _broken_gradient(solution, index, x)
            if not diagnostics:
                x = x + (x_new - x_new.detach()).reshape(x.shape).to(x)
        found = _Reality(subject, settings, x, adaptive)
        moments = found.moments
        noise = found.noise(observation_noise)
        values = moments.simulator.detach()
        diagnostics += prediction_diagnostics(
            experiment, x.detach(), values, observation_noise is True
        )
        if adaptive and not subject.is_apart:
            diagnostics += unadapted(solution, index)
        band = replace(moments, variance=moments.variance + noise)
        has_members = subject.is_drawn_anew and len(x) and all_finite(band.variance)
        if has_members and not is_nearly_linear(subject, x, band, found.spread):
            noise_at = partial(found.noise, observation_noise)
            prediction, failures = predict_members(
                subject, x, found.of_group, found.covariance_of_group, noise_at
            )
            return prediction, diagnostics + failures
        draw = partial(found.draw, noise.detach())
        dof = degrees_of_freedom(subject)
        return as_prediction(band, dof, experiment.dataset.is_log, draw), diagnostics


def predict_simulator(
    subject: Subject[Solution], settings: Settings, x_new: ArrayLike | None, noise: bool | Tensor
) -> Prediction:
    """New measurements by the simulator alone, with the errors of θ and of any emulator."""
    solution, experiment = subject.result, subject.experiment
    with torch.inference_mode(False):
        x = experiment.dataset.new_inputs(x_new)
        value, jacobian = linearise(subject, x)
        root = torch.cat([x.new_tensor(error_root(solution)), population_spread(subject)])
        variance = torch.tensordot(root, jacobian, 1).square().sum(0)
        if (error := experiment.simulator.error) is not None:
            variance += error.variance(x, x.new_tensor(solution.theta))
        variance += _Reality(subject, settings, x, adaptive=False).noise(noise)
        moments = Moments(value, torch.zeros_like(value), variance)
        return as_prediction(moments, degrees_of_freedom(subject), experiment.dataset.is_log)


def joint_for_design(
    subject: Subject[Solution], settings: Settings, x: Tensor
) -> tuple[Joint, Tensor]:
    """The uncertainty of reality at `x`, and the noise of measuring it there, `(m, k)`.

    A rule's λ takes much of a real discrepancy for noise, which repeats would seem to remove. So
    where one shows, the best node of the average stands in.
    """
    solution = subject.result
    if not settings.method.has_likelihood:
        solution = Solution(solution.problem, solution.linearisation)
    elif solution.errors == "averaged" and type(solution) is Solution:
        solution = solution.once("best nodes", partial(_at_best_nodes, solution))
        solution = replace(solution, problem=subject.result.problem)
    found = _Reality(replace(subject, result=solution), replace(settings, lam=1.0), x, False)
    return found.own_joint(unseen=True), found.noise(True).expand_as(found.moments.variance)


def _at_best_nodes(solution: Solution) -> Solution:
    outputs = list(solution.outputs)
    for k, output in enumerate(outputs):
        if can_average(solution, k) and (average := brief_average(solution, k)).shows_discrepancy:
            best = average.best
            found = OutputLikelihood.of(output.data, best.output.covariance.for_subsample())
            outputs[k] = HeldOutput(found.data, found.covariance, found.solver, scale=best.scale)
    likelihood = Likelihood(solution.problem, outputs)
    point = likelihood.at(solution.theta, solution.linearisation.augmented)
    return Solution(solution.problem, point)


@dataclass(frozen=True, eq=False)
class _Reality:
    """That of a `subject` at checked inputs `x`."""

    subject: Subject[Solution]
    settings: Settings
    x: Tensor
    adaptive: bool

    @cached_property
    def _blends(self) -> dict[int, "_Blend"]:
        adaptive = as_flag(self.adaptive, "adaptive")
        if self.subject.is_apart:
            return {}
        return _averages(self.subject.result, self.settings, self.subject.index, adaptive)

    @cached_property
    def of_group(self) -> Moments:
        """Without the population's spread."""
        subject = self.subject
        if subject.is_apart:
            return typical_group(subject, self.x)
        return _moments(subject.result, subject.index, self.x, self._blends, self.adaptive)

    @cached_property
    def spread(self) -> Tensor:
        """How each value moves with the draws of a new group's parameters, `(m · k, q)`."""
        root = population_spread(self.subject)
        if not len(root) or not len(self.x):
            return self.x.new_zeros(self.of_group.variance.numel(), 0)
        return (root @ linearise(self.subject, self.x)[1].flatten(1)).T

    @cached_property
    def moments(self) -> Moments:
        variance = self.of_group.variance
        spread = self.spread.square().sum(1).reshape(variance.shape)
        return replace(self.of_group, variance=variance + spread)

    def noise(self, given: bool | Tensor, signal: Tensor | None = None) -> Tensor:
        """The variance that a measurement adds to a `signal`, or else to the mean."""
        if isinstance(given, Tensor) and given.ndim:
            return given
        if not as_flag(given, "observation_noise"):
            return self.x.new_zeros(())
        solution = self.subject.result
        indices = range(len(solution.problem.experiments))
        variances = [
            _noise_variances(solution, index, self._blends)
            for index in (indices if self.subject.is_apart else [self.subject.index])
        ]
        mean = self.x.new_tensor(np.mean(variances, 0))
        signal = self.moments.mean if signal is None else signal
        return self.subject.experiment.noise.new_variance(signal, mean)

    def own_joint(self, unseen: bool = False) -> Joint:
        """Under the fit's own covariances."""
        own = self._joint_of_group(unseen)
        return replace(own, rest=own.rest + self.spread @ self.spread.T)

    def _joint_of_group(self, unseen: bool = False) -> Joint:
        subject, x = self.subject, self.x.detach()
        if subject.is_apart:
            return typical_joint(subject, x)
        return subject.result.joint(subject.index, x, unseen)

    def draw(self, noise: Tensor, count: int, rng: np.random.Generator) -> Tensor:
        """Student t, like the band, with independent `noise`."""
        variance = self.moments.variance.detach()
        noise = noise.expand_as(variance).flatten()
        normals = variance.new_tensor(rng.standard_normal((2, count, len(noise))))
        errors = normal_draws(self._covariance, normals[0]) + noise.sqrt() * normals[1]
        dof = max(degrees_of_freedom(self.subject), 1)
        if math.isfinite(dof):
            errors /= errors.new_tensor(rng.chisquare(dof, (count, 1)) / dof).sqrt()
        return self.moments.mean.detach().flatten() + errors

    @cached_property
    def _covariance(self) -> Tensor:
        """With the population's spread, and the band's variances."""
        total = self._square_error + self.spread @ self.spread.T
        return with_variances(total, self.moments.variance.detach().flatten())

    def covariance_of_group(self) -> Tensor:
        """With the variances `of_group`."""
        return with_variances(self._square_error, self.of_group.variance.detach().flatten())

    @cached_property
    def _square_error(self) -> Tensor:
        """The mean square error of the prediction under the blend, without the spread."""
        solution, index, x = self.subject.result, self.subject.index, self.x.detach()
        if not self._blends:
            return self._joint_of_group().covariance
        trust = x.new_ones(self.moments.variance.shape)
        for column, blend in self._blends.items():
            trust[:, column] = blend.trust
        trusted, doubted = trust.flatten().sqrt(), (1 - trust).flatten().sqrt()
        averaged = reality.predict(solution, index, _bare(self._blends), x)
        bias = (averaged.mean - self.moments.mean.detach()).flatten().nan_to_num()
        of_average = with_variances(
            reality.covariance(solution, index, _bare(self._blends), x),
            _widened(solution, index, x, self._blends, averaged).variance.flatten().nan_to_num(),
        )
        total = (of_average + bias * bias[:, None]) * doubted * doubted[:, None]
        return total + solution.joint(index, x).covariance * trusted * trusted[:, None]


def _broken_gradient(solution: Solution, index: int, x: Tensor) -> list[Diagnostic]:
    """A warning if the simulator's gradient in x is wrong, as the first `x` asked for shows."""

    def check() -> list[Diagnostic]:
        simulator = solution.problem.experiments[index].simulator_of_x
        try:
            check_input_gradient(simulator, x, solution.problem.tensor(solution.theta))
        except ValueError as error:
            message = f"The prediction has no gradient in x_new. {error}"
            return [Diagnostic.warning("gradient_dropped", message)]
        return []

    return solution.once(("input gradient", index), check)


def leave_one_out(
    solution: Solution, settings: Settings, index: int, adaptive: bool = False
) -> Prediction:
    """Each row of experiment `index` from all the others. `unadapted` gives its warnings."""
    is_log = solution.problem.experiments[index].dataset.is_log
    averages = _averages(solution, settings, index, as_flag(adaptive, "adaptive"))
    if adaptive and len(averages) == len(solution.problem.outputs_of(index)):
        return as_prediction(
            reality.leave_one_out(solution, index, _bare(averages)), solution.dof, is_log
        )
    moments = solution.leave_one_out(index)
    if averages:
        averaged = reality.leave_one_out(solution, index, _bare(averages))
        moments = _combined(moments, averaged, averages, adaptive)
    return as_prediction(moments, solution.dof, is_log)


def unadapted(solution: Solution, index: int) -> list[Diagnostic]:
    """A warning if `adaptive=True` must leave some outputs of experiment `index` as they are."""
    outputs = solution.problem.outputs_of(index)
    labels = [solution.problem.labels[k] for k in outputs if not can_adapt(solution, k)]
    if not labels:
        return []
    message = (
        f"{option('adaptive', True)} changes nothing for {', '.join(labels)}: it needs more "
        "distinct inputs than the parameters that act there, and three rows to spare unless the "
        "noise is known."
    )
    return [Diagnostic.warning("too_few_to_adapt", message)]


class _Blend(NamedTuple):
    """An output's `average`, and the weight that the fit's own covariance has beside it."""

    average: Average
    trust: float = 0.0


def _bare(blends: dict[int, _Blend]) -> dict[int, Average]:
    return {column: blend.average for column, blend in blends.items()}


def _averages(
    solution: Solution, settings: Settings, index: int, adaptive: bool
) -> dict[int, _Blend]:
    """By column of the experiment, the averages that its predictions rest on."""
    # Correlated noise can hide a poor λ or ℓ from a criterion too, so there the bias always counts.
    is_correlated = solution.problem.experiments[index].noise.correlated
    is_chosen = settings.method.fits_discrepancy and isinstance(settings.lam, str)
    blends = {}
    for column, k in enumerate(solution.problem.outputs_of(index)):
        is_wanted = (adaptive or (is_correlated and is_chosen)) and can_adapt(solution, k)
        if solution.errors == "tested":
            if is_wanted or (not adaptive and k in rejected_outputs(solution, settings)):
                blends[column] = _Blend(average_of(solution, k))
        elif is_wanted:
            blends[column] = _Blend(shaped_average(solution, k, adaptive))
        elif solution.errors == "averaged" and can_average(solution, k):
            average = shaped_average(solution, k, adaptive)
            blends[column] = _Blend(average, rule_weight(solution, k, average))
    return blends


def _noise_variances(solution: Solution, index: int, blends: dict[int, _Blend]) -> list[float]:
    variances = solution.noise_variances
    variances = [variances[k] for k in solution.problem.outputs_of(index)]
    for column, (average, trust) in blends.items():
        variances[column] = trust * variances[column] + (1 - trust) * average.noise_variance
    return variances


def _moments(
    solution: Solution, index: int, x: Tensor, blends: dict[int, _Blend], adaptive: bool
) -> Moments:
    if not blends:
        return solution.predict(index, x)
    if adaptive and len(blends) == len(solution.problem.outputs_of(index)):
        averaged = reality.predict(solution, index, _bare(blends), x)
        return _widened(solution, index, x, blends, averaged)
    correctors = [solution.corrector(index), reality.corrector(solution, index, _bare(blends))]
    own, averaged = solution.predict_by(index, x, correctors)
    return _combined(own, _widened(solution, index, x, blends, averaged), blends, adaptive)


def _combined(
    own: Moments, averaged: Moments, blends: dict[int, _Blend], adaptive: bool
) -> Moments:
    """The fit's `own` moments, but for the columns that are averaged.

    Unless the prediction is `adaptive`, those keep their mean. Their variance becomes its mean
    square error under the blend, which counts the bias of smoothing.
    """
    columns = list(blends)
    discrepancy = own.discrepancy.clone()
    if adaptive:
        discrepancy[:, columns] = averaged.discrepancy[:, columns]
    square_error = averaged.variance + (discrepancy - averaged.discrepancy).square()
    trust = own.variance.new_tensor([blend.trust for blend in blends.values()])
    trusted = (trust * own.variance[:, columns]).where(trust > 0, 0.0)
    variance = own.variance.clone()
    variance[:, columns] = trusted + (1 - trust) * square_error[:, columns]
    return Moments(own.simulator, discrepancy, variance)


def _widened(
    solution: Solution, index: int, x: Tensor, blends: dict[int, _Blend], averaged: Moments
) -> Moments:
    """A kernel expects a discrepancy to stay as it was. Real ones grow beyond the data."""
    if solution.errors == "tested":
        return averaged
    low, high = solution.problem.experiments[index].dataset.x.aminmax(dim=0)
    beyond = (low - x).maximum(x - high).clamp_min(0) / (high - low).where(high > low, math.inf)
    factors = torch.ones_like(averaged.variance)
    for column, (average, _) in blends.items():
        if average.shows_discrepancy:
            is_active = average.lattice.covariance.kernel.lengthscale.isfinite()
            factors[:, column] += (_GROWTH * beyond * is_active).square().sum(1)
    return replace(averaged, variance=averaged.variance * factors)
