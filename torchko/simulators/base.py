"""What the package may ask of a simulator that is more than a plain function."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.modules import module_on
from torchko._utils.types import Bounds, SimulatorFunction
from torchko.model.data.dataset import Dataset
from torchko.model.param import Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import Defaults, declare, parse_parameters
from torchko.simulators.signatures import refuse_module_of_x, signature_of


class Adapter(ABC):
    """A simulator that torchko built, from NumPy code, a module, an ODE, a file or a set of runs.

    Its `theta` are physical values.

    Attributes:
        defaults: The names, starts and bounds of its parameters, if it knows them.
        takes_series: Whether it must get all the rows of x, in the order given.
        has_independent_rows: Whether that is so by construction, and needs no check.
        has_own_inputs: Whether it ignores x, and gives its outputs at the rows of the data.
    """

    defaults: Defaults | None = None
    takes_series = False
    has_independent_rows = False
    has_own_inputs = False

    @abstractmethod
    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        """The outputs, `(N,)` or `(N, k)`, as a user or a user's wrapper asks for them."""

    def evaluate(self, x: Tensor, theta: Tensor) -> Tensor:
        """The outputs as the package asks for them: from float64 tensors, and with no warnings."""
        return self(x, theta)

    def check_dataset(self, dataset: Dataset) -> None:
        """Raise a `ValueError` for data that it cannot be calibrated to."""
        return

    def inner(self) -> object:
        """The function to which it passes `(x, theta)` on, if there is one."""
        return None

    def named(self, names: tuple[str, ...]) -> "Adapter":
        """Itself, or a copy that hands each of the parameters `names` to the argument so called."""
        return self

    def wrapped(self) -> SimulatorFunction | None:
        """The user's torch code that it passes its arguments on to, in whatever form."""
        return None

    def around(self, function: SimulatorFunction) -> "Adapter":
        """A copy with `function` in place of the `wrapped` one."""
        raise NotImplementedError


class Moments(ABC):
    """An emulator's mean and covariance at many θ, on the N inputs of G groups together.

    Attributes:
        entries: Those of the largest tensor that one θ takes.
    """

    entries: int

    @abstractmethod
    def __call__(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """From each group's own θ, `(B, G, p)`, to `(B, N, k)` and `(B, N, k, N, k)`."""


class Uncertain(Adapter):
    """A simulator with a Gaussian error. `x` is `(N, d)`, `theta` is `(p,)`; it has k outputs."""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """The covariance of its errors at two sets of inputs, `(N, k, M, k)`."""

    @abstractmethod
    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        """The variance of its errors, `(N, k)`."""

    @abstractmethod
    def _slope_covariance(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """That of the gradient in θ of Σ `weights` · errors, `(p, p)`, for weights `(N, k)`."""

    @abstractmethod
    def _is_at_edge(self, theta: Tensor) -> Tensor:
        """For each parameter, whether no run lies beyond it."""

    @abstractmethod
    def _moments(self, inputs: Sequence[Tensor]) -> Moments:
        """At the `inputs` of each group, which are on its own device."""

    @abstractmethod
    def on(self, device: torch.device) -> "Uncertain":
        """Itself, or a copy if it holds tensors that are not on `device`."""

    @abstractmethod
    def extrapolation(self, x: Tensor | None, theta: Tensor | None) -> list[Diagnostic]:
        """A warning if any of `x`, or much of `theta`, `(p,)` or `(S, p)`, is outside its runs."""


def moments_of(emulator: Uncertain, inputs: Sequence[Tensor]) -> Moments:
    return emulator._moments(inputs)  # noqa: SLF001


def on_device(function: SimulatorFunction, device: torch.device) -> SimulatorFunction:
    """`function` for data on `device`. A module or emulator that is elsewhere is copied there."""

    def moved(own: SimulatorFunction) -> SimulatorFunction:
        if isinstance(own, Uncertain):
            return own.on(device)
        return module_on(own, device) if isinstance(own, torch.nn.Module) else own

    return _rewrapped(function, moved)


def with_module(
    function: SimulatorFunction, change: Callable[[torch.nn.Module], torch.nn.Module]
) -> SimulatorFunction:
    """`function` with a `change` to the module that it is or wraps; itself if there is none."""
    module = unwrapped(function)
    if not isinstance(module, torch.nn.Module):
        return function
    return _rewrapped(function, lambda _: change(module))


def unwrapped(function: SimulatorFunction) -> SimulatorFunction:
    """What lies within all the adapters that only pass their arguments on."""
    inner = function.wrapped() if isinstance(function, Adapter) else None
    return function if inner is None else unwrapped(inner)


def _rewrapped(
    function: SimulatorFunction, change: Callable[[SimulatorFunction], SimulatorFunction]
) -> SimulatorFunction:
    if not isinstance(function, Adapter) or (inner := function.wrapped()) is None:
        return change(function)
    changed = _rewrapped(inner, change)
    return function if changed is inner else function.around(changed)


def innermost(function: object) -> object:
    """The user's own function of `(x, theta)` inside any adapters, or None if there is none."""
    while isinstance(function, Adapter):
        function = function.inner()
    return function


def is_series(function: object) -> bool:
    """Whether it came from `from_series`."""
    return isinstance(function, Adapter) and function.takes_series


def has_independent_rows(function: object) -> bool:
    """Whether each row of its output is known to depend on that row of x alone."""
    return isinstance(function, Adapter) and function.has_independent_rows


def has_own_inputs(function: object) -> bool:
    """Whether it came from `from_command`."""
    return isinstance(function, Adapter) and function.has_own_inputs


def refuse_command(function: object, task: str) -> None:
    """Raise a `ValueError` if `task`, which runs a simulator at any x, was given a program."""
    if has_own_inputs(function):
        raise ValueError(
            f"A simulator from from_command is never told x, so {task} cannot use it. Use "
            "calibrate_expensive, whose emulator interpolates between the rows of x."
        )


def refuse_series(function: object, task: str, reason: str) -> None:
    """Raise a `ValueError` if `task` was given a simulator from `from_series`."""
    if is_series(function):
        refuse_command(function, task)
        raise ValueError(
            f"{task} cannot take a simulator from from_series, since it {reason}. "
            "Use calibrate, sample_posterior or KOModel."
        )


def defaults_of(*functions: object) -> list[Defaults]:
    """The defaults of those simulators that have any."""
    return [defaults for defaults in map(_defaults, functions) if defaults is not None]


def _defaults(function: object) -> Defaults | None:
    refuse_module_of_x(innermost(function))
    return function.defaults if isinstance(function, Adapter) else signature_of(function)


def parameters_of(function: object, theta0: Starts, bounds: Bounds, task: str) -> ParameterSet:
    """The parameters of a simulator, for a `task` that knows of one experiment only."""
    refuse_command(function, task)
    defaults = defaults_of(function)
    for declared in declare(theta0, bounds, defaults):
        if declared.per_experiment:
            raise ValueError(
                f"{declared.name} is per_experiment or random, but {task} has one experiment. "
                "Leave that out, or use calibrate with groups."
            )
    return parse_parameters(theta0, bounds, defaults)
