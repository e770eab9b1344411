"""When a traced `rhs` jumps or turns, however briefly. A solver must end a step at those times.

Each operation on the time alone gets a label, which changes where it jumps or turns. While all
earlier labels stay the same, its argument is monotone, and so its own label cannot change and come
back. So if all labels agree at two times, nothing happens between them, and bisection finds the
rest. Only where two curves meet in one operation can it turn at will: there the label is the sign
of its slope, and the bisection starts from a grid.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from torchko.simulators.ode import generation
from torchko.simulators.ode.program import COMPARISONS, OPERATIONS, Program
from torchko.simulators.ode.system import GRID, Course, GaveUpError, margin

# These turn, or do most of their changing, where their argument is 0.
_AROUND_ZERO = ("abs", "square", "cosh", "pow", "sigmoid", "tanh", "erf", "atan")
_MOST_SWITCHES = 10**5
_DELAY = 1e-9  # of the whole time: how far a switch is moved, to see what it switches


class Switches:
    """Those of one program.

    Attributes:
        follow_theta: Whether their times may depend on θ.
        are_hidden: Whether there are others, which the state moves, or θ alone.
    """

    def __init__(self, program: Program) -> None:
        program = copy.deepcopy(program)  # labels are nodes too
        needed = program.needed()
        of_state = program.depending_on(program.state)
        curves = program.depending_on([program.time], smoothly=True) - of_state
        moving = program.depending_on(program.theta + program.state, smoothly=True)
        labels: list[int] = []
        slopes: list[int] = []
        edges: dict[int, int] = {}  # for a label that jumps as θ moves it, the curve that decides
        self.are_hidden = False
        for place in needed:
            node = program.nodes[place]
            own = [argument for argument in node.arguments if argument in curves]
            is_moved = bool(node.arguments and moving.intersection(node.arguments))
            jumps = bool(node.arguments) and OPERATIONS[node.kind].jumps
            if place in of_state or not own:
                self.are_hidden |= jumps and is_moved
            elif node.kind != "where":
                label, curve = _label(program, place, own[0])
                labels += [] if label is None else [label]
                slopes += [curve] if len(own) > 1 else []
                if jumps and is_moved and label is not None:
                    edges[label] = curve
        self.follow_theta = bool(program.depending_on(program.theta) & {*labels, *slopes})
        self._labels = generation.derivatives(program, labels, slopes, [program.time])
        self._counts = len(labels), len(slopes)
        leaves = [program.time, *program.theta]
        self._edges = generation.derivatives(program, [*edges], [*edges.values()], leaves)
        self._edge_count = len(edges)
        self._no_state = np.zeros(len(program.state))
        self._last: tuple[object, np.ndarray] = (None, np.empty(0))

    @np.errstate(all="ignore")
    def times(self, course: Course, theta: np.ndarray) -> np.ndarray:
        key = (*course.times[[0, -1]], theta.tobytes() if self.follow_theta else None)
        last = self._last
        if last[0] != key and any(self._counts) and course.span:
            last = self._last = key, self._search(course, theta)
        return last[1]

    def _search(self, course: Course, theta: np.ndarray) -> np.ndarray:
        count, slopes = self._counts
        function = self._labels.at(theta)

        def labels(time: float) -> list[float]:
            values = function(time, self._no_state)
            signs = [slope > 0 for slope in values[count:]]
            return [math.inf if math.isnan(label) else label for label in values[:count]] + signs

        start, end = course.times[[0, -1]].tolist()
        grid = np.linspace(start + margin(start), end - margin(end), GRID if slopes else 2)
        table = self._labels.over(len(grid), grid, self._no_state, theta)
        table[:, count:] = table[:, count:] > 0
        places = np.flatnonzero((table[1:] != table[:-1]).any(1))
        found = [time for k in places for time in _changes(labels, *grid[k : k + 2].tolist())]
        # `t < a` and `t > a` change one rounding apart.
        return np.array([b for a, b in zip([-math.inf, *found], found) if b - a > margin(b)])

    def jump(
        self,
        rate: generation.Generated,
        theta: np.ndarray,
        span: float,
        time: float,
        state: np.ndarray,
    ) -> np.ndarray | float:
        """What the switches at `time` add to ∂state/∂θ, `(p, states)`, since θ moves them."""
        count = self._edge_count
        if not count:
            return 0.0
        sides = [time - margin(time), time + margin(time)]
        before, after = (np.array(self._edges.at(theta)(side, state), float) for side in sides)
        gradients = after[count:].reshape(count, -1)[before[:count] != after[:count]]
        delays = np.nan_to_num(-gradients[:, 1:] / gradients[:, :1], posinf=0, neginf=0)
        jump = np.zeros((len(theta), len(state)))
        for index in np.flatnonzero(delays.any(0)):
            # Other switches may fall at this time too, so only this parameter's are moved past it.
            delay = max(delays[:, index], key=abs)
            moved = theta.copy()
            moved[index] += max(_DELAY * span, 4 * margin(time)) / abs(delay)
            rates = [rate.at(point)(sides[int(delay > 0)], state) for point in (moved, theta)]
            jump[index] = abs(delay) * np.subtract(rates[0], rates[1])
        return jump


def _label(program: Program, place: int, curve: int) -> tuple[int | None, int]:
    """The label of a node that takes this `curve`, if it needs one, and the curve that decides."""
    node = program.nodes[place]
    apply = program.apply
    if node.kind in (*COMPARISONS, "maximum", "minimum"):
        label = place if node.kind in ("lt", "le", "gt", "ge") else apply("gt", *node.arguments)
        return label, apply("sub", *node.arguments)
    if node.kind in ("remainder", "floor_divide"):
        return apply("floor_divide", *node.arguments), apply("div", *node.arguments)
    if node.kind in ("sin", "cos", "tan"):
        half_turns = apply("div", curve, program.constant(math.pi))
        return apply("floor" if node.kind == "cos" else "round", half_turns), place
    if node.kind in _AROUND_ZERO:
        return apply("gt", curve, program.zero), place
    return (place, curve) if OPERATIONS[node.kind].jumps else (None, place)


def _changes(labels: Callable[[float], Sequence[float]], start: float, end: float) -> list[float]:
    """In order, each first number at which the labels differ from those of the one before."""
    found = []
    low, at_low = start, labels(start)
    pending = [(end, labels(end))]
    while pending:
        high, at_high = pending[-1]
        middle = (low + high) / 2
        if at_high != at_low and low < middle < high:
            pending.append((middle, labels(middle)))
            continue
        if at_high != at_low:
            found.append(high)
        if len(found) > _MOST_SWITCHES:
            raise GaveUpError(high, f"rhs has switched or turned {_MOST_SWITCHES:,} times")
        low, at_low = pending.pop()
    return found
