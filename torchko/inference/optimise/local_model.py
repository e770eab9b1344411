"""The quadratic model that steers a descent: Gauss–Newton's, with a secant term where that helps.

Gauss–Newton leaves out the curvature that the residuals give the objective. Where they are large,
as a discrepancy makes them, it then converges slowly or not at all. The missing term is learnt
from the change in the gradient, and used whenever it would have predicted the last step better.
That is the idea of NL2SOL (Dennis, Gay and Welsch, 1981).
"""

import numpy as np

from torchko.inference.linearisation import Linearisation

_NEAR = 0.3  # the offset under which the objective is quadratic enough for secants
_INDEPENDENT = 1e-8  # a smaller cosine between the step and the change in gradient is rounding
_BETTER = 0.5  # the secant term must halve the error of the predicted gradient
_LEAST_CURVATURE = 1e-2  # beside Gauss–Newton's: keeps a step within 100 times its length


class LocalModel:
    """Learns S in the Hessian J′J + S of half the squared residual norm."""

    def __init__(self, size: int) -> None:
        self._secant_term = np.zeros((size, size))
        self._use_secant = False

    def learn(self, old: Linearisation, new: Linearisation, offset: float) -> None:
        """Take in a step that was accepted, from a point with that `offset`."""
        if offset > _NEAR:
            self._secant_term[:] = 0
            self._use_secant = False
            return
        step = new.theta - old.theta
        change = old.residual_norm * old.downhill - new.residual_norm * new.downhill
        explained = sum(point.jacobian.T @ (point.jacobian @ step) for point in (old, new)) / 2
        missing = change - explained
        error = missing - self._secant_term @ step
        units = new.column_norms
        moved = step != 0
        first_lesson = not self._secant_term.any()
        with_secant, without = np.linalg.norm(
            (np.array([error, missing]) / units)[:, moved], axis=1
        )
        self._use_secant = first_lesson or bool(with_secant < _BETTER * without)

        # The symmetric update of least size, in the metric of the Hessian, that explains `missing`.
        curvature = change @ step
        if curvature > _INDEPENDENT * np.linalg.norm(change / units) * np.linalg.norm(step * units):
            direction = change / curvature
            half = np.outer(error - (error @ step) * direction / 2, direction)
            self._secant_term += half + half.T

    def measure(self, old: Linearisation, new: Linearisation) -> None:
        """Take in a short step along the very line of the next, which S then serves for certain."""
        self.learn(old, new, offset=0.0)
        self._use_secant = True

    def jacobian(self, point: Linearisation) -> np.ndarray:
        """A matrix like `point.jacobian` that has its gradient, and the model's Hessian.

        The gradient lies in the first row alone, so S goes into the others.
        """
        if not self._use_secant:
            return point.jacobian
        lower = point.jacobian[1:]
        try:
            with np.errstate(all="ignore"):
                inverse = np.linalg.inv(lower)  # SciPy's triangular solve would wake BLAS threads
                values, vectors = np.linalg.eigh(inverse.T @ self._secant_term @ inverse)
        except np.linalg.LinAlgError:
            return point.jacobian  # J′J is singular
        if not np.isfinite(values).all():
            return point.jacobian
        curvatures = (1 + values).clip(_LEAST_CURVATURE)
        return np.vstack([point.jacobian[:1], np.sqrt(curvatures)[:, None] * vectors.T @ lower])
