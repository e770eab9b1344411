"""The simulator's Taylor expansion about one θ, on which θ is refitted without running it.

To first order it finds where λ and ℓ should go. REML and GCV also depend on how θ̂ and J move with
them, so only the second order gives those criteria their true gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import SINGULAR, Linearisation
from torchko.inference.problem import Problem
from torchko.model.parameters.box import Box

_STEP_IN_ERRORS = 0.03  # for differences of J: well above its noise, well below its curvature
_STEP_IN_SCALES = 0.01  # the same, for a parameter that the data hardly determine
_MOST_ENTRIES = 10**7  # second derivatives; with so many data θ̂ hardly moves
_MOST_STEPS = 20
_MOST_HALVINGS = 6
_ROUNDING_OFFSET = 1e-6  # below this, an offset that no longer halves is rounding
_LEVEL = 1e-9  # a relative rise of the residual norm that rounding can explain
_LEAST_CURVATURE = 0.05  # beside Gauss–Newton's: keeps a step within 20 times its length


@dataclass(frozen=True, eq=False)
class Expansion:
    """[r J] of each output as a polynomial in θ.

    Attributes:
        augmented: [r J] at `theta`.
        hessians: ∂J/∂θ of each output, `(n, p, p)`. There are none to first order.
    """

    problem: Problem
    theta: np.ndarray
    augmented: Sequence[Tensor]
    hessians: Sequence[Tensor] = ()

    @classmethod
    def linear(cls, problem: Problem, point: Linearisation) -> Self:
        return cls(problem, point.theta, point.augmented)

    @classmethod
    def quadratic(cls, problem: Problem, point: Linearisation) -> Self:
        """At the cost of one Jacobian for each parameter. Linear if any of those fails."""
        size = len(point.theta)
        if not 0 < problem.size * size**2 <= _MOST_ENTRIES:
            return cls.linear(problem, point)
        errors = point.standard_error / point.column_norms
        steps = np.minimum(_STEP_IN_ERRORS * errors, _STEP_IN_SCALES * problem.theta_scale)
        steps = np.where(point.theta + steps > problem.box.upper, -steps, steps)
        steps = (point.theta + steps) - point.theta
        slopes = []
        for step, shift in zip(steps, np.diag(steps)):
            pairs = zip(problem.augmented_residuals(point.theta + shift), point.augmented)
            slopes.append([(moved - here)[:, 1:] / step for moved, here in pairs])
        hessians = [torch.stack(parts, -1) for parts in zip(*slopes)]
        if not all(map(all_finite, hessians)):
            return cls.linear(problem, point)
        return cls(problem, point.theta, point.augmented, [(h + h.mT) / 2 for h in hessians])

    def at(self, theta: np.ndarray) -> Sequence[Tensor]:
        """[r J] of each output."""
        if np.array_equal(theta, self.theta):
            return self.augmented
        step = self.problem.tensor(theta - self.theta)
        parts = [part.clone() for part in self.augmented]
        for k, part in enumerate(parts):
            part[:, 0] -= part[:, 1:] @ step
            if self.hessians:
                change = self.hessians[k] @ step
                part[:, 0] -= change @ step / 2
                part[:, 1:] += change
        return parts

    def refit(self, likelihood: Likelihood, theta: np.ndarray, tolerance: float) -> Linearisation:
        """Newton's method within the bounds, until the offset is under `tolerance`."""
        box = self.problem.box
        point = likelihood.at(theta, self.at(theta))
        previous = np.inf
        for _ in range(_MOST_STEPS if len(box) else 0):
            step, offset = self._newton_step(point)
            if offset <= tolerance or previous / 2 < offset < _ROUNDING_OFFSET:
                break
            previous = offset
            lower = self._downhill(likelihood, point, _within(box, point.theta, step))
            if lower is None:
                break
            point = lower
            if offset**2 <= tolerance:
                break  # Newton's step has squared it
        return point

    def _downhill(
        self, likelihood: Likelihood, point: Linearisation, target: np.ndarray
    ) -> Linearisation | None:
        for _ in range(_MOST_HALVINGS):
            if np.array_equal(target, point.theta):
                break
            trial = likelihood.linearise(target, self.at(target))
            if trial is not None and trial.residual_norm <= point.residual_norm * (1 + _LEVEL):
                return trial
            target = point.theta + (target - point.theta) / 2
        return None

    def _newton_step(self, point: Linearisation) -> tuple[np.ndarray, float]:
        """The step in the parameters that no bound holds, and the offset in those."""
        at_lower = point.theta <= self.problem.box.lower
        at_upper = point.theta >= self.problem.box.upper
        movable = ~((at_lower & (point.downhill < 0)) | (at_upper & (point.downhill > 0)))
        bend = self._residual_curvature(point)
        while movable.any() and point.residual_norm > 0:
            norms = point.column_norms[movable]
            left, values, right = np.linalg.svd(point.jacobian[:, movable] / norms, False)
            seen = values > SINGULAR
            basis = right[seen].T / values[seen] / norms[:, None]  # J′J is I along these
            explained = point.residual @ left[:, seen]
            bends, axes = np.linalg.eigh(basis.T @ bend[movable][:, movable] @ basis)
            step = np.zeros(len(movable))
            step[movable] = basis @ axes @ (explained @ axes / (1 - bends).clip(_LEAST_CURVATURE))
            outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
            if not outward.any():
                return step, float(np.linalg.norm(explained)) / point.data_norm
            movable &= ~outward
        return np.zeros(len(movable)), 0.0

    def _residual_curvature(self, point: Linearisation) -> np.ndarray:
        """What Gauss–Newton leaves out: Σ (A⁻¹r)ᵢ ∂Jᵢ/∂θ, on the scale of `point.jacobian`."""
        total = np.zeros((len(self.theta), len(self.theta)))
        if not self.hessians:
            return total
        for k, hessian in enumerate(self.hessians):
            solved = point.outputs[k].solver.solve(point.augmented[k][:, :1])[:, 0]
            total += (hessian.permute(1, 2, 0) @ solved).cpu().numpy() / point.scales[k]
        if point.penalty is not None:
            return total
        return total * point.residual_norm**2 / np.sum(point.misfits / point.scales)


def _within(box: Box, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Where `step` ends, or else exactly on the first bound that it meets."""
    target = theta + step
    clipped = box.clip(target)
    passed = np.flatnonzero(clipped != target)
    if not len(passed):
        return target
    shares = (clipped - theta)[passed] / step[passed]
    target = box.clip(theta + shares.min() * step)
    first = passed[shares.argmin()]
    target[first] = clipped[first]
    return target
