"""Running the descent on a likelihood: how far to go, by which means, and whether it got there.

Where Jacobians are costly, gradient_descent.py goes most of the way first. A tolerance bounds the
share of ‖r‖ that a Gauss–Newton step would explain.

A descent that has not ended after 600 evaluations starts again twice, with longer and with shorter
first steps.

The rank of J is judged with columns of unit length. A direction is unseen if its singular value is
under three times the Jacobian's measured error, as the whitening magnifies it. A very weak one
counts only if a full step along it reaches an optimum. That holds for a line against Unix time, and
not for a time constant that runs off to infinity.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchko._utils.linalg import SINGULAR, error_cutoff
from torchko._utils.numerics import TINY
from torchko._utils.progress import ran_out
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import EXACT, Linearisation
from torchko.inference.optimise import descent
from torchko.inference.optimise.descent import Limits, Newton, Points, Secant, State, Status
from torchko.inference.optimise.gradient_descent import approach
from torchko.inference.optimise.quadratics import Dense
from torchko.inference.problem import Problem

GiveUp = Callable[[Linearisation], bool]

LARGE = 20_000
"""Distinct inputs above which a pass over the data is worth saving."""

_TOLERANCE = 1e-10  # on the offset: about all the digits that θ has
_DIFFERENCE_TOLERANCE = 1e-7  # where a Jacobian takes runs for each parameter
_LARGE_TOLERANCE = 2e-6  # 0.002 standard errors at a million rows
_COSTLY_TOLERANCE = 2e-3  # standard errors, where each further digit would cost a Jacobian
_SOLVER_MARGIN = 1e3  # an ODE's drift is some tens of rtol, and y some tens of the residuals
_LOOSEST_TOLERANCE = 1e-5  # 0.0001 standard errors at a hundred rows
_ROUGH = 1e-3  # the least offset for which a rough Jacobian is good enough
_WORTHWHILE = 8  # gradients for a Jacobian: below this, Gauss–Newton's fewer steps are cheaper
_PATIENCE = 600  # evaluations of a first attempt
_SECOND_PATIENCE = 750  # of each later one
_TIMID = 0.1  # of the size of the start
_WEAK_PATIENCE = 12  # along weak directions, where a simulator that is linear needs one or two
_ALIKE = 1.0  # standard errors between the optima of two likelihoods that are nearly the same

_FLOOR = 1e-7  # below this offset, rounding hides whether a step went downhill
_LEVEL = 1e-9  # a relative rise of the residual norm that rounding can explain
_ROUNDINGS = 100  # of y: what a simulator's own rounding may come to
_NOISE_MARGIN = 3  # standard deviations
_SETTLED = 1e-2  # a step of fewer standard errors than this counts as convergence
_NEGLIGIBLE_STEP = 1e-7  # in scales: convergence where there are no errors to compare with
_MOST_AMPLIFIED = 1e6  # a solver refuses an A that would magnify an error by more


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a descent ended.

    Attributes:
        failure: The nearest θ at which it found the simulator not finite, if any.
        evaluations: How many θ the descent tried.
        is_lone: Whether hardly any start of a search led here, and others to optima nearly as low.
        secant: What the descent learnt of the curvature.
    """

    linearisation: Linearisation
    converged: bool
    failure: np.ndarray | None = None
    evaluations: int = 0
    is_lone: bool = False
    secant: Secant | None = None


def descend(
    likelihood: Likelihood,
    start: Linearisation,
    tolerance: float | None = None,
    give_up: GiveUp | None = None,
    budget: int | None = None,
) -> Optimum:
    """Go downhill until a Gauss–Newton step would explain under `tolerance` of ‖r‖.

    `give_up` is asked at each new best point, and ends the descent there, unconverged. So does
    a `budget` of evaluations.
    """
    (optimum,) = descend_all(likelihood, [start], tolerance, give_up, budget)
    return optimum


def descend_all(
    likelihood: Likelihood,
    starts: Sequence[Linearisation],
    tolerance: float | None = None,
    give_up: GiveUp | None = None,
    budget: int | None = None,
) -> Iterator[Optimum]:
    """As `descend`, from all the `starts` in one batch. Each optimum comes once it is reached."""
    problem = likelihood.problem
    if not len(problem.box) or not starts:
        yield from (Optimum(start, converged=True) for start in starts)
        return
    if prefers_gradients(problem):
        tolerance = tolerance or _COSTLY_TOLERANCE / math.sqrt(problem.count)
        starts = [_approached(likelihood, start, tolerance, give_up) for start in starts]
    limits = _limits(problem, tolerance or _default_tolerance(problem), budget or _PATIENCE)
    search = _Search(likelihood, limits, give_up)
    for start, optimum, status in search.run(starts):
        if status == Status.EXHAUSTED and budget is None and not optimum.converged:
            optimum = search.again(start, optimum)
        yield optimum if status == Status.ABANDONED else search.concluded(optimum)


def finish(likelihood: Likelihood, pilot: Likelihood, rough: Optimum) -> Optimum | None:
    """The optimum beside the `rough` one of a cheap `pilot` that is nearly the same likelihood.

    With the pilot's curvature, a pass or two are enough. None if the two prove to differ.
    """
    near = rough.linearisation
    start = likelihood.linearise(near.theta)
    if start is None:
        return None
    problem = likelihood.problem
    # Where the residuals are mostly discrepancy, the data fix θ far more finely than they suggest.
    limits = _limits(problem, max(_LARGE_TOLERANCE * near.replicate_share, _TOLERANCE))
    search = _Search(likelihood, limits)
    secant = rough.secant
    state = search.init([start], secant=secant)
    if state.newton.offset[0] > _ALIKE / math.sqrt(problem.count):
        return None
    if secant is not None and state.is_running[0]:
        # A step of the pilot along the very line of the next one gives the curvature for certain.
        probe = pilot.linearise(state.trial[0])
        if probe is not None:
            ends = (_points(near, pilot.problem), _points(probe, pilot.problem))
            certain = np.ones(1, dtype=bool)
            with np.errstate(all="ignore"):
                secant = Secant(descent.learn(secant, *ends, certain, limits.tactics).term, certain)
    return search.concluded(search.alone(start, secant=secant))


def prefers_gradients(problem: Problem) -> bool:
    """Whether a descent on gradients is possible, and likely to be the cheaper one."""
    return problem.gradients_per_jacobian >= _WORTHWHILE


def rank_cutoff(point: Linearisation, problem: Problem) -> float:
    """The singular value of J, with unit columns, under which the data do not see a direction.

    That is J's own error. But along a direction weaker than `SINGULAR` the simulator may bend long
    before the data object, as it does where a parameter runs off. Such a one counts only if θ is
    at the optimum along it too.
    """
    cutoff = _weak_cutoff(point, problem)
    if cutoff is None:
        return SINGULAR
    if cutoff > SINGULAR:
        return cutoff
    points = _points(point, problem)
    with np.errstate(all="ignore"):
        newton = descent.newton_step(points, _limits(problem, 0.0, cutoff=cutoff))
    return cutoff if _has_converged(point, problem, newton, 0, 0.0) else SINGULAR


def _weak_cutoff(point: Linearisation, problem: Problem) -> float | None:
    """The cut-off from J's error, or None if it gives the same rank as `SINGULAR`."""
    if not len(point.theta) or point.columns.groups:
        return None
    assert isinstance(point.model, Dense)
    values = point.model.spectrum[0]
    error = problem.jacobian_error
    if values.min() > max(SINGULAR, error_cutoff(error, _MOST_AMPLIFIED)):
        return None
    cutoff = error_cutoff(error, point.amplification)
    return None if (values > cutoff).sum() == (values > SINGULAR).sum() else cutoff


@dataclass(frozen=True, eq=False)
class _Search:
    """Evaluates what the descent asks for."""

    likelihood: Likelihood
    limits: Limits
    give_up: GiveUp | None = None
    allows_rough: bool = True

    def init(
        self,
        starts: Sequence[Linearisation],
        scale: np.ndarray | None = None,
        radius: float = 1.0,
        secant: Secant | None = None,
    ) -> State:
        problem = self.likelihood.problem
        points = descent.joined([_points(start, problem) for start in starts])
        with np.errstate(all="ignore"):
            scales = np.minimum(points.reach, problem.theta_scale) if scale is None else scale
            return descent.init(points, self.limits, scales, radius, secant)

    def run(
        self, starts: Sequence[Linearisation], state: State | None = None
    ) -> Iterator[tuple[Linearisation, Optimum, Status]]:
        """Each start with where it led, in the order in which they end."""
        problem = self.likelihood.problem
        state = state or self.init(starts)
        best = list(starts)
        failures: list[list[np.ndarray]] = [[] for _ in starts]
        running = list(range(len(starts)))
        while True:
            for member in [member for member in running if state.status[member]]:
                running.remove(member)
                optimum = self._optimum(state, member, best[member], failures[member])
                yield starts[member], optimum, Status(state.status[member])
            if not running:
                return
            found = {i: self._evaluate(state, i, best[i], failures[i]) for i in running}
            points = [_points(found.get(i) or old, problem) for i, old in enumerate(best)]
            for member in running:
                if found[member] is None:
                    points[member] = replace(points[member], norm=np.full(1, math.inf))
            with np.errstate(all="ignore"):
                state = descent.step(state, descent.joined(points))
            for member, point in found.items():
                if point is None and ran_out():
                    state.status[member] = Status.ABANDONED
                elif point is not None and state.has_moved[member]:
                    best[member] = point
                    if self.give_up is not None and self.give_up(point):
                        state.status[member] = Status.ABANDONED

    def alone(self, start: Linearisation, **options: Any) -> Optimum:
        ((_, optimum, _),) = self.run([start], self.init([start], **options))
        return optimum

    def again(self, start: Linearisation, first: Optimum) -> Optimum:
        """Two more attempts, after a `first` that ran out of evaluations.

        From a wild start, a descent can follow an endless valley. Steps as large as the start
        itself may leap over that valley, and timid ones may never fall into it.
        """
        scale = self.likelihood.problem.box.scale * np.array([[1.0], [_TIMID]])
        patient = replace(self, limits=replace(self.limits, budget=_SECOND_PATIENCE))
        best = first
        for _, optimum, _ in patient.run([start, start], patient.init([start, start], scale)):
            best = min(best, optimum, key=lambda found: found.linearisation.residual_norm)
            if best.converged:
                break
        return best

    def concluded(self, optimum: Optimum) -> Optimum:
        """On a Jacobian that is not rough, and along all the directions that it can tell."""
        point = optimum.linearisation
        if point.is_rough and self.limits.tolerance < _ROUGH:
            exact = self.likelihood.linearise(point.theta)
            if exact is None:
                return replace(optimum, converged=False)
            optimum = _continued(optimum, replace(self, allows_rough=False).alone(exact))
        cutoff = _weak_cutoff(optimum.linearisation, self.likelihood.problem)
        if not optimum.converged or cutoff is None or cutoff > SINGULAR:
            return optimum
        # A short step along a weak direction would be lost in rounding.
        limits = replace(self.limits, cutoff=cutoff, budget=_WEAK_PATIENCE)
        weak = _Search(self.likelihood, limits, allows_rough=False)
        further = weak.alone(optimum.linearisation, radius=math.inf)
        return _continued(optimum, further) if further.converged else optimum

    def _evaluate(
        self, state: State, member: int, best: Linearisation, failures: list[np.ndarray]
    ) -> Linearisation | None:
        """None if the member's trial fails, or is not worth a Jacobian."""
        theta = state.trial[member].copy()
        if self.likelihood.problem.takes_differences and not state.is_blind[member]:
            (objective,) = self.likelihood.objectives_at(theta[None])
            if best.objective < objective < math.inf:
                return None
        rough = self.allows_rough and state.newton.offset[member] > _ROUGH
        point = self.likelihood.linearise(theta, rough=bool(rough))
        if point is None and not ran_out():
            failures.append(theta)
        return point

    def _optimum(
        self, state: State, member: int, point: Linearisation, failures: list[np.ndarray]
    ) -> Optimum:
        def distance(theta: np.ndarray) -> float:
            return math.hypot(*(theta - point.theta) / state.scale[member])

        problem = self.likelihood.problem
        converged = state.status[member] != Status.ABANDONED.value and _has_converged(
            point, problem, state.newton, member, self.limits.tolerance
        )
        secant = state.secant
        if secant is not None:
            secant = Secant(secant.term[member, None], secant.is_used[member, None])
        failure = min(failures, key=distance, default=None)
        return Optimum(point, bool(converged), failure, state.evaluations, secant=secant)


def _continued(first: Optimum, second: Optimum) -> Optimum:
    failure = first.failure if second.failure is None else second.failure
    return replace(second, failure=failure, evaluations=first.evaluations + second.evaluations)


def _limits(
    problem: Problem, tolerance: float, budget: int = _PATIENCE, cutoff: float = SINGULAR
) -> Limits:
    return Limits(problem.box.lower, problem.box.upper, tolerance, budget, cutoff)


def _default_tolerance(problem: Problem) -> float:
    if problem.size > LARGE:
        return _LARGE_TOLERANCE
    least = _DIFFERENCE_TOLERANCE if problem.takes_differences else _TOLERANCE
    return min(max(_SOLVER_MARGIN * problem.rtol, least), _LOOSEST_TOLERANCE)


def _approached(
    likelihood: Likelihood, start: Linearisation, tolerance: float, give_up: GiveUp | None
) -> Linearisation:
    if start.gauss_newton().offset <= tolerance or (give_up is not None and give_up(start)):
        return start
    return approach(likelihood, start, tolerance * math.sqrt(likelihood.problem.count))


def _points(point: Linearisation, problem: Problem) -> Points:
    """As a batch of one."""
    norm = point.residual_norm
    size = point.data_norm
    noise = _noise_level(point, problem)
    if problem.rtol:
        # Once θ is settled, a solver's values are trusted no further than its tolerance.
        of_solver = point.noise_ratio(problem.rtol * problem.data_sizes)
        noise = max(noise, min(of_solver, _SETTLED**2 / problem.count / 2))
    # Even where the data are met, a prior may have something to gain.
    rounding = point.rounding_share if point.penalty is None else 0.0
    level = max(_LEVEL, noise, _ROUNDINGS * rounding)
    floor = max(_FLOOR * max(norm / max(size, TINY), 1.0), _hidden_offset(noise, problem))
    norms, sizes, levels, floors = np.array([[norm], [size], [level], [floor]])
    is_exact = np.array([rounding >= 1])
    return Points(point.theta[None], point.model, norms, sizes, levels, floors, is_exact)


def _noise_level(point: Linearisation, problem: Problem) -> float:
    """The relative change of the residual norm that the simulator's own noise can explain."""
    return _NOISE_MARGIN * point.noise_ratio(problem.simulator_noise)


def _hidden_offset(noise: float, problem: Problem) -> float:
    """The offset whose gain that noise would hide, but at most a standard error."""
    return min(math.sqrt(2 * noise), 1 / math.sqrt(problem.count))


def _has_converged(
    point: Linearisation, problem: Problem, newton: Newton, member: int, tolerance: float
) -> bool:
    if newton.offset[member] <= max(tolerance, _SETTLED / math.sqrt(problem.count)):
        return True
    noise = _noise_level(point, problem)
    if noise > 1 or newton.offset[member] <= _hidden_offset(noise, problem):
        return True
    resolution = np.maximum(_NEGLIGIBLE_STEP * problem.theta_scale, np.spacing(abs(point.theta)))
    is_exact = point.penalty is None and point.is_exact(EXACT)
    return is_exact or bool(np.all(np.abs(newton.step[member]) <= resolution))
