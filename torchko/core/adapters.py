"""NumPy functions and torch modules as simulators."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko.core import derivatives
from torchko.core.checks import as_number, as_tensor
from torchko.core.parameters import Defaults
from torchko.core.simulators import SimulatorFunction, parameters_in_force, report_precision


class _Mappable(torch.autograd.Function):
    """Hands all the θ of a `vmap` to a `Numerical` simulator at once."""

    @staticmethod
    def forward(simulator: "Numerical", x: Tensor, theta: Tensor) -> Tensor:
        return simulator.run(x, theta[None])[0]

    @staticmethod
    def setup_context(context: Any, inputs: tuple, output: Tensor) -> None:
        """Nothing to keep, since gradients do not pass through here."""

    @staticmethod
    def vmap(info: Any, axes: tuple, simulator: "Numerical", x: Tensor, theta: Tensor) -> tuple[Tensor, int]:
        if axes[1] is not None:
            raise NotImplementedError("This simulator can be mapped over theta only.")
        return simulator.run(x, theta.movedim(axes[2], 0)), 0


class Numerical:
    """A simulator whose derivatives are differences, of relative size `step`. Its values are good to `precision`."""

    differenced = True
    step = derivatives.STEP
    precision = 1e-7  # NumPy code often holds a solver with SciPy's default tolerance

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        """The outputs at each row of `thetas`, stacked."""
        raise NotImplementedError

    def step_at(self, theta: Tensor) -> float:
        return self.step

    def input_slopes(self, x: Tensor, theta: Tensor, value: Tensor) -> Tensor:
        """Each row's slope in each of its own inputs, `(d, N, ...)`."""
        table, slopes = x.reshape(len(x), -1), []
        for column, direction in zip(table.T, torch.eye(table.shape[1]).to(x)):
            step = self.step * ((column.max() - column.min()).item() or column.abs().max().item() or 1.0)
            above, below = (self.run((table + h * direction).reshape(x.shape), theta[None])[0] for h in (step, -step))
            slopes.append((above - below) / (2 * step))
        return torch.stack(slopes)

    def __call__(self, x: Any, theta: Any) -> Tensor:
        x = x.double() if isinstance(x, Tensor) else as_tensor(x, "x")
        theta = theta.double() if isinstance(theta, Tensor) else as_tensor(theta, "theta", x.device)
        report_precision(max(self.precision, 10 * self.step**3))
        # A term slope · (v − v.detach()) is 0, and gives autograd the slope.
        if torch.is_grad_enabled() and theta.requires_grad:
            points, weights = derivatives.stencil(theta, parameters_in_force(theta), self.step_at(theta.detach()))
            values = self.run(x, points)
            value = values[0] + derivatives.combine(weights, values).movedim(0, -1) @ (theta - theta.detach())
        else:
            value = _Mappable.apply(self, x.detach(), theta.detach() if theta.requires_grad else theta)
        if torch.is_grad_enabled() and x.requires_grad:
            slopes = self.input_slopes(x.detach(), theta.detach(), value.detach())
            value = value + torch.einsum("dn...,nd->n...", slopes, (x - x.detach()).reshape(len(x), -1))
        return value


class _NumPySimulator(Numerical):
    def __init__(self, function: Callable[[np.ndarray, np.ndarray], Any], step: float) -> None:
        self.function, self.step = function, step

    def run(self, x: Tensor, thetas: Tensor) -> Tensor:
        inputs = x.detach().cpu().numpy()
        with np.errstate(all="ignore"):  # a trial step may overflow; the optimiser backs away from it
            values = [self.function(inputs.copy(), theta.copy()) for theta in thetas.detach().cpu().numpy()]
        return torch.stack([as_tensor(value, "The simulator's output", x.device) for value in values])


def from_numpy(fn: Callable[[np.ndarray, np.ndarray], Any], *, step: float = derivatives.STEP) -> SimulatorFunction:
    """A simulator from `fn(x, theta)` on NumPy arrays.

    Its derivatives are central differences, 2p runs for each Jacobian, and never leave the bounds.

    Args:
        fn: Takes `x`, `(N,)` or `(N, d)`, and `theta`, `(p,)`, and returns `(N,)` or `(N, k)`.
        step: The step relative to each parameter's size. If `fn` has a relative error ε, as a solver with
            a loose tolerance does, use about ε^(1/3).
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of (x, theta), but is {fn!r}.")
    if as_number(step, "step") > 0.25:
        raise ValueError(f"step must be at most 0.25, but is {step}.")
    return _NumPySimulator(fn, float(step))


class _ModuleSimulator:
    def __init__(self, module: torch.nn.Module) -> None:
        self.module = copy.deepcopy(module).double().eval()
        trainable = {name: value for name, value in self.module.named_parameters() if value.requires_grad}
        if not trainable:
            raise ValueError("module has no trainable parameters to calibrate.")
        self.shapes = {name: value.shape for name, value in trainable.items()}
        self.defaults = Defaults(
            {
                name + (f"[{','.join(map(str, index))}]" if value.numel() > 1 else ""): value[index].item()
                for name, value in trainable.items()
                for index in np.ndindex(*value.shape)
            }
        )
        self.module.requires_grad_(False)

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        parts = theta.split([shape.numel() for shape in self.shapes.values()])
        values = {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts)}
        return torch.func.functional_call(self.module.to(x.device), values, (x,))


def from_module(module: torch.nn.Module) -> SimulatorFunction:
    """A simulator from a module that maps `x` to `y`, whose trainable parameters become θ.

    Names and starts come from the module, as in `"rate"` or `"weight[0,1]"`, so `theta0` may be left out.
    A float64 copy in eval mode is run; the module itself does not change.
    """
    if not isinstance(module, torch.nn.Module):
        raise TypeError(f"module must be a torch.nn.Module, but is {module!r}.")
    return _ModuleSimulator(module)
