"""Choosing λ and ℓ from the data: a scan over a grid, then descent from its lowest valleys."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from torchko.core.errors import FactorError
from torchko.core.problem import Problem
from torchko.core.progress import bar
from torchko.estimation.blocks import Block
from torchko.estimation.covariances import Covariance
from torchko.estimation.criteria import CRITERIA, ml
from torchko.estimation.objective import Objective, Point
from torchko.estimation.optimiser import LARGE, descend
from torchko.estimation.settings import Settings
from torchko.estimation.space import Space, log_grid
from torchko.estimation.starts import search
from torchko.solvers.base import Family

_HOPELESS = 20.0  # a node this much worse than the best, even after θ's expected gain, is not refitted
_FLAT = 1e-3  # criteria closer than this are equal


class Tuner:
    """Minimises a criterion over the hyperparameters of all outputs, with θ refitted at each value."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, replace(settings, progress=False)
        self.progress = settings.progress
        self.criterion = CRITERIA.get(settings.lam, ml)
        self.spaces = [Space.of(data, settings) for data in problem.data]
        self.bounds = np.vstack([space.bounds for space in self.spaces])
        self.owners = [k for k, space in enumerate(self.spaces) for _ in space.bounds]
        self._families: dict[int, Family] = {}
        self._optima: list[Point] = []

    def family(self, k: int, covariance: Covariance) -> Family:
        """Decomposed once for an output whose lengthscale is fixed."""
        if self.spaces[k].inputs or k not in self._families:
            self._families[k] = covariance.family(self.problem.data[k])
        return self._families[k]

    def position(self, point: Point) -> np.ndarray:
        return np.concatenate([space.read(block) for space, block in zip(self.spaces, point.blocks)])

    def moved(self, point: Point, z: np.ndarray, refit: bool = True) -> Point:
        """`point` under the hyperparameters `z`. Outputs that stay are not factored again."""
        blocks = list(point.blocks)
        for k, (space, block) in enumerate(zip(self.spaces, point.blocks)):
            own = z[np.equal(self.owners, k)]
            if not np.allclose(own, space.read(block), rtol=0, atol=1e-12):
                covariance = space.write(block, own)
                solver = (
                    covariance.factor(block.data) if space.inputs else self.family(k, covariance)(covariance.nugget)
                )
                blocks[k] = Block(block.data, covariance, solver)
        objective = Objective(self.problem, blocks)
        point = objective.at(point.theta, point.columns)
        # The likelihood is stationary in θ, so an error in θ reaches it only squared.
        return descend(objective, point, 1e-6 if self.criterion is ml else None).point if refit else point

    def restarted(self, point: Point) -> list[Point]:
        return [each.point for each in search(Objective(self.problem, point.blocks), point.theta, self.settings)]

    def scan(self, point: Point, k: int, lengthscales: bool) -> list[Point]:
        """The lowest valleys of a grid over output k, with one decomposition for each lengthscale."""
        space, block = self.spaces[k], point.blocks[k]
        z, count = space.read(block), len(space.inputs)
        # Each lengthscale costs a decomposition, and its edges are tried later anyway.
        factors = (
            log_grid(space.bounds[0] + [0.6, -1.0], 1.2 if len(block.data) > 300 else 0.7)
            if count and lengthscales
            else [None]
        )
        nuggets = log_grid(space.bounds[-1], 1.2)[::-1] if space.nugget else [None]
        values = np.full((len(factors), len(nuggets)), np.inf)
        thetas = np.zeros((*values.shape, len(point.theta)))
        known, best = [point, *self._optima], self.criterion(point)

        def node(row: int, column: int) -> Covariance:
            lengths = z[:count] if factors[row] is None else [factors[row]] * count
            return space.write(block, np.array([*lengths, *[nuggets[column]] * space.nugget]))

        def with_block(new: Block) -> Objective:
            return Objective(self.problem, [*point.blocks[:k], new, *point.blocks[k + 1 :]])

        for row in bar(self.progress, "lam and lengthscale", range(len(factors))):
            family, last = self.family(k, node(row, 0)), known[0]
            for column in range(len(nuggets)):
                covariance = node(row, column)
                with contextlib.suppress(FactorError):
                    objective = with_block(Block(block.data, covariance, family(covariance.nugget)))
                    starts = {id(each.columns): each for each in (*known, last)}.values()
                    last = min((objective.at(s.theta, s.columns) for s in starts), key=lambda each: each.value)
                    offset = min(last.newton(np.ones(len(last.theta), dtype=bool))[1], 1 - 1e-12)
                    value, gain = self.criterion(last), -self.problem.count * math.log1p(-(offset**2))
                    if gain > 0.1 and value - 2 * gain < best + _HOPELESS:
                        last = descend(objective, last, 0.1 / math.sqrt(self.problem.count)).point
                        value = self.criterion(last)
                    values[row, column], thetas[row, column], best = value, last.theta, min(best, value)
        return [with_block(Block.of(block.data, node(*index))).at(thetas[index]) for index in _valleys(values)] or [
            point
        ]

    def polish(self, point: Point) -> Point:
        """L-BFGS-B on differences of the criterion, which serve every criterion and solver alike."""
        if not len(self.bounds):
            return point
        best = self.moved(point, self.position(point))
        origin, central = self.criterion(best), self.problem.size <= 300

        def value_and_slope(z: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best

            def beside(step: np.ndarray) -> float:
                return self.criterion(self.moved(here, z + step, refit=self.criterion is not ml))

            try:
                here = self.moved(best, z)
                value, steps = self.criterion(here), (1e-4 if central else 1e-5) * np.eye(len(z))
                slope = [(beside(h) - beside(-h)) / 2 if central else beside(h) - value for h in steps]
            except FactorError:
                return 100.0, np.zeros(len(z))  # worse than the start, so the line search backs away
            best = min(here, best, key=self.criterion)
            shown.update()
            return value - origin, np.array(slope) / steps[0, 0]

        stop = {"ftol": 1e-10, "gtol": 1e-6} if central else {"ftol": 1e-7, "gtol": 1e-3}
        with bar(self.progress, "refining") as shown:
            optimize.minimize(
                value_and_slope,
                self.position(best),
                jac=True,
                method="L-BFGS-B",
                bounds=self.bounds,
                options={**stop, "maxls": 6, "maxiter": 200},
            )
        return best

    def explore(self, point: Point) -> Point:
        """The best of the polished valleys, one output after another."""
        point, *self._optima = self.restarted(point)[:3]
        for k in range(len(self.spaces)):
            valleys = self.scan(point, k, lengthscales=True)
            point = valleys[0] if len(self.spaces) > 1 else min(map(self.polish, valleys), key=self.criterion)
        point = self.polish(point) if len(self.spaces) > 1 else point
        # Between the grid's lengthscales, the best λ may have left a plateau on which descent cannot see it.
        lower = self.rescan(point) if self.settings.lengthscale == "learn" else point
        return self.settle(point if lower is point else self.polish(lower))

    def rescan(self, point: Point) -> Point:
        """`point`, or a better one with the same lengthscales."""
        for k in range(len(self.spaces) if self.settings.lam in CRITERIA else 0):
            point = min(point, self.scan(point, k, lengthscales=False)[0], key=self.criterion)
        return point

    def settle(self, point: Point) -> Point:
        """Make sure that θ is the global optimum under the hyperparameters that it chose."""
        for _ in range(3):
            other = self.restarted(point)[0]
            if other.deviance > point.deviance - _FLAT:
                break
            point = self.polish(other)
        return point

    def edges(self, point: Point) -> tuple[Point, list[str]]:
        """Descent stalls on the plateaus that lead to an edge, so try the nearer edge itself."""
        doubts, name = [], self.settings.lam if self.settings.lam in CRITERIA else "ml"
        for k, space in enumerate(self.spaces):
            for own, index in reversed(list(enumerate(np.flatnonzero(np.equal(self.owners, k))))):
                z = self.position(point)
                upper = bool(z[index] > self.bounds[index].mean())
                z[index] = self.bounds[index, int(upper)]
                try:
                    edge = self.moved(point, z)
                except FactorError:
                    continue
                if self.criterion(edge) > self.criterion(point) + _FLAT:
                    continue
                point, is_nugget = edge, own == len(space.inputs)
                if is_nugget and upper and point.blocks[k].known_scale:
                    break  # σ² = 0: the known noise explains everything, which is no cause for doubt
                what = "lam" if is_nugget else f"the lengthscale of input {space.inputs[own]}"
                where = f" for {self.problem.labels[k]}" if len(self.spaces) > 1 else ""
                given = is_nugget and point.blocks[k].known_scale
                meaning = "the discrepancy dwarfs noise_std; check its units." if given else _MEANINGS[is_nugget, upper]
                doubts.append(
                    f"By {name}, the best value of {what}{where} lies on the {'upper' if upper else 'lower'} "
                    f"edge of the range searched: {meaning}"
                )
                if is_nugget and upper:
                    break  # without a discrepancy its lengthscales mean nothing
        return point, doubts


_MEANINGS = {
    (True, True): 'the data show no discrepancy, and method="ls" gives nearly the same fit.',
    (True, False): "the data look free of noise, and the intervals may be too narrow. Set lam to a number.",
    (False, True): "the discrepancy hardly varies with that input. Fix lengthscale to choose another.",
    (False, False): "the discrepancy cannot be told from noise. Fix lengthscale to choose another.",
}


def _valleys(values: np.ndarray) -> list[tuple[int, ...]]:
    """Up to three local minima near the lowest, with one for each plateau."""
    lowest = (values <= ndimage.minimum_filter(values, size=3, mode="nearest")) & np.isfinite(values)
    kept: list[tuple[int, ...]] = []
    for index in sorted(map(tuple, np.argwhere(lowest)), key=lambda index: values[index]):
        if not kept or values[kept[-1]] + 0.02 < values[index] < values[kept[0]] + 3:
            kept.append(index)
    return kept[:3]


def tune(problem: Problem, covariances: Sequence[Covariance], settings: Settings) -> Point:
    """θ and the covariances that the criterion chooses. Large data are explored through subsamples."""
    cheap = all(each.step(data)[0] == "statespace" for each, data in zip(covariances, problem.data))
    sizes = sorted({min(size, problem.size) for size in (10_000 if cheap else 1500, LARGE, problem.size)})
    theta, chosen = problem.parameters.start, covariances
    for size in sizes:
        part = problem.thinned(size)
        own = covariances if part is problem else [each.for_sample() for each in covariances]
        blocks = [
            Block.of(data, replace(covariance, lengthscale=old.lengthscale, nugget=old.nugget))
            for data, covariance, old in zip(part.data, own, chosen)
        ]
        tuner, objective = Tuner(part, settings), Objective(part, blocks)
        point = descend(objective, objective.at(theta)).point
        if size == sizes[0]:
            point = tuner.explore(point)
        else:
            point = tuner.polish(tuner.rescan(point) if size <= LARGE else point)
        theta, chosen = point.theta, [block.covariance for block in point.blocks]
    return point
