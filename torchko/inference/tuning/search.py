"""Choosing λ and ℓ from the data: a scan over a grid, then descent from its lowest minima."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchko._utils.diagnostics import FactorError
from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.least_squares import LARGE
from torchko.inference.tuning.expansion import Expansion
from torchko.inference.tuning.scan import Scan
from torchko.inference.tuning.surface import SMALL
from torchko.inference.tuning.tuner import FLAT, Tuner

# How many inputs the grid runs on: its cost is cubic in them, or linear by the state-space solver.
_DENSE_SCAN_SIZE = 1500
_LINEAR_SCAN_SIZE = 10_000
_MOST_OPTIMA = 3  # in θ, carried through the grid
_MOST_RESTARTS = 3
_PILOT_SIZE = 200  # inputs on which a plain discrepancy already shows its ℓ and λ
_CONTENDING = 3.0  # a rough minimum this much higher could still become the lowest
_DECISIVE = 20.0  # in deviance: a pilot that gains less has not seen the discrepancy
_PROBE_FACTORS = (0.25, 0.05)  # of the pilot's ℓ: structure too fine for it to resolve


def tune(tuner: Tuner, covariances: Sequence[Covariance]) -> Linearisation:
    """θ and the covariances that the criterion chooses. Large data are explored by subsamples."""
    problem = tuner.problem
    specs = [covariance.solver_spec(data) for covariance, data in zip(covariances, problem.data)]
    is_linear = all(spec.name == "statespace" for spec in specs)
    scan_size = _LINEAR_SCAN_SIZE if is_linear else _DENSE_SCAN_SIZE
    sizes = sorted({min(size, problem.size) for size in (scan_size, LARGE, problem.size)})

    theta = problem.box.start
    chosen = covariances
    for size in sizes:
        part = problem.subsample(size)
        carried = _carried(covariances, chosen)
        stage = tuner
        if part is not problem:
            carried = [covariance.for_subsample() for covariance in carried]
            stage = Tuner(part, tuner.settings)
        with stage.showing_progress():
            if size == sizes[0]:
                point = _search(stage, carried)
            else:
                point = stage.refit(Likelihood.of(part, carried).at(theta))
                point = stage.descend(_rescan_lam(stage, point) if size <= LARGE else point)
        theta = point.theta
        chosen = [output.covariance for output in point.outputs]
    return point


def _carried(covariances: Sequence[Covariance], chosen: Sequence[Covariance]) -> list[Covariance]:
    """The `covariances` on their own solvers, with the `chosen` hyperparameters."""
    return [own.at(last.kernel.lengthscale, last.nugget) for own, last in zip(covariances, chosen)]


def _search(tuner: Tuner, covariances: Sequence[Covariance]) -> Linearisation:
    """The global search: on a pilot if that is decisive, and otherwise on all the data."""
    problem = tuner.problem
    has_pilot = problem.size > SMALL and tuner.settings.learns_lam and len(tuner.spaces) == 1
    point = None
    if has_pilot and tuner.settings.learns_lengthscale:
        point = _from_pilot(tuner, covariances)
    if point is None or _may_hide_structure(tuner, point):
        explored = _explore(tuner, Likelihood.of(problem, covariances).at(problem.box.start))
        point = explored if point is None else min(point, explored, key=tuner.criterion)
    return _confirm_theta(tuner, point)


def _from_pilot(tuner: Tuner, covariances: Sequence[Covariance]) -> Linearisation | None:
    """The minimum below a small subsample's choice. None if that sees no clear discrepancy."""
    pilot = Tuner(tuner.problem.subsample(_PILOT_SIZE), tuner.settings)
    dense = [replace(covariance, solver="dense", spec=None) for covariance in covariances]
    start = Likelihood.of(pilot.problem, dense).at(pilot.problem.box.start)
    with pilot.showing_progress():
        point = _explore(pilot, start, rough=True)
    absent = pilot.coordinates(point)
    absent[-1] = pilot.bounds[-1, 1]
    without = pilot.move(point, absent, Expansion.linear(pilot.problem, point))
    if pilot.criterion(without) < pilot.criterion(point) + _DECISIVE:
        return None
    carried = _carried(covariances, [output.covariance for output in point.outputs])
    try:
        point = Likelihood.of(tuner.problem, carried).at(point.theta)
    except FactorError:
        return None
    return tuner.descend(tuner.refit(point))


def _may_hide_structure(tuner: Tuner, point: Linearisation) -> bool:
    """Whether λ is on an edge, or a much shorter ℓ does better than it should on all the data."""
    coordinates = tuner.coordinates(point)
    if np.isclose(coordinates[-1], tuner.bounds[-1]).any():
        return True
    expansion = Expansion.linear(tuner.problem, point)
    for factor in _PROBE_FACTORS:
        probe = coordinates + np.log(factor)
        probe[-1] = max(coordinates[-1], np.log(tuner.spaces[0].data.noise.mean_weight))
        moved = tuner.move(point, probe.clip(*tuner.bounds.T), expansion)
        if tuner.criterion(moved) < tuner.criterion(point) + _CONTENDING:
            return True
    return False


def _explore(tuner: Tuner, point: Linearisation, rough: bool = False) -> Linearisation:
    """The grid over one output after another, and descent from its minima."""
    anchors = tuner.search_theta(point, rough=True)[:_MOST_OPTIMA]
    point, *other_optima = anchors
    if len(tuner.spaces) == 1:
        scan = Scan(tuner, point, 0, lengthscales=True)
        anchors += scan.further_anchors(point)
        point = _lowest(tuner, scan.minima(anchors) or [point], rough)
        if scan.grid is not None:
            # θ may have moved far, and the grid looks different from there.
            hidden = scan.minima([point], below=tuner.criterion(point) - FLAT)
            point = _lowest(tuner, hidden, rough, [point])
    else:
        for k in range(len(tuner.spaces)):
            minima = Scan(tuner, point, k, lengthscales=True).minima([point, *other_optima])
            point = minima[0] if minima else point
        point = tuner.descend(point)
    if tuner.settings.learns_lengthscale:
        # Between the grid's lengthscales, the best λ may have left a plateau that hides it.
        lower = _rescan_lam(tuner, point, other_optima)
        if lower is not point:
            point = tuner.descend(lower, rough=rough)
    return point


def _lowest(
    tuner: Tuner, starts: Sequence[Linearisation], rough: bool, known: Sequence[Linearisation] = ()
) -> Linearisation:
    """The lowest of the `known` minima and of those below `starts`."""
    found = list(known)
    for start in starts:
        found.append(tuner.descend(start, found, rough))
    return min(found, key=tuner.criterion)


def _rescan_lam(
    tuner: Tuner, point: Linearisation, other_optima: Sequence[Linearisation] = ()
) -> Linearisation:
    """`point`, or a better one with the same lengthscales."""
    if tuner.settings.learns_lam:
        for k in range(len(tuner.spaces)):
            scan = Scan(tuner, point, k, lengthscales=False)
            lower = scan.minima([point, *other_optima], below=tuner.criterion(point) - FLAT)
            point = min([point, *lower], key=tuner.criterion)
    return point


def _confirm_theta(tuner: Tuner, point: Linearisation) -> Linearisation:
    """Make sure that θ is the global optimum under the hyperparameters that it chose."""
    for _ in range(_MOST_RESTARTS):
        best = tuner.search_theta(point)[0]
        if best.objective > point.objective - FLAT:
            break
        point = tuner.descend(best)
    return point
