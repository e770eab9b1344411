"""Python functions from a program: its value, its Jacobian, and its forward sensitivities.

With S = ∂state/∂θ, the sensitivities solve dS/dt = (∂f/∂state) S + ∂f/∂θ (Dickinson and Gelinas,
1976). The partial derivatives are carried forward through the program, and those that are always
0 are never written. The source holds only numbers and the text of `OPERATIONS`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from torchko.simulators.ode.program import (
    FOR_ARRAYS,
    FOR_FLOATS,
    OPERATIONS,
    Program,
    UntraceableError,
)

_MOST_TERMS = 50_000  # of the sensitivities: beyond this, differences over arrays are faster

Gradient: TypeAlias = dict[int, str]
"""For the place of each state or parameter that a node depends on, the name of the derivative."""


class Generated:
    """A function of `(time, unknowns, theta)` that returns a list."""

    def __init__(self, source: str, tables: dict[str, Any]) -> None:
        code = compile(source, "<traced by torchko.from_ode>", "exec")
        arrays = {name: np.array(table) for name, table in tables.items()}
        for_floats: dict[str, Any] = {**FOR_FLOATS, **tables}
        for_arrays: dict[str, Any] = {**FOR_ARRAYS, **arrays}
        exec(code, for_floats)
        exec(code, for_arrays)
        self._on_floats = for_floats["function"]
        self._on_arrays = for_arrays["function"]

    def at(self, theta: np.ndarray) -> Callable[[float, np.ndarray], Sequence[float]]:
        """For one θ and one vector of unknowns."""
        on_floats = self._on_floats
        floats = theta.tolist()

        def function(time: float, unknowns: np.ndarray) -> Sequence[float]:
            try:
                return on_floats(time, unknowns.tolist(), floats)
            except (ArithmeticError, ValueError):
                # An inf or a NaN may be harmless, as in the branch that `where` does not take.
                return self._on_arrays(np.float64(time), unknowns, theta)

        return function

    def over(self, count: int, time: Any, unknowns: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """`(count, results)`. Each argument may have a last axis of that length."""
        results = self._on_arrays(time, unknowns, theta)
        table = np.empty((count, len(results)))
        for column, result in enumerate(results):
            table[:, column] = result
        return table


def derivatives(
    program: Program, values: list[int], curves: Sequence[int] = (), leaves: Sequence[int] = ()
) -> Generated:
    """Some `values`, and then the derivative of each of the `curves` in each of the `leaves`."""
    writer = _Writer(program, [*values, *curves])
    gradients = writer.differentiate(leaves)[len(values) :] if curves else []
    slopes = [gradient.get(leaf, "0.0") for gradient in gradients for leaf in leaves]
    return writer.finish([*(writer.names[place] for place in values), *slopes])


def state_jacobian(program: Program) -> tuple[Generated, np.ndarray]:
    """The entries of ∂f/∂state that can differ from 0, and their rows and columns, `(2, count)`."""
    writer = _Writer(program, program.outputs)
    gradients = writer.differentiate(program.state)
    entries = {
        (row, program.state.index(place)): name
        for row, gradient in enumerate(gradients)
        for place, name in gradient.items()
    }
    cells = np.array(list(entries), dtype=int).reshape(-1, 2).T
    return writer.finish(list(entries.values())), cells


def sensitivities(program: Program) -> Generated:
    """The rates of the state and of each column of S, from the same."""
    writer = _Writer(program, program.outputs)
    gradients = writer.differentiate(program.state + program.theta)
    results = [writer.names[place] for place in program.outputs]
    unknowns: list[str] = []
    for parameter in program.theta:
        column = {place: f"s{place}_{parameter}" for place in program.state}
        unknowns += column.values()
        for gradient in gradients:
            terms = [
                _times(gradient[place], column[place]) for place in gradient if place in column
            ]
            terms += [gradient[parameter]] if parameter in gradient else []
            results.append(writer.total(terms))
    return writer.finish(results, unknowns)


class _Writer:
    """The lines of one function, which begin with the program's own."""

    def __init__(self, program: Program, results: list[int]) -> None:
        self.program = program
        self.results = results
        self.lines: list[str] = []
        self.terms = 0
        self.tables: dict[str, Any] = {}
        self.names = {place: f"v{place}" for place in range(len(program.nodes))}
        needed = program.needed(results)
        self.steps = [place for place in needed if program.nodes[place].arguments]
        for place in needed:
            node = program.nodes[place]
            if node.kind == "table":
                self.tables[self.names[place]] = node.datum
            elif node.kind == "constant":
                self.names[place] = f"({node.datum!r})"
        for place in self.steps:
            source = self._filled(OPERATIONS[program.nodes[place].kind].source, place)
            self.lines.append(f"{self.names[place]} = {source}")

    def differentiate(self, leaves: Sequence[int]) -> list[Gradient]:
        """The gradient of each result."""
        gradients: dict[int, Gradient] = {place: {place: "1.0"} for place in leaves}
        for place in self.steps:
            node = self.program.nodes[place]
            inner = [gradients.get(argument, {}) for argument in node.arguments]
            rule = self._chosen if node.kind == "where" else self._chained
            gradients[place] = rule(place, inner)
        return [gradients.get(place, {}) for place in self.results]

    def total(self, terms: list[str]) -> str:
        """A name for the sum."""
        self.terms += len(terms)
        if self.terms > _MOST_TERMS:
            raise UntraceableError(f"its derivatives have over {_MOST_TERMS:,} terms")
        return self._named(" + ".join(terms) or "0.0")

    def finish(self, results: list[str], further_unknowns: Sequence[str] = ()) -> Generated:
        program = self.program
        unknowns = [*(self.names[place] for place in program.state), *further_unknowns]
        lines = [
            f"def function({self.names[program.time]}, unknowns, theta):",
            f"[{', '.join(unknowns)}] = unknowns",
            f"[{', '.join(self.names[place] for place in program.theta)}] = theta",
            *self.lines,
            f"return [{', '.join(results)}]",
        ]
        return Generated("\n    ".join(lines), self.tables)

    def _chained(self, place: int, inner: list[Gradient]) -> Gradient:
        terms: dict[int, list[str]] = {}
        for partial, gradient in zip(OPERATIONS[self.program.nodes[place].kind].partials, inner):
            if not gradient:
                continue
            factor = self._named(self._filled(partial, place))
            for leaf, name in gradient.items():
                terms.setdefault(leaf, []).append(_times(factor, name))
        return {leaf: self.total(parts) for leaf, parts in terms.items()}

    def _chosen(self, place: int, inner: list[Gradient]) -> Gradient:
        condition = self.names[self.program.nodes[place].arguments[0]]
        _, chosen, other = inner
        source = OPERATIONS["where"].source
        return {
            leaf: self.total([source.format(condition, chosen.get(leaf, 0), other.get(leaf, 0))])
            for leaf in chosen | other
        }

    def _filled(self, source: str, place: int) -> str:
        arguments = [self.names[argument] for argument in self.program.nodes[place].arguments]
        return source.format(*arguments, v=self.names[place])

    def _named(self, source: str) -> str:
        if source.isidentifier() or source in ("0.0", "1.0"):
            return source
        name = f"d{len(self.lines)}"
        self.lines.append(f"{name} = {source}")
        return name


def _times(left: str, right: str) -> str:
    if left == "1.0":
        return right
    return left if right == "1.0" else f"{left} * {right}"
