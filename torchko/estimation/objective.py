"""The objective in θ, reduced to a least-squares problem with 1 + p rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from torchko.core.checks import all_finite
from torchko.core.problem import Problem
from torchko.estimation.blocks import Block

SINGULAR = 1e-7  # below this, a singular value of the Jacobian with unit columns counts as 0


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at one θ. For each output, `columns` holds [r J] and `roots` its `Block.root`."""

    theta: np.ndarray
    blocks: Sequence[Block]
    columns: Sequence[Tensor]
    roots: Sequence[np.ndarray]

    @cached_property
    def misfits(self) -> np.ndarray:
        return np.array([block.misfit(root) for block, root in zip(self.blocks, self.roots)])

    @cached_property
    def scales(self) -> np.ndarray:
        """σ² = Q/n of each output."""
        return np.array([block.scale(misfit, block.data.count) for block, misfit in zip(self.blocks, self.misfits)])

    @property
    def deviance(self) -> float:
        return sum(block.deviance(misfit) for block, misfit in zip(self.blocks, self.misfits))

    @cached_property
    def triangle(self) -> np.ndarray:
        """[r J] of all outputs, rotated to a triangle: value, gradient and Gauss–Newton matrix are kept.

        Dividing each output by its σ̂ gives the gradient of Σ nₖ log Qₖ. Multiplying all by the geometric
        mean of the σ̂ then makes the sum of squares an increasing function of that objective.
        """
        counts = np.array([block.data.count for block in self.blocks])
        typical = np.exp(counts @ np.log(self.scales) / counts.sum())
        stacked = np.vstack([root * np.sqrt(typical / scale) for root, scale in zip(self.roots, self.scales)])
        width = stacked.shape[1]
        triangle = np.asarray(np.linalg.qr(np.vstack([stacked, np.zeros((width, width))]), mode="r"))
        return -triangle if triangle[0, 0] < 0 else triangle

    @property
    def value(self) -> float:
        return float(self.triangle[0, 0])

    def exact(self, margin: float) -> bool:
        """Whether the residuals are within `margin` times what rounding leaves."""
        return all(misfit <= margin**2 * block.rounding for block, misfit in zip(self.blocks, self.misfits))

    def newton(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        """The Gauss–Newton step in the `free` parameters, and the share of ‖r‖ that it would explain."""
        step, jacobian = np.zeros(len(self.theta)), self.triangle[:, 1:][:, free]
        if self.value == 0 or not free.any():
            return step, 0.0
        norms = np.linalg.norm(jacobian, axis=0)
        norms[norms == 0] = 1.0
        step[free] = np.linalg.lstsq(jacobian / norms, self.triangle[:, 0], rcond=SINGULAR)[0] / norms
        return step, float(np.linalg.norm(jacobian @ step[free]) / self.value)


@dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    blocks: Sequence[Block]
    tick: Callable[[], object] = lambda: None

    def __call__(self, theta: np.ndarray, columns: Sequence[Tensor] | None = None) -> Point | None:
        """None where the simulator or its slopes are not finite. Known `columns` spare running it."""
        self.tick()
        columns = self.problem.columns(theta) if columns is None else columns
        if not all(map(all_finite, columns)):
            return None
        roots = [block.root(each) for block, each in zip(self.blocks, columns)]
        if not all(np.abs(root).max() < 1e140 for root in roots):
            return None
        return Point(theta, self.blocks, columns, roots)

    def at(self, theta: np.ndarray, columns: Sequence[Tensor] | None = None) -> Point:
        if (point := self(theta, columns)) is None:
            raise ValueError(
                f"The simulator or its derivative is not finite, or overflows, at "
                f"{self.problem.parameters.describe(theta)}. Change theta0 or bounds."
            )
        return point
