"""`Population`: how a random parameter varies between groups."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchko.inference.methods.mixed import MixedSolution
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_root
from torchko.results.table import Table, frame
from torchko.sampling.predictive import population_draws
from torchko.sampling.sample import PosteriorSample

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Spread(NamedTuple):
    """The population of one parameter.

    With `log=True` its logarithm is normal. `mean` is then the median, and `std` is `mean` times
    the standard deviation of the logarithm.

    Attributes:
        mean: That of the population.
        std: Its standard deviation.
        stderr: The standard error of `mean`.
    """

    mean: float
    std: float
    stderr: float


@dataclass(frozen=True, eq=False, repr=False)
class Population(Table, Mapping[str, Spread]):
    """What `fit.population` gives: the `mean`, `std` and `stderr` of each random parameter.

    `stderr` is the error of `mean`. With `log=True` the logarithm is normal: `mean` is then the
    median, and `std / mean` is the standard deviation of the logarithm.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3] * 3, [1.0, 2.1, 2.9, 2.1, 3.9, 6.0, 3.0, 6.1, 8.9]
        >>> slope = {"slope": torchko.Param(1, random=True)}
        >>> fit = torchko.calibrate(
        ...     lambda x, theta: theta[0] * x, x, y, slope, groups=list("aaabbbccc"), method="ls"
        ... )
        >>> round(fit.population["slope"].mean, 1), round(fit.population["slope"].std, 1)
        (2.0, 0.8)
    """

    _spreads: dict[str, tuple[float, float, float]]
    _labels: tuple[str, ...]
    _groups: dict[str, Tensor]  # each group's estimate and the ends of its interval, (3, groups)

    def __getitem__(self, name: str) -> Spread:
        if name not in self._spreads:
            raise KeyError(f"{name!r} is not one of the random parameters, {list(self._spreads)}.")
        return Spread(*self._spreads[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._spreads)

    def __len__(self) -> int:
        return len(self._spreads)

    def to_frame(self) -> "DataFrame":
        """The table that it prints, for pandas.

        Returns:
            A row for each random parameter, with the columns `mean`, `std` and `stderr`.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1])
            >>> fit.population.to_frame().shape
            (0, 3)
        """
        rows = list(self._spreads.values())
        columns = {name: [row[j] for row in rows] for j, name in enumerate(Spread._fields)}
        return frame(columns, parameter=list(self))

    def plot(self) -> "Figure":
        """Draw each group's value with its 95% interval, beside the population's mean.

        Returns:
            A Matplotlib figure, with a panel for each random parameter.

        Raises:
            ValueError: If there is none.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3] * 3, [1.0, 2.1, 2.9, 2.1, 3.9, 6.0, 3.0, 6.1, 8.9]
            >>> slope = {"slope": torchko.Param(1, random=True)}
            >>> options = {"groups": list("aaabbbccc"), "method": "ls"}
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, slope, **options)
            >>> fit.population.plot().axes[0].get_xlabel()
            'slope'
        """
        from torchko.results.charts import plot_population  # matplotlib is slow to import

        if not self:
            raise ValueError("No parameter is random. Give one as Param(start, random=True).")
        return plot_population(self._groups, self._spreads, self._labels)

    @property
    def _title(self) -> str:
        return f"Population of {len(self._labels):,} groups"


def spreads_of(result: Solution | PosteriorSample) -> dict[str, tuple[float, float, float]]:
    """The fields of each effect's `Spread`."""
    box = result.problem.box
    spreads = {}
    for j, effect in enumerate(result.problem.parameters.effects):
        places = list(effect.places)
        if isinstance(result, MixedSolution):
            mean, std = result.theta[places].mean(), result.population.stds[j]
            of_groups = np.linalg.norm(error_root(result)[:, places].mean(1))
            stderr = math.hypot(of_groups, std / math.sqrt(len(places)))
            stderr = math.inf if result.unidentified[places].any() else stderr
        else:
            assert isinstance(result, PosteriorSample)
            means, stds = population_draws(effect, result.theta, np.random.default_rng(0))
            mean, std, stderr = means.mean().item(), stds.mean().item(), means.std().item()
        if box.log[places[0]]:
            mean, std, stderr = math.exp(mean), math.exp(mean) * std, math.exp(mean) * stderr
        spreads[effect.name] = float(mean), float(std), float(stderr)
    return spreads


def population_of(
    result: Solution | PosteriorSample, estimate: Tensor, interval: Tensor
) -> Population:
    """From the `estimate` and the `interval` of all the parameters."""
    parameters = result.problem.parameters
    table = estimate.new_empty(3, len(estimate))
    table[0], table[1:] = estimate, interval.T
    groups = {}
    labels: tuple[str, ...] = ()
    for effect in parameters.effects:
        places = [parameters.places[place] for place in effect.places]
        groups[effect.name] = table[:, places]
        labels = tuple(parameters.names[place][len(effect.name) + 1 : -1] for place in places)
    return Population(spreads_of(result), labels, groups)
