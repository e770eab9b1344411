"""Counts, whose variance is their mean.

Each count has the weight 1 / its fitted mean. Without a discrepancy, least squares under such
weights comes to rest at the maximum of the Poisson likelihood (Nelder and Wedderburn, 1972,
Generalized linear models). With one, it is the quasi-likelihood of Breslow and Clayton (1993).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from scipy import special
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.noise.family import LearntNoise, Pool, Rows, Shape
from torchko.inference.problem import Problem
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset

LEAST_MEAN = 1e-6  # a count where the simulator expects less is an outlier anyway
LEAST_EXCESS = 0.2  # of Newton's weight over Fisher's: a count of 0 would have none
_FALSE_ALARMS = 0.005


@dataclass(frozen=True, eq=False)
class PoissonNoise(LearntNoise):
    """The last three fields have a number for each output.

    Attributes:
        means: The fitted ones, `(n, k)`, while the working data are Newton's.
        misfit: The Poisson deviance: twice the log-likelihood that a perfect fit would gain.
        dispersion: The variance of the counts over their mean.
        chance: That of so large a dispersion, if they are Poisson counts.
    """

    kind = "poisson"
    fixes_variance = True
    explains = ("growing_spread", "outliers", "excess_residuals")  # few counts are far from normal
    tolerance = 0.01
    stored = ("gain", "misfit", "dispersion", "chance")

    means: Tensor | None = None
    misfit: tuple[float, ...] = ()
    dispersion: tuple[float, ...] = ()
    chance: tuple[float, ...] = ()

    def check(self, dataset: Dataset) -> None:
        if self.weight is not None:
            raise ValueError(
                f"{self} weighs each count by its mean; leave {option('weights')} out. Put any "
                "exposure, such as a counting time, into the simulator."
            )
        if dataset.is_log:
            raise ValueError(
                f"{self} is for the counts themselves; leave {option('transform')} out."
            )
        negative = (dataset.y < 0).any(1)
        if negative.any():
            raise ValueError(
                f"{self} needs counts, but y is negative in {dataset.describe_rows(negative)}. "
                "Put a background into the simulator, and do not subtract it."
            )

    @classmethod
    def pilot(cls, fit: Callable[[Problem], Solution], problem: Problem) -> Solution:
        """Until there is a fit, each count stands for its own mean."""
        noises = [
            replace(one.noise, learnt=1 / (one.dataset.y + 1))
            if isinstance(one.noise, cls)
            else one.noise
            for one in problem.experiments
        ]
        return fit(problem.with_noises(noises))

    @classmethod
    def update(cls, pool: Pool) -> Shape:
        rows = pool.rows
        mean = _fitted_means(pool, rows).clamp_min(LEAST_MEAN)
        y = rows.y
        deviance = 2 * (mean - torch.xlogy(y, mean) + torch.lgamma(y + 1))
        misfit = 2 * (torch.xlogy(y, y / mean) - y + mean).sum().item()
        shape: Shape = {"learnt": 1 / mean, "misfit": misfit, **_dispersion(rows, mean)}
        if pool.settings.method.has_discrepancy:
            return shape | {"gain": rows.normal_deviance(y - rows.signal, 1 / mean) - deviance}
        # A count far out in a tail would make the fits swing. Newton's weights give each fit the
        # slope and the curvature of the likelihood itself.
        excess = (y / mean).clamp_min(LEAST_EXCESS)
        gain = rows.normal_deviance(y - mean, 1 / mean) - deviance
        pseudo = mean + (y - mean) / excess
        return shape | {"learnt": excess / mean, "pseudo": pseudo, "means": mean, "gain": gain}

    def at_rest(self) -> Self:
        if self.means is None:
            return self
        return replace(self, learnt=1 / self.means, pseudo=None, means=None)

    def new_variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean.clamp_min(0)

    def describe(self, column: int, size: str) -> str:
        return f"Poisson counts, with a deviance of {self.misfit[column]:.5g}"

    def findings(self, pool: Sequence[tuple[PreparedExperiment, int]]) -> list[Diagnostic]:
        found = []
        for experiment, column in pool:
            dataset = experiment.dataset
            broken = dataset.y[:, column].frac() > 0
            if broken.any():
                message = (
                    f"{dataset.output_labels[column]} is no whole number in "
                    f"{dataset.describe_rows(broken)}. If it is a rate or a scaled count, the "
                    "intervals are wrong: fit the counts themselves."
                )
                found.append(Diagnostic.warning("not_counts", message))
        first, column = pool[0]
        if self.chance[column] < _FALSE_ALARMS:
            dispersion = self.dispersion[column]
            message = (
                f"The variance of {first.dataset.output_labels[column]} is about {dispersion:.3g} "
                f"times that of Poisson counts, so intervals may be {dispersion**0.5:.2g} times "
                "too narrow. Either the simulator misses something, or the rate itself varies: try "
                f"{option('noise', 'proportional')}."
            )
            found.append(Diagnostic.note("overdispersion", message))
        return found


def _fitted_means(pool: Pool, rows: Rows) -> Tensor:
    """The signal, made positive, since a row whose mean seemed 0 would pin the fit."""
    if pool.settings.method.has_discrepancy:
        # A signal within its own error of 0 could as well be as large as that error.
        variance = rows.uncertainty / (1 + rows.working_weight * rows.uncertainty)
        least = (variance.sqrt()).clamp(1 / len(variance), 1)
        return rows.signal.maximum(least)
    # The simulator itself, since the tangent of a falling tail passes 0.
    return torch.cat(list(map(pool.linear.simulated, pool.outputs)))


def _dispersion(rows: Rows, mean: Tensor) -> dict[str, float]:
    """After Dean and Lawless (1989), whose statistic, unlike Pearson's, bears means near 0."""
    squares = rows.error.square() / (1 + rows.uncertainty / mean)
    weights = 1 / (1 + mean)
    expected = weights * mean
    dispersion = max(1 + (weights @ (squares - rows.y) / expected.sum()).item(), 0.0)
    dof = (expected.sum().square() / expected.square().sum()).item()
    return {"dispersion": dispersion, "chance": float(special.chdtrc(dof, dof * dispersion))}
