"""From a record of torch calls to a program on single numbers.

Each tensor is stood in for by one of the same shape that holds the places of nodes. A call that
only moves entries about is then simply made on the stand-ins, and views and writes keep their
meaning.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchko.simulators.ode.program import COMPARISONS, OPERATIONS, Program, UntraceableError
from torchko.simulators.ode.recording import Constant, Recording, Slot, Step

_MOVES = frozenset(
    {"stack", "cat", "concat", "concatenate", "hstack", "vstack", "unbind", "split", "chunk"}
    | {"narrow", "select", "reshape", "view", "flatten", "ravel", "unflatten", "atleast_1d"}
    | {"squeeze", "unsqueeze", "expand", "expand_as", "repeat", "permute", "transpose", "t", "T"}
    | {"roll", "flip", "diag", "diagonal", "tril", "triu", "clone", "contiguous", "detach", "copy"}
)
_CASTS = frozenset(
    ["double", "float", "long", "int", "bool", "to", "type_as", "tensor", "as_tensor", "new_tensor"]
)
_PRODUCTS = frozenset(["matmul", "mm", "mv", "dot"])
_REVERSED = frozenset(["radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow", "rmod"])
_ALIASES = {
    "truediv": "div",
    "true_divide": "div",
    "divide": "div",
    "multiply": "mul",
    "subtract": "sub",
    "negative": "neg",
    "arctan": "atan",
    "mod": "remainder",
    "floordiv": "floor_divide",
    "clamp_min": "maximum",
    "clamp_max": "minimum",
    "max": "maximum",
    "min": "minimum",
    "clip": "clamp",
}
_ON_TRUTHS = {"and": "mul", "logical_and": "mul", "or": "add", "logical_or": "add"}


def translate(recording: Recording) -> Program:
    """The program of a record, or an `UntraceableError`."""
    if recording.obstacle is not None:
        raise UntraceableError(recording.obstacle)
    translator = _Translator(Program(recording.states, recording.parameters))
    for step in recording.steps:
        try:
            translator.take(step)
        except (TypeError, ValueError, IndexError, RuntimeError) as error:
            raise UntraceableError(f"it calls {step.name} in a way that is not known") from error
    result = recording.result
    parts = result if isinstance(result, list | tuple) else [result]
    outputs = [place for part in parts for place in translator.nodes(part).flatten().tolist()]
    translator.program.outputs = outputs
    return translator.program


class _Translator:
    def __init__(self, program: Program) -> None:
        self.program = program
        leaves = [_places(program.time), _places(program.state), _places(program.theta)]
        self.slots = dict(enumerate(leaves))

    def take(self, step: Step) -> None:
        result = self._result(step)
        if step.in_place and step.result is not None:
            result = self.nodes(step.args[0]).copy_(result)
        if isinstance(step.result, Slot):
            self.slots[step.result.index] = result
        elif step.result is not None:
            self.slots.update({slot.index: item for slot, item in zip(step.result, result)})

    def nodes(self, value: Any) -> Tensor:
        """The stand-in for a slot, a constant, a number, or nested lists of these."""
        if isinstance(value, Tensor):
            return value
        if isinstance(value, Slot):
            return self.slots[value.index]
        if isinstance(value, Constant):
            places = [self.program.constant(item) for item in value.tensor().flatten().tolist()]
            return _places(places).reshape(value.shape)
        if isinstance(value, list | tuple):
            return torch.stack([self.nodes(item) for item in value])
        return _places(self.program.constant(value))

    def _result(self, step: Step) -> Any:
        name = step.name
        args = step.args
        if name in _MOVES:
            moved = 2 if name in ("copy", "expand_as") else 1
            options = {key: _constant_index(value) for key, value in step.kwargs.items()}
            stand_ins = self._stand_ins(args[:moved])
            return step.function(*stand_ins, *_constant_index(args[moved:]), **options)
        if name in _CASTS:
            return self._cast(args[1] if name == "new_tensor" else args[0], step.dtype)
        if name in _REVERSED:
            name = name[1:]
            args = args[::-1]
        if name in _ON_TRUTHS and step.dtype == torch.bool:
            name = _ON_TRUTHS[name]
        if name == "where" and step.function is Tensor.where:
            args = (args[1], args[0], args[2])
        name = _ALIASES.get(name, name)
        result = self._rule(name, step)(*args, **step.kwargs)
        is_truth = step.dtype == torch.bool and name not in COMPARISONS
        return self._cast(result, torch.bool) if is_truth and name != "getitem" else result

    def _rule(self, name: str, step: Step) -> Callable[..., Any]:
        if name in OPERATIONS and isinstance(step.result, Slot):
            return partial(self._each, name)
        if name in _PRODUCTS:
            return self._product
        if name in ("invert", "logical_not") and step.dtype == torch.bool:
            return partial(self._each, "eq", 0.0)
        rules: dict[str, Callable[..., Any]] = {
            "getitem": self._get,
            "setitem": self._set,
            "clamp": self._clamp,
            "relu": lambda value, inplace=False: self._clamp(value, 0.0),
            "positive": self.nodes,
            "sum": partial(self._reduce, "add"),
            "prod": partial(self._reduce, "mul"),
            "any": partial(self._reduce, "add"),
            "all": partial(self._reduce, "mul"),
            "frac": lambda value: self._fmod(value, 1.0),
            "fmod": self._fmod,
            "mean": self._mean,
            "diff": lambda value: self._each("sub", *_neighbours(self.nodes(value))),
            "searchsorted": self._search,
            "bucketize": lambda value, table, **side: self._search(table, value, **side),
        }
        if name not in rules:
            raise UntraceableError(f"it calls {step.name}")
        return rules[name]

    def _stand_ins(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(self._stand_ins(item) for item in value)
        return self.nodes(value) if isinstance(value, Slot | Constant) else value

    def _each(self, kind: str, *arguments: Any) -> Tensor:
        if len(arguments) != OPERATIONS[kind].arity:
            raise TypeError(f"{kind} takes another number of arguments")
        tables = torch.broadcast_tensors(*map(self.nodes, arguments))
        rows = zip(*(table.flatten().tolist() for table in tables))
        return _places([self.program.apply(kind, *row) for row in rows]).reshape(tables[0].shape)

    def _cast(self, value: Any, dtype: torch.dtype | None) -> Tensor:
        if dtype == torch.bool:
            return self._each("ne", value, 0.0)
        if dtype is not None and not dtype.is_floating_point:
            return self._each("trunc", value)
        return self.nodes(value)

    def _clamp(self, value: Any, min: Any = None, max: Any = None) -> Tensor:
        """The arguments have torch's names."""
        if min is not None:
            value = self._each("maximum", value, min)
        return self.nodes(value) if max is None else self._each("minimum", value, max)

    def _reduce(
        self, kind: str, value: Any, dim: int | None = None, keepdim: bool = False
    ) -> Tensor:
        table = self.nodes(value)
        terms = table.flatten().unbind() if dim is None else table.unbind(dim)
        total = reduce(partial(self._each, kind), terms)
        return total.unsqueeze(dim) if keepdim and dim is not None else total

    def _mean(self, value: Any, dim: int | None = None, keepdim: bool = False) -> Tensor:
        total = self._reduce("add", value, dim, keepdim)
        return self._each("div", total, self.nodes(value).numel() / total.numel())

    def _fmod(self, value: Any, period: Any) -> Tensor:
        whole = self._each("trunc", self._each("div", value, period))
        return self._each("sub", value, self._each("mul", whole, period))

    def _product(self, left: Any, right: Any) -> Tensor:
        """Of vectors and matrices. Zeros are skipped, since a network's matrix is mostly those."""
        left = self.nodes(left)
        right = self.nodes(right)
        if max(left.ndim, right.ndim) > 2:
            raise ValueError("a product of batches")
        rows = left.reshape(-1, left.shape[-1]).tolist()
        columns = right.reshape(len(right), -1).T.tolist()
        entries = [self._dot(row, column) for row in rows for column in columns]
        return _places(entries).reshape(left.shape[:-1] + right.shape[1:])

    def _dot(self, row: list[int], column: list[int]) -> int:
        program = self.program
        pairs = [pair for pair in zip(row, column) if program.zero not in pair]
        terms = [program.apply("mul", *pair) for pair in pairs]
        return reduce(partial(program.apply, "add"), terms) if terms else program.zero

    def _get(self, source: Any, index: Any) -> Tensor:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if not isinstance(first, Slot):
            return self.nodes(source)[_constant_index(index)]
        rows = self.nodes(first)
        others = (slice(None), *_constant_index(tuple(rest)))
        if isinstance(source, Constant):
            table = source.tensor()[others]
            columns = [self._look_up(column, rows) for column in _columns(table)]
        else:
            table = self.nodes(source)[others]
            columns = [self._choose(column, rows) for column in _columns(table)]
        return torch.stack(columns, -1).reshape(rows.shape + table.shape[1:])

    def _look_up(self, values: list[float], rows: Tensor) -> Tensor:
        return self._each("lookup", _places(self.program.table(values)), rows)

    def _choose(self, places: list[int], rows: Tensor) -> Tensor:
        """An entry of a tensor that itself varies, such as the θ of the present stage."""
        rows = self._look_up(list(range(len(places))), rows)  # counts from the end, or raises
        chosen = _places(places[0])
        for row, place in enumerate(places):
            chosen = self._each("where", self._each("eq", rows, row), _places(place), chosen)
        return chosen

    def _set(self, target: Slot, index: Any, value: Any) -> None:
        self.nodes(target)[_constant_index(index)] = self.nodes(value).clone()

    def _search(self, table: Any, value: Any, *, right: bool = False, side: str = "left") -> Tensor:
        if not isinstance(table, Constant) or len(table.shape) != 1:
            raise ValueError("a search in anything but one constant row")
        kind = "count_up_to" if right or side == "right" else "count_below"
        return self._each(kind, _places(self.program.table(table.tensor().tolist())), value)


def _places(places: int | list[int]) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device="cpu")


def _neighbours(table: Tensor) -> tuple[Tensor, Tensor]:
    return table[..., 1:], table[..., :-1]


def _columns(table: Tensor) -> list[list[Any]]:
    return table.reshape(len(table), -1).T.tolist()


def _constant_index(index: Any) -> Any:
    if isinstance(index, Slot):
        raise ValueError("an index that varies")
    if isinstance(index, list | tuple):
        return type(index)(_constant_index(item) for item in index)
    return index.tensor() if isinstance(index, Constant) else index
