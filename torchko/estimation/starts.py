"""Several starts, and which of their optima differ."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from torchko.core.parameters import Parameters
from torchko.core.progress import bar
from torchko.estimation.blocks import Block
from torchko.estimation.objective import Objective, Point
from torchko.estimation.optimiser import LARGE, Optimum, descend
from torchko.estimation.settings import Settings

_PILOT = 10_000
_ROUGH = 1e-3
_CONTENDING = 25.0  # in deviance


def search(
    objective: Objective, start: np.ndarray, settings: Settings, tolerance: float | None = None
) -> list[Optimum]:
    """The distinct optima found from `start` and from seeded starts, best first."""
    problem, parameters = objective.problem, objective.problem.parameters
    if problem.size > LARGE and len(parameters):
        # A subsample finds the valleys, so that the full data need only the last few steps.
        pilot = problem.thinned(_PILOT)
        blocks = [
            Block.of(data, block.covariance.for_sample(data.count / block.data.count))
            for data, block in zip(pilot.data, objective.blocks)
        ]
        found = search(Objective(pilot, blocks), start, settings, tolerance=1e-4)
        with bar(settings.progress, "passes over the data") as shown:
            watched = replace(objective, tick=shown.update)
            return resume(watched, contenders(found)) or [descend(watched, watched.at(start))]
    count = settings.starts or (min(max(8, 4 * len(parameters)), 24) if parameters.bounded else 1)
    starts = [objective.at(start)]
    if count > 1 and len(parameters):
        # Half the starts are the lowest of many points, for narrow wells; half are spread, for far ones.
        thetas = [*parameters.spread(4 * count, settings.seed), *parameters.spread_by_decades(2 * count, settings.seed)]
        points = [point for point in map(objective, thetas) if point is not None]
        starts += points[: count // 2 - 1]
        starts += sorted(points[count // 2 - 1 :], key=lambda point: point.value)[: count - len(starts)]
    with bar(settings.progress, "starts", total=len(starts)) as shown:
        # Each evaluation redraws the clock, so that one long descent shows life too.
        watched, optima = replace(objective, tick=partial(shown.update, 0)), []
        for point in starts:
            optima.append(descend(watched, point, _ROUGH if len(starts) > 1 else tolerance))
            shown.update()
        if len(starts) > 1:
            # Only the optima that could still be the best are worth their last digits. The user's start always is.
            best = distinct(optima, parameters)[:6]
            close = dict.fromkeys([optima[0], *(each for each in best if _within(each, best[0], _CONTENDING))])
            optima = [descend(watched, each.point, tolerance) for each in close]
    return distinct(optima, parameters)


def contenders(optima: list[Optimum]) -> list[np.ndarray]:
    """The optima that more data or a better solver could still make the best."""
    return [each.point.theta for each in [optima[0], *rivals(optima, _CONTENDING)[:3]]]


def resume(objective: Objective, thetas: Iterable[np.ndarray], tolerance: float | None = None) -> list[Optimum]:
    """As `search`, from the optima of a nearby objective."""
    optima = [descend(objective, point, tolerance) for point in map(objective, thetas) if point is not None]
    return optima and distinct(optima, objective.problem.parameters)


def distinct(optima: list[Optimum], parameters: Parameters) -> list[Optimum]:
    """Best first, without those that lie within a standard error of a better one."""
    kept: list[Optimum] = []
    least = min(optimum.point.value for optimum in optima)
    # Ties go to the earliest start, which is the user's, so that rounding does not pick among equals.
    for optimum in sorted(optima, key=lambda o: 0 if _ties(o, least) else o.point.value):
        if not any(_same(optimum.point, other.point, parameters) for other in kept):
            kept.append(optimum)
    return kept


def _ties(optimum: Optimum, least: float) -> bool:
    return optimum.converged and (optimum.point.value <= least * (1 + 1e-10) or optimum.point.exact(1e2))


def _same(point: Point, better: Point, parameters: Parameters) -> bool:
    change, count = point.theta - better.theta, sum(block.data.count for block in better.blocks)
    close = np.linalg.norm(better.triangle[:, 1:] @ change) * np.sqrt(count) <= better.value
    return bool(close or (np.abs(change) <= 1e-7 * parameters.scale).all())


def rivals(optima: list[Optimum], gap: float) -> list[Optimum]:
    """The other optima whose deviance is within `gap` of the best."""
    return [other for other in optima[1:] if other.converged and _within(other, optima[0], gap)]


def _within(other: Optimum, best: Optimum, gap: float) -> bool:
    return other.point.deviance - best.point.deviance < gap or other.point.exact(1e4)
