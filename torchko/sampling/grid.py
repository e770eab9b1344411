"""One output's likelihood with σ² integrated out exactly, and ℓ and λ on a grid.

The nodes are evenly spaced in the z of `hyperpriors.py`, so the integral is the sum over nodes of
the prior times the likelihood. One eigendecomposition for each ℓ serves every nugget and every θ.

Tensors over the nodes are `(lengthscales, B, nuggets)`, for a batch of B residuals.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.memory import check_memory
from torchko._utils.repeatable import running_sum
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

_LENGTHSCALE_NODES = 19  # a factor of 1.5 apart; each costs an eigendecomposition
_NUGGET_NODES = 41  # a factor of 2 apart
_LEAST_REFINED_NODES = 12  # along an axis: enough to integrate one smooth peak
_NEGLIGIBLE_PROBABILITY = 1e-6  # a node with less at every θ of a batch is dropped
_LEAST_LOG_WEIGHT = -60  # adds nothing to a sum of 1 or more; exp is very slow where it underflows
_WORKSPACE_COPIES = 5  # n × n matrices that a decomposition needs, beside the bases that are kept
_NODE_AXES = (0, 2)


class Grid:
    """The likelihood of one output's residuals, `(B, n)`, averaged over nodes.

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

        if len(lengthscale_z) == len(nugget_z) == 1:
            self._grid = HyperGrid([SolvedSlice(OutputLikelihood.of(data, covariance))])
        else:
            remedy = f"Fix {option('lengthscale')} and {option('lam')}, or use calibrate."
            check_memory(len(data), len(self._factors) + _WORKSPACE_COPIES, data.x.device, remedy)
            rows = [covariance.at(covariance.kernel.lengthscale * f) for f in self._factors]
            self._grid = HyperGrid(SpectralSlice.of(data, row, self._nuggets) for row in rows)
        # −2 log prior is as constant as log det A, and adding it here saves a pass over each batch.
        prior_deviance = tensor(lengthscale_z[:, None, None] ** 2 + nugget_z**2)
        log_det = self._grid.log_det.view_as(prior_deviance)
        self._deviance = Deviance(data.noise, self._nuggets, log_det + prior_deviance)

    @classmethod
    def over_prior(cls, data: Observations, covariance: Covariance, settings: Settings) -> Self:
        """The grid that covers the priors of whatever `settings` leave uncertain."""
        lengthscale_z = _prior_axis(_LENGTHSCALE_NODES, settings.learns_lengthscale)
        nugget_z = _prior_axis(_NUGGET_NODES, settings.learns_lam)
        return cls(data, covariance, lengthscale_z, nugget_z)

    def __call__(self, residuals: Tensor) -> Tensor:
        """The log-likelihood up to a constant, log Σ exp(−deviance / 2), `(B,)`."""
        deviances = self._deviance(self._misfits(residuals))
        # The sampler spends its time here, so this is logsumexp in place.
        shift = deviances.amin(_NODE_AXES, keepdim=True) / 2
        log_weights = torch.sub(shift, deviances, alpha=0.5, out=deviances)
        total = log_weights.clamp_min_(_LEAST_LOG_WEIGHT).exp_().sum(_NODE_AXES)
        return total.log_() - shift.flatten()

    def draw(self, residuals: Tensor, rng: np.random.Generator) -> Hyperparameters:
        """For each residual a node from its posterior, and then σ² = Q/χ²ₙ unless it is known."""
        count = len(residuals)
        misfits = self._misfits(residuals)
        cumulative = running_sum(self._probabilities(misfits), 1)
        thresholds = cumulative.new_tensor(rng.random((count, 1))) * cumulative[:, -1:]
        nodes = (cumulative < thresholds).sum(1)
        factor_index = nodes // len(self._nuggets)
        nugget_index = nodes % len(self._nuggets)
        nuggets = self._nuggets[nugget_index]

        chi_squares = misfits.new_tensor(rng.chisquare(self.data.count, count))
        scales = self.data.noise.known_scale(nuggets)
        if scales is None:
            batch = torch.arange(count, device=misfits.device)
            scales = misfits[factor_index, batch, nugget_index] / chi_squares
        return Hyperparameters(self._factors[factor_index], nuggets, scales)

    def refined(self, residuals: Tensor) -> "Grid":
        """Without the nodes that none of these residuals needs, and finer where few are left."""
        highest = self._probabilities(self._misfits(residuals)).amax(0)
        highest = highest.reshape(len(self._factors), len(self._nuggets))
        lengthscale_z, nugget_z = self.axes
        axes = (
            _refined_axis(lengthscale_z, highest.amax(1)),
            _refined_axis(nugget_z, highest.amax(0)),
        )
        if all(map(_is_same_axis, axes, self.axes)):
            return self
        return Grid(self.data, self.covariance, *axes)

    def is_much_finer(self, other: "Grid") -> bool:
        """Whether the nodes along some axis are less than half as far apart as in `other`."""
        return any(
            len(axis) > 1 and axis[1] - axis[0] < (coarse[1] - coarse[0]) / 2
            for axis, coarse in zip(self.axes, other.axes)
        )

    def _misfits(self, residuals: Tensor) -> Tensor:
        """Q at every node."""
        return self._deviance.misfit(self._grid.misfits(residuals))

    def _probabilities(self, misfits: Tensor) -> Tensor:
        """The posterior of the nodes given each residual, `(B, lengthscales · nuggets)`."""
        log_weights = -self._deviance(misfits) / 2
        return log_weights.transpose(0, 1).flatten(1).softmax(1)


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
