"""Arithmetic over columns and parameters. Python's parser reads it, and nothing outside a whitelist runs."""

import ast
import difflib
import math
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchko.cli.names import find_name

MOST_CHARACTERS, MOST_DEPTH = 2000, 100
_ONE = "abs sqrt exp expm1 log log2 log10 log1p sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh erf erfc"
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {name: (getattr(torch, name), 1) for name in _ONE.split()} | {
    "ln": (torch.log, 1),
    "pow": (torch.pow, 2),
    "atan2": (torch.atan2, 2),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d]\w*)|(?P<other>\S)"
)
_SIGNS = {"^": "**", "−": "-", "×": "*"} | {sign: sign for sign in "+-*/(),"}
Node = Callable[[Tensor, Tensor], Tensor]


class Formulas:
    """A simulator with one formula for each output. `others` are the table's columns that are not inputs."""

    def __init__(
        self, texts: Sequence[str], inputs: Sequence[str], parameters: Sequence[str], others: Sequence[str] = ()
    ) -> None:
        self.inputs, self.parameters, self.others = list(inputs), list(parameters), list(others)
        self.used: set[str] = set()
        self.spellings: dict[tuple[int, str], str] = {}
        if both := [name for name in parameters if name in inputs]:
            raise ValueError(f"{both[0]} is both an input and a --param; rename the parameter.")
        self.nodes = [self._parse(text) for text in texts]
        if unused := [name for name in parameters if name not in self.used]:
            raise ValueError(f"--param {unused[0]} does not appear in --model.")

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        return torch.stack([node(x.reshape(len(x), -1), theta).expand(len(x)) for node in self.nodes], 1)

    def _parse(self, text: str) -> Node:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"--model has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. Use --simulator."
            )
        words: list[re.Match[str]] = []

        def hide(token: re.Match[str]) -> str:
            # Python sees only placeholders, so a name may be a keyword such as lambda, or hold spaces.
            if token.lastgroup != "other":
                words.append(token)
                return f" _{len(words) - 1} "
            if token[0] not in _SIGNS:
                raise ValueError(f"--model may hold only numbers, names, + - * / ^ and functions, not {token[0]!r}.")
            return _SIGNS[token[0]]

        try:
            tree = ast.parse(" ".join(_TOKEN.sub(hide, text).split()), mode="eval").body
        except (RecursionError, MemoryError):
            raise ValueError(f"--model is nested more than {MOST_DEPTH} deep.") from None
        except SyntaxError as error:
            cause = f"is nested more than {MOST_DEPTH} deep" if "nested" in error.msg else f"{text!r} is not a formula"
            raise ValueError(f"--model {cause}: check its brackets, and write products with *.") from None
        return self._build(tree, words, 0)

    def _build(self, tree: Any, words: list[re.Match[str]], depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise ValueError(f"--model is nested more than {MOST_DEPTH} deep.")
        if isinstance(tree, ast.Name):
            return self._leaf(words[int(tree.id[1:])])
        if isinstance(tree, ast.BinOp | ast.UnaryOp) and type(tree.op) in _OPERATORS:
            function = _OPERATORS[type(tree.op)]
            operands = [tree.left, tree.right] if isinstance(tree, ast.BinOp) else [tree.operand]
        elif isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and not tree.keywords:
            name, operands = words[int(tree.func.id[1:])][0], tree.args
            if name.lower() not in FUNCTIONS:
                raise ValueError(f"--model calls {name}; write products with *, or use one of {', '.join(FUNCTIONS)}.")
            function, count = FUNCTIONS[name.lower()]
            if len(operands) != count:
                raise ValueError(f"In --model, {name} takes {count} argument{'s' * (count > 1)}, not {len(operands)}.")
        else:
            raise ValueError("--model may hold only numbers (with a decimal point), names, + - * / ^ and functions.")
        nodes = [self._build(operand, words, depth + 1) for operand in operands]
        return lambda x, theta: function(*(node(x, theta) for node in nodes))

    def _leaf(self, word: re.Match[str]) -> Node:
        name = word["quoted"] or word[0]
        if word["number"]:
            return lambda x, theta: x.new_tensor(float(name))
        if name in self.parameters:
            self.used.add(name)
            index = self.parameters.index(name)
            return lambda x, theta: theta[index]
        columns = self.inputs + self.others
        # A constant yields only to a column of exactly its name: e is not the column E.
        found = [] if name in _CONSTANTS and name not in columns else find_name(name, columns)
        aliases = {f"x{j + 1}": j for j in range(len(self.inputs))} | ({"x": 0} if len(self.inputs) == 1 else {})
        if len(found) > 1:
            raise ValueError(
                f"In --model, {name} could be any of {[columns[j] for j in found]}; quote one in backticks."
            )
        if found and found[0] >= len(self.inputs):
            raise ValueError(f"--model uses the column {columns[found[0]]}, which is not an input; add it with --x.")
        if found or name in aliases:
            column = found[0] if found else aliases[name]
            # Case is forgiven in a header, but d and D in one formula are two things.
            if (other := self.spellings.setdefault((column, name.casefold()), name)) != name:
                raise ValueError(
                    f"--model has both {other} and {name}, and each would be the input {columns[column]}. "
                    "Spell them alike, or give the other with --x or --param."
                )
            return lambda x, theta: x[:, column]
        if name in _CONSTANTS:
            return lambda x, theta: x.new_tensor(_CONSTANTS[name])
        known = ", ".join(dict.fromkeys([*self.inputs, *aliases]))
        near = difflib.get_close_matches(name, self.inputs + self.parameters, 1)
        raise ValueError(
            f"--model uses {name}, which is neither an input ({known}) nor a --param."
            + (f" Did you mean {near[0]}?" if near else "")
        )
