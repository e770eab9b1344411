"""A function of the time, the state and θ, as operations on single numbers with derivatives."""

import bisect
import math
from dataclasses import dataclass
from string import Formatter
from typing import Any

import numpy as np
from scipy import special

from torchko._utils.threads import cached_property

_MOST_NODES = 5000  # beyond this, torch's operations on whole tensors are faster


@dataclass(frozen=True)
class Operation:
    """Python source, in which {0} and {1} stand for the arguments and {v} for the result.

    Attributes:
        partials: The derivative in each argument. There are none if it is 0 almost everywhere.
        jumps: Whether the result can jump as an argument changes.
    """

    source: str
    partials: tuple[str, ...] = ()
    jumps: bool = False

    @cached_property
    def arity(self) -> int:
        return len({name for _, name, _, _ in Formatter().parse(self.source) if name})


OPERATIONS = {
    "add": Operation("{0} + {1}", ("1.0", "1.0")),
    "sub": Operation("{0} - {1}", ("1.0", "-1.0")),
    "mul": Operation("{0} * {1}", ("{1}", "{0}")),
    "div": Operation("{0} / {1}", ("1.0 / {1}", "-{v} / {1}")),
    "neg": Operation("-{0}", ("-1.0",)),
    "pow": Operation("power({0}, {1})", ("power_slope({0}, {1})", "xlogy({v}, {0})")),
    "square": Operation("{0} * {0}", ("2.0 * {0}",)),
    "reciprocal": Operation("1.0 / {0}", ("-{v} * {v}",)),
    "sqrt": Operation("sqrt({0})", ("power_slope({0}, 0.5)",)),
    "exp": Operation("exp({0})", ("{v}",)),
    "expm1": Operation("expm1({0})", ("exp({0})",)),
    "log": Operation("log({0})", ("1.0 / {0}",)),
    "log1p": Operation("log1p({0})", ("1.0 / (1.0 + {0})",)),
    "log10": Operation("log10({0})", ("1.0 / ({0} * log(10.0))",)),
    "sin": Operation("sin({0})", ("cos({0})",)),
    "cos": Operation("cos({0})", ("-sin({0})",)),
    "tan": Operation("tan({0})", ("1.0 + {v} * {v}",)),
    "atan": Operation("atan({0})", ("1.0 / (1.0 + {0} * {0})",)),
    "sinh": Operation("sinh({0})", ("cosh({0})",)),
    "cosh": Operation("cosh({0})", ("sinh({0})",)),
    "tanh": Operation("tanh({0})", ("1.0 - {v} * {v}",)),
    "sigmoid": Operation("1.0 / (1.0 + exp(-{0}))", ("{v} * (1.0 - {v})",)),
    "erf": Operation("erf({0})", ("2.0 / sqrt(pi) * exp(-{0} * {0})",)),
    "abs": Operation("abs({0})", ("({0} > 0) * 1.0 - ({0} < 0)",)),
    "maximum": Operation("where({0} < {1}, {1}, {0})", ("({0} >= {1}) * 1.0", "({0} < {1}) * 1.0")),
    "minimum": Operation("where({0} > {1}, {1}, {0})", ("({0} <= {1}) * 1.0", "({0} > {1}) * 1.0")),
    "where": Operation("where({0}, {1}, {2})"),  # its derivative is chosen, not summed
    "remainder": Operation("{0} % {1}", ("1.0", "-({0} // {1})"), jumps=True),
    "floor_divide": Operation("{0} // {1}", jumps=True),
    "floor": Operation("floor({0})", jumps=True),
    "ceil": Operation("ceil({0})", jumps=True),
    "trunc": Operation("trunc({0})", jumps=True),
    "round": Operation("rint({0})", jumps=True),
    "sign": Operation("({0} > 0) * 1.0 - ({0} < 0)", jumps=True),
    "lt": Operation("({0} < {1}) * 1.0", jumps=True),
    "le": Operation("({0} <= {1}) * 1.0", jumps=True),
    "gt": Operation("({0} > {1}) * 1.0", jumps=True),
    "ge": Operation("({0} >= {1}) * 1.0", jumps=True),
    "eq": Operation("({0} == {1}) * 1.0", jumps=True),
    "ne": Operation("({0} != {1}) * 1.0", jumps=True),
    # The first argument of these is a table.
    "lookup": Operation("lookup({0}, {1})", jumps=True),
    "count_below": Operation("count_below({0}, {1})", jumps=True),
    "count_up_to": Operation("count_up_to({0}, {1})", jumps=True),
}

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")

_SHARED = ["sqrt", "exp", "expm1", "log", "log1p", "log10", "sin", "cos", "tan", "sinh", "cosh"]
_SHARED += ["tanh", "floor", "ceil", "trunc", "pi", "inf", "nan"]

FOR_FLOATS: dict[str, Any] = {
    **{name: getattr(math, name) for name in _SHARED},
    "atan": math.atan,
    "erf": math.erf,
    "rint": round,
    "power": math.pow,
    # A root is infinitely steep at 0, but what does not move a state there does not move its root.
    "power_slope": lambda base, p: p * math.pow(base, p - 1) if base or p >= 1 else 0.0,
    "xlogy": lambda factor, value: factor * math.log(value) if factor else 0.0,
    "where": lambda condition, chosen, other: chosen if condition else other,
    "lookup": lambda table, index: table[int(index)],
    "count_below": bisect.bisect_left,
    "count_up_to": bisect.bisect_right,
}
"""The fastest for one state, but these raise where torch gives inf or NaN."""

FOR_ARRAYS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SHARED},
    "atan": np.arctan,
    "erf": special.erf,
    "rint": np.rint,
    "power": np.power,
    "power_slope": lambda base, p: np.where((base == 0) & (p < 1), 0.0, p * np.power(base, p - 1)),
    "xlogy": special.xlogy,
    "where": np.where,
    "lookup": lambda table, index: table[np.nan_to_num(index, posinf=0, neginf=0).astype(int)],
    "count_below": lambda table, value: np.searchsorted(table, value, "left") * 1.0,
    "count_up_to": lambda table, value: np.searchsorted(table, value, "right") * 1.0,
}


class UntraceableError(Exception):
    """The message completes "It cannot be traced, since ..."."""


@dataclass(frozen=True)
class Node:
    """A key of `OPERATIONS` and the places of its arguments, or else a leaf.

    Attributes:
        kind: For a leaf, "time", "state", "theta", "constant" or "table".
        datum: A leaf's index among its kind, or its value or values.
    """

    kind: str
    arguments: tuple[int, ...] = ()
    datum: int | float | tuple[float, ...] | None = None


class Program:
    """Nodes, each after its arguments, and none twice. The first is the constant 0.

    Attributes:
        outputs: The places of the results.
    """

    def __init__(self, states: int, parameters: int) -> None:
        self.nodes: list[Node] = []
        self.outputs: list[int] = []
        self._places: dict[Node, int] = {}
        self.zero = self.constant(0.0)
        self.time = self._place(Node("time"))
        self.state = [self._place(Node("state", datum=index)) for index in range(states)]
        self.theta = [self._place(Node("theta", datum=index)) for index in range(parameters)]

    def constant(self, value: float) -> int:
        return self._place(Node("constant", datum=float(value)))

    def table(self, values: list[float]) -> int:
        return self._place(Node("table", datum=tuple(map(float, values))))

    def apply(self, kind: str, *arguments: int) -> int:
        return self._place(Node(kind, arguments))

    def needed(self, results: list[int] | None = None) -> list[int]:
        """The places of the nodes on which some `results` depend, or the outputs, in order."""
        found = set(self.outputs if results is None else results)
        for place in reversed(range(len(self.nodes))):
            if place in found:
                found.update(self.nodes[place].arguments)
        return sorted(found)

    def depending_on(self, leaves: list[int], smoothly: bool = False) -> set[int]:
        """The places of the nodes that do; if `smoothly`, only through derivatives."""
        found = set(leaves)
        for place, node in enumerate(self.nodes):
            arguments = node.arguments
            if smoothly and arguments:
                is_flat = not OPERATIONS[node.kind].partials
                arguments = arguments[1:] if node.kind == "where" else () if is_flat else arguments
            if found.intersection(arguments):
                found.add(place)
        return found

    def _place(self, node: Node) -> int:
        if node not in self._places:
            if len(self.nodes) >= _MOST_NODES:
                raise UntraceableError(f"it takes over {_MOST_NODES:,} operations on numbers")
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]
