"""The numbers of a finished calibration."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchko.core.checks import as_flag
from torchko.core.problem import Problem
from torchko.estimation.advice import advise
from torchko.estimation.estimate import Estimate
from torchko.estimation.settings import Settings
from torchko.workflows.experiment import find_experiment
from torchko.workflows.prediction import Prediction, as_prediction, doubt_prediction, student_interval

if TYPE_CHECKING:
    from torchko.models.ko_model import KOModel


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The estimate of θ, its uncertainty, and predictions of reality. Users get it as a `Fit`."""

    _estimate: Estimate
    _settings: Settings
    converged: bool
    warnings: tuple[str, ...]

    @property
    def _problem(self) -> Problem:
        return self._estimate.problem

    @property
    def _centre(self) -> np.ndarray:
        return self._estimate.theta

    @property
    def theta(self) -> Tensor:
        """The estimate, `(p,)`."""
        return self._estimate.problem.tensor(self._estimate.theta)

    @property
    def params(self) -> dict[str, float]:
        """The estimate by name."""
        return dict(zip(self._estimate.problem.parameters.names, self._estimate.theta.tolist()))

    @property
    def cov(self) -> Tensor:
        """σ̂² (J′A⁻¹J)⁻¹, `(p, p)`: counts the noise, the discrepancy and any emulator as uncertainty."""
        return self._estimate.problem.tensor(self._estimate.cov)

    @property
    def sampling_cov(self) -> Tensor:
        """How θ̂ varies if only the noise is drawn again, `(p, p)`."""
        return self._estimate.problem.tensor(self._estimate.sampling_cov)

    @property
    def stderr(self) -> Tensor:
        """Standard errors from `cov`, `(p,)`."""
        return self.cov.diagonal().sqrt()

    def interval(self, level: float = 0.95) -> Tensor:
        """Student t intervals for θ, `(p, 2)`. They are not cut to the bounds."""
        return student_interval(self.theta, self.stderr, self._estimate.dof, level)

    @property
    def method(self) -> str:
        """The estimator."""
        return self._settings.method

    @property
    def solver(self) -> str:
        """The solver that ran; several are joined by "+" when the outputs differ."""
        return "+".join(dict.fromkeys(block.solver.name for block in self._estimate.blocks))

    @property
    def lam(self) -> Any:
        """λ: a number, `(k,)` for k outputs, or None without a discrepancy."""
        if self.method == "ls":
            return None
        return self._by_output([block.nugget / block.data.count for block in self._estimate.blocks])

    @property
    def lengthscale(self) -> Any:
        """ℓ in the units of x, `(d,)`, or None without a discrepancy. Infinite for a constant input.

        With k outputs it is `(k, d)`, or a list if experiments differ in d.
        """
        if self.method == "ls":
            return None
        lengths = [block.covariance.lengthscale.clone() for block in self._estimate.blocks]
        return torch.stack(lengths).squeeze(0) if len({len(each) for each in lengths}) == 1 else lengths

    @property
    def noise_std(self) -> Any:
        """The noise's standard deviation at weight 1: a number, or `(k,)`. If known, its root mean square."""
        return self._by_output([variance**0.5 for variance in self._estimate.noise_variances])

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log-likelihood of all the data, at σ² = Q/n."""
        return self._estimate.log_likelihood

    @property
    def emulator(self) -> Any:
        """The `Emulator` that stood in for the simulator, or None."""
        return self._problem.studies[0].emulator

    @property
    def runs(self) -> Any:
        """After `calibrate_expensive`, its `Runs`; else None."""
        return self.emulator and self.emulator._runs

    @cached_property
    def _notes(self) -> list[str]:
        """Worked out only when the fit is shown, so that `calibrate` does not pay for it."""
        return advise(self._estimate, self._settings)

    def _by_output(self, values: list[float]) -> Any:
        return float(values[0]) if len(values) == 1 else self.theta.new_tensor(values)

    @torch.inference_mode(False)
    def predict(
        self, x_new: Any, observation_noise: bool = False, *, experiment: int | str | None = None
    ) -> Prediction:
        """Predict reality, counting the uncertainty of θ.

        Args:
            x_new: `(m,)` or `(m, d)`, like x.
            observation_noise: Predict a new measurement instead, by adding `noise_std`.
            experiment: After `calibrate_joint`, the name or number of the experiment.
        """
        estimate, study = self._estimate, find_experiment(self._estimate.problem, experiment)
        x = estimate.problem.studies[study].table.new_inputs(x_new)
        parts = estimate.predict(study, x)
        doubt_prediction(
            estimate.problem.studies[study], x, parts[..., 0], as_flag(observation_noise, "observation_noise")
        )
        if observation_noise:
            parts[..., 2] += parts.new_tensor([estimate.noise_variances[k] for k in estimate.problem.span(study)])
        return as_prediction(parts, estimate.dof)

    def loo(self, *, experiment: int | str | None = None) -> Prediction:
        """Predict each measurement from all the others, with θ held. `std` includes the noise.

        Rows that were omitted whole are left out; other gaps are NaN.
        """
        return as_prediction(
            self._estimate.leave_one_out(find_experiment(self._estimate.problem, experiment)), self._estimate.dof
        )

    @cached_property
    def model(self) -> "KOModel":
        """This fit as a `KOModel` in eval mode, built on first use."""
        from torchko.models.conversion import model_from_estimate  # BoTorch changes GPyTorch's settings

        return model_from_estimate(self._estimate, self._settings)
