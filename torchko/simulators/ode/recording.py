"""One run of a user's function, written down as the torch calls that it made.

Whatever else the function read, from a closure or a global, is in the record by value. So two equal
records describe the same function, and a changed closure shows as a changed record. A record costs
little more than the run, which lets every solve make a new one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These tell of a tensor's form, which is the same in every run.
_QUESTIONS = frozenset(
    ["shape", "size", "dim", "ndim", "len", "numel", "dtype", "device", "is_floating_point"]
)
# These make a tensor that is often filled in afterwards, and use no value of another.
_BLANKS = frozenset(["zeros", "zeros_like", "new_zeros", "empty", "empty_like", "new_empty"])
_FILLED = frozenset(["ones_like", "new_ones"])
_AUGMENTED = frozenset(["iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior"])


@dataclass(slots=True)
class Slot:
    """A tensor that depends on the arguments, numbered in the order of appearance."""

    index: int


@dataclass(slots=True)
class Constant:
    """The value of any other tensor or array."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    def tensor(self) -> Tensor:
        return torch.tensor(np.frombuffer(self.data, self.dtype).reshape(self.shape))


@dataclass(slots=True)
class Step:
    """One call. Each tensor in it is a `Slot` or a `Constant`.

    Attributes:
        name: The function's, without underscores at its ends.
        in_place: Whether it wrote its result into its first argument.
        dtype: That of the result, if that is one tensor.
    """

    name: str
    function: Callable[..., Any] = field(compare=False)
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    in_place: bool = False
    dtype: torch.dtype | None = None


@dataclass(slots=True)
class Recording:
    """A run of `function(time, state, theta)`, whose arguments are slots 0, 1 and 2.

    Attributes:
        obstacle: What the function did that a record cannot follow, if anything.
    """

    states: int
    parameters: int
    steps: list[Step]
    result: Any
    obstacle: str | None = None
    reads_time: bool = False


def record(function: Callable[..., Any], time: Tensor, state: Tensor, theta: Tensor) -> Recording:
    """Run `function` on copies of these."""
    arguments = [time.clone(), state.clone(), theta.clone()]
    recorder = _Recorder(arguments)
    with torch.no_grad(), recorder:
        result = function(*arguments)
    encoded = recorder.encode(result)
    return Recording(
        len(state), len(theta), recorder.steps, encoded, recorder.obstacle, 0 in recorder.read
    )


def record_constant(value: Tensor, parameters: int) -> Recording:
    """The record of a function of θ alone that returns `value`."""
    return Recording(0, parameters, [], _constant(value.detach().cpu().numpy()))


class _Recorder(TorchFunctionMode):
    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.obstacle: str | None = None
        self.read: set[int] = set()
        self.tensors: list[Tensor] = []  # kept alive, so that no other gets the same id
        self.slots: dict[int, Slot] = {}
        self._register(arguments)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        full_name = _name(func)
        name = full_name.strip("_")
        if name in _QUESTIONS:
            return func(*args, **kwargs)
        if name in _BLANKS or name in _FILLED:
            return self._fresh(func(*args, **kwargs), name)
        if not (self._varies(args) or self._varies(list(kwargs.values()))):
            return func(*args, **kwargs)

        in_place = name in _AUGMENTED or name == "setitem" or full_name == f"{name}_"
        if in_place and not self._varies(args[0]):
            self._adopt(args[0])
        inputs = self.encode(tuple(args))
        options = {key: self.encode(value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        outputs = self._register(result)
        if outputs is None and name != "setitem":
            self.obstacle = self.obstacle or f"it takes a Python value from a tensor ({name})"
        if name == "getitem" and self._is_varying_mask(args[1]):
            self.obstacle = self.obstacle or "it picks entries by a mask that varies"
        name = name[1:] if name in _AUGMENTED else name
        dtype = result.dtype if isinstance(result, Tensor) else None
        self.steps.append(Step(name, func, inputs, options, outputs, in_place, dtype))
        return result

    def encode(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if slot := self.slots.get(id(value)):
                self.read.add(slot.index)
            return slot or _constant(value.detach().cpu().numpy())
        if isinstance(value, tuple):
            return tuple(self.encode(item) for item in value)
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, slice):
            return slice(*self.encode((value.start, value.stop, value.step)))
        return _constant(value) if isinstance(value, np.ndarray) else value

    def _varies(self, value: Any) -> bool:
        if isinstance(value, tuple | list):
            return any(map(self._varies, value))
        if isinstance(value, slice):
            return self._varies((value.start, value.stop, value.step))
        return id(value) in self.slots

    def _is_varying_mask(self, index: Any) -> bool:
        if isinstance(index, tuple | list):
            return any(map(self._is_varying_mask, index))
        return id(index) in self.slots and index.dtype in (torch.bool, torch.uint8)

    def _register(self, result: Any) -> Any:
        """New slots for a tensor or a sequence of them, and None for anything else."""
        if isinstance(result, Tensor):
            slot = self.slots[id(result)] = Slot(len(self.tensors))
            self.tensors.append(result)
            return slot
        if isinstance(result, tuple | list) and all(isinstance(item, Tensor) for item in result):
            return [self._register(item) for item in result]
        return None

    def _fresh(self, tensor: Tensor, name: str) -> Tensor:
        self._adopt(tensor.zero_() if name in _BLANKS else tensor)
        return tensor

    def _adopt(self, tensor: Tensor) -> None:
        """Follow a constant from now on, since it may be written to."""
        value = self.encode(tensor)
        self.steps.append(Step("clone", torch.clone, (value,), {}, self._register(tensor)))


def _constant(array: np.ndarray) -> Constant:
    return Constant(array.tobytes(), array.dtype, array.shape)


def _name(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name  # a property, such as T
