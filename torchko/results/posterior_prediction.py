"""Predictions from a posterior, whose intervals are quantiles of a mixture over its draws."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchko._utils.checks import as_choice, as_level
from torchko._utils.diagnostics import Diagnostic
from torchko.results.prediction import Prediction, prediction_diagnostics, unlogged
from torchko.sampling.predictive import Predictive, PredictiveDraws

_PARTS = ("reality", "simulator", "discrepancy")
_INPUTS_AT_ONCE = 1024  # each takes three numbers for every draw and output


@dataclass(frozen=True, eq=False)
class PosteriorPrediction(Prediction):
    """A `Prediction` of posterior means, whose intervals are quantiles of the posterior.

    Its pickle needs no simulator. It holds what each draw predicts instead, which takes up to
    24 kB for each input and output.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
        >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds=[(0, 5)])
        >>> round(post.predict([2.5]).mean.item())
        5
    """

    _batches: Iterable[PredictiveDraws]

    def interval(self, level: float = 0.95, part: str = "reality") -> Tensor:
        """Equal-tailed credible intervals.

        Args:
            level: The probability of each interval.
            part: "reality", "simulator" or "discrepancy". Only reality counts observation noise.

        Returns:
            Lower and upper limits along a new last axis.

        Raises:
            ValueError: If `level` is not between 0 and 1, or `part` is none of the three.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds=[(0, 5)])
            >>> low, high = post.predict([2.5]).interval(0.9, "discrepancy")[0].tolist()
            >>> low < 0 < high
            True
        """
        probabilities = equal_tails(level)
        part = as_choice(part, "part", _PARTS)
        limits = []
        for batch in self._batches:
            quantiles = [batch.quantile(part, probability) for probability in probabilities]
            limits.append(torch.stack(quantiles, -1))
        if not self._is_log:
            return _joined(limits)
        if part == "discrepancy":
            return self.simulator[..., None] * _joined(limits).expm1()
        return _joined(limits).exp()

    def _tail(self, limit: Tensor, side: int) -> Tensor:
        limits = limit if limit.ndim == 2 else limit[:, None]
        tails = []
        for batch in self._batches:
            count = batch.simulator.shape[1]
            tails.append(batch.tail(limits[:count], side))
            limits = limits[count:]
        return _joined(tails)

    def __getstate__(self) -> dict[str, Any]:
        batches = [
            {
                "simulator": batch.simulator,
                "discrepancy": batch.discrepancy,
                "variance": batch.variance,
                "noise_variance": batch.noise_variance,
            }
            for batch in self._batches
        ]
        return super().__getstate__() | {"batches": batches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 could not pickle this class.
        batches = [
            PredictiveDraws(
                batch["simulator"], batch["discrepancy"], batch["variance"], batch["noise_variance"]
            )
            for batch in state["batches"]
        ]
        PosteriorPrediction.__init__(
            self,
            state["simulator"],
            state["discrepancy"],
            state["std"],
            state["dof"],
            batches,
            _is_log=state.get("is_log", False),
        )


def equal_tails(level: float) -> list[float]:
    """The probabilities below the two ends of an interval at the user's `level`."""
    tail = (1 - as_level(level)) / 2
    return [tail, 1 - tail]


@dataclass(frozen=True, eq=False)
class _LazyBatches:
    """The draws at `x`, worked out anew at each pass, since all at once may not fit in memory."""

    predictive: Predictive
    x: Tensor
    observation_noise: bool

    def __iter__(self) -> Iterator[PredictiveDraws]:
        is_series = self.predictive.experiment.dataset.series is not None
        for inputs in [self.x] if is_series else self.x.split(_INPUTS_AT_ONCE):
            yield self.predictive(inputs, self.observation_noise)


def predict_from_draws(
    predictive: Predictive, x: Tensor, observation_noise: bool | Tensor, alone: bool = False
) -> tuple[PosteriorPrediction, list[Diagnostic]]:
    """The prediction at checked inputs, `(m, d)`, and the warnings that go with it.

    `observation_noise` may be each measurement's variance. `alone` leaves the discrepancy out.
    """
    batches: Iterable[PredictiveDraws] = _LazyBatches(predictive, x, observation_noise is True)
    if alone or isinstance(observation_noise, Tensor):
        batch = predictive(x, observation_noise is True)
        if isinstance(observation_noise, Tensor):
            batch = replace(batch, noise_variance=observation_noise[None])
        if alone:
            batch = replace(batch, discrepancy=0 * batch.discrepancy, variance=0 * batch.variance)
        batches = [batch]
    simulators = []
    discrepancies = []
    stds = []
    for batch in batches:
        simulators.append(batch.simulator.mean(0))
        discrepancies.append(batch.discrepancy.mean(0))
        stds.append(batch.std())
    experiment = predictive.experiment
    is_log = experiment.dataset.is_log
    parts = _joined(simulators), _joined(discrepancies), _joined(stds)
    diagnostics = prediction_diagnostics(experiment, x, parts[0], observation_noise is True)
    if is_log:
        parts = unlogged(*parts)
    draw = partial(predictive.draw, x, observation_noise is True)
    return PosteriorPrediction(*parts, math.inf, batches, _is_log=is_log, _draw=draw), diagnostics


def _joined(parts: list[Tensor]) -> Tensor:
    """Batches of `(m, outputs, ...)` in the public form, in which a single output has no axis."""
    return torch.cat(parts).squeeze(1)
