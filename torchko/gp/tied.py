"""Keeping σ², λ and GPyTorch's cache in step with θ and the data.

While only θ trains, σ² stays as it was, and the loss only reports its value at σ² = Q/n, which does
not depend on the start. To follow Q/n would make the gradient that of log Q, which grows as the fit
improves: Adam at a constant rate then never settles on precise data, and SGD diverges. A line
search needs the derivative of the value, though, and gets it under `exact_gradient`.

A prior or a free kernel is weighed against the data, so there σ² does follow Q/n at every step. No
gradient need flow through it, since the loss is stationary in it there.

BoTorch hands the whole task to a model's `custom_fit` if it has one. Ours needs far fewer runs of
the simulator and searches from several starts, but it knows only the paper's loss. For any other
it must hand the task back.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, Self
from warnings import WarningMessage

import gpytorch
import torch
from botorch.exceptions import OptimizationWarning
from botorch.fit import DEFAULT_WARNING_HANDLER, fit_gpytorch_mll
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, FactorError, emit
from torchko._utils.threads import running_botorch, taking_turns
from torchko.gp.arguments import as_new_inputs
from torchko.gp.compat.changes import are_equal, attributes_of, copied
from torchko.gp.compat.guards import PriorInTraining
from torchko.gp.compat.workarounds import is_recording, never_compiled
from torchko.gp.distributions import Profile, with_emulator_error
from torchko.gp.exact import SimulatorGP, gain, refine
from torchko.gp.fitting import (
    covariance_of,
    estimate_theta,
    holds_fantasies,
    members,
    only_theta_trains,
    problem_of,
    profile_scale,
    update_scale,
)
from torchko.gp.review import FAR_FROM_OPTIMUM, LAM_REJECTED, far_from_optimum, rejected_lam
from torchko.gp.rules import Rules
from torchko.gp.simulator_mean import free_theta, simulator_of, theta_detached, trust_owner

_RESOLVED = 1e-9  # of y: far above its rounding, and far below the noise of any measurement


class TiedGP(SimulatorGP):
    """A GP whose σ² follows θ, and whose λ and ℓ follow the data."""

    # GPyTorch declares no types for these.
    train_inputs: Sequence[Tensor]
    train_targets: Tensor
    _clear_cache: Callable[[], None]

    # Buffers rather than attributes, so that a state_dict carries them.
    conditioned: Tensor  # 1 from conditioning until the next training, while σ² and the noise hold
    count: Tensor  # the n for which the nugget was chosen

    exact_gradient = False

    _warned_of: tuple[str, ...] = ()  # the codes of the review that the model has given
    _has_tested_lam = False

    def _start_tracking(self, rules: Rules) -> None:
        self._rules = rules
        self._snapshot: list[Any] = []  # the `_sources` of σ² and of the cache
        self._is_reviewed = False
        self._is_fitted = False  # whether θ is where an optimiser that judges itself left it
        self._cache_has_graph = False
        trust_owner(self.mean_module)

    @never_compiled
    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        """The prior at `x`, `(n,)` or `(..., n, d)`, in training mode, and else the posterior."""
        x = self._as_inputs(x)
        if self.training:
            return super().__call__(x, **kwargs)

        emit(self._follow_parameters())
        emit(self._review())
        with taking_turns(), self._prediction_settings():
            prediction = super().__call__(x, **kwargs)
        error = simulator_of(self.mean_module).error
        if error is None or gpytorch.settings.prior_mode.on():
            return prediction
        theta = free_theta(self.mean_module).detach().double()
        if theta.ndim > 1 or self.num_outputs > 1:
            raise ValueError(
                "KOModel counts an emulator's error for one theta and one output only; "
                "use calibrate and its fit.predict."
            )
        emit(error.extrapolation(x.detach().flatten(0, -2), theta))
        return with_emulator_error(prediction, error, theta, x, self.train_inputs[0], gain(self, x))

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `x`, `(..., n, d)`."""
        if not self.training:
            return super().forward(x)
        has_training_shape = x.shape == self.train_inputs[0].shape
        mean = self._training_mean(x) if has_training_shape else self.mean_module(x)
        covariance = covariance_of(self)
        is_free = covariance.known or covariance.scale_trains or covariance.scale_has_prior
        if not has_training_shape or is_free or holds_fantasies(self):
            return PriorInTraining.of(mean, self._prior_covariance(x))
        holds_level = only_theta_trains(self) and not self._is_draw
        if not holds_level or self.num_outputs > 1:
            with suppress(FactorError):  # the loss fails there too, and the optimiser backs away
                profile_scale(self, mean, holds_level)
        profile = Profile(True, self._least_ratio()) if self.exact_gradient else Profile()
        return PriorInTraining.of(mean, self._prior_covariance(x), profile if holds_level else None)

    def _least_ratio(self) -> Tensor:
        """The misfit for each row that a line search cannot tell from none."""
        size = self.train_targets.square().mean(-1)
        covariance = covariance_of(self)
        return (_RESOLVED**2 * size / (covariance.scale + covariance.unit_noise)).to(size)

    def _review(self) -> list[Diagnostic]:
        """The reasons to doubt predictions at the present θ that the model has not given yet."""
        if self._is_reviewed or gpytorch.settings.prior_mode.on() or is_recording():
            return []
        self._is_reviewed = True
        tests_lam = not self._has_tested_lam and LAM_REJECTED not in self._warned_of
        if not tests_lam and FAR_FROM_OPTIMUM in self._warned_of:
            return []
        if self.conditioned or self._is_draw or holds_fantasies(self):
            return []
        with torch.inference_mode(False), torch.no_grad(), taking_turns():
            found = [] if self._is_fitted else far_from_optimum(self)
            if tests_lam and not found:
                found = rejected_lam(self, self._rules.settings)
                self._has_tested_lam = True
        news = [one for one in found if one.code not in self._warned_of]
        self._warned_of += tuple(one.code for one in news)
        return news

    @property
    def _is_draw(self) -> bool:
        """Whether this is the copy in which Pyro draws whatever has a prior, even if frozen."""
        return isinstance(self, gpytorch.module.RandomModuleMixin)

    def _scale_holds(self) -> bool:
        """After conditioning, and where Pyro has drawn σ² or the noise in a copy of the model."""
        return (self._is_draw and covariance_of(self).scale_has_prior) or bool(self.conditioned)

    @contextmanager
    def _prediction_settings(self) -> Iterator[None]:
        """Exact algebra, and either the whole gradient in θ or none of it."""
        # Through a detached cache only the simulator's part of the gradient would flow.
        with_gradient = gpytorch.settings.detach_test_caches.off() and not self.conditioned
        if with_gradient or self._cache_has_graph:
            self._clear_cache()
        self._cache_has_graph = with_gradient
        # A was factored without jitter to find σ². A user's kernel may need some for other factors.
        no_jitter = gpytorch.settings.cholesky_jitter(0, 0)
        with (
            nullcontext() if self._rules.user_kernel else no_jitter,
            gpytorch.settings.fast_computations(False, False, False),
            theta_detached(self.mean_module, not with_gradient),
        ):
            yield

    def _as_inputs(self, x: Tensor) -> Tensor:
        inputs = self.train_inputs[0]
        x = as_new_inputs(x, inputs.shape[-1]).to(inputs.dtype)
        if not self.training or x.ndim >= inputs.ndim or x.shape[-2] != inputs.shape[-2]:
            return x
        # A loop passes train_X as it was given, without the axes that the model added.
        if self.num_outputs > 1:
            x = x[..., None, :, :]
        return x.expand_as(inputs)

    @property
    def _sources(self) -> list[Any]:
        return [*self.parameters(), *self.buffers(), *attributes_of(self.covar_module.base_kernel)]

    def _take_snapshot(self) -> None:
        self._snapshot = copied(self._sources)

    def _follow_parameters(self) -> list[Diagnostic]:
        """Drop the cache and update σ², if a parameter, the dtype or the device has changed."""
        if are_equal(self._sources, self._snapshot):
            return []
        self._clear_cache()
        if not self._scale_holds():
            update_scale(self)
        self._take_snapshot()
        self._is_reviewed = self._is_fitted = False
        return covariance_of(self).precision_diagnostics(self.count)

    def _follow_data(self) -> Sequence[Diagnostic]:
        """Apply the rules for λ and ℓ again, to training data that have changed."""
        problems = [problem_of(self, member) for member in members(self)]
        *shape, count = self.train_targets.shape
        choice = self._rules.choose(problems, torch.Size(shape), self.covar_module.base_kernel)
        self._rules.apply(choice, covariance_of(self), self.train_inputs[0])
        self.count = self.count.new_tensor(count)
        self.conditioned = torch.zeros_like(self.count)
        self._snapshot = []
        self._has_tested_lam = False
        return choice.diagnostics

    def train(self, mode: bool = True) -> Self:
        """As for any module. Training ends conditioning, and its end sets σ² for the new θ."""
        if mode and self.conditioned and not holds_fantasies(self):
            emit(self._follow_data())
        training_ends = self.training and not mode
        super().train(mode)
        if training_ends:
            emit(self._follow_parameters())
        return self

    def pyro_load_from_samples(self, samples_dict: dict[str, Tensor]) -> None:
        """As in GPyTorch. Each draw gets the σ² of its θ, unless σ² or the noise was drawn too."""
        super().pyro_load_from_samples(samples_dict)
        if covariance_of(self).scale_has_prior:
            self.conditioned = torch.ones_like(self.count)
        self._snapshot = []
        self._warned_of = (FAR_FROM_OPTIMUM, LAM_REJECTED)  # a draw is not meant to be the optimum


class CustomFitGP(TiedGP):
    """A GP that offers its `_fit_theta` to BoTorch."""

    _hides_custom_fit = False

    def _fit_theta(self) -> Sequence[Diagnostic]:
        """Set θ to its estimate, for each data set."""
        thetas = []
        diagnostics = []
        for member in members(self):
            solution = estimate_theta(self, self._rules.settings, member)
            problem = solution.problem
            thetas.append(problem.parameters.to_physical(problem.tensor(solution.theta)))
            where = f"Data set {list(member)}: " if member else ""
            for found in solution.diagnostics:
                diagnostics.append(replace(found, message=where + found.message))
        self.mean_module.theta = torch.stack(thetas).reshape(*self.mean_module.batch_shape, -1)
        refine(self)  # a solver that sufficed at the start may be too rough at θ̂
        return diagnostics

    @property
    def custom_fit(self) -> Callable[..., MarginalLogLikelihood]:
        """The hook through which `fit_gpytorch_mll` reaches the optimiser of `calibrate`."""
        if self._hides_custom_fit:
            raise AttributeError("custom_fit")
        return self._fit

    def _fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        if mll.likelihood is not self.likelihood:
            raise ValueError(
                "mll holds another likelihood than the model's; build it with model.likelihood."
            )
        mll.train().zero_grad()
        is_papers_loss = type(mll) is ExactMarginalLogLikelihood and only_theta_trains(self)
        has_options = any(value is not None for value in options.values())
        if has_options or not is_papers_loss:
            return self._fit_with_botorch(mll, options)
        diagnostics = self._fit_theta()
        mll.eval()
        self._is_fitted = True
        emit(diagnostics)
        return mll

    def _fit_with_botorch(
        self, mll: MarginalLogLikelihood, options: dict[str, Any]
    ) -> MarginalLogLikelihood:
        """BoTorch runs its own optimiser only if it finds no `custom_fit`."""
        self._hides_custom_fit = True
        try:
            with running_botorch(), self._with_exact_gradient():
                fit_gpytorch_mll(mll, **{"warning_handler": self._is_harmless, **options})
        finally:
            del self._hides_custom_fit
        self._is_fitted = type(mll) is not ExactMarginalLogLikelihood  # it has another optimum
        return mll

    def _is_harmless(self, warning: WarningMessage) -> bool:
        """A line search may fail at the very optimum, where it has only rounding to go by."""
        if DEFAULT_WARNING_HANDLER(warning):
            return True
        if not (issubclass(warning.category, OptimizationWarning) and only_theta_trains(self)):
            return False
        with torch.no_grad(), suppress(ValueError):  # the simulator may not be finite there
            update_scale(self)
            return not far_from_optimum(self)
        return False

    def compute_custom_loss(self, mll: MarginalLogLikelihood, **options: Any) -> Tensor:
        """The hook through which BoTorch's optimisers get the loss, with its exact gradient."""
        with self._with_exact_gradient():
            prior = self(*self.train_inputs)
        return -mll(prior, self.train_targets, *self.train_inputs, **options)

    @contextmanager
    def _with_exact_gradient(self) -> Iterator[None]:
        usual = self.exact_gradient
        self.exact_gradient = True
        try:
            yield
        finally:
            self.exact_gradient = usual
