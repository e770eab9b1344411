"""Predictions of reality in an experiment, their intervals, and the reasons to doubt them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchko._utils.checks import all_finite, as_flag, as_level, describe_rows
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko._utils.types import ArrayLike
from torchko._utils.wording import option
from torchko.inference.diagnostics.notes import rejected_outputs
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.solution import Moments, Solution
from torchko.inference.uncertainty import reality
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.reality import (
    average_of,
    can_adapt,
    can_average,
    rule_weight,
    shaped_average,
)
from torchko.model.data.parsing import label_text
from torchko.model.noise.base import NoiseFamily
from torchko.simulators.validation import check_input_gradient

# Weight 1 stands for a measurement like the data only if it lies among or near their weights.
_LIGHTEST_NEAR_ONE = 0.2
_HEAVIEST_NEAR_ONE = 5

_GROWTH = 6.0  # of a band, for each range of the data beyond them: it doubles at under a third


@dataclass(frozen=True, eq=False)
class Prediction(Versioned):
    """Reality at `m` inputs. Each tensor is `(m,)`, or `(m, k)` for k outputs.

    After `transform="log"` all are in the units of y: `mean` is the median, and `std` is `mean`
    times the standard deviation of the logarithm.

    Attributes:
        simulator: The calibrated simulator.
        discrepancy: What the Gaussian process adds to it.
        std: The standard deviation of `mean`, with its bias if a rule chose λ.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
        >>> prediction = fit.predict([2.5, 5])
        >>> [round(value) for value in prediction.mean.tolist()]
        [5, 10]
    """

    simulator: Tensor
    discrepancy: Tensor
    std: Tensor
    _dof: float
    _is_log: bool = field(default=False, kw_only=True)

    @property
    def mean(self) -> Tensor:
        """`simulator + discrepancy`."""
        return self.simulator + self.discrepancy

    def interval(self, level: float = 0.95) -> Tensor:
        """Student t intervals around `mean`, on the log scale after `transform="log"`.

        Args:
            level: The probability of each interval.

        Returns:
            Lower and upper limits along a new last axis.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> low, high = fit.predict([2.5]).interval(0.9)[0].tolist()
            >>> low < 5 < high
            True
        """
        if self._is_log:
            return student_interval(self.mean.log(), self.std / self.mean, self._dof, level).exp()
        return student_interval(self.mean, self.std, self._dof, level)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "simulator": self.simulator,
            "discrepancy": self.discrepancy,
            "std": self.std,
            "dof": self._dof,
            "is_log": self._is_log,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if VERSION_KEY not in state:
            state = _read_0_1(state)
        Prediction.__init__(
            self,
            state["simulator"],
            state["discrepancy"],
            state["std"],
            state["dof"],
            _is_log=state.get("is_log", False),
        )


def _read_0_1(state: dict[str, Any]) -> dict[str, Any]:
    return {
        "simulator": state["simulator"],
        "discrepancy": state["discrepancy"],
        "std": state["std"],
        "dof": state["_dof"],
    }


def student_interval(centre: Tensor, std: Tensor, dof: float, level: float) -> Tensor:
    """centre ∓ t · std along a new last axis, where t is Student's quantile at (1 + level) / 2."""
    quantile = float(special.stdtrit(max(dof, 1), (1 + as_level(level)) / 2))
    half_width = quantile * std
    return torch.stack([centre - half_width, centre + half_width], -1)


def predict_reality(
    solution: Solution,
    settings: Settings,
    index: int,
    x_new: ArrayLike | None,
    observation_noise: bool = False,
    adaptive: bool = False,
) -> tuple[Prediction, list[Diagnostic]]:
    """The prediction of experiment `index` at a user's inputs, and the warnings that go with it."""
    experiment = solution.problem.experiments[index]
    asks_gradient = wants_gradient(x_new)
    with torch.inference_mode(False):
        x = experiment.dataset.new_inputs(x_new)
        diagnostics = []
        if isinstance(x_new, Tensor) and asks_gradient and len(x):
            diagnostics += _broken_gradient(solution, index, x)
            if not diagnostics:
                x = x + (x_new - x_new.detach()).reshape(x.shape).to(x)
        observation_noise = as_flag(observation_noise, "observation_noise")
        averages = _averages(solution, settings, index, as_flag(adaptive, "adaptive"))
        moments = _moments(solution, index, x, averages, adaptive)
        if observation_noise:
            noise = _noise_variances(solution, index, averages)
            added = experiment.noise.new_variance(moments.mean, x.new_tensor(noise))
            moments = replace(moments, variance=moments.variance + added)
        values = moments.simulator.detach()
        diagnostics += prediction_diagnostics(experiment, x.detach(), values, observation_noise)
        if adaptive:
            diagnostics += unadapted(solution, index)
        return as_prediction(moments, solution.dof, experiment.dataset.is_log), diagnostics


def wants_gradient(x_new: object) -> bool:
    return isinstance(x_new, Tensor) and x_new.requires_grad and torch.is_grad_enabled()


def dropped_gradient(x_new: object) -> list[Diagnostic]:
    """For a prediction that cannot have a gradient, a warning if `x_new` asks for one."""
    message = (
        "x_new requires a gradient, but this prediction has none. Pass x_new.detach(), or use "
        "fit.predict or a KOModel, which have."
    )
    return [Diagnostic.warning("gradient_dropped", message)] if wants_gradient(x_new) else []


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


def as_prediction(moments: Moments, dof: float, is_log: bool = False) -> Prediction:
    """The public form, in which a single output has no axis."""
    parts = moments.simulator, moments.discrepancy, moments.variance.clamp_min(0).sqrt()
    simulator, discrepancy, std = (
        part.squeeze(1) for part in (unlogged(*parts) if is_log else parts)
    )
    return Prediction(simulator, discrepancy, std, dof, _is_log=is_log)


def unlogged(simulator: Tensor, discrepancy: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From those of log y to those of y."""
    value = simulator.exp()
    return value, value * discrepancy.expm1(), (simulator + discrepancy).exp() * std


def prediction_diagnostics(
    experiment: PreparedExperiment, x: Tensor, values: Tensor, observation_noise: bool
) -> list[Diagnostic]:
    """The reasons to doubt a prediction at `x`, where the simulator gave `values`."""
    diagnostics = []
    if observation_noise and _is_unit_weight_unusual(experiment.noise):
        message = (
            f"{option('observation_noise')} adds the noise at weight 1, which is far from the "
            f"weights of the data. Divide {option('weights')} by that of a new measurement, such "
            "as their mean, and fit again."
        )
        diagnostics.append(Diagnostic.warning("unusual_unit_weight", message))
    diagnostics += experiment.extrapolation(x)
    if not all_finite(values):
        fault = "positive and finite" if experiment.dataset.is_log else "finite"
        message = f"The simulator is not {fault} at x_new in {describe_rows(~values.isfinite())}."
        diagnostics.append(Diagnostic.warning("prediction_not_finite", message))
    return diagnostics


def _is_unit_weight_unusual(noise: NoiseFamily) -> bool:
    """Whether the user's weights of some output all lie far above 1, or all far below."""
    if noise.weight is None or noise.known:
        return False
    has_light_row = (noise.weight <= _HEAVIEST_NEAR_ONE).any(0)
    has_heavy_row = (noise.weight >= _LIGHTEST_NEAR_ONE).any(0)
    return not bool((has_light_row & has_heavy_row).all())


def find_experiment(problem: Problem, experiment: Hashable) -> int:
    """The index of the experiment that a user means by a name, a label, a number or None."""
    names: list[Hashable] = [prepared.dataset.name for prepared in problem.experiments]
    if experiment is None and len(names) == 1:
        return 0
    if problem.experiments[0].dataset.rows is not None:
        # Labels are often numbers, so a number is never taken for a position.
        if label_text(experiment) in names:
            return names.index(label_text(experiment))
        raise ValueError(
            f"{option('experiment')} must be one of the labels in groups, {names}, "
            f"but is {experiment!r}."
        )
    if experiment in names:
        return names.index(experiment)
    if isinstance(experiment, Integral) and 0 <= int(experiment) < len(names):
        return int(experiment)
    raise ValueError(
        f"experiment must be a number below {len(names)} or one of {names}, but is {experiment!r}."
    )
