"""A NumPy function as a simulator."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_number, as_tensor
from torchko._utils.pickling import Versioned, public
from torchko._utils.types import NumPyFunction, SimulatorFunction
from torchko.simulators.adapters.named import NamedSimulator, as_simulator
from torchko.simulators.adapters.numerical import Numerical
from torchko.simulators.base import Adapter
from torchko.simulators.derivatives.jacobians import STEP
from torchko.simulators.signatures import parameter_names

_LARGEST_STEP = 0.25  # two such steps to one side fit within any bounds


class NumPySimulator(Numerical, Versioned):
    """What `from_numpy` returns."""

    def __init__(
        self,
        function: NumPyFunction,
        step: float,
        jac: NumPyFunction | None,
        names: tuple[str, ...] = (),
    ) -> None:
        self.function = function
        self.jac = jac
        self.may_know_jacobian = jac is not None
        self.step = step
        self._call = as_simulator(function, names)
        self._call_jac = None if jac is None else as_simulator(jac, names)
        if isinstance(self._call, NamedSimulator | NumPySimulator):
            self.defaults = self._call.defaults

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        inputs = x.detach().cpu().numpy()
        points = thetas.detach().cpu().numpy()
        outputs = []
        for theta in points:
            with np.errstate(all="ignore"):  # a trial step may overflow; the optimiser backs away
                value = self._call(inputs.copy(), theta.copy())
            # Copied at once, since the function may fill the same array in its next run.
            outputs.append(as_tensor(value, "The simulator's output", x.device))
        return torch.stack(outputs)

    def inner(self) -> object:
        return self._call

    def named(self, names: tuple[str, ...]) -> Adapter:
        if as_simulator(self._call, names) is self._call:
            return self
        return NumPySimulator(self.function, self.step, self.jac, names)

    def knows_jacobian(self, theta: Tensor) -> bool:
        return self.jac is not None

    def jacobian(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        if self._call_jac is None:
            return super().jacobian(x, theta, value)
        with np.errstate(all="ignore"):
            given = self._call_jac(x.cpu().numpy().copy(), theta.cpu().numpy().copy())
        jacobian = as_tensor(given, "The output of jac", x.device)
        needed = (*value.shape, len(theta))
        # An axis for a lone output or a lone parameter may be left out.
        if jacobian.squeeze().shape != tuple(size for size in needed if size != 1):
            raise ValueError(
                f"jac returned shape {tuple(jacobian.shape)}, but must return {needed}: the shape "
                "of fn's output, and then one column for each parameter."
            )
        return jacobian.reshape(needed).movedim(-1, 0)

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "step": self.step, "jac": self.jac}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1.0 wrote no `jac`."""
        NumPySimulator.__init__(self, state["function"], state["step"], state.get("jac"))


@public
def from_numpy(
    fn: NumPyFunction, jac: NumPyFunction | None = None, *, step: float = STEP
) -> SimulatorFunction:
    """A simulator from `fn(x, theta)` on NumPy arrays.

    Without `jac`, its derivatives are differences, which take one or two runs for each parameter.
    A calibration chooses their steps from how the output responds and how noisy it is. The steps
    never leave the bounds, even if you wrap the simulator in a function that transforms `theta`.

    Args:
        fn: Takes `x`, `(N,)` or `(N, d)`, and `theta`, `(p,)`, and returns `(N,)` or `(N, k)`.
            Or it is in curve_fit's form, `fn(x, a, b)`, and its arguments name the parameters.
        jac: The derivatives of `fn` in its parameters, `(N, p)` or `(N, k, p)`, in either of those
            forms. A calibration checks it against differences, and refuses one that is wrong.
        step: The least step of a difference. Raise it to take larger steps than torchko chooses.
            It is relative to each parameter's size or, if that is less, to the change over which
            the output stays roughly linear.

    Returns:
        A function of `(x, theta)` that takes and returns tensors.

    Raises:
        TypeError: If `fn` or `jac` is not callable, or `step` is not a number.
        ValueError: If `step` is not positive, or is above 0.25, or if `jac` takes the arguments
            of `fn` in another order.

    Example:
        >>> import numpy as np
        >>> import torchko
        >>> decay = torchko.from_numpy(lambda x, theta: theta[0] * np.exp(-theta[1] * x))
        >>> decay([0, 1], [2, 0.5]).round(decimals=3).tolist()
        [2.0, 1.213]
        >>> line = torchko.from_numpy(
        ...     lambda x, a, b: a + b * x, jac=lambda x, a, b: np.column_stack([x**0, x])
        ... )
        >>> line([0, 1], [2, 0.5]).tolist()
        [2.0, 2.5]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of (x, theta), but is {fn!r}.")
    if as_number(step, "step") > _LARGEST_STEP:
        raise ValueError(f"step must be at most {_LARGEST_STEP}, but is {step}.")
    if jac is not None:
        _check_jac_arguments(fn, jac)
    return NumPySimulator(fn, float(step), jac)


def _check_jac_arguments(fn: NumPyFunction, jac: NumPyFunction) -> None:
    if not callable(jac):
        raise TypeError(f"jac must be a function of (x, theta), or None, but is {jac!r}.")
    names = parameter_names(fn)
    jac_names = parameter_names(jac)
    if names != jac_names and set(names) == set(jac_names):
        raise ValueError(
            f"jac takes {list(jac_names)}, but fn takes {list(names)}. Give jac the same order."
        )
