"""The likelihood of θ alone: σ² is integrated out exactly, and ℓ and λ on a grid."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko.core.derivatives import over_rows
from torchko.core.memory import check_memory
from torchko.core.observations import Observations
from torchko.core.problem import Problem
from torchko.core.simulators import Simulator
from torchko.estimation.covariances import Covariance
from torchko.sampling.priors import LENGTH_WIDTH, NUGGET_WIDTH, REACH, nugget_centre
from torchko.solvers.base import Interpolant
from torchko.solvers.spectral import Spectrum


def at_node(covariance: Covariance, factor: float, nugget: float) -> Covariance:
    return replace(covariance, lengthscale=covariance.lengthscale * factor, nugget=nugget)


class Grid:
    """One output. Its nodes are pairs of the z that set ℓ and the nugget; a fixed one has the single z = 0."""

    def __init__(self, data: Observations, covariance: Covariance, lengths: np.ndarray, nuggets: np.ndarray) -> None:
        self.data, self.covariance, self.axes = data, covariance, (lengths, nuggets)
        self.factors, self.nuggets = np.exp(LENGTH_WIDTH * lengths), np.array([covariance.nugget])
        if len(nuggets) > 1:
            self.nuggets = np.exp(nugget_centre(data) + NUGGET_WIDTH * nuggets)
        tensor, self.solver = data.x.new_tensor, None
        self.offset = -tensor(lengths[:, None] ** 2 + nuggets**2)[:, None] / 2  # (ℓ, 1, nugget)
        if self.offset.numel() == 1:
            self.solver = covariance.factor(data)
            return
        check_memory(len(data), len(lengths) + 5, data.x.device, "Fix lengthscale and lam, or use calibrate.")
        bases, spectra = [], []
        for factor in self.factors:
            node = at_node(covariance, factor, covariance.nugget)
            spectrum = Spectrum(node.kernel, data.x, data.weight)
            bases.append(spectrum.basis)
            spectra.append(node.eigenvalues(data, spectrum.values[:, None], tensor(self.nuggets)))
        self.basis, values = torch.stack(bases), torch.stack(spectra).clamp_min(1e-300)
        self.precision = 1 / values
        repeats = torch.xlogy(data.count - len(data), tensor(self.nuggets))
        self.offset -= (values.log().sum(1, keepdim=True) + repeats) / 2

    @classmethod
    def over_prior(cls, data: Observations, covariance: Covariance) -> "Grid":
        settings = covariance.settings
        counts = (19 if settings.lengthscale == "learn" else 1, 41 if settings.lam == "ml" else 1)
        return cls(data, covariance, *(np.linspace(-REACH, REACH, n) if n > 1 else np.zeros(1) for n in counts))

    def misfits(self, residuals: Tensor) -> Tensor:
        """Q at every node, `(ℓ, B, nugget)`, for residuals `(B, n)`."""
        if self.solver is not None:
            between = self.solver.whiten(residuals.T).square().sum(0)[None, :, None]
        else:
            between = (residuals @ self.basis).square_() @ self.precision
        return between.add_(residuals.new_tensor(self.data.scatter / self.nuggets)) if self.data.scatter else between

    def log_weights(self, misfits: Tensor) -> Tensor:
        """The joint density of θ and each node: Q^(−n/2) / √det A times the prior, unless σ² is known."""
        if self.data.noise_variance is None:
            return torch.add(self.offset, misfits.log(), alpha=-self.data.count / 2)
        scale = misfits.new_tensor(self.data.noise_variance / self.nuggets)
        return self.offset - (self.data.count * scale.log() + misfits / scale) / 2

    def __call__(self, residuals: Tensor) -> Tensor:
        weights = self.log_weights(self.misfits(residuals))
        top = weights.amax((0, 2), keepdim=True)
        # exp is very slow where it underflows.
        return weights.sub_(top).clamp_min_(-60).exp_().sum((0, 2)).log_() + top.flatten()

    def _chances(self, misfits: Tensor) -> Tensor:
        return self.log_weights(misfits).transpose(0, 1).flatten(1).softmax(1)

    def focused(self, residuals: Tensor) -> "Grid":
        """Without the nodes that have no weight at any of these θ, and finer where few are left."""
        chances = self._chances(self.misfits(residuals)).amax(0).reshape(len(self.factors), -1)
        axes = []
        for axis, marginal in zip(self.axes, (chances.amax(1), chances.amax(0))):
            first, last = (marginal > 1e-6).nonzero()[[0, -1], 0].tolist()
            kept = axis[max(first - 1, 0) : last + 2]
            axes.append(np.linspace(kept[0], kept[-1], max(len(kept), 12)) if len(axis) > 1 else axis)
        same = all(len(new) >= len(old) and np.allclose(new, old) for new, old in zip(axes, self.axes))
        return self if same else Grid(self.data, self.covariance, *axes)

    def draw(self, residuals: Tensor, rng: np.random.Generator) -> Tensor:
        """For each θ a draw of the factor on ℓ, the nugget and σ², `(B, 3)`."""
        misfits, count = self.misfits(residuals), len(residuals)
        total = self._chances(misfits).cumsum(1)
        nodes = (total < total.new_tensor(rng.random((count, 1))) * total[:, -1:]).sum(1).cpu().numpy()
        length, nugget = np.divmod(nodes, len(self.nuggets))
        scale = misfits.cpu().numpy()[length, np.arange(count), nugget] / rng.chisquare(self.data.count, count)
        if self.data.noise_variance is not None:
            scale = self.data.noise_variance / self.nuggets[nugget]
        return residuals.new_tensor(np.transpose([self.factors[length], self.nuggets[nugget], scale]))


class Runner:
    """A simulator at many θ: at once where `vmap` works, and in a loop where not."""

    def __init__(self, simulator: Simulator, x: Tensor) -> None:
        self.mapped = over_rows(partial(simulator, x))

    @torch.no_grad()
    def __call__(self, thetas: Tensor) -> Tensor:
        """`(B, p)` to `(B, N, outputs)`."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return self.mapped(thetas)


class Marginal:
    """The log-likelihood of a study. It needs no `latent` coordinates beside θ."""

    latent = 0

    def __init__(self, problem: Problem, covariances: list[Covariance]) -> None:
        (self.study,) = problem.studies
        self.run = Runner(self.study.simulator, self.study.x)
        self.grids = list(map(Grid.over_prior, problem.data, covariances))

    def _residuals(self, thetas: Tensor) -> list[Tensor]:
        values = self.run(thetas)
        return [output.data.mean - values[:, output.at, k] for k, output in enumerate(self.study.outputs)]

    def _in_blocks(self, function: Interpolant, thetas: Tensor) -> Tensor:
        return torch.cat([function(part) for part in thetas.split(min(max(2**20 // len(self.study.x), 1), 512))])

    def __call__(self, thetas: Tensor, latent: Tensor) -> Tensor:
        def total(part: Tensor) -> Tensor:
            return torch.stack([grid(each) for grid, each in zip(self.grids, self._residuals(part))]).sum(0)

        return self._in_blocks(total, thetas)

    def focus(self, thetas: Tensor) -> bool:
        """Fit the grids to where these θ put weight; whether one has become much finer."""
        old, self.grids = self.grids, [grid.focused(each) for grid, each in zip(self.grids, self._residuals(thetas))]
        axes = [pair for before, after in zip(old, self.grids) for pair in zip(before.axes, after.axes)]
        return any(len(a) > 1 and b[1] - b[0] < (a[1] - a[0]) / 2 for a, b in axes)

    def hyperparameters(self, thetas: Tensor, latent: Tensor, rng: np.random.Generator) -> Tensor:
        """`(B, outputs, 3)`, as `Grid.draw`."""

        def draw(part: Tensor) -> Tensor:
            return torch.stack([grid.draw(each, rng) for grid, each in zip(self.grids, self._residuals(part))], 1)

        return self._in_blocks(draw, thetas)
