"""`Prediction`, and the reasons to doubt one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko._utils.checks import all_finite, as_count, as_level, as_tensor, describe_rows
from torchko._utils.diagnostics import Diagnostic
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko._utils.types import ArrayLike
from torchko._utils.wording import option
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.joint import check_joint_size
from torchko.inference.solution import Moments
from torchko.model.noise.base import NoiseFamily

Drawer = Callable[[int, np.random.Generator], Tensor]
"""Gives so many joint draws, `(count, m · k)`, on the scale on which the prediction is made."""

# Weight 1 stands for a measurement like the data only if it lies among or near their weights.
_LIGHTEST_NEAR_ONE = 0.2
_HEAVIEST_NEAR_ONE = 5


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
    _draw: Drawer | None = field(default=None, kw_only=True, repr=False)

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

    def sample(self, count: int = 1000, seed: int = 0) -> Tensor:
        """Draw whole curves, jointly over all the inputs and outputs.

        They count all that `interval` does, and fill it as often as its level says. Use them for
        the uncertainty of a maximum, an integral or any other function of the curve.

        Args:
            count: How many.
            seed: The same seed gives the same draws.

        Returns:
            `(count, m)`, or `(count, m, k)`.

        Raises:
            ValueError: If the prediction is not finite, or comes from `loo` or from a pickle.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> draws = fit.predict([2.5, 5]).sample(1000)
            >>> round(draws.sum(1).median().item())
            15
        """
        count = as_count(count, "count")
        rng = np.random.default_rng(as_count(seed, "seed", least=0))
        if self._draw is None:
            raise ValueError(
                "This prediction holds no joint distribution. Sample one that fit.predict has just "
                "made, and not one from loo, from calibrate_many or from a pickle."
            )
        if not (all_finite(self.mean) and all_finite(self.std)):
            raise ValueError("The prediction or its std is not finite, so it cannot be sampled.")
        if not len(self.mean):
            return self.mean.new_empty(count, *self.mean.shape)
        check_joint_size(self.mean.numel(), self.mean.device)
        with torch.inference_mode(False):
            draws = self._draw(count, rng).reshape(count, *self.mean.shape)
        return draws.exp() if self._is_log else draws

    def probability(
        self, above: ArrayLike | float | None = None, below: ArrayLike | float | None = None
    ) -> Tensor:
        """The chance of passing a limit, at each input on its own.

        With both limits it is the chance of lying between them if `above` is the lower, and outside
        them if it is the higher. For passing a limit anywhere, count the draws of `sample`.

        Args:
            above: The limit to exceed: a number, or any shape that broadcasts to that of `mean`.
            below: Likewise, the limit to stay under.

        Returns:
            A tensor like `mean`.

        Raises:
            ValueError: If neither is given, or a limit is NaN or has the wrong shape.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1], method="ls")
            >>> fit.predict([2.5, 5]).probability(above=7).round(decimals=2).tolist()
            [0.0, 1.0]
        """
        if above is None and below is None:
            raise ValueError("Give a limit, as in probability(above=100) or probability(below=0).")
        if below is None:
            return self._tail(self._limit(above, "above"), 1)
        high = self._limit(below, "below")
        if above is None:
            return self._tail(high, -1)
        low = self._limit(above, "above")
        either = self._tail(low, 1) + self._tail(high, -1)
        return (either - 1).clamp_min(0).where(low <= high, either)

    def _limit(self, value: ArrayLike | float | None, name: str) -> Tensor:
        """Like `mean`, and on the scale on which the prediction is made."""
        limit = as_tensor(value, name, self.mean.device)
        shape = self.mean.shape
        sizes = zip(reversed(limit.shape), reversed(shape))
        if limit.ndim > len(shape) or any(given not in (1, needed) for given, needed in sizes):
            raise ValueError(
                f"{name} must be a number, or broadcast to the prediction's shape {tuple(shape)}, "
                f"but has shape {tuple(limit.shape)}."
            )
        if limit.isnan().any():
            raise ValueError(f"{name} holds NaN. For no limit at some inputs, use inf or -inf.")
        return (limit.clamp_min(0).log() if self._is_log else limit).expand(shape)

    def _tail(self, limit: Tensor, side: int) -> Tensor:
        """The chance of lying above `limit` if `side` is 1, and below it if −1."""
        mean, std = self.mean.detach(), self.std.detach()
        if self._is_log:
            mean, std = mean.log(), std / mean
        scores = (side * (mean - limit) / std).cpu().numpy()
        return mean.new_tensor(special.stdtr(max(self._dof, 1), scores))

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


def as_prediction(
    moments: Moments, dof: float, is_log: bool = False, draw: Drawer | None = None
) -> Prediction:
    """The public form, in which a single output has no axis."""
    parts = moments.simulator, moments.discrepancy, moments.variance.clamp_min(0).sqrt()
    simulator, discrepancy, std = (
        part.squeeze(1) for part in (unlogged(*parts) if is_log else parts)
    )
    return Prediction(simulator, discrepancy, std, dof, _is_log=is_log, _draw=draw)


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


def wants_gradient(x_new: object) -> bool:
    return isinstance(x_new, Tensor) and x_new.requires_grad and torch.is_grad_enabled()


def dropped_gradient(x_new: object) -> list[Diagnostic]:
    """For a prediction that cannot have a gradient, a warning if `x_new` asks for one."""
    message = (
        "x_new requires a gradient, but this prediction has none. Pass x_new.detach(), or use "
        "fit.predict or a KOModel, which have."
    )
    return [Diagnostic.warning("gradient_dropped", message)] if wants_gradient(x_new) else []
