"""The estimator as a GPyTorch and BoTorch model.

The marginal likelihood of an exact GP with the mean f(x, θ) and the frozen covariance σ²(Φ + nλI)
is largest at the estimator of Tuo, Wang and Wu, whatever σ² is. So any GPyTorch training loop finds
θ̂.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import gpytorch
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchko._utils.checks import pick_device
from torchko._utils.diagnostics import CalibrationWarning, emit
from torchko._utils.pickling import Versioned
from torchko._utils.threads import ignoring
from torchko._utils.types import ArrayLike, Bounds, Lengthscale, SimulatorFunction
from torchko.gp import arguments
from torchko.gp.botorch_model import BoTorchGP
from torchko.gp.compat.guards import guard_kernel, guard_likelihood, own_kernel
from torchko.gp.compat.owners import TRANSFORMS
from torchko.gp.compat.paths import draw_paths
from torchko.gp.compat.precision import KeepsPrecision
from torchko.gp.covariance import frozen_likelihood, frozen_scale_kernel, known_likelihood
from torchko.gp.fitting import covariance_of, rows_of, update_scale
from torchko.gp.kernel import frozen_matern
from torchko.gp.pieces import Pieces
from torchko.gp.rules import Rules
from torchko.gp.simulator_mean import SimulatorMean, adapt_to_data, check_state
from torchko.gp.states import ModuleState, without, written_by_0_1
from torchko.gp.training_data import TrainingData, by_output, indices
from torchko.inference.problem import Member, build_problem
from torchko.inference.settings import Settings
from torchko.model.kernels.options import restricted, unset_lengthscale
from torchko.model.param import Starts
from torchko.simulators.adapters.series import SeriesSimulator
from torchko.simulators.base import is_series, parameters_of

_OUR_ATTRIBUTES = (
    "_rules",
    "_pieces",
    "_snapshot",
    "_cache_has_graph",
    "_is_reviewed",
    "_is_fitted",
)
_ATTRIBUTES_OF_0_1 = ("_settings", "_own_kernel", "_seen", "_fast", "_asked")


class KOModel(Versioned, KeepsPrecision, BoTorchGP):  # type: ignore[misc]
    """An exact GP whose mean is a simulator, and in which only the simulator's parameters θ train.

    Use it with a GPyTorch training loop or with BoTorch, and use `calibrate` for standard errors
    and reports. Its covariance is σ²(Φ + nλI), where the kernel Φ and the noise ratio λ are frozen.
    The model sets the variance σ² from the residuals at the present θ, so it needs no scaling of
    y. Several outputs share θ. A batch of data sets has a θ for each.

    Args:
        train_X: Inputs in physical units, `(n,)`, `(n, d)` or `(*batch, n, d)`.
        train_Y: Measurements in physical units, `(n,)`, `(n, k)` or `(*batch, n, k)`.
        simulator: A torch function of `x`, which has the rank of `train_X`, and `theta`, `(p,)`.
            Or `f(x, a, b)`, as in `calibrate`. For one from `from_series`, the rows of any x are
            one series, and each member of a batch is another.
        theta0: The start, as a sequence or `{name: value}`. Optional when all bounds are finite.
            A value may be a `Param` that is `fixed` or `log`.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`.
        nu: The smoothness ν of the Matérn kernel.
        lengthscale: The lengthscale ℓ in the units of x, or "learn". By default it is half the
            range of each input.
        lam: The noise ratio λ, as a number or as one of the rules that `calibrate` takes. What the
            data choose is chosen here, and does not train.
        covar_module: A kernel to use as Φ. It is copied and frozen, so set its lengthscale first.
            The rules for λ are multiplied by its mean variance at `train_X`, so its scale changes
            nothing; a number given as `lam` is used as it is.
        active_dims: The columns of x that the discrepancy depends on. The simulator gets them all.
        train_Yvar: The known variances of `train_Y`, in its shape or as one number: the square of
            `noise_std` in `calibrate`. σ² is then chosen once, by maximum likelihood.
        theta_uncertainty: Whether predictions count the covariance of θ̂, or treat θ as known. It
            is also an attribute.
        exact_gradient: Whether the gradient of the loss is the derivative of its value, as LBFGS
            and other line searches need. Otherwise it holds σ², which suits Adam. It is also an
            attribute. BoTorch's optimisers always get the exact one.
        outcome_transform: Must be None, since the simulator works in physical units.
        input_transform: Must be None, for the same reason.

    Raises:
        TypeError: If `simulator` is not a torch function, or `covar_module` not a GPyTorch kernel.
        ValueError: If the data or the options are invalid, or the simulator fails its checks.

    Example:
        >>> import torch
        >>> import torchko
        >>> from botorch.fit import fit_gpytorch_mll
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> x = torch.linspace(0, 1, 20, dtype=torch.float64)
        >>> y = 2 * x + 0.05 * torch.sin(200 * x)
        >>> model = torchko.KOModel(x, y, lambda x, theta: theta[0] * x, {"slope": 1.0})
        >>> _ = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> round(model.theta.item(), 1)
        2.0
        >>> model.posterior(x[:3, None]).mean.shape
        torch.Size([3, 1])
    """

    nu: Tensor  # a buffer, so that a state_dict carries it

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        simulator: SimulatorFunction,
        theta0: Starts = None,
        *,
        bounds: Bounds = None,
        nu: float = 2.5,
        lengthscale: Lengthscale = None,
        lam: float | str = "improved",
        covar_module: gpytorch.kernels.Kernel | None = None,
        active_dims: Sequence[int | str] | None = None,
        train_Yvar: ArrayLike | None = None,
        theta_uncertainty: bool = False,
        exact_gradient: bool = False,
        outcome_transform: None = None,
        input_transform: None = None,
    ) -> None:
        arguments.check_not_likelihood(simulator)
        arguments.check_no_transform("outcome_transform", outcome_transform)
        arguments.check_no_transform("input_transform", input_transform)
        arguments.check_flag("theta_uncertainty", theta_uncertainty)
        arguments.check_flag("exact_gradient", exact_gradient)
        known_noise = train_Yvar is not None
        settings = arguments.parse_model_settings(nu, lengthscale, lam, covar_module, known_noise)
        device = pick_device(None, train_X, train_Y)
        data = TrainingData.parse(train_X, train_Y, train_Yvar, device)
        if is_series(simulator) and not data.pieces:
            data = replace(data, pieces=Pieces((data.x.shape[-2],)))
        settings = arguments.with_active_dims(settings, active_dims, data)
        rules = Rules(settings, user_kernel=covar_module is not None)
        if covar_module is not None:
            covar_module = own_kernel(covar_module)
        if covar_module is not None and settings.active_dims is not None:
            covar_module = restricted(covar_module, list(map(int, settings.active_dims)))
        parameters = parameters_of(simulator, theta0, bounds, "KOModel")
        problems = [
            build_problem(parameters, [Member(simulator, *data.member(index))])
            for index in indices(data.batch_shape)
        ]
        x = data.inputs
        y = data.targets
        choice = rules.choose(problems, y.shape[:-1], covar_module)

        if data.variance is None:
            likelihood = frozen_likelihood(y)
        else:
            likelihood = known_likelihood(by_output(data.variance))
        super().__init__(x, y, likelihood)
        self._num_outputs = data.outputs
        self.theta_uncertainty = theta_uncertainty
        self.exact_gradient = exact_gradient
        self._pieces = data.pieces
        self._graphs = data.graphs(train_X, train_Y)
        # A mean refuses a series, which only this model knows how to run.
        function = simulator.function if isinstance(simulator, SeriesSimulator) else simulator
        with ignoring(CalibrationWarning):  # the problems have the mean's warnings too
            mean = SimulatorMean(function, theta0, bounds, data.batch_shape)
        self.mean_module = mean.to(device)
        adapt_to_data(self.mean_module, problems[0].experiments[0].simulator, data.flat)
        self._start_tracking(rules)
        if covar_module is None:
            covar_module = frozen_matern(settings.nu, choice.lengthscale)
        self.covar_module = frozen_scale_kernel(covar_module, y)
        self.register_buffer("conditioned", x.new_tensor(0.0))
        self.register_buffer("nu", x.new_tensor(settings.nu))
        self.register_buffer("count", x.new_tensor(y.shape[-1]))
        rules.apply(choice, covariance_of(self), x)
        update_scale(self)
        found = [diagnostic for problem in problems for diagnostic in problem.diagnostics]
        if rules.user_kernel:
            found += unset_lengthscale(covar_module, x)
        emit([*dict.fromkeys(found), *choice.diagnostics, *arguments.standardised(data.y)])

    @property
    def theta(self) -> Tensor:
        """θ in physical units, `(*batch, p)`. Assign values or `{name: value}` to change it."""
        return self.mean_module.theta

    @theta.setter
    def theta(self, value: dict[str, float] | ArrayLike) -> None:
        self.mean_module.theta = value
        if not self.training:
            emit(self._follow_parameters())

    @property
    def outputscale(self) -> Tensor:
        """The variance σ² of the discrepancy, in the squared units of y."""
        return self.covar_module.outputscale

    def __setattr__(self, name: str, value: Any) -> None:
        arguments.check_assignment(self, name, value)
        if name in TRANSFORMS:
            return  # the value is None, and BoTorch takes any such attribute for a transform
        if name == "likelihood" and value is not None:
            guard_likelihood(value)
        if name == "covar_module":
            guard_kernel(value)
        super().__setattr__(name, value)

    def set_train_data(
        self,
        inputs: ArrayLike | tuple[Tensor] | None = None,
        targets: ArrayLike | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the data, and apply the rules for λ and the lengthscale to them.

        Args:
            inputs: A new `train_X`, or None to keep it.
            targets: A new `train_Y`, or None to keep it.
            strict: Whether to refuse another number of rows.

        Raises:
            ValueError: If the data are invalid, or have other columns or batch axes, or if the
                noise is by row and `likelihood.noise` has another number of rows.
            RuntimeError: If `strict` is set and the number of rows changes.

        Example:
            >>> import torchko
            >>> model = torchko.KOModel([1, 2, 3], [2, 5, 6], lambda x, theta: theta[0] * x, [1])
            >>> model.set_train_data([1, 2, 3, 4], [2, 5, 6, 9], strict=False)
            >>> model.train_targets.tolist()
            [2.0, 5.0, 6.0, 9.0]
        """
        old = rows_of(self)
        if isinstance(inputs, tuple):
            inputs = inputs[0]
        new = TrainingData.parse(
            old.x if inputs is None else inputs,
            old.y if targets is None else targets,
            None,
            old.x.device,
        )
        arguments.check_replacement(new, old, self.mean_module.batch_shape, covariance_of(self))
        like = self.train_targets
        super().set_train_data(new.inputs.to(like), new.targets.to(like), strict)
        self._graphs = new.graphs(inputs, targets)
        if self._pieces and inputs is not None:
            self._pieces = Pieces((new.x.shape[-2],))
        emit(self._follow_data())

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        """As for any BoTorch model. A state for another number of rows gets λ and ℓ anew.

        Raises:
            ValueError: If the state has another ν, the same names in another order, or other
                fixed or log parameters, or other constraints on σ² or the noise.
        """
        super().load_state_dict(state_dict, *args, **kwargs)
        if not self.conditioned and self.count.item() != self.train_targets.shape[-1]:
            emit(self._follow_data())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Torch calls this before it loads any child, and also if another module owns the model."""
        arguments.check_nu(self.nu, state_dict, prefix)
        arguments.check_constraints(self, state_dict, prefix)
        if self._pieces and state_dict.get(prefix + "conditioned", False):
            raise ValueError(
                "state_dict is from a model that was conditioned on more series, and does not say "
                "where they begin. Load the state from before that and condition again, or pickle."
            )
        check_state(self.mean_module, state_dict, prefix + "mean_module.")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        # After conditioning, θ was fitted to the first rows alone, and the others still move it.
        self._end_conditioning()
        if self.conditioned and self.count < self.train_targets.shape[-1]:
            self._fitted_rows = int(self.count)

    def __getstate__(self) -> dict[str, Any]:
        attributes = without(super().__getstate__(), _OUR_ATTRIBUTES)
        stored = {"rules": self._rules.to_state(), "pieces": self._pieces.to_state()}
        return ModuleState(attributes, stored).joined()

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = _read_0_1(state) if written_by_0_1(state) else ModuleState.split(state)
        super().__setstate__(parts.attributes)
        self._start_tracking(Rules.from_state(parts.stored["rules"]))
        if "pieces" in parts.stored:  # from version 3 on
            self._pieces = Pieces.from_state(parts.stored["pieces"])
        guard_kernel(self.covar_module)
        if self.likelihood is not None:  # GPyTorch copies a model without it
            guard_likelihood(self.likelihood)


DrawMatheronPaths.add((KOModel,), draw_paths)


def _read_0_1(state: dict[str, Any]) -> ModuleState:
    attributes = without(state, _ATTRIBUTES_OF_0_1)
    attributes["prediction_strategy"] = None
    # The fields of `_settings` are the present keys. `_own_kernel` meant the built-in one.
    rules = {**vars(state["_settings"]), "user_kernel": not state["_own_kernel"]}
    return ModuleState(attributes, {"rules": rules})


def adopt_settings(model: KOModel, settings: Settings) -> None:
    """Make `model` follow `settings` when it is refitted or its data change."""
    model._rules = replace(model._rules, settings=settings)  # noqa: SLF001
