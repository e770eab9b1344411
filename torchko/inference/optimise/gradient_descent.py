"""Getting near an optimum on gradients alone, where each Jacobian costs as much as many of them.

SciPy's L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995) takes the steps, in coordinates that make the
Gauss–Newton matrix at the start the identity. That frees it of units, and of the ill-conditioning
that a smoothness prior brings. A box is no box in those coordinates, so once a step meets a bound
the parameters are only scaled.

It decides nothing: least_squares.py judges the point where it ends, by the Jacobian there.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy

from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation

_BUDGET = 4  # Jacobians' worth of gradients: about half of what Gauss–Newton would take
_LEAST_BUDGET = 50  # gradients: what a well-conditioned descent needs
_MEMORY = 30  # pairs of steps and gradients, which cost little beside a simulator
_LEVEL = 1e-13  # a relative gain that rounding can explain
_MARGIN = 4  # on the gradient, since the curvature at the start only estimates that at the end


def approach(likelihood: Likelihood, start: Linearisation, distance: float) -> Linearisation:
    """A point about `distance` standard errors from an optimum, or at least none above `start`."""
    problem = likelihood.problem
    budget = max(_BUDGET * problem.gradients_per_jacobian, _LEAST_BUDGET)
    # The last rows keep a direction of which nothing is known from taking steps of many scales.
    root = np.vstack([start.information_root(start.scales), np.diag(1 / problem.theta_scale)])
    units = 1 / np.linalg.norm(root, axis=0)
    whitening = units[:, None] * np.linalg.inv(np.linalg.qr(root * units, mode="r"))

    search = _Search(likelihood, start, int(budget), distance)
    with contextlib.suppress(_Stopped):
        try:
            search.run_whitened(whitening)
        except _OutOfBounds:
            search.run_bounded(units)
    if np.array_equal(search.theta, start.theta):
        return start
    return likelihood.linearise(search.theta) or start


class _OutOfBounds(Exception):
    """A step in whitened coordinates left the box."""


class _Stopped(Exception):
    """The budget is spent, or the objective is not finite, which L-BFGS-B cannot back away from."""


class _Search:
    """Keeps the lowest point, `theta`, over runs of L-BFGS-B that share a budget of gradients."""

    def __init__(
        self, likelihood: Likelihood, start: Linearisation, budget: int, distance: float
    ) -> None:
        self.likelihood = likelihood
        self.box = likelihood.problem.box
        self.theta = start.theta
        self.objective = start.objective
        self.level = start.objective
        self.budget = budget
        self.tolerance = 2 * distance / (_MARGIN * math.sqrt(len(self.box)))

    def run_whitened(self, axes: np.ndarray) -> None:
        """Descend in z, with θ moved by `axes` · z, for as long as that stays in the box."""
        origin = self.theta

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            theta = origin + axes @ z
            if (self.box.clip(theta) != theta).any():
                raise _OutOfBounds
            value, gradient = self._evaluate(theta)
            return value, gradient @ axes

        self._minimise(objective)

    def run_bounded(self, units: np.ndarray) -> None:
        """Descend within the box, with each parameter in its own unit."""
        origin = self.theta
        lower = (self.box.lower - origin) / units
        upper = (self.box.upper - origin) / units

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            theta = self.box.clip(origin + units * z)
            # Rounding must not leave a parameter just short of the bound that holds it.
            theta = np.select([z <= lower, z >= upper], [self.box.lower, self.box.upper], theta)
            value, gradient = self._evaluate(theta)
            return value, gradient * units

        self._minimise(objective, scipy.optimize.Bounds(lower, upper))

    def _minimise(
        self,
        objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
        bounds: "scipy.optimize.Bounds | None" = None,
    ) -> None:
        options = {"maxcor": _MEMORY, "ftol": _LEVEL, "gtol": self.tolerance}
        zero = np.zeros(len(self.box))
        scipy.optimize.minimize(
            objective, zero, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def _evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if self.budget <= 0:
            raise _Stopped
        self.budget -= 1
        found = self.likelihood.objective_and_gradient(theta)
        if found is None:
            raise _Stopped
        value, gradient = found
        if value < self.objective:
            self.theta = theta
            self.objective = value
        return value - self.level, gradient  # the deviance has a constant that depends on units
