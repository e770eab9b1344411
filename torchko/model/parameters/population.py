"""Parameters whose free coordinate in each group is drawn from a normal population."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchko.model.parameters.penalty import FLOOR_MARGIN, LocalPenalty, Penalty

LEAST_GROUPS = 3
"""With fewer, the spread would rest on one difference."""


@dataclass(frozen=True)
class Effect:
    """A random parameter.

    Attributes:
        places: The free coordinate of each group.
        prior_std: In a posterior, the spread that its prior holds, with the weight of one group.
    """

    name: str
    places: tuple[int, ...]
    prior_std: float | None = None

    def squares(self, theta: Tensor) -> Tensor:
        """The groups' sum of squares about their mean, and the prior's: `(..., p)` to `(...)`."""
        values = theta[..., list(self.places)]
        return (values - values.mean(-1, keepdim=True)).square().sum(-1) + (
            self.prior_std or 0
        ) ** 2

    def log_density(self, theta: Tensor) -> Tensor:
        """With the population's mean, whose prior is flat, and its spread integrated out."""
        return -len(self.places) / 2 * self.squares(theta).log()


@dataclass(frozen=True, eq=False)
class PopulationPenalty(Penalty):
    """Σ (θ − mean)² / std² over the groups of each effect, and any `prior` on other parameters.

    Without `means`, those are the groups' own, which counts that they were estimated.
    """

    effects: Sequence[Effect]
    stds: np.ndarray
    means: np.ndarray | None = None
    prior: Penalty | None = None

    @property
    def descriptions(self) -> dict[str, str]:  # type: ignore[override]
        return {} if self.prior is None else self.prior.descriptions

    @property
    def places(self) -> np.ndarray:
        """`(effects, groups)`."""
        return np.array([effect.places for effect in self.effects])

    def values(self, thetas: np.ndarray) -> np.ndarray:
        own = np.square(self._scores(thetas)).sum((-2, -1))
        return own if self.prior is None else own + self.prior.values(thetas)

    def around(self, theta: np.ndarray) -> LocalPenalty | None:
        places = self.places
        scores = self._scores(theta)
        value = float(np.square(scores).sum())
        gradient, weights = np.zeros((2, len(theta)))
        gradient[places] = 2 * scores / self.stds[:, None]
        weights[places] = 1 / self.stds[:, None]
        root = np.diag(weights)
        if self.means is None:
            root[places[..., None], places[:, None]] -= (1 / self.stds / places.shape[1])[
                :, None, None
            ]
        root = root[places.ravel()]
        excess = value + FLOOR_MARGIN
        if self.prior is not None:
            other = self.prior.around(theta)
            if other is None:
                return None
            value, excess = value + other.value, excess + other.excess
            gradient += other.gradient
            root = np.vstack([root, other.root[other.root.any(1)]])
        return LocalPenalty(value, gradient, root, excess, is_diagonal=self.means is not None)

    def _scores(self, thetas: np.ndarray) -> np.ndarray:
        values = thetas[..., self.places]
        means = values.mean(-1) if self.means is None else self.means
        return (values - means[..., None]) / self.stds[:, None]
