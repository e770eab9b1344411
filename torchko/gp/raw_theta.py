"""What `raw_theta` stands for: one unconstrained number for each parameter that is not fixed."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_tensor
from torchko.model.parameters.coordinates import SineCoordinates
from torchko.model.parameters.parameter_set import ParameterSet

_LOG_ROUNDINGS = 16  # a value on a bound passes through exp and log, and the bound was moved in


@dataclass(frozen=True)
class Layout:
    """The parameters' names and settings. A state_dict holds tensors only, so it has their codes.

    Attributes:
        fixed: The value of each fixed parameter, which no cast of the model changes.
        logarithmic: The names that train on the log scale.
    """

    names: tuple[str, ...]
    fixed: Mapping[str, float]
    logarithmic: frozenset[str]

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.fixed)

    @property
    def name_codes(self) -> list[int]:
        return [zlib.crc32(name.encode()) for name in self.names]

    @property
    def setting_codes(self) -> list[int]:
        """0 for a parameter that is neither fixed nor logarithmic."""
        return [zlib.crc32(self._setting(name).encode()) for name in self.names]

    def _setting(self, name: str) -> str:
        """Stored states hold the code of this text, so it must never change."""
        if name in self.fixed:
            return f"fixed at {float(self.fixed[name])!r}"
        return "log" if name in self.logarithmic else ""

    def check_state(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        """Refuse a state in which the same names have moved, or a parameter has other settings."""
        stored_names = _codes(state_dict, prefix + "name_codes", self.name_codes)
        moved = [
            name
            for name, code, stored in zip(self.names, self.name_codes, stored_names)
            if code != stored and code in stored_names
        ]
        if moved:
            raise ValueError(
                f"state_dict has {', '.join(moved)} in another order; "
                "list the parameters as they were."
            )
        if prefix + "raw_theta" in state_dict:
            plain = [0] * len(self.names)
            self._check_settings(_codes(state_dict, prefix + "setting_codes", plain))

    def _check_settings(self, stored_codes: list[int]) -> None:
        if len(stored_codes) != len(self.names):
            raise ValueError(
                f"state_dict has {len(stored_codes)} parameters, but here are {list(self.names)}."
            )
        for name, code, stored in zip(self.names, self.setting_codes, stored_codes):
            if code != stored:
                raise ValueError(
                    f"state_dict has another fixed or log setting for {name}, which is "
                    f"{self._setting(name) or 'neither'} here. Give theta0 as it was, "
                    "or assign the other model's theta."
                )


def _codes(state_dict: Mapping[str, Any], key: str, default: list[int]) -> list[int]:
    return state_dict[key].tolist() if key in state_dict else default


class RawCoordinates:
    """Between `raw_theta` and the free coordinates, whose bounds and scale are given.

    A logarithm without bounds is its own raw value, so that a step is one factor in any units.
    """

    def __init__(self, layout: Layout, lower: Tensor, upper: Tensor, scale: Tensor) -> None:
        self._sine = SineCoordinates(lower, upper, scale)
        log = [name in layout.logarithmic for name in layout.free_names]
        self._direct = lower.new_tensor(log, dtype=torch.bool) & lower.isinf() & upper.isinf()

    def to_free(self, raw: Tensor) -> Tensor:
        return raw.where(self._direct, self._sine.to_theta(raw.where(~self._direct, 0.0)))

    def from_free(self, free: Tensor) -> Tensor:
        return free.where(self._direct, self._sine.from_theta(free))


def read_theta(value: Any, names: tuple[str, ...], present: Tensor, keep_shape: bool) -> Tensor:
    """The θ, `(..., p)`, that assigning `value` asks for. Tensors keep their graph."""
    if isinstance(value, Mapping):
        theta = _with_named_values(value, names, present.double())
    else:
        theta = _with_graph(value, present.device)
    count = len(names)
    if theta.numel() == count and (keep_shape or theta.ndim == 0):
        theta = theta.flatten()
    if theta.shape[-1:] != (count,):
        found = theta.shape[-1] if theta.ndim else 1
        raise ValueError(f"theta needs {count} values, but has {found}.")
    if not keep_shape:
        return theta
    try:
        return theta.expand_as(present)
    except RuntimeError:
        raise ValueError(
            f"theta has shape {tuple(theta.shape)}, but needs {tuple(present.shape)}. "
            "For a theta in each member of a batch, give the mean that batch_shape."
        ) from None


def _with_named_values(
    values: Mapping[str, Any], names: tuple[str, ...], present: Tensor
) -> Tensor:
    unknown = [name for name in values if name not in names]
    if unknown:
        raise ValueError(f"theta has unknown names {unknown}; the parameters are {list(names)}.")
    columns = dict(zip(names, present.unbind(-1)))
    for name, value in values.items():
        column = _with_graph(value, present.device)
        columns[name] = column.reshape(()) if column.numel() == 1 else column
    try:
        return torch.stack(torch.broadcast_tensors(*columns.values()), -1)
    except RuntimeError:
        shapes = {name: tuple(column.shape) for name, column in columns.items()}
        raise ValueError(f"theta's values must share a batch shape, but have {shapes}.") from None


def _with_graph(value: Any, device: torch.device) -> Tensor:
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.to(device).double().clone()
    return as_tensor(value, "theta", device)


def check_assignable(parameters: ParameterSet, theta: Tensor, dtype: torch.dtype) -> None:
    """Refuse physical values, `(..., p)`, that leave the bounds or move a fixed parameter.

    They are compared in the `dtype` of the bounds, so that a value on one stays on it.
    """
    for values in theta.to(dtype).cpu().double().numpy().reshape(-1, theta.shape[-1]):
        _check_member(parameters, values, dtype)


def _check_member(parameters: ParameterSet, values: np.ndarray, dtype: torch.dtype) -> None:
    for name, value in zip(parameters.names, values):
        fixed = parameters.fixed.get(name)
        if fixed is not None and value != torch.tensor(fixed, dtype=dtype).item():
            raise ValueError(f"theta has {name} = {value}, but {name} is fixed at {fixed}.")
        if name in parameters.free.logarithmic and value <= 0:
            raise ValueError(f"{name} has log=True, so it must be positive, but theta has {value}.")
    box = parameters.free
    rounding = _LOG_ROUNDINGS * torch.finfo(dtype).eps
    lower, upper = (
        box.values(np.where(box.log, bound + outward * rounding * (1 + abs(bound)), bound))
        for bound, outward in ((box.lower, -1), (box.upper, 1))
    )
    replace(box, lower=lower, upper=upper).check_inside(values[parameters.places], "theta")
