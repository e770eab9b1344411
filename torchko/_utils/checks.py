"""Turn what users pass into float64 tensors on one device, and plain numbers, or say why not."""

import datetime
import math
import numbers
from collections.abc import Collection
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.types import Device
from torchko._utils.wording import name_rows, option

_COMPLEX_REMEDY = "Give the real and the imaginary part as two columns"
_TIME_REMEDY = (
    'Give the elapsed time as a number, as in (t - t.min()) / np.timedelta64(1, "D") for days'
)


def moved(value: Tensor, device: torch.device | str, dtype: torch.dtype = torch.float64) -> Tensor:
    """Moved and then cast. In one step MPS would cast first, to a float64 that it lacks."""
    return value.to(device).to(dtype)


def with_device(value: Any, device: torch.device) -> Any:
    """A tensor, or lists and dataclasses that hold tensors, on `device`."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [with_device(item, device) for item in value]
    if not is_dataclass(value) or isinstance(value, type):
        return value
    names = [field.name for field in fields(value) if field.init]
    return replace(value, **{name: with_device(getattr(value, name), device) for name in names})


def check_float64(device: torch.device) -> None:
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        raise TypeError(
            f"torchko computes in float64, which the device {device} does not have. "
            f"Move the data to the CPU with .cpu(), or pass {option('device', 'cpu')}."
        ) from None


def as_builtin(value: Any) -> Any:
    """An array as nested lists, a NumPy number as Python's, and anything else as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def pick_device(device: Device, *values: object) -> torch.device:
    """The device asked for, else the one that the tensors among `values` share, else the CPU."""
    chosen = _shared_device(values) if device is None else _available(device)
    check_float64(chosen)
    return chosen


def _available(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, dtype=torch.float32, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} is not available: {reason}") from error


def _shared_device(values: Collection[object]) -> torch.device:
    devices = {value.device for value in values if isinstance(value, Tensor)}
    if len(devices) > 1:
        names = sorted(map(str, devices))
        raise ValueError(f"The data are on several devices, {names}; pass device=.")
    return devices.pop() if devices else torch.device("cpu")


def as_tensor(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """A detached float64 copy, in which masked and missing entries are NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(
                f"{name} must hold real numbers, but its dtype is {value.dtype}. {_COMPLEX_REMEDY}."
            )
        return value.detach().to(device).to(torch.float64, copy=True)  # see `moved`
    if isinstance(value, list | tuple) and all(isinstance(item, Tensor) for item in value):
        value = [item.tolist() for item in value]
    try:
        array = _as_real_array(value)
    except (TypeError, ValueError) as error:
        message = f"{name} must be a rectangular array of real numbers, but {error}."
        raise TypeError(message) from None
    return torch.from_numpy(array).to(device)


def with_graph(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """As `as_tensor`, but a tensor, or a list of tensors and numbers, keeps its gradients."""
    if isinstance(value, Tensor):
        return value
    entries = value if isinstance(value, list | tuple) else ()
    tensors = [item for item in entries if isinstance(item, Tensor)]
    if not tensors:
        return as_tensor(value, name, device)
    items = [with_graph(item, name, tensors[0].device).double() for item in value]
    if len({item.shape for item in items}) > 1:
        raise TypeError(f"{name} must be a rectangular array, but its entries differ in shape.")
    return torch.stack(items)


def _as_real_array(value: Any) -> np.ndarray:
    if value is None:
        raise TypeError("it is None")
    if isinstance(value, dict):
        raise TypeError("it is a dict. Give its values as a list, in order")
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError(f"its dtype is {array.dtype}. {_COMPLEX_REMEDY}")
    if array.dtype.kind in "mM":
        raise TypeError(f"its dtype is {array.dtype}. {_TIME_REMEDY}")
    if array.dtype.kind not in "biufO":
        raise TypeError(f"its dtype is {array.dtype}")
    if array.dtype == object:
        if any(isinstance(item, str | bytes) for item in array.flat):
            raise TypeError("it holds text")
        if any(isinstance(item, datetime.date | datetime.timedelta) for item in array.flat):
            raise TypeError(f"it holds dates or times. {_TIME_REMEDY}")
        if hasattr(value, "isna"):  # pandas' own missing value is no float
            array = np.where(np.asarray(value.isna()), np.nan, array)
    array = np.array(array, dtype=np.float64, order="C")
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def as_table(value: Any, name: str, device: torch.device | str) -> Tensor:
    """A non-empty tensor of shape `(n,)` or `(n, columns)`."""
    table = as_tensor(value, name, device)
    shape = tuple(table.shape)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, columns), but has shape {shape}.")
    if table.numel() == 0:
        raise ValueError(f"{name} is empty (shape {shape}); at least one value is needed.")
    return table


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column names of a pandas table, or the name of a series."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    if isinstance(value, Tensor):
        return None
    name = getattr(value, "name", None)
    return (name,) if isinstance(name, str) else None


def describe_rows(mask: Tensor) -> str:
    """Name the rows in which `mask` holds anywhere, as in "rows 2, 5 (counting from 0)"."""
    return name_rows(mask.reshape(len(mask), -1).any(1).nonzero()[:, 0])


def all_finite(value: Tensor) -> bool:
    # A sum is several times faster than a mask, and is finite only if every term is.
    return math.isfinite(value.sum().item()) or bool(value.isfinite().all())


def check_finite(value: Tensor, name: str, remedy: str = "") -> None:
    if not all_finite(value):
        rows = describe_rows(~value.isfinite())
        raise ValueError(f"{name} has NaN or inf in {rows}. {remedy}".strip())


def as_number(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite positive number; with `zero`, one that may also be 0."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        needed = "at least 0" if zero else "positive"
        raise ValueError(f"{name} must be finite and {needed}, but is {value}.")
    return number


def as_count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def as_choice(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {value!r}.")
    return value


def as_level(level: object) -> float:
    """The probability of an interval."""
    number = as_number(level, "level")
    if number >= 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.95, but is {level}.")
    return number


def as_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)
