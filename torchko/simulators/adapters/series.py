"""A simulator that runs over all of its input at once, such as a recursion or a convolution.

The rest of the package runs a simulator on whichever rows it likes. So a series is bound to its
whole x, which makes it a function of row numbers: each call runs all of it, and picks the rows that
were asked for. The kernel never sees those numbers, only the user's columns.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchko._utils.checks import as_tensor, with_graph
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import ArrayLike, SimulatorFunction
from torchko.simulators.adapters.named import as_simulator
from torchko.simulators.adapters.provenance import mark
from torchko.simulators.base import Adapter, Uncertain
from torchko.simulators.calling import Caller


class SeriesSimulator(Adapter, Versioned):
    """What `from_series` returns."""

    takes_series = True

    def __init__(self, function: SimulatorFunction) -> None:
        self.function = function
        self._call = as_simulator(function)
        if isinstance(self._call, Adapter):
            self.defaults = self._call.defaults

    def __call__(self, x: ArrayLike, theta: ArrayLike) -> Tensor:
        x = x if isinstance(x, Tensor) else as_tensor(x, "x")
        theta = with_graph(theta, "theta", x.device)
        value = self._call(x, theta)
        return mark(value, self) if isinstance(value, Tensor) else value

    def evaluate(self, x: Tensor, theta: Tensor) -> Tensor:
        if isinstance(self._call, Adapter):
            return self._call.evaluate(x, theta)
        return self._call(x, theta)

    def inner(self) -> object:
        return self._call

    def named(self, names: tuple[str, ...]) -> Adapter:
        function = as_simulator(self._call, names)
        return self if function is self._call else SeriesSimulator(function)

    def wrapped(self) -> SimulatorFunction:
        return self.function

    def around(self, function: SimulatorFunction) -> Adapter:
        return SeriesSimulator(function)

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        SeriesSimulator.__init__(self, state["function"])


@dataclass(eq=False)
class BoundSeries(Adapter):
    """A simulator on the whole of `x`, `(T, d)`, as a function of row numbers, `(N,)`.

    Attributes:
        flat: Whether it takes x as `(T,)`.
    """

    caller: Caller
    x: Tensor
    flat: bool

    takes_series = True

    @property
    def simulator(self) -> SimulatorFunction:
        return self.caller.function

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        whole = self.x[:, 0] if self.flat else self.x
        value = self.caller(whole, theta)
        if not isinstance(value, Tensor):
            return value  # `Simulator` says what is wrong with it
        if value.shape[:1] != whole.shape[:1]:
            raise ValueError(
                f"The simulator in from_series returned shape {tuple(value.shape)} for x of shape "
                f"{tuple(whole.shape)}; it must return one row for each row of x, warm-up included."
            )
        return value[x.to(value.device, torch.long)]

    def inner(self) -> object:
        return self.simulator

    def named(self, names: tuple[str, ...]) -> Adapter:
        simulator = as_simulator(self.simulator, names)
        return self if simulator is self.simulator else replace(self, caller=Caller(simulator))


@dataclass(eq=False)
class Consecutive(Adapter):
    """Several series in one x, of these `lengths`. The `simulator` starts anew with each."""

    simulator: SimulatorFunction
    lengths: tuple[int, ...]

    takes_series = True

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        parts = (part.clone() for part in x.split(self.lengths))  # it may write to them
        return torch.cat([self.simulator(part, theta.clone()) for part in parts])

    def wrapped(self) -> SimulatorFunction:
        return self.simulator

    def around(self, function: SimulatorFunction) -> Adapter:
        return replace(self, simulator=function)


@public
def from_series(simulator: SimulatorFunction) -> SimulatorFunction:
    """A simulator whose rows depend on each other: a recursion, a convolution, a forced model.

    It always gets all the rows of x, in the order given. With `nan_policy="omit"` that includes
    rows whose y is NaN, such as a warm-up. `predict(x_new)` runs a new series from its first row,
    and `groups` makes one series of each group. The discrepancy is a function of each row's own
    inputs, or of those that `active_dims` names, and never of its place in the series.

    Args:
        simulator: A torch function of `(x, theta)`, one in curve_fit's form, or the result of
            `from_numpy` or `from_module`. It returns one row for each row of x.

    Returns:
        A simulator for `calibrate`, `calibrate_joint`, `sample_posterior`, `KOModel` and `load`.
        Pass it as it is, and not inside another function.

    Raises:
        TypeError: If `simulator` is not callable, or is an emulator.

    Example:
        >>> import torchko
        >>> def level(inflow, theta):
        ...     return inflow.cumsum(0) / theta[0]
        >>> inflow, measured = [2, 0, 2, 4, 0], [1.0, 1.1, 1.9, 4.0, 4.0]
        >>> tank = torchko.from_series(level)
        >>> fit = torchko.calibrate(tank, inflow, measured, {"area": 1}, method="ls")
        >>> [round(value) for value in fit.predict([2, 2, 2]).mean.tolist()]
        [1, 2, 3]
    """
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of (x, theta), but is {simulator!r}.")
    if isinstance(simulator, Uncertain):
        raise TypeError(
            "from_series cannot take an emulator, which treats each row alone. Pass it as it is."
        )
    return SeriesSimulator(simulator)
