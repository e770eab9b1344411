"""The global search: descents from several starts, and which of their optima differ.

Many points are screened by value alone. Starts then alternate between the lowest of them, for
narrow wells, and the farthest from all earlier starts, for distant ones. They descend in two
batches. A descent ends as soon as it is heading for a known optimum, and the second batch is spared
if the first all agree.

A long descent that strays far and leaves a pattern in the residuals, as when a peak starts outside
the data, gets second chances near its start. A stated number of starts is run exactly.
`SearchPolicy` has the thresholds.

On large data the starts run on narrow bins of one input, or else on a random sample, and only the
best optima are refined on all the data. The sample also serves if bins would hide a pattern, or if
all the data put the optimum more than a standard error away.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from torchko._utils.progress import is_capped, progress_bar
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import EXACT, Linearisation
from torchko.inference.optimise.least_squares import (
    LARGE,
    Optimum,
    descend,
    descend_all,
    finish,
    prefers_gradients,
)
from torchko.inference.optimise.policy import SearchPolicy
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import Box

_BETTER = 1.0  # in deviance: more than a rough descent leaves
_HEADING = 0.1  # of its distance from an optimum: a step that ends this near it is heading there
_BINS_TOLERANCE = 1e-6  # well under what binning itself changes
_PILOT_TOLERANCE = 1e-4  # a hundredth of the subsample's standard error
_ROUGH_TOLERANCE = 1e-3  # enough to tell local minima apart
_CANDIDATE_GAP = 25.0  # in deviance: more digits or more data could still close it
_LEAST_CLOSE = 2  # other optima within that gap, which suggest that there are still more
_MOST_POLISHED = 6
_MOST_CANDIDATES = 4
_TIE = 1e-10  # a relative difference of residual norms that rounding can explain
_TIED_EXACT = 1e2  # roundings of y, within which all fits tie
_SAME_THETA = 1e-7  # in scales: tells optima apart where there are no errors to compare with

Start = np.ndarray | Linearisation
"""A θ, or the likelihood's own linearisation there, which spares running the simulator."""


def search(
    likelihood: Likelihood, start: np.ndarray, settings: Settings, tolerance: float | None = None
) -> list[Optimum]:
    """The distinct optima found from `start` and from seeded starts, best first."""
    problem = likelihood.problem
    # Under a cap, a run on a few rows would cost as much as one on all.
    if problem.size > LARGE and len(problem.box) and not is_capped():
        return _search_large(likelihood, start, settings)
    policy = settings.search
    count = (settings.starts or default_starts(problem.box, policy)) if len(problem.box) else 1
    agreeing = settings.starts or (
        policy.costly_agreeing if prefers_gradients(problem) else count // 2
    )
    agreeing = min(max(agreeing, 1), count)
    repeats: list[Optimum] = []
    with progress_bar(settings.progress, "starts", total=count) as bar:
        # Each evaluation redraws the clock, so that one long descent shows life too.
        watched = replace(likelihood, on_evaluation=partial(bar.update, 0))
        given = watched.at(start)
        optima = [descend(watched, given, tolerance)]
        bar.update()
        if settings.starts is None:
            optima += _second_chances(watched, start, optima[0], settings)
        further = _screened_starts(watched, start, count, settings)
        is_repeat = partial(_is_heading_for, optima)
        for size in (agreeing - 1, count - agreeing):
            batch = list(islice(further, size))
            for optimum in descend_all(watched, batch, _ROUGH_TOLERANCE, is_repeat):
                (repeats if is_repeat(optimum.linearisation) else optima).append(optimum)
                bar.update()
            if len(optima) == 1:
                break

        rough = [found for found in _worth_polishing(optima, problem) if found is not optima[0]]
        polished = [descend(watched, optimum.linearisation, tolerance) for optimum in rough]
    ranked = distinct([optima[0], *polished], problem)
    best = ranked[0]
    ends = [*(found for found in optima if found not in rough), *polished, *repeats]
    if is_same(given, best.linearisation, problem):
        ends.remove(optima[0])  # a start at the optimum says nothing of the size of its basin
    reached = sum(_does_as_well(end, best, problem) for end in ends)
    return marked_lone(ranked, reached <= max(policy.seldom * len(ends), 1), problem)


def marked_lone(optima: list[Optimum], seldom_reached: bool, problem: Problem) -> list[Optimum]:
    """`optima`, with the first marked if it was `seldom_reached` and others are nearly as low.

    A better optimum with a basin as small would then be easy to miss.
    """
    best, *others = optima
    close = [other for other in others if _is_within(other, best, _CANDIDATE_GAP)]
    is_crowded = sum(not _does_as_well(other, best, problem) for other in close) >= _LEAST_CLOSE
    return [replace(best, is_lone=seldom_reached and is_crowded), *others]


def _does_as_well(end: Optimum, best: Optimum, problem: Problem) -> bool:
    return (
        _is_within(end, best, _BETTER)
        or is_same(end.linearisation, best.linearisation, problem)
        or _is_heading_for([best], end.linearisation)
    )


def resume(
    likelihood: Likelihood, starts: Iterable[Start], tolerance: float | None = None
) -> list[Optimum]:
    """As `search`, from the optima of a nearby likelihood. Empty if none of them is finite."""
    points = [
        one if isinstance(one, Linearisation) else likelihood.linearise(one) for one in starts
    ]
    optima = [descend(likelihood, point, tolerance) for point in points if point is not None]
    return distinct(optima, likelihood.problem) if optima else []


def _search_large(likelihood: Likelihood, start: np.ndarray, settings: Settings) -> list[Optimum]:
    """Bins or a subsample find the local minima, so that the full data need only the last steps."""
    return _search_bins(likelihood, start, settings) or _search_sample(likelihood, start, settings)


def _search_bins(likelihood: Likelihood, start: np.ndarray, settings: Settings) -> list[Optimum]:
    """Empty if there can be no bins, or if the full data do not bear their optima out."""
    covariances = [output.covariance.for_subsample() for output in likelihood.outputs]
    has_noise = all(covariance.nugget > 0 for covariance in covariances)
    policy = settings.search
    # Fine bins are large data themselves, so coarse ones lead their search in turn.
    size = policy.fine_bins if likelihood.problem.size >= policy.very_large else policy.coarse_bins
    bins = likelihood.problem.binned(size) if has_noise and policy.uses_bins else None
    if bins is None:
        return []
    pilot = Likelihood.of(bins, covariances)
    found = search(pilot, start, settings, _BINS_TOLERANCE)
    optima = []
    with progress_bar(settings.progress, "passes over the data") as bar:
        watched = replace(likelihood, on_evaluation=bar.update)
        for rough in _candidate_optima(found):
            optimum = finish(watched, pilot, rough)
            if optimum is None:
                return []
            optima.append(optimum)
    return marked_lone(distinct(optima, likelihood.problem), found[0].is_lone, likelihood.problem)


def _search_sample(likelihood: Likelihood, start: np.ndarray, settings: Settings) -> list[Optimum]:
    pilot = likelihood.problem.subsample(settings.search.pilot)
    covariances = [
        output.covariance.for_subsample(data.count / output.data.count)
        for data, output in zip(pilot.data, likelihood.outputs)
    ]
    found = search(Likelihood.of(pilot, covariances), start, settings, _PILOT_TOLERANCE)
    with progress_bar(settings.progress, "passes over the data") as bar:
        watched = replace(likelihood, on_evaluation=bar.update)
        optima = resume(watched, candidates(found)) or [descend(watched, watched.at(start))]
    return marked_lone(optima, found[0].is_lone, likelihood.problem)


def _second_chances(
    likelihood: Likelihood, start: np.ndarray, optimum: Optimum, settings: Settings
) -> list[Optimum]:
    """Better optima, if a long descent took some parameters far and left a pattern unfitted.

    That is how a peak ends whose start missed the data. Those parameters start again, near where
    the user put them.
    """
    problem = likelihood.problem
    policy = settings.search
    point = optimum.linearisation
    has_strayed = np.abs(point.theta - start) > policy.strayed * problem.theta_scale
    if optimum.evaluations < policy.long_descent or not has_strayed.any():
        return []
    if not _has_pattern(point, policy.pattern):
        return []
    box = problem.box.within(start, np.where(has_strayed, policy.nearby * problem.theta_scale, 0.0))
    thetas = box.sobol_points(policy.screened_per_start * policy.least_starts, settings.seed)
    lowest = thetas[likelihood.objectives_at(thetas).argsort()[: policy.second_chances]]
    found = resume(likelihood, lowest, _ROUGH_TOLERANCE)
    return [other for other in found if other.linearisation.objective < point.objective - _BETTER]


def _has_pattern(point: Linearisation, least: float) -> bool:
    """Whether the residuals of neighbouring inputs are alike, as those of noise are not."""
    residuals = [block[:, 0] for block in point.blocks]
    return any(bool(r[1:] @ r[:-1] > least * (r @ r)) for r in residuals)


def _screened_starts(
    likelihood: Likelihood, start: np.ndarray, count: int, settings: Settings
) -> Iterator[Linearisation]:
    """By turns the lowest of the screened points, and the farthest from all earlier starts."""
    problem = likelihood.problem
    box, thetas = screened_points(problem.box, start, problem.theta_scale, count, settings)
    objectives = likelihood.objectives_at(thetas)
    unused = np.isfinite(objectives)
    distances = np.full(len(thetas), np.inf)
    last = start
    for turn in range(unused.sum()):
        distances = np.minimum(distances, np.linalg.norm((thetas - last) / box.width, axis=1))
        merit = distances if turn % 2 else -objectives
        index = np.flatnonzero(unused)[merit[unused].argmax()]
        unused[index] = False
        last = thetas[index]
        point = likelihood.linearise(last, rough=True)
        if point is not None:
            yield point


def screened_points(
    box: Box, start: np.ndarray, scale: np.ndarray, count: int, settings: Settings
) -> tuple[Box, np.ndarray]:
    """The closed box from which `count` starts are drawn, and the points to choose them from."""
    closed = box.closed_around(start, settings.search.open_reach * scale)
    screened = settings.search.screened_per_start * count
    even = closed.sobol_points(screened, settings.seed)
    return closed, np.vstack([even, closed.log_sobol_points(screened // 2, settings.seed)])


def _is_heading_for(optima: Sequence[Optimum], point: Linearisation) -> bool:
    """Whether the Gauss–Newton step from `point` ends near one of the lower `optima`."""
    target = point.theta + point.gauss_newton().step
    for optimum in optima:
        known = optimum.linearisation
        if not optimum.converged or point.residual_norm < known.residual_norm * (1 - _TIE):
            continue
        distance = known.effect(point.theta - known.theta)
        miss = known.effect(target - known.theta)
        if miss < _HEADING * distance or distance <= known.standard_error:
            return True
    return False


def default_starts(box: Box, policy: SearchPolicy) -> int:
    if not box.bounded:
        return 1
    return min(max(policy.starts_per_parameter * len(box), policy.least_starts), policy.most_starts)


def _worth_polishing(optima: list[Optimum], problem: Problem) -> list[Optimum]:
    """Those that could still be the best."""
    ranked = distinct(optima, problem)[:_MOST_POLISHED]
    return [optimum for optimum in ranked if _is_within(optimum, ranked[0], _CANDIDATE_GAP)]


def distinct(optima: list[Optimum], problem: Problem) -> list[Optimum]:
    """Best first, without those that lie within a standard error of a better one."""
    least = min(optimum.linearisation.residual_norm for optimum in optima)

    def rank(optimum: Optimum) -> float:
        # Ties go to the earliest start, the user's, so that rounding does not pick among equals.
        point = optimum.linearisation
        ties = point.residual_norm <= least * (1 + _TIE) or point.is_exact(_TIED_EXACT)
        return 0.0 if ties and optimum.converged else point.residual_norm

    kept: list[Optimum] = []
    for optimum in sorted(optima, key=rank):
        point = optimum.linearisation
        if not any(is_same(point, better.linearisation, problem) for better in kept):
            kept.append(optimum)
    return kept


def is_same(point: Linearisation, better: Linearisation, problem: Problem) -> bool:
    """Whether `point` lies within a standard error of `better`."""
    change = point.theta - better.theta
    within_error = better.effect(change) <= better.standard_error
    return bool(within_error or np.all(np.abs(change) <= _SAME_THETA * problem.theta_scale))


def runners_up(optima: list[Optimum], gap: float) -> list[Optimum]:
    """The optima after the first whose deviance is within `gap` of it."""
    best, *others = optima
    return [other for other in others if other.converged and _is_within(other, best, gap)]


def candidates(optima: list[Optimum]) -> list[np.ndarray]:
    """The θ that more data or a better solver could still make the best."""
    return [optimum.linearisation.theta for optimum in _candidate_optima(optima)]


def _candidate_optima(optima: list[Optimum]) -> list[Optimum]:
    return [optima[0], *runners_up(optima, _CANDIDATE_GAP)][:_MOST_CANDIDATES]


def _is_within(other: Optimum, best: Optimum, gap: float) -> bool:
    point = other.linearisation
    return point.objective - best.linearisation.objective < gap or point.is_exact(EXACT)
