"""The numbers of a sampled posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko.core.checks import as_choice, as_flag, as_level
from torchko.core.problem import Problem
from torchko.estimation.covariances import first_covariance
from torchko.estimation.settings import Settings
from torchko.sampling.chains import RUNS, arviz
from torchko.sampling.predictive import Predictive, mixture_quantile
from torchko.workflows.prediction import Prediction, doubt_prediction


@dataclass(frozen=True, eq=False)
class PosteriorPrediction(Prediction):
    """A `Prediction` of posterior means, whose intervals are quantiles of the posterior."""

    _quantiles: Callable[[str, list[float]], Tensor]

    def interval(self, level: float = 0.95, part: str = "reality") -> Tensor:
        """Lower and upper limits along a new last axis, of "reality", "simulator" or "discrepancy"."""
        tail = (1 - as_level(level)) / 2
        return self._quantiles(as_choice(part, "part", ("reality", "simulator", "discrepancy")), [tail, 1 - tail])


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws from the posterior of θ, and predictions of reality. Users get it as a `Posterior`."""

    theta: Tensor
    ess: Tensor
    rhat: Tensor
    converged: bool
    warnings: tuple[str, ...]
    _problem: Problem
    _settings: Settings
    _hyperparameters: Tensor
    _prior_curves: Tensor

    @property
    def _centre(self) -> np.ndarray:
        """A draw, since the mean of several modes may be a θ at which the simulator fails."""
        return self.theta[0].cpu().numpy()

    @property
    def method(self) -> str:
        """The covariance of the discrepancy."""
        return self._settings.method

    @property
    def params(self) -> dict[str, float]:
        """The posterior means by name."""
        return dict(zip(self._problem.parameters.names, self.theta.mean(0).tolist()))

    @property
    def stderr(self) -> Tensor:
        """The posterior standard deviations, `(p,)`."""
        return self.theta.std(0)

    def interval(self, level: float = 0.95) -> Tensor:
        """Equal-tailed credible intervals, `(p, 2)`."""
        tail = (1 - as_level(level)) / 2
        return self.theta.quantile(self.theta.new_tensor([tail, 1 - tail]), dim=0).T

    @property
    def noise_std(self) -> Tensor:
        """Draws of the noise's standard deviation at weight 1, `(draws,)` or `(draws, k)`."""
        return self._hyperparameters[..., 1:].prod(2).sqrt().squeeze(1)

    @property
    def lam(self) -> Tensor | None:
        """Draws of λ, `(draws,)` or `(draws, k)`; None without a discrepancy."""
        counts = self.theta.new_tensor([data.count for data in self._problem.data])
        return None if self.method == "ls" else (self._hyperparameters[..., 1] / counts).squeeze(1)

    @property
    def lengthscale(self) -> Tensor | None:
        """Draws of ℓ, `(draws, d)` or `(draws, k, d)`; None without a discrepancy."""
        lengths = torch.stack([first_covariance(self._settings, data).lengthscale for data in self._problem.data])
        return None if self.method == "ls" else (self._hyperparameters[..., :1] * lengths).squeeze(1)

    @cached_property
    def _predictive(self) -> Predictive:
        covariances = [first_covariance(self._settings, data).exact(data) for data in self._problem.data]
        return Predictive(self._problem.studies[0], covariances, self.theta, self._hyperparameters)

    @torch.inference_mode(False)
    def predict(self, x_new: Any, observation_noise: bool = False) -> PosteriorPrediction:
        """Predict reality, averaging over up to 1,000 of the draws.

        Args:
            x_new: `(m,)` or `(m, d)`, like x.
            observation_noise: Predict a new measurement instead.
        """
        x, noise = self._problem.studies[0].table.new_inputs(x_new), as_flag(observation_noise, "observation_noise")

        def gather(summarise: Callable[..., list[Tensor]], noise: bool, width: int) -> Tensor:
            blocks = [torch.stack(summarise(*self._predictive(block, noise)), -1) for block in x.split(1024) if len(x)]
            return torch.cat(blocks or [x.new_empty(0, len(self._problem.data), width)]).squeeze(1)

        def moments(simulator: Tensor, mean: Tensor, variance: Tensor) -> list[Tensor]:
            return [simulator.mean(0), mean.mean(0), (variance.mean(0) + (simulator + mean).var(0)).sqrt()]

        def quantiles(part: str, chances: list[float]) -> Tensor:
            def ends(simulator: Tensor, mean: Tensor, variance: Tensor) -> list[Tensor]:
                centres = {"reality": simulator + mean, "simulator": simulator, "discrepancy": mean}[part]
                return [mixture_quantile(centres, variance * (part != "simulator"), chance) for chance in chances]

            return gather(ends, noise and part == "reality", 2)

        simulator, discrepancy, std = gather(moments, noise, 3).unbind(-1)
        doubt_prediction(self._problem.studies[0], x, simulator, noise)
        return PosteriorPrediction(simulator, discrepancy, std, np.inf, quantiles)

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with one chain for each run: θ by name, and the hyperparameters."""
        named = {"noise_std": self.noise_std, "lam": self.lam, "lengthscale": self.lengthscale}
        named |= dict(zip(self._problem.parameters.names, self.theta.T))
        each = len(self.theta) // RUNS
        chains = {
            name: values[: RUNS * each].unflatten(0, (RUNS, each)).cpu().numpy()
            for name, values in named.items()
            if values is not None
        }
        return arviz().from_dict(posterior=chains)
