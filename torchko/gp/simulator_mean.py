"""A simulator as the mean of a Gaussian process."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor
from torch.nn import Module

from torchko._utils.checks import as_tensor, pick_device
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.modules import frozen_copy
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike, Bounds, SimulatorFunction
from torchko.gp.batches import as_batch_shape, mean_values
from torchko.gp.compat.owners import Owners
from torchko.gp.compat.precision import Cast
from torchko.gp.compat.workarounds import never_compiled
from torchko.gp.raw_theta import Layout, RawCoordinates, check_assignable, read_theta
from torchko.gp.states import ModuleState, without, written_by_0_1
from torchko.model.param import Starts
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.simulators.adapters.series import SeriesSimulator
from torchko.simulators.base import is_series, on_device, parameters_of, refuse_series, with_module
from torchko.simulators.derivatives.differentiation import checked_for_training
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import check_input_gradient, check_start

_START_MARGIN = 1e-3  # of θ's scale: on a bound the gradient in `raw_theta` is 0

_PRIOR_ADVICE = (
    "Pyro drew that value. Give a prior only to parameters that are not fixed, and let its support "
    "lie within their bounds, as that of a UniformPrior or a LogNormalPrior can."
)

_OUR_ATTRIBUTES = (
    "names",
    "_layout",
    "_simulator",
    "_owners",
    "_checked",
    "_theta_detached",
    "_draw",
    "_checked_for_draws",
)
_ATTRIBUTES_OF_0_1 = ("names", "_held", "_flat", "_checked", "_differentiable")


class SimulatorMean(Versioned, gpytorch.means.Mean):
    """A mean function whose only trainable parameter is θ.

    Use it in a GP that you already have; for the paper's estimator use `KOModel`. The GP must have
    one output and must not transform x or y, since the simulator works in physical units. The mean
    raises a `ValueError` when it is called in one that does otherwise.

    Args:
        simulator: A torch function of `x`, `(N, d)`, and `theta`, `(p,)`, that returns `(N,)` or
            `(N, 1)`. Or `f(x, a, b)`. An `nn.Module` is copied and its own weights are frozen.
        theta0: The start, as a sequence or `{name: value}`, in which a value may be a `Param`.
            Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. No optimiser can leave them.
        batch_shape: Gives each member of a batch its own θ, which starts at `theta0`. It broadcasts
            with the batch axes of x, and the simulator is called once for each member.

    Raises:
        TypeError: If `simulator` cannot be called.
        ValueError: If `theta0` and `bounds` do not agree, or a `Param` is `per_experiment`.

    Example:
        >>> import torch
        >>> import torchko
        >>> mean = torchko.SimulatorMean(lambda x, theta: theta[0] * x, {"slope": 2.0})
        >>> mean(torch.tensor([1.0, 2.0, 3.0])).tolist()
        [2.0, 4.0, 6.0]
    """

    names: tuple[str, ...]
    # The bounds and the scale are those of the free coordinates, like `raw_theta`.
    lower: Tensor
    upper: Tensor
    scale: Tensor
    name_codes: Tensor

    def __init__(
        self,
        simulator: SimulatorFunction,
        theta0: Starts = None,
        bounds: Bounds = None,
        batch_shape: Sequence[int] = torch.Size(),
    ) -> None:
        super().__init__()
        refuse_series(simulator, "SimulatorMean", "is run on rows that its GP chooses")
        parameters = parameters_of(simulator, theta0, bounds, "SimulatorMean")
        box = parameters.free
        layout = Layout(parameters.names, dict(parameters.fixed), box.logarithmic)
        device = pick_device(None, theta0)
        self.register_buffer("lower", as_tensor(box.lower, "lower", device))
        self.register_buffer("upper", as_tensor(box.upper, "upper", device))
        self.register_buffer("scale", as_tensor(box.scale, "scale", device))
        self.register_buffer("name_codes", torch.tensor(layout.name_codes, device=device))
        if any(layout.setting_codes):  # other states keep the keys of 0.1.0
            self.register_buffer("setting_codes", torch.tensor(layout.setting_codes, device=device))
        self.raw_theta = torch.nn.Parameter(
            self.scale.new_zeros(*as_batch_shape(batch_shape), len(box))
        )

        self._hold(on_device(with_module(simulator, frozen_copy), device), layout, flat=False)
        margin = _START_MARGIN * box.scale
        start = np.clip(box.start, box.lower + margin, box.upper - margin)
        self._assign_free(as_tensor(start, "theta0", device))
        emit(parameters.diagnostics)

    def _hold(
        self, function: SimulatorFunction, layout: Layout, flat: bool, outputs: int = 1
    ) -> None:
        self.names = layout.names
        self._layout = layout
        self._draw: Tensor | None = None  # Pyro's θ in free coordinates, with its graph
        # Inside a `Simulator`, an `nn.Module` stays out of the module tree and the state_dict.
        self._simulator = Simulator(function, self._parameter_set(), flat, outputs)
        self._owners = Owners()
        self._checked: set[str] = set()  # of "theta" and "x", those whose gradient was right
        self._checked_for_draws: list[Simulator] = []  # at most one, which all copies share
        self._theta_detached = False

    @property
    def batch_shape(self) -> torch.Size:
        """The axes along which θ differs. Loading Pyro's draws adds one."""
        return self.raw_theta.shape[:-1]

    @property
    def theta(self) -> Tensor:
        """θ in physical units, `(*batch_shape, p)`. Assign values or `{name: value}` to set it."""
        return self._simulator.parameters.to_physical(self._free_theta())

    @theta.setter
    def theta(self, value: Mapping[str, ArrayLike | float] | ArrayLike) -> None:
        # As in GPyTorch's own modules, only the loading of draws may change the shape.
        theta = read_theta(value, self.names, self.theta, keep_shape=self._strict_init)
        parameters = self._parameter_set()
        is_draw = isinstance(self, RandomModuleMixin)
        try:
            check_assignable(parameters, theta.detach(), self.scale.dtype)
        except ValueError as error:
            if is_draw:
                raise ValueError(f"{error} {_PRIOR_ADVICE}") from None
            raise
        free = parameters.to_free(theta)
        if free.shape != self.raw_theta.shape:
            self.raw_theta.data = self.raw_theta.new_zeros(free.shape)
            self.raw_theta.grad = None
        self._assign_free(free)
        if is_draw:
            self._draw = free.to(self.scale.dtype)

    def extra_repr(self) -> str:
        """θ by name, for `print(model)`."""
        if self.batch_shape:
            return f"{', '.join(self.names)}, batch_shape={tuple(self.batch_shape)}"
        pairs = zip(self.names, self.theta.tolist())
        return ", ".join(f"{name}={value:.6g}" for name, value in pairs)

    def _free_theta(self) -> Tensor:
        if self._draw is not None:
            return self._draw
        return self._coordinates().to_free(self.raw_theta)

    @torch.no_grad()
    def _assign_free(self, free: Tensor) -> None:
        self._draw = None
        self.raw_theta.copy_(self._coordinates().from_free(free))

    def _coordinates(self) -> RawCoordinates:
        return RawCoordinates(self._layout, self.lower, self.upper, self.scale)

    def _parameter_set(self, member: tuple[int, ...] = ()) -> ParameterSet:
        """The parameters as the buffers have them now, starting from one member's present θ."""
        member = member or (0,) * len(self.batch_shape)
        lower = _as_array(self.lower)
        upper = _as_array(self.upper)
        start = np.clip(_as_array(self._free_theta()[member]), lower, upper)
        layout = self._layout
        box = Box(layout.free_names, start, lower, upper, _as_array(self.scale), layout.logarithmic)
        return ParameterSet(self.names, box, layout.fixed)

    @never_compiled
    def forward(self, x: Tensor) -> Tensor:
        """The simulator at the present θ: `(..., n, d)` to `(..., n)`."""
        self._owners.check(self, self._simulator.outputs)
        inputs = x.double()
        theta = _rounded_inside(self._free_theta(), self.lower, self.upper).to(x.device).double()
        if x.numel() and not torch.is_inference_mode_enabled():
            emit(self._check_once(inputs, theta.detach()))
        if self._theta_detached:
            theta = theta.detach()
        # Only differences need the present bounds, which cost a trip from the device to read.
        simulator = simulator_of(self) if self._simulator.is_numerical else self._simulator
        if self.training and theta.requires_grad:
            simulator = simulator.in_loop
        return mean_values(simulator, inputs, theta).to(x.dtype)

    def _check_once(self, inputs: Tensor, theta: Tensor) -> list[Diagnostic]:
        """Run the checks that are due, and give what is news about the simulator."""
        # The first member stands for all, at its own inputs.
        member = (0,) * len(self.batch_shape)
        keeps_apart = member or is_series(self._simulator.function)
        x = inputs.detach()[(0,) * (inputs.ndim - 2) if keeps_apart else ()].flatten(0, -2)
        theta = theta[member]
        known = self._simulator.diagnostics
        if "theta" not in self._checked:
            if not isinstance(self, RandomModuleMixin):
                self._simulator = self._checked_in_theta(x, theta)
            elif self._checked_for_draws:
                # Pyro copies the mean for every draw, and the first copy checks for them all.
                self._simulator = self._checked_for_draws[0]
                known = self._simulator.diagnostics
            else:
                self._simulator = self._checked_in_theta(x, theta)
                self._checked_for_draws.append(self._simulator)
            self._checked.add("theta")
        if inputs.requires_grad and "x" not in self._checked:
            check_input_gradient(simulator_of(self), x, theta)
            self._checked.add("x")
        return [found for found in self._simulator.diagnostics if found not in known]

    def _checked_in_theta(self, x: Tensor, theta: Tensor) -> Simulator:
        simulator = simulator_of(self)
        if self.training:
            check_start(simulator, x, theta)
        return checked_for_training(simulator, x, theta) if len(theta) else simulator

    def train(self, mode: bool = True) -> Self:
        if mode != self.training:
            # A broken gradient can hide at the start, behind an amplitude of 0.
            self._checked.clear()
        return super().train(mode)

    def named_modules(
        self, memo: set[Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, Module]]:
        """As for any module. `memo` holds this one's ancestors, so it learns here who owns it."""
        self._owners.note(memo or ())
        if self.raw_theta.requires_grad:
            emit(self._owners.shared_theta(self, self.batch_shape))
        return super().named_modules(memo, prefix, remove_duplicate)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Other names are accepted, and the present ones kept."""
        self._layout.check_state(state_dict, prefix)
        key = prefix + "name_codes"
        super()._load_from_state_dict(state_dict | {key: self.name_codes}, prefix, *args, **kwargs)

    def _apply(self, fn: Cast, recurse: bool = True) -> Self:
        """A module or an emulator follows to another device, but keeps its dtype."""
        super()._apply(fn, recurse)
        function = on_device(self._simulator.function, self.scale.device)
        self._simulator = replace(self._simulator, function=function)
        self._checked_for_draws = []
        return self

    def __getstate__(self) -> dict[str, Any]:
        stored = {
            "simulator": self._simulator.function,
            "names": self.names,
            "fixed": dict(self._layout.fixed),
            "log": sorted(self._layout.logarithmic),
            "flat": self._simulator.flat,
            "outputs": self._simulator.outputs,
        }
        return ModuleState(without(super().__getstate__(), _OUR_ATTRIBUTES), stored).joined()

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = _read_0_1(state) if written_by_0_1(state) else ModuleState.split(state)
        super().__setstate__(parts.attributes)
        stored = parts.stored
        layout = Layout(stored["names"], stored.get("fixed", {}), frozenset(stored.get("log", ())))
        self._hold(stored["simulator"], layout, stored["flat"], stored.get("outputs", 1))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy shares the simulator, which may not allow copying, and repeats no check."""
        duplicate = object.__new__(type(self))
        memo[id(self)] = duplicate
        parts = ModuleState.split(self.__getstate__())
        attributes = copy.deepcopy(parts.attributes, memo)
        duplicate.__setstate__(ModuleState(attributes, parts.stored).joined())
        duplicate._simulator = self._simulator
        duplicate._checked = set(self._checked)
        duplicate._checked_for_draws = self._checked_for_draws
        return duplicate


def _rounded_inside(theta: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Undo the rounding by which θ may pass a bound, and keep its whole gradient.

    `clamp` alone has a gradient of 0 beyond a bound, and on it 1 or ½ by torch's version.
    """
    held = theta.detach()
    return held.clamp(lower, upper) + (theta - held)


def _read_0_1(state: dict[str, Any]) -> ModuleState:
    stored = {
        "simulator": state["_held"].function,
        "names": state["names"],
        "flat": state["_flat"],
    }
    return ModuleState(without(state, _ATTRIBUTES_OF_0_1), stored)


def _as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


# What a `KOModel` needs of its mean. These are functions so that the class gains no public name.


def simulator_of(mean: SimulatorMean, member: tuple[int, ...] = ()) -> Simulator:
    """The mean's simulator, starting from the present θ of a `member`, by default the first."""
    return mean._simulator.with_parameters(mean._parameter_set(member))  # noqa: SLF001


def free_theta(mean: SimulatorMean) -> Tensor:
    """θ in the coordinates that the mean's simulator takes."""
    return mean._free_theta()  # noqa: SLF001


def check_state(mean: SimulatorMean, state_dict: Mapping[str, Any], prefix: str) -> None:
    """Refuse a state that the mean would misread, before any of it is loaded."""
    mean._layout.check_state(state_dict, prefix)  # noqa: SLF001


def adapt_to_data(mean: SimulatorMean, checked: Simulator, flat: bool) -> None:
    """Take what a simulator `checked` on data knows, such as the scale of θ, or its series."""
    theta = free_theta(mean).detach()
    function = mean._simulator.function  # noqa: SLF001
    if is_series(checked.function):
        function = SeriesSimulator(function)
    mean._simulator = replace(checked, function=function, flat=flat)  # noqa: SLF001
    mean.scale = mean.scale.new_tensor(checked.parameters.free.scale)
    # `raw_theta` is in units of the scale.
    mean._assign_free(theta)  # noqa: SLF001


def trust_owner(mean: SimulatorMean) -> None:
    """Say that the owner refuses transforms itself, so that no hook is kept for this mean."""
    mean._owners.release_hook()  # noqa: SLF001


@contextmanager
def theta_detached(mean: SimulatorMean, detached: bool = True) -> Iterator[None]:
    """Within this, the mean's values carry gradients in x only."""
    mean._theta_detached = detached  # noqa: SLF001
    try:
        yield
    finally:
        mean._theta_detached = False  # noqa: SLF001
