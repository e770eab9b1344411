"""The estimator as a GPyTorch and BoTorch model."""

import contextlib
import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import gpytorch
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from torchko.core.checks import as_tensor, check_finite, pick_device
from torchko.core.emulation import Uncertain
from torchko.core.errors import warn
from torchko.core.memory import check_memory
from torchko.core.observations import Observations
from torchko.core.parameters import parse_parameters
from torchko.core.problem import Problem, build_problem, collapse_table
from torchko.core.simulators import SimulatorFunction
from torchko.core.table import Table, parse_table
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import Covariance, first_covariance
from torchko.estimation.fitting import fit_blocks, fit_problem
from torchko.estimation.settings import CHOSEN, RULES, Settings, parse_settings
from torchko.models.distributions import Normal, with_emulator_error
from torchko.models.kernel import ModuleCovariance, fixed_matern, positive
from torchko.models.precision import KeepsPrecision
from torchko.models.simulator_mean import TRANSFORMS, SimulatorMean


class KOModel(KeepsPrecision, gpytorch.models.ExactGP, GPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """An exact GP whose mean is a simulator and whose covariance σ²(Φ + nλI) is frozen: only θ trains.

    Use it with a GPyTorch training loop or with BoTorch. For standard errors, several outputs or large
    data use `calibrate`. Before it predicts, the model sets σ² = Q/n at the present θ, so its variances
    are in the units of y; they treat θ as known.

    Args:
        train_X: Inputs in physical units, `(n,)` or `(n, d)`.
        train_Y: Measurements, `(n,)` or `(n, 1)`.
        simulator: A torch function of `x`, which has the rank of `train_X`, and `theta`, `(p,)`.
        theta0: The start, as a sequence or `{name: value}`. Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`.
        nu: As in `calibrate`.
        lengthscale: As in `calibrate`.
        lam: As in `calibrate`.
        covar_module: A kernel to use as Φ. It is copied and frozen. The rules for λ are multiplied by its
            mean variance at `train_X`, so its scale changes nothing; a number given as `lam` is used as it is.
    """

    _num_outputs = 1
    conditioned: Tensor
    nu: Tensor
    count: Tensor
    train_inputs: Any
    train_targets: Any
    prediction_strategy: Any
    _clear_cache: Callable[[], None]

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        simulator: SimulatorFunction,
        theta0: Any = None,
        *,
        bounds: Any = None,
        nu: float = 2.5,
        lengthscale: Any = None,
        lam: float | str = "improved",
        covar_module: gpytorch.kernels.Kernel | None = None,
    ) -> None:
        if isinstance(simulator, gpytorch.likelihoods.Likelihood):
            raise TypeError("KOModel makes its own likelihood: pass the simulator third, and use model.likelihood.")
        if covar_module is not None:
            if not isinstance(covar_module, gpytorch.kernels.Kernel):
                raise TypeError(f"covar_module must be a GPyTorch kernel, but is {covar_module!r}.")
            own = getattr(getattr(covar_module, "base_kernel", covar_module), "nu", nu)
            if lengthscale is not None or nu not in (own, Settings.nu):
                raise ValueError("covar_module brings its own nu and lengthscale; leave those arguments out.")
            if lam in CHOSEN:
                raise ValueError(f"lam={lam!r} needs the built-in kernel; with covar_module, give a number.")
            nu = own
        settings = parse_settings(False, nu=nu, lengthscale=lengthscale, lam=lam)
        table = _parse(train_X, train_Y, pick_device(None, train_X, train_Y))
        problem = build_problem(parse_parameters(theta0, bounds, simulator), [(simulator, table)])
        covariance = _covariance(problem, settings)
        with torch.device(table.x.device):
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive())
            kernel = fixed_matern(settings.nu, covariance.lengthscale) if covar_module is None else covar_module
            # σ² sits in the kernel, where BoTorch's pathwise sampling looks for it.
            kernel = gpytorch.kernels.ScaleKernel(copy.deepcopy(kernel), outputscale_constraint=positive())
        super().__init__(table.x, table.y[:, 0], likelihood.to(table.x).requires_grad_(False))
        self.mean_module = SimulatorMean(simulator, theta0, bounds).to(table.x.device)
        start = self.theta.detach()
        self.mean_module._flat, self.mean_module.scale = table.flat, problem.tensor(problem.parameters.scale)
        self.theta = start
        self.covar_module = kernel.to(table.x).requires_grad_(False)
        # Buffers rather than attributes, so that state_dict carries them.
        for name, value in (("conditioned", 0.0), ("nu", settings.nu), ("count", len(table.x))):
            self.register_buffer(name, table.x.new_tensor(value))
        self._settings, self._own_kernel = settings, covar_module is None
        self._fast = True
        self._seen: list[Tensor] = []
        self._set_covariance(1.0, self._nugget(covariance))
        self._rescale()

    @property
    def theta(self) -> Tensor:
        """θ in physical units, `(p,)`. Assign a sequence or `{name: value}` to change it."""
        return self.mean_module.theta

    @theta.setter
    def theta(self, value: Any) -> None:
        self.mean_module.theta = value
        if not self.training:
            self._drop_stale_cache()

    @property
    def outputscale(self) -> Tensor:
        """σ²."""
        return self.covar_module.outputscale

    def __setattr__(self, name: str, value: Any) -> None:
        if name in TRANSFORMS:
            raise ValueError(f"KOModel takes no {name}: the simulator needs physical units.")
        if name == "likelihood" and not isinstance(value, gpytorch.likelihoods.GaussianLikelihood | None):
            raise ValueError("KOModel has equal noise at every point; for error bars, use calibrate with noise_std.")
        if name == "covar_module" and hasattr(self, name):
            raise ValueError("To use another kernel, pass it to KOModel as covar_module=, which ties it to the noise.")
        super().__setattr__(name, value)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return Normal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        x = x.to(self.outputscale.dtype)
        x = x[:, None] if x.ndim == 1 else x
        if x.shape[-1] != self.train_inputs[0].shape[-1]:
            raise ValueError(f"x has {x.shape[-1]} columns, but train_X has {self.train_inputs[0].shape[-1]}.")
        if self.training:
            # θ alone has one optimum for any σ². A prior or a free kernel is weighed against σ², which must keep up.
            if not (self._only_theta() or self._scale_trains() or self.conditioned):
                with contextlib.suppress(ValueError):  # the loss is NaN there, and the optimiser backs away
                    self._rescale()
            return super().__call__(x, **kwargs)
        # With a detached cache, only half of the gradient in θ would flow: give all of it or none.
        through_cache = gpytorch.settings.detach_test_caches.off() and not self.conditioned
        self._drop_stale_cache(through_cache)
        self.mean_module._differentiable = through_cache
        # A user's kernel may need jitter for factors of its own; A itself was factored without any in _rescale.
        exactly = gpytorch.settings.cholesky_jitter(0, 0) if self._own_kernel else contextlib.nullcontext()
        try:
            with gpytorch.settings.fast_computations(False, False, False), exactly:
                return self._with_emulator_error(super().__call__(x, **kwargs), x)
        finally:
            self.mean_module._differentiable = True

    def _only_theta(self) -> bool:
        """Whether nothing but θ trains, and it has no prior."""
        trainable = [name for name, parameter in self.named_parameters() if parameter.requires_grad]
        priors = [name for name, module, *_ in gpytorch.Module.named_priors(self) if module in (self, self.mean_module)]
        return trainable == ["mean_module.raw_theta"] and not priors

    def _scale_trains(self) -> bool:
        return self.covar_module.raw_outputscale.requires_grad or self.likelihood.raw_noise.requires_grad

    def _with_emulator_error(self, prediction: MultivariateNormal, x: Tensor) -> MultivariateNormal:
        emulator, train = self.mean_module._held.function, self.train_inputs[0]
        if not isinstance(emulator, Uncertain) or gpytorch.settings.prior_mode.on():
            return prediction
        theta = self.theta.detach().double()
        warn(*emulator.extrapolation(x.detach().flatten(0, -2), theta))
        matrix = self.covar_module(train).add_diagonal(self.likelihood.noise).to_dense()
        gain = torch.linalg.solve(matrix, self.covar_module(train, x).to_dense())
        return with_emulator_error(prediction, emulator, theta, x, train, gain)

    def _snapshot(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in (*self.parameters(), *self.buffers())]

    def _drop_stale_cache(self, through_cache: bool = False) -> None:
        state = [*self.parameters(), *self.buffers()]
        if len(state) != len(self._seen) or not all(
            (now.dtype, now.device) == (then.dtype, then.device) and torch.equal(now, then)
            for now, then in zip(state, self._seen)
        ):
            self._clear_cache()
            if not self.conditioned:
                self._rescale()
            if self.outputscale.dtype != torch.float64 and self.likelihood.noise < 1e-5 * self.count * self.outputscale:
                warn("float32 has too few digits for a lam this small, so predictions may be wrong. Call .double().")
            self._seen = self._snapshot()
        if through_cache or getattr(self.prediction_strategy, "holds_graph", False):
            self._clear_cache()

    def _get_train_prior_distribution(self, train_inputs: Any, **kwargs: Any) -> MultivariateNormal:
        # Dense, since the structure of a sum of kernels can lead GPyTorch to a singular factor.
        return Normal(
            self.mean_module(train_inputs[0]), to_linear_operator(self.covar_module(train_inputs[0]).to_dense())
        )

    def _get_test_prior_mean_and_covariances(self, train_inputs: Any, test_inputs: Any, **kwargs: Any) -> tuple:
        # GPyTorch would run the simulator on the training rows again, once for each batch.
        self.prediction_strategy.holds_graph = self.mean_module._differentiable
        train, test = train_inputs[0], test_inputs[0]
        batch, mean = torch.broadcast_shapes(train.shape[:-2], test.shape[:-2]), self.mean_module(test)
        train, test = train.expand(*batch, -1, -1), test.expand(*batch, -1, -1)
        own, cross = (self.covar_module(test, other).evaluate_kernel() for other in (test, train))
        return mean.expand(*batch, -1), own, cross, batch, test.shape[-2:-1], Normal

    def _table(self) -> Table:
        if self.train_targets.ndim > 1:
            raise ValueError("A model that holds a batch of fantasies cannot be fitted; fit the original.")
        x, y = self.train_inputs[0].detach().double(), self.train_targets.detach().double()
        return Table(x, y[:, None], self.mean_module._flat)

    def _block(self, data: Observations) -> Block:
        module = copy.deepcopy(self.covar_module.base_kernel).double().requires_grad_(False)
        nugget = self.likelihood.noise.item() / self.outputscale.item()
        return Block.of(data, ModuleCovariance(self._settings, data.half_range, nugget, module))

    @torch.no_grad()
    def _nugget(self, covariance: Covariance) -> float:
        """nλ. The rules for λ are meant for a kernel of variance 1."""
        if self._own_kernel or self._settings.lam not in RULES:
            return covariance.nugget
        return covariance.nugget * self.covar_module.base_kernel(self.train_inputs[0], diag=True).mean().item()

    @torch.no_grad()
    def _set_covariance(self, scale: float, nugget: float) -> None:
        for raw, value in ((self.covar_module.raw_outputscale, scale), (self.likelihood.raw_noise, scale * nugget)):
            raw.data = torch.full_like(raw, math.log(value) if value else -math.inf)

    @torch.no_grad()
    def _rescale(self) -> None:
        """σ² = Q/n at the present θ, with the noise ratio kept."""
        x, (output,) = collapse_table(self._table())
        block, residual = self._block(output.data), output.data.mean - self.mean_module(x)
        if not residual.isfinite().all():
            raise ValueError(f"The simulator is not finite at theta = {self.theta.tolist()}.")
        misfit = block.misfit(block.root(residual[:, None]))
        self._set_covariance(block.scale(misfit, output.data.count), block.nugget)

    def _follow_data(self) -> None:
        """Apply the rules for nλ and ℓ again, to training data that have changed."""
        problem = self._problem()
        covariance = _covariance(problem, self._settings)
        if self._own_kernel and self._settings.lengthscale in (None, "learn"):
            self.covar_module.base_kernel.raw_lengthscale.data = covariance.lengthscale[None].to(self.outputscale)
        self._set_covariance(self.outputscale.item(), self._nugget(covariance))
        self.count = self.count.new_tensor(problem.count)
        self.conditioned, self._seen = torch.zeros_like(self.count), []

    def train(self, mode: bool = True) -> Self:
        if mode and self.conditioned and self.train_targets.ndim == 1:
            self._follow_data()
        ending = self.training and not mode
        super().train(mode)
        if ending:
            self._drop_stale_cache()
        return self

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the data, and apply the rules for λ and the lengthscale to them."""
        inputs = inputs[0] if isinstance(inputs, tuple) else inputs
        x, y = self.train_inputs[0], self.train_targets
        table = _parse(x if inputs is None else inputs, y if targets is None else targets, x.device)
        if table.x.shape[1] != x.shape[-1]:
            raise ValueError(f"inputs has {table.x.shape[1]} columns, but train_X has {x.shape[-1]}.")
        super().set_train_data(table.x.to(x), table.y[:, 0].to(y), strict)
        self._follow_data()

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        if "nu" in state_dict and state_dict["nu"].float().item() != self.nu.float().item():
            raise ValueError(f"state_dict is from nu = {state_dict['nu'].item()}, but nu = {self.nu.item()} here.")
        super().load_state_dict(state_dict, *args, **kwargs)
        if not self.conditioned and self.count.item() != len(self.train_targets):
            self._follow_data()

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """This model with more data. θ, σ² and the noise stay as they are until it is trained again."""
        if kwargs.get("noise") is not None:
            raise ValueError("KOModel cannot take noise= for new points: its noise is nλσ² for every point.")
        inputs = inputs[0] if isinstance(inputs, list) else inputs
        for name, value in (("X", inputs), ("Y", targets)):
            check_finite(as_tensor(value, name, value.device).reshape(-1, 1), name)
        with torch.no_grad():
            self.eval().posterior(self.train_inputs[0][..., :1, :])  # conditioning updates this cache
        kept = self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood
        self.mean_module._differentiable = False
        try:
            model = super().get_fantasy_model(inputs.to(self.outputscale), targets.to(self.outputscale))
        finally:
            self.prediction_strategy, self.train_inputs, self.train_targets, self.likelihood = kept
            self.mean_module._differentiable = True
        model.conditioned, model.mean_module._differentiable = torch.ones_like(self.count), True
        model._seen = model._snapshot()
        return model

    @property
    def custom_fit(self) -> Callable[..., MarginalLogLikelihood]:
        """The hook through which `fit_gpytorch_mll` reaches the optimiser of `calibrate`."""
        if not self._fast:
            raise AttributeError("custom_fit")
        return self._fit

    def _fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        if mll.likelihood is not self.likelihood:
            raise ValueError("mll holds another likelihood than the model's; build it with model.likelihood.")
        mll.train().zero_grad()
        plain = type(mll) is ExactMarginalLogLikelihood and all(value is None for value in options.values())
        if not (self._only_theta() and plain):
            # Another objective or optimiser was asked for, so BoTorch's own path must run.
            self._fast = False
            try:
                return fit_gpytorch_mll(mll, **options)
            finally:
                self._fast = True
        problem = self._problem()
        outcome = fit_blocks(problem, [self._block(problem.data[0])], self._settings, problem.parameters.start)
        self.theta = outcome.estimate.theta
        mll.eval()
        warn(*outcome.doubts)
        return mll

    def _problem(self) -> Problem:
        return build_problem(self.mean_module._describe(), [(self.mean_module._held.function, self._table())])


def _covariance(problem: Problem, settings: Settings) -> Covariance:
    """What the data choose is chosen once, and then frozen like the rest."""
    if not settings.tuned:
        return first_covariance(settings, problem.data[0])
    outcome = fit_problem(problem, settings)
    warn(*outcome.doubts)
    return outcome.estimate.blocks[0].covariance


def _parse(x: Any, y: Any, device: torch.device) -> Table:
    table = parse_table(x, y, device)
    if table.y.shape[1] > 1:
        raise ValueError(f"KOModel has one output, but train_Y has {table.y.shape[1]} columns; use calibrate.")
    check_memory(len(table.x), 5, device, "KOModel is an exact GP; use calibrate and its fit.predict instead.")
    return table
