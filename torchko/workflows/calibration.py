"""The numbers of a finished calibration."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchko.estimation.advice import advise
from torchko.estimation.estimate import Estimate
from torchko.estimation.settings import Settings
from torchko.workflows.prediction import Prediction, as_prediction, student_interval, warn_if_not_finite

if TYPE_CHECKING:
    from torchko.models.ko_model import KOModel


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The estimate of θ, its uncertainty, and predictions of reality.

    Attributes:
        converged: Whether the optimiser reached an optimum.
        warnings: The text of each `CalibrationWarning` that the fit raised.
    """

    _estimate: Estimate
    _settings: Settings
    converged: bool
    warnings: tuple[str, ...]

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
        """σ̂² (J′A⁻¹J)⁻¹, `(p, p)`: counts both the noise and the discrepancy as uncertainty."""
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
        """λ, or None without a discrepancy."""
        if self.method == "ls":
            return None
        return self._by_output([block.nugget / block.data.count for block in self._estimate.blocks])

    @property
    def lengthscale(self) -> Any:
        """ℓ in the units of x, `(d,)`, or None without a discrepancy. Infinite for a constant input."""
        if self.method == "ls":
            return None
        return self._estimate.blocks[0].covariance.lengthscale.clone()

    @property
    def noise_std(self) -> Any:
        """The standard deviation of one observation's noise."""
        return self._by_output([variance**0.5 for variance in self._estimate.noise_variances])

    @property
    def log_likelihood(self) -> float:
        """The Gaussian log-likelihood of all the data, at σ² = Q/n."""
        return self._estimate.log_likelihood

    @cached_property
    def _notes(self) -> list[str]:
        """Worked out only when the fit is shown, so that `calibrate` does not pay for it."""
        return advise(self._estimate, self._settings)

    def _by_output(self, values: list[float]) -> Any:
        return float(values[0]) if len(values) == 1 else self.theta.new_tensor(values)

    @torch.inference_mode(False)
    def predict(self, x_new: Any, observation_noise: bool = False) -> Prediction:
        """Predict reality, counting the uncertainty of θ.

        Args:
            x_new: `(m,)` or `(m, d)`, like x.
            observation_noise: Predict a new measurement instead, by adding the noise.
        """
        estimate, study = self._estimate, 0
        if not isinstance(observation_noise, bool):
            raise TypeError(f"observation_noise must be True or False, but is {observation_noise!r}.")
        parts = estimate.predict(study, estimate.problem.studies[study].table.new_inputs(x_new))
        warn_if_not_finite(parts[..., 0])
        if observation_noise:
            parts[..., 2] += parts.new_tensor([estimate.noise_variances[k] for k in estimate.problem.span(study)])
        return as_prediction(parts, estimate.dof)

    def loo(self) -> Prediction:
        """Predict each measurement from all the others, with θ held. `std` includes the noise."""
        return as_prediction(self._estimate.leave_one_out(0), self._estimate.dof)

    @cached_property
    def model(self) -> "KOModel":
        """This fit as a `KOModel` in eval mode, built on first use."""
        from torchko.models.ko_model import model_from_estimate  # BoTorch changes GPyTorch's settings

        return model_from_estimate(self._estimate, self._settings)
