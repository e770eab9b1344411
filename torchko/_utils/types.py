"""The types of what users pass."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

ArrayLike: TypeAlias = Tensor | npt.ArrayLike
"""A tensor, an array, a number, nested lists, or a pandas series or table."""

Device: TypeAlias = torch.device | str | None
FilePath: TypeAlias = str | os.PathLike[str]

Interval: TypeAlias = tuple[float | None, float | None] | Sequence[float | None] | None
Bounds: TypeAlias = Mapping[str, Interval] | Sequence[Interval] | Tensor | np.ndarray | None
"""A `(low, high)` pair for each parameter, in order or by name."""

Labels: TypeAlias = Sequence[Hashable] | ArrayLike | None
"""`groups`: a label for each row."""

Table: TypeAlias = Mapping[str, ArrayLike] | Sequence[Mapping[str, float]] | ArrayLike | None
"""Named columns, as in a dict or a data frame, or else rows."""

Lengthscale: TypeAlias = Literal["learn"] | ArrayLike | None

SimulatorFunction: TypeAlias = Callable[..., Tensor]
"""`simulator(x, theta)`, or `simulator(x, a, b)` with two or more parameters."""

NumPyFunction: TypeAlias = Callable[..., npt.ArrayLike]
