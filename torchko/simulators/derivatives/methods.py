"""The ways to a simulator's Jacobian. `verify`, in differentiation.py, chooses among them.

Autograd takes a backward pass through the backward pass for each parameter, in batches from 8 on. A
formula in curve_fit's form on few rows takes one backward pass, with a copy of θ for each row.
Forward mode serves a graph of over 128 MiB, or one without a second derivative. An adjoint code
gets a backward pass for each value if there are at most 4p, and else differences. Twenty or more
parameters also get a pass for each value, if the values are fewer.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Literal, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import VMAP_HINT
from torchko._utils.checks import all_finite
from torchko._utils.numerics import EPSILON
from torchko._utils.threads import ignoring
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.simulators.adapters.numerical import numerical_calls
from torchko.simulators.derivatives.jacobians import (
    SHRUNK_BEND,
    STEP,
    TOO_BENT,
    forward_mode,
    relative_steps,
    reverse_once,
    reverse_twice,
    straight_differences,
)
from torchko.simulators.derivatives.response import Response, Site

Mode: TypeAlias = Literal["reverse", "forward", "adjoint", "differences"]
"""Saved fits hold these. "adjoint" relies on nothing but plain backward passes."""

MANY_PARAMETERS = 20
"""From here on, a run for each parameter costs as much as a whole descent on gradients."""

_BATCH_ENTRIES = 2**21  # 16 MiB for each tensor of a batched pass
_OVERHEAD = 3_000  # entries whose arithmetic takes as long as dispatching one operation
_BACKWARD_PASSES = 4  # for each parameter: about the cost of its two differences, and exact

_ONE_SIDED = 1e-7  # up to this error of a central difference, a one-sided one has three digits
_CLEAR_SIGNAL = 1e4  # times the noise: what a shrunk step must still move the output by
_MOST_SHRINKS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class JacobianMethod(ABC):
    """How one simulator is differentiated, in the free coordinates that it takes.

    Attributes:
        response: Its noise, and how its output responds to each parameter, once that is measured.
        rtol: The loosest tolerance among the solvers of the adapters that it calls.
        step: The least step of a difference, relative to each parameter's size.
    """

    mode: Mode
    response: Response | None = None
    rtol: float = 0.0
    step: float = STEP

    def linearise(self, site: Site, rough: bool = False) -> tuple[Tensor, Tensor]:
        """The value, `(N, outputs)`, and the Jacobian, `(p, N, outputs)`.

        If `rough`, three digits are enough, which may spare runs.
        """
        if not len(site.box):
            return site.value, site.value.new_empty(0, *site.value.shape)
        return self._linearise(site, rough)

    @abstractmethod
    def _linearise(self, site: Site, rough: bool) -> tuple[Tensor, Tensor]:
        """Likewise, for one parameter or more."""

    @property
    @abstractmethod
    def error(self) -> float:
        """The error of that Jacobian, as a share of the length of a column."""

    def cost(self, rows: int, outputs: int, count: int) -> float:
        """How many gradients in `count` parameters cost as much as it; 0 if they cannot serve."""
        return 0.0

    @property
    def noise(self) -> float:
        """The error of the values in units of each output's size, or 0 if it was not measured."""
        return 0.0 if self.response is None else self.response.noise


@dataclass(frozen=True)
class Graph:
    """The size of the graph of one run. Nothing is timed, so a fit always takes the same path.

    Attributes:
        rows: Those of the inputs that it ran on.
        operations: How many it recorded.
        entries: Of all their results together.
        widest: The entries of the largest result.
        precision: The ε of the coarsest type among them.
    """

    rows: int = 1
    operations: int = 0
    entries: int = 0
    widest: int = _BATCH_ENTRIES
    precision: float = EPSILON

    @classmethod
    def of(cls, value: Tensor, nodes: list[object]) -> Self:
        """From a value, `(N, outputs)`, and the nodes behind it."""
        # torch has no public name for the shapes of a node's results.
        results = [result for node in nodes for result in getattr(node, "_input_metadata", ())]
        sizes = [math.prod(result.shape) for result in results]
        types = {value.dtype, *(result.dtype for result in results)}
        precision = max(torch.finfo(dtype).eps for dtype in types)
        return cls(len(value), len(nodes), sum(sizes), max([value.numel(), *sizes]), precision)

    def batch(self, rows: int) -> int:
        """How many passes over that many rows may run at once."""
        return max(int(_BATCH_ENTRIES / (max(rows / self.rows, 1.0) * self.widest)), 1)

    @property
    def runs_at_once(self) -> int:
        """How many such runs may keep their graphs at once."""
        return _BATCH_ENTRIES // max(self.entries, self.widest)


@dataclass(frozen=True, eq=False, kw_only=True)
class Autograd(JacobianMethod):
    """One of autograd's modes, on torch code.

    Attributes:
        copies: Whether, at the rows of `graph`, the function gives the same if each row has its own
            copy of θ. One plain backward pass then gives the whole Jacobian.
    """

    mode: Mode = "reverse"
    graph: Graph = Graph()
    copies: bool = False

    def _linearise(self, site: Site, rough: bool) -> tuple[Tensor, Tensor]:
        if self.mode not in site.jacobians:
            self.differentiate(site)
        return site.value, site.jacobians[self.mode]

    def differentiate(self, site: Site, recorded: tuple[Tensor, Tensor] | None = None) -> None:
        """Leave the Jacobian with `site`. A run that it has `recorded` spares another."""
        if self.mode == "forward":
            batch = self.graph.batch(site.rows)
            site.value, jacobian = forward_mode(site.function, site.theta, batch)
        elif self.gives_way(site):
            _, jacobian = Differences(response=self.response).linearise(site)
        else:
            by_rows = from_copies(site) if self.copies and site.rows == self.graph.rows else None
            jacobian = by_rows[1] if by_rows else self._backward(site, *(recorded or site.record()))
        site.jacobians[self.mode] = self._finite(site, jacobian)

    def _finite(self, site: Site, jacobian: Tensor) -> Tensor:
        """Autograd makes 0 · ∞ of harmless cases such as sqrt(x / θ) at x = 0."""
        if all_finite(jacobian) or not all_finite(site.value):
            return jacobian
        _, fallback = Differences(response=self.response).linearise(site)
        return jacobian.where(jacobian.isfinite(), fallback)

    def _backward(self, site: Site, value: Tensor, leaf: Tensor) -> Tensor:
        passes = reverse_twice if self.mode == "reverse" else reverse_once
        return passes(value, leaf, self.graph.batch(site.rows))

    def gives_way(self, site: Site) -> bool:
        """Whether differences cost less than a backward pass for each value, and so stand in."""
        return self.mode == "adjoint" and site.value.numel() > _BACKWARD_PASSES * len(site.box)

    @property
    def error(self) -> float:
        if self.mode == "adjoint":
            return max(self.graph.precision, Differences(response=self.response).error)
        return self.graph.precision

    def cost(self, rows: int, outputs: int, count: int) -> float:
        """A batch of passes shares the overhead of each operation, but not its arithmetic."""
        graph = self.graph
        if count < MANY_PARAMETERS or not graph.operations:
            return 0.0
        if self.mode == "adjoint":
            return min(rows * outputs, count)  # the graph does not show an adjoint's work
        if rows > graph.rows:
            return 0.0  # a gradient would hold the graph of all rows at once
        arithmetic = graph.entries / (graph.entries + _OVERHEAD * graph.operations)
        return math.ceil(count / graph.batch(rows)) * (1 - arithmetic) + count * arithmetic


def from_copies(site: Site) -> tuple[Tensor, Tensor] | None:
    """The value of one output and its Jacobian, or None if the function refuses copies of θ."""
    try:
        value, leaf = site.record(copies=True)
        with torch.enable_grad():
            return value.detach(), torch.autograd.grad(value.sum(), leaf)[0].T[..., None]
    except (AssertionError, IndexError, RuntimeError, TypeError, ValueError):
        return None  # a real error comes again from the plain run


@dataclass(frozen=True, eq=False, kw_only=True)
class Supplied(Autograd):
    """Adapters give their own Jacobians, from a `jac` or from an ODE's sensitivities.

    Autograd carries those through any wrapper. They are computed once, however many passes ask.

    Attributes:
        direct: The simulator's parameters, if it is itself the adapter, and needs no passes.
    """

    direct: ParameterSet | None = None

    def differentiate(self, site: Site, recorded: tuple[Tensor, Tensor] | None = None) -> None:
        if self.direct is not None and site.solve is not None and recorded is None:
            site.value, jacobian = site.solve(site.theta)
            site.jacobians[self.mode] = self._finite(site, jacobian)
        else:
            super().differentiate(site, recorded)

    def _backward(self, site: Site, value: Tensor, leaf: Tensor) -> Tensor:
        if self.direct is None:
            return super()._backward(site, value, leaf)
        (call,) = numerical_calls(value)
        return self.direct.free_jacobian(site.theta, call.jacobian)

    def gives_way(self, site: Site) -> bool:
        return False

    @property
    def error(self) -> float:
        return max(self.graph.precision, self.rtol)

    def cost(self, rows: int, outputs: int, count: int) -> float:
        return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Differences(JacobianMethod):
    """Central differences within the bounds, at steps that suit the response.

    Attributes:
        together: Whether all points go through one `vmap`, and so reach an adapter at once. Its
            error is then the same in all of them, and cancels.
    """

    mode: Mode = "differences"
    together: bool = False

    def _linearise(self, site: Site, rough: bool) -> tuple[Tensor, Tensor]:
        if self.together:
            with torch.no_grad(), ignoring(message=VMAP_HINT):
                run = torch.vmap(site.function)
                return straight_differences(run, site.theta, site.box, self.steps(site))
        if not np.isfinite(site.level).all():
            return site.value, site.value.expand(len(site.box), -1, -1)  # no use in more runs
        with np.errstate(all="ignore"):
            if self.response is not None and self.response.axes is not None:
                jacobian = _along_axes(site, self.response.axes)
            else:
                is_one_sided = rough and self.error <= _ONE_SIDED
                column = site.slope if is_one_sided else partial(self._central, site)
                jacobian = np.stack(list(starmap(column, enumerate(self.steps(site).tolist()))))
        return site.value, torch.from_numpy(jacobian).to(site.value.device)

    def steps(self, site: Site) -> np.ndarray:
        """The measured ones, unless an adapter asks for larger steps than the default."""
        asked = relative_steps(site.centre, site.box, self.step)
        if self.response is None:
            return asked
        if self.step <= STEP:
            return self.response.steps
        return np.maximum(self.response.steps, np.minimum(asked, self.step * self.response.lengths))

    def _central(self, site: Site, index: int, step: float) -> np.ndarray:
        """Far from where it was measured, a step may be too coarse. Its own bend shows that."""
        clear = _CLEAR_SIGNAL * max(self.noise, site.rounding)
        probe = site.probe(index, step)
        for _ in range(_MOST_SHRINKS):
            if probe.bend <= TOO_BENT or not probe.change > 2 * clear:
                break
            factor = max(SHRUNK_BEND / min(probe.bend, 1), clear / probe.change)
            probe = site.probe(index, probe.step * factor)
        return probe.derivative

    @property
    def error(self) -> float:
        """(h / L)² / 2 at the best step h for a length L, and noise · L / h at a shorter one."""
        asked = self.step**2 / 2
        if self.response is None:
            return max(asked, EPSILON / self.step, self.rtol)
        if self.response.axes is not None:
            # Each direction has a move of its own that is clear of the noise, so no share of a
            # column bounds what can be seen. One that the data miss gets an error as large as θ.
            return asked
        lengths = self.response.lengths
        shares = (self.response.steps / lengths)[np.isfinite(lengths)]
        return float(np.max([shares**2 / 2, self.noise / shares], initial=asked))


def _along_axes(site: Site, axes: np.ndarray) -> np.ndarray:
    """The Jacobian, `(p, N, outputs)`, from central differences along the rows of `axes`."""
    ahead = site.box.clip(site.centre + axes)
    behind = site.box.clip(site.centre - axes)
    changes = np.stack([site.change(one) - site.change(other) for one, other in zip(ahead, behind)])
    units = np.abs(axes).max(0)
    return np.tensordot(np.linalg.pinv((ahead - behind) / units) / units[:, None], changes, 1)
