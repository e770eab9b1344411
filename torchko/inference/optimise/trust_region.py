"""One descent by a trust region, within bounds.

SciPy's trust-region solver (Moré, 1978) takes the steps, on the model of local_model.py. It runs
in rounds, each on the parameters that no bound holds, so that θ lands exactly on a bound and a
bound that is never met changes nothing. The region is scaled by how the output responds to each
parameter, never by |θ|. Convergence is judged by the relative offset of Bates and Watts (1981),
which is free of units.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from torchko._utils.numerics import TINY
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import EXACT, Linearisation, gauss_newton
from torchko.inference.optimise.bounded_steps import feasible_step, kept_inside
from torchko.inference.optimise.local_model import LocalModel

_TRUST_REGION_FLOOR = 1e-7  # below this offset, rounding hides whether a step went downhill
_ROUND = 50  # evaluations after which the region is scaled anew
_MOST_REFINEMENTS = 30
_MOST_RESCALING = 100  # keeps a parameter that has lost its effect from being thrown away
_SMALLEST_STEP = 1e-12  # of the first radius
_STALLED = 1e-1  # of the least offset that can steer
_SETTLED = 1e-2  # a step of fewer standard errors than this counts as convergence
_NEGLIGIBLE_STEP = 1e-7  # in scales: convergence where there are no errors to compare with
_LEVEL = 1e-9  # a relative rise of the residual norm that rounding can explain
_NOISE_MARGIN = 3  # standard deviations
_NEARLY_EXACT = 1e7  # roundings of y, within which rises of the residual norm mean nothing


def reach(point: Linearisation) -> np.ndarray:
    """The change in each parameter that would move the output by ‖r‖."""
    return np.where(point.jacobian.any(0), point.data_norm / point.column_norms, np.inf)


class _EndOfRound(Exception):
    """Ends SciPy's loop on a test that, unlike its own, is free of units and knows the bounds."""


class _Stalled(Exception):
    """Even the shortest step that could show a gain went uphill."""


class GaveUp(Exception):
    """The caller has no more use for this descent."""


class Descent:
    """One attempt to reach an optimum from `start`.

    Attributes:
        best: The lowest point so far.
        movable: The parameters that no bound holds there.
        newton: The Gauss–Newton step in those.
        scale: The unit of each parameter's steps.
        radius: The trust region with which the next round starts, in those units.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: Linearisation,
        scale: np.ndarray,
        tolerance: float,
        give_up: Callable[[Linearisation], bool] | None,
        model: LocalModel | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.problem = likelihood.problem
        self.box = likelihood.problem.box
        self.tolerance = tolerance
        self.give_up = give_up
        self.model = model or LocalModel(len(self.box))
        self.evaluations = 0
        self.failures: list[np.ndarray] = []
        self.best = start
        self.movable, self.newton = feasible_step(start, self.box)
        self.scale = scale
        self.radius = 1.0

    def run(self, budget: int) -> None:
        """Move `best` downhill, in about `budget` evaluations at most. May raise `GaveUp`."""
        with contextlib.suppress(_Stalled):
            while not self._is_flat() and self.evaluations < budget:
                self._round(min(_ROUND, budget - self.evaluations + 1))
        if self.evaluations < budget:
            self._refine()

    def model_step(self) -> np.ndarray:
        """From the best point to the optimum of the model."""
        return gauss_newton(self.best, self.model.jacobian(self.best), self.movable).step

    def has_converged(self) -> bool:
        allowed = max(
            _SETTLED / math.sqrt(self.problem.count), self._hidden_offset(), self.tolerance
        )
        settled = self.newton.offset <= allowed
        resolution = np.maximum(
            _NEGLIGIBLE_STEP * self.problem.theta_scale, np.spacing(np.abs(self.best.theta))
        )
        negligible = np.all(np.abs(self.newton.step) <= resolution)
        within_noise = self._noise_level() > 1
        return bool(settled or negligible or within_noise or self._is_exact(self.best, EXACT))

    def nearest_failure(self) -> np.ndarray | None:
        def distance(theta: np.ndarray) -> float:
            return float(np.linalg.norm((theta - self.best.theta) / self.scale))

        return min(self.failures, key=distance, default=None)

    def _noise_level(self) -> float:
        """The relative change of the residual norm that the simulator's own noise can explain."""
        return _NOISE_MARGIN * self.best.noise_ratio(self.problem.simulator_noise)

    def _hidden_offset(self) -> float:
        """The offset whose gain that noise would hide, but at most a standard error."""
        return min(math.sqrt(2 * self._noise_level()), 1 / math.sqrt(self.problem.count))

    def _floor(self) -> float:
        """The offset under which values of the objective can no longer steer."""
        rounding = _TRUST_REGION_FLOOR * self.best.residual_norm / max(self.best.data_norm, TINY)
        return max(rounding, _TRUST_REGION_FLOOR, self._hidden_offset())

    def _is_exact(self, point: Linearisation, margin: float) -> bool:
        """Whether nothing is left to gain, as a prior may have even where the data are met."""
        return point.penalty is None and point.is_exact(margin)

    def _is_flat(self) -> bool:
        least_offset = max(self.tolerance, self._floor())
        return self.newton.offset <= least_offset or self._is_exact(self.best, 1)

    def _evaluate(self, theta: np.ndarray) -> Linearisation | None:
        self.evaluations += 1
        point = self.likelihood.linearise(theta)
        if point is None:
            self.failures.append(theta)
        return point

    def _accept(self, point: Linearisation) -> None:
        self.model.learn(self.best, point, self.newton.offset)
        self.best = point
        self.movable, self.newton = feasible_step(point, self.box)
        if self.give_up is not None and self.give_up(point):
            raise GaveUp

    def _round(self, evaluations: int) -> None:
        """One run of SciPy's solver.

        SciPy sees the same numbers in any units: steps in scales, and residuals beside the first.
        """
        start = self.best
        movable = self.movable
        scale = self.scale[movable]
        origin = np.zeros(len(scale))
        origin[0] = self.radius  # SciPy's first radius is the length of its start

        def residual(z: np.ndarray) -> np.ndarray:
            if np.array_equal(z, origin):
                return start.residual / start.residual_norm
            wanted = start.theta.copy()
            wanted[movable] += (z - origin) * scale
            point = self._try(wanted, movable)
            if point is None:
                return np.full(len(start.residual), np.nan)  # SciPy shrinks the step
            return point.residual / start.residual_norm

        def jacobian(z: np.ndarray) -> np.ndarray:
            return -self.model.jacobian(self.best)[:, movable] * scale / start.residual_norm

        with contextlib.suppress(_EndOfRound), np.errstate(all="ignore"):
            result = optimize.least_squares(
                residual,
                origin,
                jacobian,
                ftol=None,
                xtol=_SMALLEST_STEP,
                gtol=None,
                max_nfev=evaluations,
            )
            if result.success or self.best is start:
                raise _Stalled
            self._rescale()

    def _try(self, wanted: np.ndarray, movable: np.ndarray) -> Linearisation | None:
        """Evaluate a step of SciPy's. One that a bound cut short ends the round, if it is taken."""
        theta = kept_inside(wanted, self.best, self.model, self.box, self.scale, movable)
        if np.array_equal(theta, self.best.theta):
            return self.best
        point = self._evaluate(theta)
        if point is None or point.residual_norm >= self.best.residual_norm:
            effect = np.linalg.norm(self.best.jacobian @ (wanted - self.best.theta))
            if effect < _STALLED * self._floor() * self.best.data_norm:
                raise _Stalled
            return point
        self.radius = 2 * float(np.linalg.norm((wanted - self.best.theta) / self.scale))
        self._accept(point)
        if self._is_flat() or (theta != wanted).any() or (self.movable != movable).any():
            raise _EndOfRound
        return point

    def _rescale(self) -> None:
        """Far from the start, the Jacobian is all that is known of the response."""
        self.scale = np.minimum(reach(self.best), _MOST_RESCALING * self.scale)
        self.radius = 1.0

    def _refine(self) -> None:
        """The objective is flat to rounding over θ's last eight digits, but its gradient is not."""
        for _ in range(_MOST_REFINEMENTS):
            if self.newton.offset <= self.tolerance:
                return
            step = self.model_step()
            theta = self.box.clip(self.best.theta + step)
            if np.array_equal(theta, self.best.theta) or np.any(np.abs(step) > self.scale):
                return
            point = self._evaluate(theta)
            if point is None or not (self._is_level(point) or self._is_exact(point, _NEARLY_EXACT)):
                return
            if feasible_step(point, self.box)[1].offset >= self.newton.offset:
                return
            self._accept(point)

    def _is_level(self, point: Linearisation) -> bool:
        allowed = 1 + max(_LEVEL, self._noise_level())
        return point.residual_norm <= allowed * self.best.residual_norm
