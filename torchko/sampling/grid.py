"""One output's likelihood with σ² integrated out exactly, and ℓ and λ on a grid.

The nodes are evenly spaced in the z of `hyperpriors.py`, so the integral is the sum over nodes of
the prior times the likelihood. One eigendecomposition for each ℓ serves every nugget and every θ.

Tensors over the nodes are `(lengthscales, B, nuggets)`, for a batch of B residuals.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.memory import check_memory
from torchko._utils.numerics import TINY
from torchko._utils.repeatable import choose
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import Deviance, OutputLikelihood
from torchko.inference.settings import Settings
from torchko.inference.tuning.hypergrid import HyperGrid, SolvedSlice, SpectralSlice
from torchko.model.data.observations import Observations
from torchko.sampling.hyperpriors import (
    LENGTHSCALE_WIDTH,
    NUGGET_WIDTH,
    Z_LIMIT,
    log_nugget_centre,
)
from torchko.sampling.sample import Hyperparameters
from torchko.sampling.target import Guess

_LENGTHSCALE_NODES = 19  # a factor of 1.5 apart; each costs an eigendecomposition
_NUGGET_NODES = 41  # a factor of 2 apart
_LEAST_REFINED_NODES = 12  # along an axis: enough to integrate one smooth peak
_NEGLIGIBLE_PROBABILITY = 1e-6  # a node with less at every θ of a batch is dropped
_LOST_PROBABILITY = 1e-3  # on the edge of a refined grid, which then cuts the posterior short
_MOST_REFINEMENTS = 4  # each repeats the decompositions
_ROWS_AT_ONCE = 256  # each takes a number at every node
_LEAST_LOG_WEIGHT = -60  # adds nothing to a sum of 1 or more; exp is very slow where it underflows
_WORKSPACE_COPIES = 5  # n × n matrices that a decomposition needs, beside the bases that are kept
_NODE_AXES = (0, 2)


class Grid:
    """The likelihood of one output's residuals, from their `summary`.

    Args:
        lengthscale_z: The z of ℓ at each node. An ℓ that is fixed has the single z = 0.
        nugget_z: Likewise for the nugget.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        lengthscale_z: np.ndarray,
        nugget_z: np.ndarray,
    ) -> None:
        self.data = data
        self.covariance = covariance
        self.axes = (lengthscale_z, nugget_z)
        tensor = data.x.new_tensor
        self._factors = tensor(np.exp(LENGTHSCALE_WIDTH * lengthscale_z))
        if len(nugget_z) > 1:
            relative = np.exp(log_nugget_centre(data) + NUGGET_WIDTH * nugget_z)
            self._nuggets = tensor(relative * covariance.kernel.variance)
        else:
            self._nuggets = tensor([covariance.nugget])

        self._is_one_node = len(lengthscale_z) == len(nugget_z) == 1
        self.is_uncertain = not self._is_one_node or data.noise.variance is None
        self.summary_size = 1 if self._is_one_node else len(data)
        if self._is_one_node:
            self._grid = HyperGrid([SolvedSlice(OutputLikelihood.of(data, covariance))])
        else:
            remedy = f"Fix {option('lengthscale')} and {option('lam')}, or use calibrate."
            check_memory(len(data), len(self._factors) + _WORKSPACE_COPIES, data.x.device, remedy)
            rows = [covariance.at(covariance.kernel.lengthscale * f) for f in self._factors]
            self._grid = HyperGrid(SpectralSlice.of(data, row, self._nuggets) for row in rows)
        # −2 log prior is as constant as log det A, and adding it here saves a pass over each batch.
        prior_deviance = tensor(lengthscale_z[:, None, None] ** 2 + nugget_z**2)
        self._log_det = self._grid.log_det.view_as(prior_deviance) + prior_deviance
        self._deviance = Deviance(data.noise, self._nuggets, self._log_det)

    @classmethod
    def over_prior(cls, data: Observations, covariance: Covariance, settings: Settings) -> Self:
        """The grid that covers the priors of whatever `settings` leave uncertain."""
        lengthscale_z = _prior_axis(_LENGTHSCALE_NODES, settings.learns_lengthscale)
        nugget_z = _prior_axis(_NUGGET_NODES, settings.learns_lam)
        return cls(data, covariance, lengthscale_z, nugget_z)

    def summary(self, residuals: Tensor) -> Tensor:
        """The `(B, n)` residuals or, for one node, whose data may be many, just r′A⁻¹r."""
        return self._grid.misfits(residuals)[0] if self._is_one_node else residuals

    def __call__(self, summary: Tensor) -> Tensor:
        """The log-likelihood up to a constant, log Σ exp(−deviance / 2), `(B,)`."""
        if len(summary) > _ROWS_AT_ONCE:
            return torch.cat(list(map(self, summary.split(_ROWS_AT_ONCE))))
        weights, shift = self._weights(self._misfits(summary))
        return weights.sum(_NODE_AXES).log() - shift.flatten()

    def given(self, node: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
        """Likewise at one `node` and σ² for each row. In log σ² the prior is flat."""
        nugget = self._nuggets[node % len(self._nuggets)]
        deviance = Deviance(self.data.noise, nugget, self._log_det.flatten()[node], scale)
        misfits = Tensor.flatten if self._is_one_node else self._grid.misfits_at(node)
        return lambda summary: deviance(deviance.misfit(misfits(summary))) / -2

    def draw(self, summary: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """For each row a node from its posterior, and then σ² = Q/χ²ₙ unless it is known."""
        if len(summary) > _ROWS_AT_ONCE:
            nodes, scales = zip(*(self.draw(rows, rng) for rows in summary.split(_ROWS_AT_ONCE)))
            return torch.cat(nodes), torch.cat(scales)
        misfits = self._misfits(summary)
        node = choose(self._probabilities(misfits), rng)
        scale = self.data.noise.known_scale(self._nuggets[node % len(self._nuggets)])
        if scale is None:
            chi_squares = misfits.new_tensor(rng.chisquare(self.data.count, len(node)))
            scale = _by_row(misfits).gather(1, node[:, None])[:, 0] / chi_squares
        return node, scale

    def guess(self, summary: Tensor) -> Guess:
        """The moments of what `draw` gives, over all the rows."""
        misfits = self._misfits(summary)
        probabilities = self._probabilities(misfits)
        chance = probabilities.mean(0)
        known = self.data.noise.known_scale(self._nuggets.repeat(len(self._factors)))
        if known is not None:
            return Guess(chance, known.log(), torch.zeros_like(chance))
        shares = probabilities / probabilities.sum(0)
        log_scales = (_by_row(misfits).clamp_min(TINY) / self.data.count).log()
        centre = (shares * log_scales).sum(0)
        variance = (shares * (log_scales - centre).square()).sum(0) + 2 / self.data.count
        return Guess(chance, centre, variance.sqrt())

    def gram(self, augmented: Tensor) -> Tensor:
        """[r J]′A⁻¹[r J] at every node."""
        return self._grid.gram(augmented)

    def hyperparameters(self, node: Tensor, scale: Tensor) -> Hyperparameters:
        count = len(self._nuggets)
        return Hyperparameters(self._factors[node // count], self._nuggets[node % count], scale)

    def covers(self, summary: Tensor) -> bool:
        """Whether these rows put next to nothing on the edges that refining has made."""
        if all(len(axis) == 1 or np.ptp(axis) == 2 * Z_LIMIT for axis in self.axes):
            return True
        chance = self.table(summary).mean(0)
        return not any(
            len(axis) > 1 and abs(axis[end]) < Z_LIMIT and along[end] > _LOST_PROBABILITY
            for axis, along in zip(self.axes, (chance.sum(1), chance.sum(0)))
            for end in (0, -1)
        )

    def refined(self, summary: Tensor) -> "Grid":
        """Without the nodes that none of these rows needs, and finer where few are left."""
        grid = self
        if not self.covers(summary):
            nodes = (_LENGTHSCALE_NODES, _NUGGET_NODES)
            grid = self._on(*(_prior_axis(n, len(axis) > 1) for n, axis in zip(nodes, self.axes)))
        for _ in range(_MOST_REFINEMENTS):
            highest = grid.table(summary).amax(0)
            axes = list(map(_refined_axis, grid.axes, (highest.amax(1), highest.amax(0))))
            if all(map(_is_same_axis, axes, grid.axes)):
                break
            is_much_finer = any(map(_is_much_finer, axes, grid.axes))
            grid = self._on(*axes)
            if not is_much_finer:  # else it may show a narrower peak still
                break
        return grid

    def _on(self, lengthscale_z: np.ndarray, nugget_z: np.ndarray) -> "Grid":
        return Grid(self.data, self.covariance, lengthscale_z, nugget_z)

    def _misfits(self, summary: Tensor) -> Tensor:
        """Q at every node."""
        at_inputs = summary[None] if self._is_one_node else self._grid.misfits(summary)
        return self._deviance.misfit(at_inputs)

    def _weights(self, misfits: Tensor) -> tuple[Tensor, Tensor]:
        """exp(shift − deviance / 2), whose largest is 1 in each row, and that shift."""
        deviances = self._deviance(misfits)
        shift = deviances.detach().amin(_NODE_AXES, keepdim=True) / 2
        return torch.sub(shift, deviances, alpha=0.5).clamp_min_(_LEAST_LOG_WEIGHT).exp_(), shift

    def _probabilities(self, misfits: Tensor) -> Tensor:
        """The posterior of the nodes given each row, `(B, lengthscales · nuggets)`."""
        weights = _by_row(self._weights(misfits)[0])
        return weights / weights.sum(1, keepdim=True)

    def table(self, summary: Tensor) -> Tensor:
        """The posterior of the nodes given each row, `(B, lengthscales, nuggets)`."""
        parts = [self._probabilities(self._misfits(rows)) for rows in summary.split(_ROWS_AT_ONCE)]
        return torch.cat(parts).unflatten(1, (len(self._factors), -1))


def _by_row(at_nodes: Tensor) -> Tensor:
    return at_nodes.transpose(0, 1).flatten(1)


def _prior_axis(nodes: int, uncertain: bool) -> np.ndarray:
    return np.linspace(-Z_LIMIT, Z_LIMIT, nodes) if uncertain else np.zeros(1)


def _refined_axis(axis: np.ndarray, probabilities: Tensor) -> np.ndarray:
    """From one node before the first that matters to one after the last."""
    if len(axis) == 1:
        return axis
    needed = (probabilities > _NEGLIGIBLE_PROBABILITY).nonzero().flatten().tolist()
    kept = axis[max(needed[0] - 1, 0) : needed[-1] + 2]
    return np.linspace(kept[0], kept[-1], max(len(kept), _LEAST_REFINED_NODES))


def _is_same_axis(new: np.ndarray, old: np.ndarray) -> bool:
    return len(new) == len(old) and np.allclose(new, old)


def _is_much_finer(new: np.ndarray, old: np.ndarray) -> bool:
    return len(new) > 1 and new[1] - new[0] < (old[1] - old[0]) / 2
