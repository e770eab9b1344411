"""A simulator as the mean of a Gaussian process."""

import copy
import inspect
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchko.core.checks import as_tensor, pick_device
from torchko.core.emulation import Uncertain
from torchko.core.parameters import Parameters, parse_parameters
from torchko.core.simulators import Simulator, SimulatorFunction, some_rows

TRANSFORMS = ("input_transform", "outcome_transform")


@dataclass(frozen=True)
class _Held:
    """Keeps a simulator out of the module tree, and out of the deep copies that conditioning makes."""

    function: SimulatorFunction

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class SimulatorMean(gpytorch.means.Mean):
    """A mean function whose only trainable parameter is θ.

    Use it in a GP that you already have; for the paper's estimator use `KOModel`. The GP must not
    transform x or y, since the simulator works in physical units.

    Args:
        simulator: A torch function of `x`, `(N, d)`, and `theta`, `(p,)`, that returns `(N,)` or `(N, 1)`.
            An `nn.Module` is copied and its own weights are frozen.
        theta0: The start, as a sequence or `{name: value}`. Optional when all bounds are finite.
        bounds: `[(low, high), ...]` or `{name: (low, high)}`. No optimiser can leave them.
    """

    lower: Tensor
    upper: Tensor
    scale: Tensor
    name_codes: Tensor

    def __init__(self, simulator: SimulatorFunction, theta0: Any = None, bounds: Any = None) -> None:
        super().__init__()
        parameters = Simulator(simulator, parse_parameters(theta0, bounds, simulator), flat=False).parameters
        if isinstance(simulator, torch.nn.Module):
            simulator = copy.deepcopy(simulator).requires_grad_(False)
        self._held, self._flat, self._differentiable = _Held(simulator), False, True
        self._checked: set[str] = set()
        self.names = parameters.names
        for name in ("lower", "upper", "scale"):
            self.register_buffer(name, as_tensor(getattr(parameters, name), name, pick_device(None, theta0)))
        codes = [zlib.crc32(name.encode()) for name in self.names]  # state_dict can hold tensors only
        self.register_buffer("name_codes", torch.tensor(codes, device=self.scale.device))
        self.raw_theta = torch.nn.Parameter(torch.zeros_like(self.scale))
        # The gradient of the transform is 0 on a bound, so an optimiser could not leave a start there.
        gap = 1e-3 * parameters.scale
        self.theta = np.clip(parameters.start, parameters.lower + gap, parameters.upper - gap)

    def _frame(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Masks of the two-sided and the open parameters, and the origin and unit of each."""
        low, high = self.lower.isfinite(), self.upper.isfinite()
        origin = self.lower.where(low, self.upper.where(high, 0.0))
        unit = torch.where(low & high, self.upper - self.lower, torch.where(high, -self.scale, self.scale))
        return low & high, ~(low | high), origin, unit

    @property
    def theta(self) -> Tensor:
        """θ in physical units, `(p,)`. Assign a sequence or `{name: value}` to change it."""
        # Unlike a sigmoid, these reach their bounds at finite values and never saturate.
        closed, free, origin, unit = self._frame()
        grown = self.raw_theta.where(~closed, 0.0).sinh()
        shape = torch.where(closed, (self.raw_theta / 2).sin().square(), grown.where(free, grown.square()))
        return origin + unit * shape

    @theta.setter
    def theta(self, value: Any) -> None:
        if isinstance(value, dict):
            if unknown := [name for name in value if name not in self.names]:
                raise ValueError(f"theta has unknown names {unknown}; the parameters are {list(self.names)}.")
            value = [float(value.get(name, old)) for name, old in zip(self.names, self.theta.tolist())]
        theta = as_tensor(value, "theta", self.scale.device).reshape(-1)
        if len(theta) != len(self.names):
            raise ValueError(f"theta needs {len(self.names)} values, but has {len(theta)}.")
        self._describe().check_inside(theta.to(self.scale).double().cpu().numpy(), "theta")
        closed, free, origin, unit = self._frame()
        shape = (theta - origin) / unit
        root = shape.clamp_min(0).sqrt()
        angle = (2 * root.clamp_max(1).asin()).clamp_max(torch.pi - 1e-7)
        # A hair inside a bound the gradient is small but not 0, which is all that Adam needs.
        raw = torch.where(free, shape.asinh(), torch.where(closed, angle, root.asinh()))
        with torch.no_grad():
            self.raw_theta.copy_(raw.where(free | (raw > 0), 1e-7))

    def _describe(self) -> Parameters:
        """The parameters, starting from the present θ."""
        theta, lower, upper, scale = (
            tensor.detach().cpu().double().numpy() for tensor in (self.theta, self.lower, self.upper, self.scale)
        )
        return Parameters(self.names, np.clip(theta, lower, upper), lower, upper, scale)

    def forward(self, x: Tensor) -> Tensor:
        """`(..., n, d)` to `(..., n)`."""
        rows = x.reshape(-1, x.shape[-1]).double()
        theta = self.theta.clamp(self.lower, self.upper).to(rows)
        simulator = Simulator(self._held.function, self._describe(), self._flat)
        if len(rows) and not torch.is_inference_mode_enabled():
            self._check(simulator, rows, theta.detach())
        value = simulator(rows, theta if self._differentiable else theta.detach())
        return value.reshape(x.shape[:-1]).to(x.dtype)

    def _check(self, simulator: Simulator, rows: Tensor, theta: Tensor) -> None:
        if "theta" not in self._checked:
            self._check_owner()
            if self.training:
                simulator.check_start(rows.detach(), theta)
            simulator.check_gradient(rows.detach(), theta)
            self._checked.add("theta")
        if rows.requires_grad and "x" not in self._checked and not isinstance(simulator.function, Uncertain):
            _check_input_gradient(simulator, some_rows(rows.detach()), theta)
            self._checked.add("x")

    def _check_owner(self) -> None:
        # A module is not told who owns it, and SingleTaskGP standardises y unless asked not to.
        frame = inspect.currentframe()
        while frame is not None:
            owner = frame.f_locals.get("self") if frame.f_code.co_name == "forward" else None
            if isinstance(owner, gpytorch.models.GP) and any(module is self for module in owner.modules()):
                if getattr(owner, "_num_outputs", 1) > 1:
                    raise ValueError("SimulatorMean is the mean of one output; for several, use calibrate.")
                for name in TRANSFORMS:
                    if getattr(owner, name, None) is not None:
                        raise ValueError(
                            f"{type(owner).__name__} has an {name}, so the simulator would not see physical "
                            f"units. Pass {name}=None, or use KOModel."
                        )
            frame = frame.f_back

    def train(self, mode: bool = True) -> Self:
        if mode != self.training:
            self._checked.clear()  # a broken gradient can hide at the start, behind an amplitude of 0
        return super().train(mode)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        own, stored = self.name_codes.tolist(), state_dict.get(prefix + "name_codes", self.name_codes).tolist()
        if moved := [name for name, code, other in zip(self.names, own, stored) if code != other and code in stored]:
            raise ValueError(f"state_dict has {', '.join(moved)} in another order; list the parameters as they were.")
        super()._load_from_state_dict(state_dict | {prefix + "name_codes": self.name_codes}, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if isinstance(module := self._held.function, torch.nn.Module):
            self._held = _Held(copy.deepcopy(module).to(self.scale.device))
        return self


def _check_input_gradient(simulator: Simulator, x: Tensor, theta: Tensor) -> None:
    """Acquisition functions differentiate in x. A common shift of all rows stands in for it."""
    size = torch.maximum(x.amax(0) - x.amin(0), 1e-3 * x.abs().amax(0)).cpu().numpy()
    names, unbounded = tuple(f"column {j} of x" for j in range(len(size))), np.full(len(size), np.inf)
    shift = Parameters(names, np.zeros(len(size)), -unbounded, unbounded, np.where(size > 0, size, 1.0))
    moved = replace(simulator, function=lambda x, by: simulator(x + by, theta), parameters=shift, flat=False)
    if any(wrong := moved.broken_gradients(x, x.new_zeros(len(size)))):
        raise ValueError(
            f"The simulator breaks the autograd graph for {shift.named(wrong)}, so gradients in x would be "
            "wrong. Use only torch operations on x."
        )
