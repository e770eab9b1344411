"""Student's t noise, whose degrees of freedom ν are learnt.

A row whose error is z scales counts with the weight u = (ν + 1) / (ν + z²) (Lange, Little and
Taylor, 1989). But those weights overstate the information, and would give random shares of a
discrepancy to θ. So the rows keep one weight a, about the t's information (ν + 1) / (ν + 3), and
each value moves to m + (u/a)(y − m), where m is the fit. These pseudo-data have the same best fit,
and the formulas for normal noise give them the sandwich covariance of a robust estimate. Only a
gross outlier also loses its weight, since it says nothing of the signal where it lies.

z is the error of predicting a row from the others, so that none can hide by pulling the fit.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchko.inference.noise.smoothing import Rows, least_noise_variance

_LEAST_DOF = 3.0  # resists a quarter of the rows, and still has a variance
_MOST_DOF = 100.0  # as good as normal
_LEAST_WEIGHT = 1e-4  # of an outlier; a floor keeps its pseudo-value near the data
_OUTLIER_WEIGHT = 0.25  # a row with a smaller u is named
_MOST_DEPARTURE = 1.5  # from the information of the t; more comes only from too few rows
_TAIL_TOLERANCE = 1e-5  # in 1/ν
_LOG_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Pseudo-data for some rows. The tensors are `(n,)`, as in `StudentNoise`."""

    pseudo: Tensor
    learnt: Tensor
    outliers: Tensor
    gain: Tensor
    dof: float

    @classmethod
    def without(cls, spikes: Tensor, y: Tensor, substitutes: Tensor) -> Self:
        """Normal noise, with the `spikes` set aside."""
        learnt = torch.ones_like(y).masked_fill(spikes, _LEAST_WEIGHT)
        return cls(substitutes.where(spikes, y), learnt, spikes, torch.zeros_like(y), _MOST_DOF)

    def take(self, rows: slice) -> Self:
        return replace(
            self,
            pseudo=self.pseudo[rows],
            learnt=self.learnt[rows],
            outliers=self.outliers[rows],
            gain=self.gain[rows],
        )


def reweight(rows: Rows, known_variance: float | None) -> Reweighted:
    """One step towards the best fit under the t that suits the errors of `rows`."""
    least_variance = least_noise_variance(rows.y, rows.weight)
    squares = rows.error.square() / (1 / rows.weight + rows.uncertainty)
    on_host = torch.cat([squares, least_variance[None]]).cpu().numpy()  # in one trip
    variance, dof = _fit_t(on_host[:-1], known_variance, float(on_host[-1]))
    squares = squares / variance
    trust = (dof + 1) / (dof + squares)
    outliers = trust < _OUTLIER_WEIGHT

    information = (dof + 1) / (dof + 3)
    kept = (trust.square() * squares / information).clamp(_LEAST_WEIGHT, 1)
    kept = kept.where(squares > dof, 1.0)
    learnt = information * kept
    if known_variance is None:
        slope, spread = _sandwich(squares, trust, kept, dof)
        learnt = slope**2 / spread * kept
        trust = slope / spread * trust
    residual = rows.error / (1 + trust * rows.weight * rows.uncertainty)
    signal = rows.held_out + trust * rows.weight * rows.uncertainty * residual
    pseudo_residual = trust / learnt * residual

    normal_variance = rows.noise_variance.clamp_min(least_variance) / (learnt * rows.weight)
    as_normal = (2 * math.pi * normal_variance).log() + pseudo_residual.square() / normal_variance
    as_student = (dof + 1) * torch.log1p(rows.weight * residual.square() / (dof * variance))
    as_student += _t_constant(dof) + (variance / rows.weight).log()
    return Reweighted(signal + pseudo_residual, learnt, outliers, as_normal - as_student, dof)


def _sandwich(squares: Tensor, trust: Tensor, kept: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """The mean slope and the mean square of ψ = uz, for the rows that keep their weight.

    Under a true t both equal its information. Normal noise with a few outliers has more.
    """
    information = (dof + 1) / (dof + 3)
    slope = (trust * (dof - squares) / (dof + squares)).sum() / kept.sum()
    spread = (trust.square() * squares / kept).mean()
    limits = (information / _MOST_DEPARTURE, information * _MOST_DEPARTURE)
    return slope.clamp(*limits), spread.clamp(*limits)


def robust_deviance(y: Tensor, signal: Tensor, weight: Tensor) -> float:
    """Under the heaviest tails, at their best scale and less a constant."""
    squares = (weight * (y - signal).square()).cpu().numpy()
    variance = _best_variance(squares, _LEAST_DOF, least_noise_variance(y, weight).item())
    return len(y) * _mean_deviance(squares, variance, _LEAST_DOF)


def _mean_deviance(squares: np.ndarray, variance: float, dof: float) -> float:
    misfit = (dof + 1) * np.log1p(squares / (dof * variance)).mean()
    return misfit + _t_constant(dof) + math.log(variance)


def _t_constant(dof: float) -> float:
    """−2 log of the density at 0."""
    return math.log(dof) + 2 * special.betaln(dof / 2, 0.5)


def _fit_t(squares: np.ndarray, known: float | None, least: float) -> tuple[float, float]:
    """The square of the scale, and ν, by maximum likelihood from squared errors."""

    def variance_at(dof: float) -> float:
        return _best_variance(squares, dof, least) if known is None else known

    def deviance(tail: float) -> float:
        return _mean_deviance(squares, variance_at(1 / tail), 1 / tail)

    tails = (1 / _MOST_DOF, 1 / _LEAST_DOF)
    best = optimize.minimize_scalar(deviance, bounds=tails, options={"xatol": _TAIL_TOLERANCE})
    dof = float(1 / best.x)
    return variance_at(dof), dof


def _best_variance(squares: np.ndarray, dof: float, least: float) -> float:
    """The root of mean(u z²) = 1, which is unique and at most the mean square."""

    def excess(log_variance: float) -> float:
        return (dof + 1) * (squares / (dof * math.exp(log_variance) + squares)).mean() - 1

    lowest = math.log(least)
    if excess(lowest) <= 0:
        return least
    highest = math.log(2 * squares.mean())
    return math.exp(optimize.brentq(excess, lowest, highest, xtol=_LOG_TOLERANCE))
