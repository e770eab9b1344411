"""Choosing λ and ℓ from the data: a scan over a grid, descent from its minima, and the edges.

Large data are explored on a subsample, and ever larger ones then descend from its choice.

The grid holds the simulator linear about up to three optima in θ, and is computed again at the θ
where the descent ends. A fit that learns both λ and ℓ begins on a small pilot. The full grid
follows if that shows no clear discrepancy, ends on an edge, or fits about as well at a much shorter
ℓ. `TuningPolicy` has the sizes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from torchko._utils.diagnostics import Diagnostic, FactorError, NotFiniteError
from torchko._utils.progress import progress_bar
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance
from torchko.inference.likelihood import Likelihood
from torchko.inference.linearisation import Linearisation
from torchko.inference.optimise.starts import candidates
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.inference.tuning.scan import Scan
from torchko.inference.tuning.surface import Expansion
from torchko.inference.tuning.tuner import FLAT, Tuner, carried_over

_MOST_OPTIMA = 3  # in θ, carried through the grid
_MOST_RESTARTS = 3
_CONTENDING = 3.0  # a rough minimum this much higher could still become the lowest
_DECISIVE = 20.0  # in deviance: a pilot that gains less has not seen the discrepancy
_PROBE_FACTORS = (0.25, 0.05)  # of the pilot's ℓ: structure too fine for it to resolve
_PROMISING = 0.1  # an edge predicted to be this little worse is tried on the simulator


@dataclass(frozen=True, eq=False)
class Tuned:
    """What the criterion chose.

    Attributes:
        likelihood: With the chosen covariances.
        theta: The θ that goes with them.
        point: The linearisation there, unless the runs were spent before all the data had one.
        optima: `theta` and the other optima worth keeping, if θ was searched for on all the data.
        is_lone: Whether hardly any start of that search reached its best optimum.
        warnings: Of hyperparameters on an edge of their range.
    """

    likelihood: Likelihood
    theta: np.ndarray
    point: Linearisation | None = None
    optima: Sequence[np.ndarray] = ()
    is_lone: bool = False
    warnings: Sequence[Diagnostic] = ()


def choose(problem: Problem, settings: Settings, covariances: Sequence[Covariance]) -> Tuned:
    """The global search, over what `settings` leave free of the `covariances`."""
    policy = settings.tuning
    specs = [covariance.solver_spec(data) for covariance, data in zip(covariances, problem.data)]
    is_linear = all(spec.name == "statespace" for spec in specs)
    scanned = policy.most_filtered if is_linear else policy.most_spectral
    sizes = sorted({min(size, problem.size) for size in (scanned, policy.large, problem.size)})
    theta = problem.box.start
    for size in sizes:
        part = problem.subsample(size)
        own = covariances if part is problem else [one.for_subsample() for one in covariances]
        with _tuning(part, settings) as tuner:
            if size == sizes[0]:
                point = _search(tuner, own)
            elif (start := Likelihood.of(part, own).linearise(theta)) is not None:
                point = tuner.refit(start)
                point = tuner.descend(_rescan_lam(tuner, point) if size <= policy.large else point)
            else:
                point = None
            if point is None:
                break  # the runs are spent, or the fit that follows says what is not finite
            if part is problem:
                return _conclude(tuner, point)
        theta = point.theta
        covariances = _carried(covariances, point)
    return Tuned(Likelihood.of(problem, covariances), theta)


def choose_near(likelihood: Likelihood, settings: Settings, theta: np.ndarray) -> Tuned:
    """The local search, from covariances and a θ that are already near the best."""
    start = likelihood.linearise(theta)
    if start is None:
        return Tuned(likelihood, theta)
    with _tuning(likelihood.problem, settings) as tuner:
        return _conclude(tuner, tuner.descend(tuner.refit(start)))


@contextmanager
def _tuning(problem: Problem, settings: Settings) -> Iterator[Tuner]:
    label = f"lam and lengthscale, passes over {problem.size:,} inputs"
    with progress_bar(settings.progress, label) as bar:
        yield Tuner(problem, settings, bar.update)


def _conclude(tuner: Tuner, point: Linearisation) -> Tuned:
    warnings = [_runaway_warning(tuner)] if point in tuner.stranded else []
    point, on_edges = _try_edges(tuner, point)
    warnings += on_edges
    likelihood = Likelihood(tuner.problem, point.outputs)
    if not all(output.solver.is_reusable for output in point.outputs):  # those are dear
        likelihood = Likelihood.of(tuner.problem, [output.covariance for output in point.outputs])
    final = carried_over(point, likelihood)
    if not tuner.found:
        return Tuned(likelihood, point.theta, final, warnings=warnings)
    optima = [point.theta, *candidates(tuner.found)[1:]]
    return Tuned(likelihood, point.theta, final, optima, tuner.found[0].is_lone, warnings)


def _carried(covariances: Sequence[Covariance], point: Linearisation) -> list[Covariance]:
    """The `covariances` on their own solvers, with the hyperparameters of `point`."""
    pairs = zip(covariances, point.outputs)
    return [own.at(last.covariance.kernel.lengthscale, last.nugget) for own, last in pairs]


def _search(tuner: Tuner, covariances: Sequence[Covariance]) -> Linearisation | None:
    """From a pilot if that is decisive, and otherwise on all the tuner's data."""
    problem, settings = tuner.problem, tuner.settings
    learns_both = settings.learns_lam and settings.learns_lengthscale
    has_pilot = learns_both and problem.size > settings.tuning.small and len(problem.data) == 1
    point = _from_pilot(tuner, covariances) if has_pilot else None
    if point is None or _may_hide_structure(tuner, point):
        start = Likelihood.of(problem, covariances).linearise(problem.box.start)
        explored = start and _explore(tuner, start)
        point = min(filter(None, [point, explored]), key=tuner.criterion, default=None)
    return point and _confirm_theta(tuner, point)


def _confirm_theta(tuner: Tuner, point: Linearisation) -> Linearisation:
    """Make sure that θ is the global optimum under the hyperparameters that it chose."""
    for _ in range(_MOST_RESTARTS):
        best = tuner.search_theta(point)[0]
        if best.objective > point.objective - FLAT:
            break
        point = tuner.descend(best)
    return point


def _from_pilot(tuner: Tuner, covariances: Sequence[Covariance]) -> Linearisation | None:
    """The minimum below a small subsample's choice. None if that sees no clear discrepancy."""
    part = tuner.problem.subsample(tuner.settings.tuning.pilot)
    dense = [replace(covariance, solver="dense", spec=None) for covariance in covariances]
    start = Likelihood.of(part, dense).linearise(part.box.start)
    if start is None:
        return None
    pilot = Tuner(part, tuner.settings, tuner.on_pass)
    point = _explore(pilot, start, rough=True)
    absent = pilot.coordinates(point)
    absent[-1] = pilot.bounds[-1, 1]
    if _gain_at(pilot, point, absent) > -_DECISIVE:
        return None
    start = None
    with suppress(FactorError):
        start = Likelihood.of(tuner.problem, _carried(covariances, point)).linearise(point.theta)
    return start and tuner.descend(tuner.refit(start))


def _gain_at(tuner: Tuner, point: Linearisation, coordinates: np.ndarray) -> float:
    """How much lower the criterion is there, on the linearised simulator."""
    moved = tuner.move(point, coordinates.clip(*tuner.bounds.T), Expansion(point))
    return tuner.criterion(point) - tuner.criterion(moved)


def _may_hide_structure(tuner: Tuner, point: Linearisation) -> bool:
    """Whether λ is on an edge, or a much shorter ℓ does better than it should on all the data."""
    coordinates = tuner.coordinates(point)
    if np.isclose(coordinates[-1], tuner.bounds[-1]).any():
        return True
    nugget = max(coordinates[-1], np.log(tuner.spaces[0].data.noise.mean_weight))
    probes = (np.r_[coordinates[:-1] + np.log(factor), nugget] for factor in _PROBE_FACTORS)
    return any(_gain_at(tuner, point, probe) > -_CONTENDING for probe in probes)


def _explore(tuner: Tuner, point: Linearisation, rough: bool = False) -> Linearisation:
    """The grid over one output after another, and descent from its minima."""
    anchors = tuner.search_theta(point, rough=True)[:_MOST_OPTIMA]
    point, *other_optima = anchors
    if len(tuner.spaces) == 1:
        scan = Scan(tuner, point, 0, lengthscales=True)
        if point.penalty is None:  # a prior keeps θ near
            anchors += scan.further_anchors(point)
        point = _lowest(tuner, scan.minima(anchors) or [point], rough)
        if scan.held is not None:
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


def _try_edges(tuner: Tuner, point: Linearisation) -> tuple[Linearisation, list[Diagnostic]]:
    """Descent stalls on the plateaus that lead to the edges of a range, so try those themselves."""
    found = []
    for k, space in enumerate(tuner.spaces):
        for coordinate in reversed(range(len(space))):  # the nugget first
            index = tuner.slices[k].start + coordinate
            upper = bool(tuner.coordinates(point)[index] > tuner.bounds[index].mean())
            edge = _at_edge(tuner, point, index, upper)
            if edge is None:
                continue
            point = edge
            if coordinate < len(space.inputs):
                found.append(_lengthscale_on_edge(tuner, k, space.inputs[coordinate], upper))
                continue
            found += _lam_on_edge(tuner, k, upper)
            if upper:
                break  # without a discrepancy its lengthscales mean nothing
    return point, found


def _at_edge(tuner: Tuner, point: Linearisation, index: int, upper: bool) -> Linearisation | None:
    """`point` with one coordinate on an edge, if that is no worse."""
    coordinates = tuner.coordinates(point)
    if np.isclose(coordinates[index], tuner.bounds[index, int(upper)], rtol=0):
        return point
    coordinates[index] = tuner.bounds[index, int(upper)]
    try:
        edge = tuner.move(point, coordinates, Expansion(point))
    except (FactorError, NotFiniteError):
        return None
    if tuner.criterion(edge) > tuner.criterion(point) + _PROMISING:
        return None
    reached = tuner.realise(edge, point)
    if reached is None or tuner.criterion(reached) > tuner.criterion(point) + FLAT:
        return None
    return reached


def _runaway_warning(tuner: Tuner) -> Diagnostic:
    message = (
        f"By {tuner.name}, the search ended on the edge of the range in which the parameters have "
        "an optimum: beyond it they run off, as when a spike fits one row. Do not trust this "
        f"estimate; give bounds, or set {option('lam')} to another criterion or to a number."
    )
    return Diagnostic.warning("lam_on_edge", message)


def _lam_on_edge(tuner: Tuner, k: int, upper: bool) -> list[Diagnostic]:
    noise_is_known = tuner.problem.data[k].noise.variance is not None
    if noise_is_known and upper:
        return []  # σ² = 0: the known noise explains everything, which is no cause for doubt
    if noise_is_known:
        meaning = f"the discrepancy dwarfs {option('noise_std')}; check its units."
    elif upper:
        meaning = (
            f"the data show no discrepancy, and {option('method', 'ls')} gives nearly the same fit."
        )
    else:
        meaning = (
            "the data look free of noise, and the intervals may be too narrow. "
            f"Set {option('lam')} to a number."
        )
    return [Diagnostic.warning("lam_on_edge", _edge_message(tuner, k, "lam", upper, meaning))]


def _lengthscale_on_edge(tuner: Tuner, k: int, column: int, upper: bool) -> Diagnostic:
    experiment, _ = tuner.problem.columns[k]
    name = experiment.dataset.input_labels[column]
    if upper:
        finding = "hardly varies with that input"
    elif tuner.problem.data[k].noise.repeats or experiment.noise.known:
        finding = "at one value of that input says nothing of it at the next"
    else:
        finding = "cannot be told from noise"
    meaning = f"the discrepancy {finding}. Fix {option('lengthscale')} to choose another."
    message = _edge_message(tuner, k, f"the lengthscale of {name}", upper, meaning)
    return Diagnostic.warning("lengthscale_on_edge", message)


def _edge_message(tuner: Tuner, k: int, quantity: str, upper: bool, meaning: str) -> str:
    where = f" for {tuner.problem.labels[k]}" if len(tuner.spaces) > 1 else ""
    side = "upper" if upper else "lower"
    return (
        f"By {tuner.name}, the best value of {quantity}{where} lies on the {side} "
        f"edge of the range searched: {meaning}"
    )
