"""The arithmetic of --model, over columns and parameters.

Each name and number is first replaced by a placeholder, so that a name may be a keyword such as
lambda, or hold spaces. Python's parser then reads the formula, and its tree is rebuilt from the
operators and functions listed here. Python never evaluates the text.
"""

import ast
import difflib
import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torchko.cli.tables.names import find_first_words, find_name, find_short_name

_MOST_CHARACTERS = 2000  # a longer model is easier to check as a Python function
_MOST_DEPTH = 100  # well within Python's limit on recursion

_ONE_ARGUMENT = (
    *("abs", "sqrt", "exp", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "erf", "erfc", "floor"),
)
# Each function, with the number of its arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in _ONE_ARGUMENT},
    "ln": (torch.log, 1),
    "pow": (torch.pow, 2),
    "atan2": (torch.atan2, 2),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
}
_OPERATORS: dict[type[ast.AST], Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_PYTHON_SIGNS = {"^": "**", "−": "-", "×": "*"} | {sign: sign for sign in "+-*/(),"}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>\S)"
)

_Node: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""Part of a formula. From `x`, `(N, d)`, and `theta`, `(p,)`, it gives `(N,)` or a scalar."""


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return x.new_tensor(self.value)


@dataclass(frozen=True)
class _Input:
    column: int

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return x[:, self.column]


@dataclass(frozen=True)
class _Parameter:
    index: int

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return theta[self.index]


@dataclass(frozen=True)
class _Operation:
    function: Callable[..., Tensor]
    operands: tuple[_Node, ...]

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return self.function(*(operand(x, theta) for operand in self.operands))


class Formulas:
    """A simulator with one formula for each output.

    Args:
        texts: The formulas.
        inputs: The names of the columns of `x`. They may also be written x1, x2, or x if alone.
        parameters: The names of the entries of `theta`.
        others: The table's other columns, so that the use of one is refused by name.

    Attributes:
        hidden_inputs: By position, each unused input that has the name of a constant in use.

    Raises:
        ValueError: If a text is no formula, a name is unknown, or a parameter is not used.

    Example:
        >>> import torch
        >>> from torchko.cli.formula import Formulas
        >>> fall = Formulas(["sqrt(2*height/g)"], ["Height (m)"], ["g"])
        >>> fall(torch.tensor([5.0, 20.0]), torch.tensor([10.0])).tolist()
        [[1.0], [2.0]]
    """

    def __init__(
        self,
        texts: Sequence[str],
        inputs: Sequence[str],
        parameters: Sequence[str],
        others: Sequence[str] = (),
    ) -> None:
        for name in parameters:
            if name in inputs:
                raise ValueError(f"{name} is both an input and a --param; rename the parameter.")
        scope = _Scope(inputs, parameters, others)
        self._outputs = [_Parser(scope).parse(text) for text in texts]
        for name in parameters:
            if name not in scope.used_parameters:
                raise ValueError(f"--param {name} does not appear in --model.")
        self.hidden_inputs = scope.hidden_inputs()

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        """The outputs, `(N, k)`, from `x`, `(N,)` or `(N, d)`, and `theta`, `(p,)`."""
        table = x.reshape(len(x), -1)
        return torch.stack([output(table, theta).expand(len(x)) for output in self._outputs], 1)


class _Scope:
    """What a name means: a parameter, else a column, else an alias such as x1, else a constant."""

    def __init__(
        self, inputs: Sequence[str], parameters: Sequence[str], others: Sequence[str]
    ) -> None:
        self.used_parameters: set[str] = set()
        self._used_constants: set[str] = set()
        self._inputs = list(inputs)
        self._parameters = list(parameters)
        self._columns = [*inputs, *others]
        self._aliases = {f"x{column + 1}": column for column in range(len(inputs))}
        if len(inputs) == 1:
            self._aliases["x"] = 0
        self._first_spellings: dict[tuple[int, str], str] = {}

    def resolve(self, name: str) -> _Node:
        if name in self._parameters:
            self.used_parameters.add(name)
            return _Parameter(self._parameters.index(name))
        # A constant yields only to a column of exactly its name: e is not the column E.
        if name in _CONSTANTS and name not in self._columns:
            self._used_constants.add(name)
            return _Constant(_CONSTANTS[name])
        column = self._find_input(name)
        self._check_spelling(name, column)
        return _Input(column)

    def hidden_inputs(self) -> dict[int, str]:
        """By position, inputs such as "e (kPa)" that are unused, while their constant is used."""
        used = {column for column, _ in self._first_spellings}
        return {
            column: name
            for name in sorted(self._used_constants)
            for column in find_short_name(name, self._inputs)
            if column not in used
        }

    def _find_input(self, name: str) -> int:
        found = find_name(name, self._columns)
        if not found and name in self._aliases:
            return self._aliases[name]
        found = found or find_short_name(name, self._columns)
        # One letter is likelier a parameter that was not declared, and so gets that message.
        found = found or (find_first_words(name, self._inputs) if len(name) > 1 else [])
        if not found:
            raise ValueError(self._explain_unknown(name))
        labels = [self._columns[column] for column in found]
        if len(found) > 1:
            raise ValueError(
                f"In --model, {name} could be any of {labels}; quote one in backticks."
            )
        if found[0] >= len(self._inputs):
            remedy = "add it with --x"
            if name in self._aliases:
                remedy += (
                    f", or write `{self._columns[self._aliases[name]]}` if you mean that input"
                )
            raise ValueError(
                f"--model uses the column {labels[0]}, which is not an input; {remedy}."
            )
        return found[0]

    def _check_spelling(self, name: str, column: int) -> None:
        """Case is forgiven in a header, but d and D in one model are two things."""
        first = self._first_spellings.setdefault((column, name.casefold()), name)
        if first != name:
            raise ValueError(
                f"--model has both {first} and {name}, and each would be the input "
                f"{self._inputs[column]}. Spell them alike, or give the other with --x or --param."
            )

    def _explain_unknown(self, name: str) -> str:
        known = ", ".join(dict.fromkeys([*self._inputs, *self._aliases]))
        message = f"--model uses {name}, which is neither an input ({known}) nor a --param."
        similar = difflib.get_close_matches(name, self._inputs + self._parameters, n=1)
        if similar:
            message += f" Did you mean {similar[0]}?"
        return message


class _Parser:
    """Turns the text of one formula into nodes."""

    def __init__(self, scope: _Scope) -> None:
        self._scope = scope
        self._tokens: dict[str, re.Match[str]] = {}  # by placeholder

    def parse(self, text: str) -> _Node:
        if len(text) > _MOST_CHARACTERS:
            raise ValueError(
                f"--model has {len(text):,} characters; the limit is {_MOST_CHARACTERS:,}. "
                "Use --simulator."
            )
        source = " ".join(_TOKEN.sub(self._to_python, text).split())
        try:
            tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise ValueError(f"--model is nested more than {_MOST_DEPTH} deep.") from None
        except SyntaxError as error:
            cause = f"{text!r} is not a formula"
            if "nested" in error.msg:  # Python has its own limit on brackets
                cause = f"is nested more than {_MOST_DEPTH} deep"
            message = f"--model {cause}: check its brackets, and write products with *."
            raise ValueError(message) from None
        return self._build(tree.body, depth=0)

    def _to_python(self, token: re.Match[str]) -> str:
        sign = token["sign"]
        if sign is None:
            placeholder = f"_{len(self._tokens)}"
            self._tokens[placeholder] = token
            return f" {placeholder} "
        if sign not in _PYTHON_SIGNS:
            raise ValueError(
                f"--model may hold only numbers, names, + - * / ^ and functions, not {sign!r}."
            )
        return _PYTHON_SIGNS[sign]

    def _build(self, tree: ast.expr, depth: int) -> _Node:
        if depth > _MOST_DEPTH:
            raise ValueError(f"--model is nested more than {_MOST_DEPTH} deep.")
        match tree:
            case ast.Name(id=placeholder):
                return self._leaf(self._tokens[placeholder])
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                function = _OPERATORS[type(sign)]
                operands = [left, right]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                function = _OPERATORS[type(sign)]
                operands = [operand]
            case ast.Call(func=ast.Name(id=placeholder), args=operands, keywords=[]):
                function = _function_named(self._tokens[placeholder][0], len(operands))
            case _:
                raise ValueError(
                    "--model may hold only numbers (with a decimal point), names, "
                    "+ - * / ^ and functions."
                )
        return _Operation(function, tuple(self._build(operand, depth + 1) for operand in operands))

    def _leaf(self, token: re.Match[str]) -> _Node:
        if token["number"]:
            return _Constant(float(token["number"]))
        return self._scope.resolve(token["quoted"] or token["name"])


def _function_named(name: str, given: int) -> Callable[..., Tensor]:
    """The function, if it takes the `given` number of arguments."""
    if name.lower() not in _FUNCTIONS:
        raise ValueError(
            f"--model calls {name}; write products with *, or use one of {', '.join(_FUNCTIONS)}."
        )
    function, needed = _FUNCTIONS[name.lower()]
    if given != needed:
        noun = "arguments" if needed > 1 else "argument"
        raise ValueError(f"In --model, {name} takes {needed} {noun}, not {given}.")
    return function
