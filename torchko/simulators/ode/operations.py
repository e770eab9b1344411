"""The operations on single numbers that a traced function is made of, with their derivatives."""

import bisect
import math
from dataclasses import dataclass
from string import Formatter
from typing import Any

import numpy as np
from scipy import special

from torchko._utils.threads import cached_property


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
    "pow": Operation("power({0}, {1})", ("{1} * power({0}, {1} - 1.0)", "xlogy({v}, {0})")),
    "square": Operation("{0} * {0}", ("2.0 * {0}",)),
    "reciprocal": Operation("1.0 / {0}", ("-{v} * {v}",)),
    "sqrt": Operation("sqrt({0})", ("0.5 / {v}",)),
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
    "remainder": Operation("{0} % {1}", jumps=True),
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

_SHARED = ["sqrt", "exp", "expm1", "log", "log1p", "log10", "sin", "cos", "tan", "sinh", "cosh"]
_SHARED += ["tanh", "floor", "ceil", "trunc", "pi", "inf", "nan"]

FOR_FLOATS: dict[str, Any] = {
    **{name: getattr(math, name) for name in _SHARED},
    "atan": math.atan,
    "erf": math.erf,
    "rint": round,
    "power": math.pow,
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
    "xlogy": special.xlogy,
    "where": np.where,
    "lookup": lambda table, index: table[np.nan_to_num(index, posinf=0, neginf=0).astype(int)],
    "count_below": lambda table, value: np.searchsorted(table, value, "left") * 1.0,
    "count_up_to": lambda table, value: np.searchsorted(table, value, "right") * 1.0,
}
