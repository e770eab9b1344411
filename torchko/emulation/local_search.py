"""Where to run next, near the best run so far: a least-squares search without derivatives.

A `LocalModel` of the nearest runs offers two kinds of run. A *step* goes to the least expected
misfit. A *probe* goes where it teaches the most about the Jacobian. Whichever promises the greater
fall in χ² is taken, and the search ends once θ̂ and its errors have nothing to gain from either.

Nothing is kept from one batch to the next, so any log of runs can be resumed.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize

from torchko._utils.threads import cached_property
from torchko.emulation.local_model import Design, LocalModel
from torchko.model.parameters.parameter_set import Box
from torchko.model.parameters.penalty import Penalty


@dataclass(frozen=True)
class LocalPolicy:
    """The tuned thresholds of the search. Distances are in scales.

    Attributes:
        first_step: From the start, along each parameter.
        reach: Of a step, unless the model's runs reach further.
        resolution: A shorter step is none.
        settled: A fall in χ² that is not worth a run: θ̂ would move by 0.1 standard errors.
        on_plateau: Likewise for a long step, beyond which the slope may steepen.
        sharp: The Jacobian's square error, as a share of the information, that is good enough.
        least_information: Added to each parameter's, so that an idle one is not probed for ever.
        runs_per_parameter: With `further_runs`, how many of the nearest runs the model takes.
        wild: A run whose residuals lie this many times as far off as others' would swamp them.
        cone: The cosine within which a step heads for a run that failed.
        retreat: The share of the way to such a run that it may go.
        probes: The lengths of those that are compared, in lengthscales.
        caution: A probe must clear the simulator's noise this many times over, in variance.
    """

    first_step: float = 0.05
    reach: float = 0.3
    resolution: float = 1e-8
    settled: float = 0.01
    on_plateau: float = 1e-5
    sharp: float = 0.02
    least_information: float = 0.1
    runs_per_parameter: int = 5
    further_runs: int = 15
    wild: float = 30.0
    cone: float = 0.7
    retreat: float = 0.4
    probes: tuple[float, ...] = tuple(np.logspace(-5, -0.5, 19))
    caution: float = 10.0


_POLICY = LocalPolicy()


def first_runs(box: Box, policy: LocalPolicy = _POLICY) -> np.ndarray:
    """The start, and a step inward along each parameter: `(p + 1, p)`."""
    signs = np.where(box.upper - box.start >= box.start - box.lower, 1, -1)
    steps = np.diag(signs * policy.first_step * box.scale)
    return box.clip(box.start + np.vstack([np.zeros(len(box)), steps]))


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The best run and a model around it. Points are measured from that run, in scales.

    Attributes:
        thetas: Those of all the runs, in order, `(m, p)`.
        best: The number of the best.
        members: The numbers of those that the `model` knows.
        has_failed: `(m,)`.
    """

    box: Box
    penalty: Penalty | None
    thetas: np.ndarray
    best: int
    members: np.ndarray
    has_failed: np.ndarray
    model: LocalModel
    policy: LocalPolicy = _POLICY

    @classmethod
    def of(
        cls,
        box: Box,
        penalty: Penalty | None,
        thetas: np.ndarray,
        residuals: np.ndarray,
        best: int,
        policy: LocalPolicy = _POLICY,
    ) -> Self:
        """From the whitened `residuals` of each run, `(m, n)`, which are NaN if it failed."""
        with np.errstate(over="ignore"):
            distances = np.linalg.norm(residuals - residuals[best], axis=1)
        has_failed = ~np.isfinite(distances)
        nearest = np.argsort(distances, kind="stable")[: (~has_failed).sum()]
        usual = distances[nearest[min(2 * len(box) + 2, 2 * len(nearest) // 3)]]
        limit = policy.wild * max(usual, np.linalg.norm(residuals[best]))
        most = policy.runs_per_parameter * len(box) + policy.further_runs
        members = nearest[distances[nearest] <= limit][:most]
        model = LocalModel.fit((thetas[members] - thetas[best]) / box.scale, residuals[members])
        return cls(box, penalty, thetas, best, members, has_failed, model, policy)

    @property
    def lengthscale(self) -> np.ndarray:
        """That of the model, in the units of θ."""
        return self.model.design.lengthscale * self.box.scale

    @property
    def known_box(self) -> Box:
        """The part of the box that the model's runs reach, with the best run as its start."""
        centre = self.thetas[self.best]
        reach = np.abs(self.model.design.points).max() * self.box.scale
        return replace(self.box.within(centre, reach), start=centre, unchosen=frozenset())

    @property
    def has_converged(self) -> bool:
        """Whether neither a step nor a better Jacobian would change θ̂ or its errors."""
        doubt = self._doubt(self._information)
        is_sharp = self.model.total_variance * doubt < self.policy.sharp
        hidden_gain = self._residual_variance * doubt
        return is_sharp and hidden_gain < self.policy.settled and not self._is_worth_a_step

    @property
    def _is_worth_a_step(self) -> bool:
        step, gain = self._step
        is_long = np.abs(step).max() > self.policy.reach / 2
        return gain > (self.policy.on_plateau if is_long else self.policy.settled)

    def propose(self, count: int) -> np.ndarray:
        """Up to `count` new θ. There are none if it `has_converged`, or has nowhere left to go."""
        if self.has_converged:
            return self.thetas[:0]
        step, gain = self._step
        hidden_gain = self._residual_variance * self._doubt(self._curvature)
        centre = np.zeros(len(self.box))
        design = self.model.design
        points = []
        if self._is_worth_a_step and gain > hidden_gain:
            share = self._allowed_share(step)
            centre = share * step
            if share < self.policy.retreat and share * gain < self.policy.settled:
                return self.thetas[:0]  # it has come up against runs that fail
            points.append(centre)
            design = design.with_point(centre)
        while len(points) < count:
            points.append(self._probe(design, centre))
            design = design.with_point(points[-1])
        is_new = np.abs(self._points - points[0]).max(1).min() > self.policy.resolution / 2
        return self._theta(np.array(points)) if is_new else self.thetas[:0]

    def _theta(self, point: np.ndarray) -> np.ndarray:
        return self.box.clip(self.thetas[self.best] + self.box.scale * point)

    @cached_property
    def _points(self) -> np.ndarray:
        return (self.thetas - self.thetas[self.best]) / self.box.scale

    @cached_property
    def _bounds(self) -> np.ndarray:
        """`(2, p)`."""
        bounds = np.stack([self.box.lower, self.box.upper])
        return (bounds - self.thetas[self.best]) / self.box.scale

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The penalty's gradient, and half its Hessian."""
        local = None if self.penalty is None else self.penalty.around(self.thetas[self.best])
        if local is None:
            return np.zeros(len(self.box)), np.zeros((len(self.box), len(self.box)))
        root = local.root * self.box.scale
        return local.gradient * self.box.scale, root.T @ root

    @cached_property
    def _information(self) -> np.ndarray:
        _, jacobian = self.model.linearise(np.zeros(len(self.box)))
        known = jacobian.T @ jacobian + self._prior[1]
        rounding = np.finfo(float).eps * len(known) * known.diagonal()
        return known + np.diag(self.policy.least_information + rounding)

    @cached_property
    def _slope_covariance(self) -> np.ndarray:
        values, axes = linalg.eigh(self.model.design.slope_covariance(np.zeros(len(self.box))))
        return axes * values.clip(0) @ axes.T

    @cached_property
    def _curvature(self) -> np.ndarray:
        """Half that of the expected misfit."""
        return self._information + self.model.total_variance * self._slope_covariance

    @cached_property
    def _residual_variance(self) -> float:
        """r′Σr. Times C, it is the covariance of the gradient J′r."""
        return self.model.variance_along(self.model.linearise(np.zeros(len(self.box)))[0])

    def _doubt(self, metric: np.ndarray) -> float:
        """C in units of `metric`, along its worst direction."""
        return float(linalg.eigvalsh(self._slope_covariance, metric)[-1])

    def _objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        misfit, gradient = self.model.expected_misfit(point)
        slope, curvature = self._prior
        bent = curvature @ point
        return misfit + (slope + bent) @ point, gradient + slope + 2 * bent

    @cached_property
    def _step(self) -> tuple[np.ndarray, float]:
        """To the least expected objective within reach, and how far that lies below the best's."""
        origin = np.zeros(len(self.box))
        start, gradient = self._objective(origin)
        # In these coordinates the objective is about a unit bowl, whose bottom is a unit away.
        axes = linalg.inv(linalg.cholesky(self._curvature))
        size = max(float(np.linalg.norm(gradient @ axes)) / 2, 1.0)
        axes *= size

        def bowl(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._objective(axes @ coordinates)
            return (value - start) / (2 * size**2), gradient @ axes / (2 * size**2)

        reach = max(self.policy.reach, np.abs(self.model.design.points).max())
        limits = optimize.LinearConstraint(axes, *self._bounds.clip(-reach, reach))
        options = {"ftol": max(self.policy.settled**2 / size**2, self.policy.resolution)}
        found = optimize.minimize(
            bowl, origin, jac=True, method="SLSQP", constraints=limits, options=options
        )
        step = self._within_prior(np.nan_to_num(axes @ found.x).clip(*self._bounds))
        if np.abs(step).max() < self.policy.resolution:
            return origin, 0.0
        return step, start - self._objective(step)[0]

    def _within_prior(self, step: np.ndarray) -> np.ndarray:
        """Shortened until the prior is not much worse at its end than its expansion says."""
        slope, curvature = self._prior
        while self.penalty is not None and np.abs(step).max() >= self.policy.resolution:
            here, there = self.penalty.values(self._theta(np.stack([0 * step, step])))
            gain = self._objective(0 * step)[0] - self._objective(step)[0]
            if there - here - (slope + curvature @ step) @ step <= max(gain / 2, 0):
                break
            step = step / 2
        return step

    def _allowed_share(self, step: np.ndarray) -> float:
        """How much of a step may be taken, short of the runs that the model cannot hold.

        A lone failure from before the best run may have been an accident, and does not count.
        """
        others = np.setdiff1d(np.arange(len(self.thetas)), self.members)
        lengths = np.linalg.norm(self._points[others], axis=1)
        along = self._points[others] @ step
        is_ahead = along > self.policy.cone * lengths * np.linalg.norm(step)
        shares = self.policy.retreat * lengths[is_ahead] ** 2 / along[is_ahead]
        may_be_accident = (self.has_failed[others] & (others < self.best))[is_ahead]
        return float(min([1.0, *shares[~may_be_accident], *np.sort(shares[may_be_accident])[1:]]))

    def _probe(self, design: Design, centre: np.ndarray) -> np.ndarray:
        """The run along the Jacobian's most doubtful direction that best removes the doubt."""
        _, axes = linalg.eigh(design.slope_covariance(centre), self._information)
        direction = axes[:, -1] / np.linalg.norm(axes[:, -1] / design.lengthscale)
        direction *= math.copysign(1, direction[np.abs(direction).argmax()])
        lengths = np.outer(self.policy.probes, [1, -1]).ravel()
        runs = (centre + np.outer(lengths, direction)).clip(*self._bounds)
        runs *= np.array([self._allowed_share(run) for run in runs])[:, None]
        lessons = design.lessons(centre, runs, self.policy.caution) @ axes
        return runs[np.square(lessons).sum(1).argmax()]
