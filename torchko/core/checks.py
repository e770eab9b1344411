"""Turn what users pass into float64 tensors and plain numbers, or say why not."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def pick_device(device: torch.device | str | None, *values: Any) -> torch.device:
    """The device asked for, else the one the tensors share, else the CPU."""
    if device is not None:
        try:
            return torch.empty(0, device=device).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise ValueError(f"device={device!r} is not available: {str(error).splitlines()[0]}") from error
    found = {value.device for value in values if isinstance(value, Tensor)}
    if len(found) > 1:
        raise ValueError(f"The data are on several devices, {sorted(map(str, found))}; pass device=.")
    return found.pop() if found else torch.device("cpu")


def as_tensor(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """A detached float64 copy, in which masked and missing entries are NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but its dtype is {value.dtype}.")
        return value.detach().to(device, torch.float64, copy=True)
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        value = [item.tolist() for item in value]
    try:
        if value is None:
            raise TypeError("it is None")
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.dtype.kind == "O" and any(isinstance(item, str | bytes) for item in array.flat):
            raise TypeError("it holds text")
        if array.dtype.kind == "O" and hasattr(value, "isna"):
            array = np.where(np.asarray(value.isna()), np.nan, array)
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers, but {error}.") from None
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return torch.from_numpy(array).to(device)


def as_table(value: Any, name: str, device: torch.device | str) -> Tensor:
    """A non-empty tensor of shape `(n,)` or `(n, columns)`."""
    table = as_tensor(value, name, device)
    if table.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, columns), but has shape {tuple(table.shape)}.")
    if table.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(table.shape)}); at least one value is needed.")
    return table


def labels(value: Any) -> tuple[str, ...] | None:
    """The column names of a pandas table, or the name of a series."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    name = None if isinstance(value, Tensor) else getattr(value, "name", None)
    return (name,) if isinstance(name, str) else None


def describe_rows(bad: Tensor) -> str:
    """Name the rows in which a mask holds."""
    rows = bad.reshape(len(bad), -1).any(1).nonzero()[:, 0]
    more = f" and {len(rows) - 8} more" if len(rows) > 8 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:8].tolist()))}{more} (counting from 0)"


def all_finite(value: Tensor) -> bool:
    # A sum is several times faster than a mask, and is finite only if every term is.
    return bool(value.sum().isfinite()) or bool(value.isfinite().all())


def check_finite(value: Tensor, name: str, advice: str = "") -> None:
    if not all_finite(value):
        raise ValueError(f"{name} has NaN or inf in {describe_rows(~value.isfinite())}. {advice}".strip())


def as_number(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite positive number; with `zero`, one that may also be 0."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be finite and {'at least 0' if zero else 'positive'}, but is {value}.")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")
    return int(value)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def as_level(level: Any) -> float:
    if not 0 < as_number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.95, but is {level}.")
    return float(level)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)
