"""Levenberg–Marquardt within bounds, for a batch of starts or of data sets.

    state = init(points, limits, scale)
    while state.is_running.any():
        state = step(state, the points at state.trial)

It sees only quadratic models, and never a simulator. The damping keeps each step within a trust
region (Moré, 1978), which is scaled by how the output responds to each parameter, never by |θ|.
θ lands exactly on a bound, and a bound that is never met changes nothing. Progress is judged by the
offset of Bates and Watts (1981), the share of ‖r‖ that a Gauss–Newton step would explain.

Gauss–Newton leaves out the curvature that large residuals give, as those of a discrepancy do. That
term is learnt from the change in the gradient, and used whenever it would have predicted the last
step better, as in NL2SOL (Dennis, Gay and Welsch, 1981).
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, TypeVar

from torchko._utils.linalg import SINGULAR, Array, apply, dot, length, library_of, transposed
from torchko._utils.numerics import TINY
from torchko.inference.optimise.quadratics import Dense, Normal, Quadratic

_Batch = TypeVar("_Batch")


class Status(IntEnum):
    """Why a member of the batch stopped."""

    RUNNING = 0
    FLAT = 1  # the offset is within the tolerance
    STALLED = 2  # no step shows a gain
    EXHAUSTED = 3  # its evaluations are spent
    ABANDONED = 4  # the caller has no more use for it


@dataclass(frozen=True)
class Tactics:
    """The thresholds of the descent.

    Attributes:
        poor: A step with less than this share of its promised gain shrinks the region to it.
        good: One with more doubles the region.
        fit: A damped step may be this many times the radius.
        short_of_bound: The share of the way to a far bound that one step may go, since a simulator
            is often singular on a bound, as at a width of 0.
        touching: In scales: from this near, a step may land on the bound.
        rescaling: The evaluations after which the region is scaled anew.
        most_growth: Of a scale, each time: a parameter that lost its effect is not thrown away.
        stalling: Of the floor: an uphill step that explains less than this ends the steering.
        progress: What a step must cut the offset to, where values no longer steer.
        quadratic: The offset under which the objective is quadratic enough for secants.
        secant_gain: What the secant term must cut the error of the predicted gradient to.
        independent: A smaller cosine between a step and its change in gradient is rounding.
        digits: An offset this small is enough once no step changes θ by a larger share.
        most_dampings: Newton's steps towards the damping that fits the region.
    """

    poor: float = 0.25
    good: float = 0.75
    fit: float = 1.02
    short_of_bound: float = 0.75
    touching: float = 0.1
    rescaling: int = 50
    most_growth: float = 100.0
    stalling: float = 0.1
    progress: float = 0.9
    quadratic: float = 0.3
    secant_gain: float = 0.5
    independent: float = 1e-8
    digits: float = 1e-8
    most_dampings: int = 30


@dataclass(frozen=True, eq=False)
class Limits:
    """What all the members of a batch keep to.

    Attributes:
        lower: The bounds, `(p,)`.
        tolerance: On the offset.
        budget: Of evaluations, for each member.
        cutoff: No step goes where J, with unit columns, has a smaller singular value.
    """

    lower: Array
    upper: Array
    tolerance: float
    budget: int
    cutoff: float = SINGULAR
    tactics: Tactics = Tactics()

    def clip(self, theta: Array) -> Array:
        library = library_of(theta)
        return library.minimum(library.maximum(theta, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Points:
    """The objective around each member's `theta`, `(B, p)`. The other arrays are `(B,)`.

    Attributes:
        norm: ‖r‖, which is minimised. It is infinite where the evaluation failed.
        size: The part of ‖r‖ that offsets are a share of.
        level: The relative rise of `norm` that noise and rounding can explain.
        floor: The offset whose gain they would hide.
        is_exact: Whether the data are met to their last digit.
    """

    theta: Array
    model: Quadratic
    norm: Array
    size: Array
    level: Array
    floor: Array
    is_exact: Array

    @property
    def reach(self) -> Array:
        """The change in each parameter that would move the output by ‖r‖."""
        units = self.model.units
        return library_of(units).where(units > 0, self.size[:, None] * units, math.inf)


@dataclass(frozen=True, eq=False)
class Newton:
    """The Gauss–Newton `step` in the `free` parameters, which no bound holds, and its `offset`."""

    free: Array
    step: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Secant:
    """The learnt `term` of the Hessian, `(B, p, p)`, and whether it `is_used`, `(B,)`."""

    term: Array
    is_used: Array


@dataclass(eq=False)
class State:
    """Where each member stands.

    Attributes:
        best: The lowest point so far.
        scale: The unit of each parameter's steps, `(B, p)`.
        radius: Of the trust region, in those units.
        is_blind: Whether values no longer steer. θ's last digits show only in the gradient.
        has_moved: Whether the last trial became `best`.
        trial: The θ to evaluate next.
        length: Of the step to it, in scales.
        promised: The gain that the model predicts there.
    """

    limits: Limits
    best: Points
    newton: Newton
    secant: Secant | None
    scale: Array
    radius: Array
    is_blind: Array
    has_moved: Array
    status: Array
    evaluations: int = 0
    trial: Array = None
    length: Array = None
    promised: Array = None

    @property
    def is_running(self) -> Array:
        return self.status == Status.RUNNING.value


def init(
    start: Points, limits: Limits, scale: Array, radius: float = 1.0, secant: Secant | None = None
) -> State:
    library = library_of(scale)
    never = start.norm < 0
    if secant is None and isinstance(start.model, Dense):
        secant = Secant(0 * scale[:, None] * scale[..., None], never)
    newton = newton_step(start, limits)
    radii = library.full_like(start.norm, radius)
    return _advance(State(limits, start, newton, secant, scale, radii, never, never, 0 * never))


def step(state: State, found: Points) -> State:
    """Take in the points at `state.trial`, and choose the next. A member that has stopped stays."""
    library = library_of(state.scale)
    tactics = state.limits.tactics
    old = state
    best = old.best
    state = copy.copy(old)
    state.evaluations += 1
    is_running = old.is_running
    is_level = old.is_blind & (found.norm <= best.norm * (1 + best.level))
    is_accepted = is_running & (is_level | (found.norm < best.norm))
    if _any(is_accepted):
        newton = newton_step(found, state.limits)
        is_accepted &= ~old.is_blind | (newton.offset < tactics.progress * old.newton.offset)
        state.best = chosen(is_accepted, found, best)
        state.newton = chosen(is_accepted, newton, old.newton)
    state.has_moved = is_accepted

    is_rejected = is_running ^ is_accepted
    if _any(is_rejected):
        state.status = library.where(is_rejected & old.is_blind, Status.STALLED.value, old.status)
        is_hidden = old.promised < (tactics.stalling * best.floor * best.size) ** 2
        state.is_blind = old.is_blind | (is_rejected & is_hidden)
    if old.secant is not None:
        is_near = old.newton.offset <= tactics.quadratic
        secant = learn(old.secant, best, found, is_near, tactics)
        state.secant = chosen(is_accepted, secant, old.secant)
    state.radius = _radius(old, found)
    if state.evaluations % tactics.rescaling == 0:
        # Far from the start, the Jacobian is all that is known of the response.
        state.scale = library.minimum(state.best.reach, tactics.most_growth * state.scale)
        state.radius = library.ones_like(state.radius)
    return _advance(state)


def terminate(state: State) -> Array:
    """The status of each member."""
    library = library_of(state.scale)
    is_spent = state.evaluations >= state.limits.budget
    newton = state.newton
    digits = state.limits.tactics.digits
    is_flat = (newton.offset <= state.limits.tolerance) | state.best.is_exact
    if _any(is_near := newton.offset <= digits):
        is_flat |= is_near & (abs(newton.step) <= digits * abs(state.best.theta)).all(1)
    status = library.where(is_flat, Status.FLAT.value, Status.EXHAUSTED.value * is_spent)
    return library.where(state.is_running, status, state.status)


def _radius(state: State, found: Points) -> Array:
    library = library_of(state.scale)
    tactics = state.limits.tactics
    share = (state.best.norm - found.norm) * (state.best.norm + found.norm) / state.promised
    grown = library.maximum(state.radius, (share > tactics.good) * 2 * state.length)
    return library.where(share > tactics.poor, grown, tactics.poor * state.length)


def _advance(state: State) -> State:
    """Stop the members that are done, and give the others a trial that promises a gain."""
    library = library_of(state.scale)
    best = state.best
    state.status = terminate(state)
    state.is_blind = state.is_blind | (state.newton.offset <= best.floor)
    is_running = state.is_running
    if not _any(is_running):
        return state

    model = _model(state)
    state.radius = library.maximum(state.radius, state.is_blind)  # at least a scale, if blind
    while True:
        state.trial = _trial(state, model)
        move = state.trial - best.theta
        state.promised = model.gain(move)
        state.length = length(move / state.scale)
        is_futile = is_running & ~(state.promised > 0)
        if not _any(is_futile):
            return state
        # Bounds can spoil a long step, but not a short one, which follows the gradient.
        is_stuck = is_futile & (state.is_blind | ~(state.length > 0))
        state.status = library.where(is_stuck, Status.STALLED.value, state.status)
        shorter = state.limits.tactics.poor * state.length
        state.radius = library.where(is_futile, shorter, state.radius)
        is_running = state.is_running


def _model(state: State) -> Quadratic:
    model = state.best.model
    secant = state.secant
    if secant is None or not isinstance(model, Dense) or not _any(secant.is_used):
        return model
    return model.curved(secant.term * secant.is_used[:, None, None], state.limits.cutoff)


def newton_step(points: Points, limits: Limits) -> Newton:
    library = library_of(points.theta)
    theta = points.theta
    model = points.model
    free = library.where(model.slope < 0, theta > limits.lower, theta < limits.upper)
    while True:
        step = _undamped(model, model.slope, free, limits.cutoff)
        # A date has few digits left, and one that cannot move must not hold up the others.
        held = free & (limits.clip(theta + step) == theta)
        if not _any(held * step):
            return Newton(free, step, abs(dot(step, model.slope)) ** 0.5 / (points.size + TINY))
        free = free & ~held


def _trial(state: State, model: Quadratic) -> Array:
    """The model's best θ within the region. What would pass a bound is held short of it.

    In a narrow valley the other parameters counted on the move that was cut, and without it they
    would climb the side. So their steps are chosen anew.
    """
    library = library_of(state.scale)
    limits = state.limits
    theta = state.best.theta
    free = state.newton.free
    origin = theta
    slope = model.slope
    step = state.newton.step if model is state.best.model else None
    while True:
        if step is None:
            step = _undamped(model, slope, free, limits.cutoff)
        wanted = origin + _in_region(step, model, slope, free * state.scale, state.radius, limits)
        inside = limits.clip(wanted)
        is_cut = free & (abs(inside - wanted) > 0)
        if not _any(is_cut):
            return wanted
        is_far = abs(inside - theta) > limits.tactics.touching * state.scale
        end = library.where(
            is_far, theta + limits.tactics.short_of_bound * (inside - theta), inside
        )
        origin = library.where(is_cut, end, origin)
        slope = model.slope - model.times(origin - theta)
        free = free & ~is_cut
        step = None


def _undamped(model: Quadratic, slope: Array, free: Array, cutoff: float) -> Array:
    return model.minimum(slope, None if _all(free) else free, cutoff)


def _in_region(
    step: Array, model: Quadratic, slope: Array, units: Array, radius: Array, limits: Limits
) -> Array:
    """The undamped `step`, or the damped one whose length in `units` is the `radius`.

    The reciprocal of that length is concave in the damping, so Newton's method rises to the root.
    """
    library = library_of(step)
    longest = limits.tactics.fit * radius
    is_long = ~(length(step / (units + TINY)) <= longest)
    if not _any(is_long):
        return step
    if isinstance(model, Normal) and not _all(is_long):  # in a large batch, most steps are short
        members = is_long.nonzero()[:, 0]
        long, few, *others = (taken(one, members) for one in (step, model, slope, units, radius))
        slope, units, radius = others
        step = step.clone()
        step[members] = _in_region(long, few, slope, units, radius, limits)
        return step
    inverse = model.inverse(units, 0.0)
    damping = (limits.cutoff * library.amax(units * model.norms, 1)) ** 2
    for _ in range(limits.tactics.most_dampings):
        damped = inverse(damping, units * slope)
        distance = length(damped)
        is_outside = is_long & (distance > longest)
        if not _any(is_outside):
            break
        direction = damped / distance[:, None]
        rise = (distance / radius - 1) / dot(direction, inverse(damping, direction))
        damping = library.where(is_outside, damping + rise, damping)
    return library.where(is_long[:, None], units * damped, step)


def learn(secant: Secant, old: Points, new: Points, is_near: Array, tactics: Tactics) -> Secant:
    """After the step from `old` to `new`. Far from an optimum, all is forgotten."""
    library = library_of(is_near)
    if not _any(is_near):
        return Secant(library.zeros_like(secant.term), is_near)
    step = new.theta - old.theta
    change = old.model.slope - new.model.slope
    missing = change - (old.model.times(step) + new.model.times(step)) / 2
    error = missing - apply(secant.term, step)
    units = new.model.units * (step != 0)
    is_first = (secant.term == 0).reshape(len(step), -1).all(1)
    is_used = is_first | (length(error * units) < tactics.secant_gain * length(missing * units))

    # The symmetric update of least size, in the metric of the Hessian, that explains `missing`.
    curvature = dot(change, step)
    least = tactics.independent * length(change * new.model.units) * length(step * new.model.norms)
    direction = library.where((curvature > least)[:, None], change / curvature[:, None], 0.0)
    half = (error - dot(error, step)[:, None] * direction / 2)[..., None] * direction[:, None]
    term = library.where(is_near[:, None, None], secant.term + half + transposed(half), 0.0)
    return Secant(term, is_used & is_near)


def _any(mask: Array) -> bool:
    return bool(library_of(mask).count_nonzero(mask))  # a third of the time of `any` on few entries


def _all(mask: Array) -> bool:
    return not _any(~mask)


def chosen(mask: Array, new: _Batch, old: _Batch) -> _Batch:
    """The members of `new` where `mask` holds, and those of `old` elsewhere."""
    if _all(mask):
        return new
    if not _any(mask):
        return old

    def choose(arrays: Sequence[Array]) -> Array:
        return library_of(mask).where(mask.reshape(-1, *[1] * (arrays[0].ndim - 1)), *arrays)

    return _combined(choose, [new, old])


def joined(batches: Sequence[_Batch]) -> _Batch:
    """One batch with the members of them all."""
    if len(batches) == 1:
        return batches[0]
    return _combined(lambda arrays: library_of(arrays[0]).concatenate(arrays), batches)


def taken(batch: _Batch, members: Array) -> _Batch:
    """Some members of a batch of tensors. They lie side by side in memory, which sums faster."""
    return _combined(lambda arrays: arrays[0].movedim(0, -1)[..., members].movedim(-1, 0), [batch])


def _combined(combine: Callable[[Sequence[Array]], Array], batches: Sequence[Any]) -> Any:
    first = batches[0]
    if isinstance(first, State | Points | Quadratic | Newton | Secant):
        parts = ([getattr(batch, field.name) for batch in batches] for field in fields(first))
        return type(first)(*(_combined(combine, part) for part in parts))
    return combine(batches) if hasattr(first, "ndim") else first
