"""One Gaussian process for all the whitened residuals of some runs, which knows its own Jacobian.

The residuals share a Matérn 5/2 kernel in θ, and have a free covariance Σ among themselves, as in
Conti and O'Hagan (2010), Bayesian emulation of complex multi-output and dynamic computer models.
So the error of the model is Σ times one variance, and that of its Jacobian is Σ ⊗ C for one matrix
C. At long lengthscales it tends to the linear and then quadratic interpolation of Powell's methods.

θ is measured in units of each parameter's scale. All here is small, and is done in NumPy.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize

from torchko._utils.numerics import TINY
from torchko._utils.threads import cached_property

# The prior of the log lengthscales: their mean, its spread, and their spread about that mean.
_LOG_LENGTHSCALE = math.log(3)
_COMMON_STD = 1.0
_OWN_STD = 0.5
_LOG_LENGTHSCALE_LIMITS = (-9.0, 7.0)

# The nugget holds a simulator's rounding and its solver's noise, but most have hardly any.
_LOG_NUGGET_LIMITS = (math.log(1e-13), 0.0)
_LOG_NUGGET_STARTS = (-25.0, -12.0)
_LOG_NUGGET_COST = 0.2

_INDEPENDENT_OUTPUTS = 3  # what the residuals, which move together, are worth beside the prior
_OPTIONS = {"maxiter": 40, "ftol": 1e-5}  # steps depend little on the hyperparameters' last digits


@dataclass(frozen=True, eq=False)
class Design:
    """What the `points` of some runs, `(m, p)`, tell of a process of variance 1."""

    points: np.ndarray
    lengthscale: np.ndarray
    nugget: float

    def with_point(self, point: np.ndarray) -> Self:
        return replace(self, points=np.vstack([self.points, point]))

    @cached_property
    def factor(self) -> np.ndarray:
        gaps = (self.points[:, None] - self.points) / self.lengthscale
        correlation, _ = _matern(np.square(gaps).sum(-1))
        return linalg.cholesky(correlation + self.nugget * np.eye(len(gaps)), lower=True)

    def features(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L⁻¹k at `point`, `(m,)`, and its derivative, `(m, p)`."""
        columns = np.column_stack(self._kernel(point, self.points))
        whitened = linalg.solve_triangular(self.factor, columns, lower=True)
        return whitened[:, 0], whitened[:, 1:]

    def slope_covariance(self, point: np.ndarray) -> np.ndarray:
        """C, `(p, p)`."""
        _, slopes = self.features(point)
        return np.diag(2 * _matern(np.zeros(1))[1] / self.lengthscale**2) - slopes.T @ slopes

    def lessons(self, point: np.ndarray, runs: np.ndarray, caution: float) -> np.ndarray:
        """For each of some further `runs` the g, `(runs, p)`, by whose gg′ it would lower C.

        The nugget counts `caution` times.
        """
        _, slopes = self.features(point)
        features = np.array([self.features(run)[0] for run in runs])
        cross = self._kernel(point, runs)[1] - features @ slopes
        variances = np.maximum(1 - np.square(features).sum(1), 0) + caution * self.nugget
        return cross / np.sqrt(variances)[:, None]

    def _kernel(self, point: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With its derivative in `point`."""
        gaps = (point - others) / self.lengthscale
        correlation, decay = _matern(np.square(gaps).sum(1))
        return correlation, -2 * decay[:, None] * gaps / self.lengthscale


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The residuals are `level` + features · `weights`."""

    design: Design
    level: np.ndarray
    weights: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, residuals: np.ndarray) -> Self:
        """From `(m, p)` and `(m, n)`, at the mode of the hyperparameters' posterior."""
        count = points.shape[1]
        squared_gaps = np.square(points[:, None] - points)
        searches = [
            optimize.minimize(
                _deviance,
                np.r_[np.full(count, _LOG_LENGTHSCALE), log_nugget],
                args=(squared_gaps, residuals - residuals[0]),
                jac=True,
                method="L-BFGS-B",
                bounds=[_LOG_LENGTHSCALE_LIMITS] * count + [_LOG_NUGGET_LIMITS],
                options=_OPTIONS,
            )
            for log_nugget in _LOG_NUGGET_STARTS
        ]
        best = np.exp(min(searches, key=lambda search: search.fun).x)
        design = Design(points, best[:-1], float(best[-1]))
        shares = linalg.cho_solve((design.factor, True), np.ones(len(points)))
        level = residuals[0] + shares @ (residuals - residuals[0]) / shares.sum()
        weights = linalg.solve_triangular(design.factor, residuals - level, lower=True)
        return cls(design, level, weights)

    @cached_property
    def total_variance(self) -> float:
        """tr Σ."""
        return float(np.square(self.weights).sum()) / (len(self.weights) - 1)

    def variance_along(self, direction: np.ndarray) -> float:
        """d′Σd."""
        return float(np.square(self.weights @ direction).sum()) / (len(self.weights) - 1)

    def linearise(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, `(n,)`, and their Jacobian, `(n, p)`."""
        features, slopes = self.design.features(point)
        return self.level + features @ self.weights, self.weights.T @ slopes

    def expected_misfit(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean of the residuals' sum of squares, and its gradient.

        It rises where the model is unsure, which keeps steps within the region that it knows.
        """
        features, slopes = self.design.features(point)
        residuals = self.level + features @ self.weights
        misfit = residuals @ residuals + self.total_variance * (1 - features @ features)
        return misfit, 2 * slopes.T @ (self.weights @ residuals - self.total_variance * features)


def _matern(squared_distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation, and how fast it falls with the squared distance."""
    z = np.sqrt(5 * squared_distance)
    return (1 + z + z**2 / 3) * np.exp(-z), 5 / 6 * (1 + z) * np.exp(-z)


def _deviance(
    logs: np.ndarray, squared_gaps: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray]:
    """−2 log posterior of the log lengthscales and nugget, by REML, and its gradient."""
    rows = len(values)
    rates, nugget = np.exp(-2 * logs[:-1]), math.exp(logs[-1])
    correlation, decay = _matern(squared_gaps @ rates)
    factor = linalg.cho_factor(correlation + nugget * np.eye(rows), lower=True)
    ones = linalg.cho_solve(factor, np.ones(rows))
    projection = linalg.cho_solve(factor, np.eye(rows)) - np.outer(ones, ones) / ones.sum()
    solved = linalg.cho_solve(factor, values) - np.outer(ones, ones @ values) / ones.sum()
    misfit = max((solved * values).sum(), TINY)
    log_det = 2 * np.log(factor[0].diagonal()).sum() + math.log(ones.sum())
    of_runs = (rows - 1) * math.log(misfit) + log_det
    in_matrix = projection - (rows - 1) * solved @ solved.T / misfit
    in_lengthscales = 2 * rates * np.tensordot(in_matrix * decay, squared_gaps, 2)
    gradient = _INDEPENDENT_OUTPUTS * np.r_[in_lengthscales, nugget * in_matrix.trace()]

    own = (logs[:-1] - logs[:-1].mean()) / _OWN_STD
    common = (logs[:-1].mean() - _LOG_LENGTHSCALE) / _COMMON_STD
    of_prior = own @ own + common**2 + _LOG_NUGGET_COST * logs[-1]
    gradient += np.r_[2 * own / _OWN_STD + 2 * common / _COMMON_STD / len(own), _LOG_NUGGET_COST]
    return _INDEPENDENT_OUTPUTS * of_runs + of_prior, gradient
