"""The posterior predictive distribution: a normal for each draw."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchko.core.problem import Study
from torchko.estimation.covariances import Covariance
from torchko.sampling.marginal import Runner, at_node
from torchko.solvers.base import Solver

MOST_DRAWS = 1000


class Predictive:
    """`thetas` is `(S, p)`, and `hyperparameters` `(S, outputs, 3)`: the factor on ℓ, the nugget and σ²."""

    def __init__(
        self, study: Study, covariances: Sequence[Covariance], thetas: Tensor, hyperparameters: Tensor
    ) -> None:
        every = -(
            -len(thetas) // min(MOST_DRAWS // 4 if study.emulator else MOST_DRAWS, max(2**24 // len(study.x), 50))
        )
        self.study, self.thetas, self.hyperparameters = study, thetas[::every], hyperparameters[::every]
        values = Runner(study.simulator, study.x)(self.thetas)
        # Draws at one node share a solver, and nodes at one ℓ share a decomposition.
        self.groups: list[tuple[int, list[int], Solver, Callable[[Tensor], Tensor]]] = []
        for k, (output, covariance) in enumerate(zip(study.outputs, covariances)):
            nodes: dict[float, dict[float, list[int]]] = defaultdict(lambda: defaultdict(list))
            for draw, (factor, nugget, _) in enumerate(self.hyperparameters[:, k].tolist()):
                nodes[factor][nugget].append(draw)
            for factor, nuggets in nodes.items():
                node = at_node(covariance, factor, next(iter(nuggets)))
                family = node.family(output.data) if len(nuggets) > 1 else None
                for nugget, draws in nuggets.items():
                    solver = family(nugget) if family else node.factor(output.data)
                    residuals = output.data.mean - values[draws][:, output.at, k]
                    self.groups.append((k, draws, solver, solver.interpolant(residuals.T)))

    def __call__(self, x: Tensor, noise: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The simulator, and the mean and variance of the discrepancy, each `(S, m, outputs)`."""
        simulator = Runner(self.study.simulator, x)(self.thetas)
        mean, variance = torch.empty_like(simulator), torch.empty_like(simulator)
        for k, draws, solver, interpolant in self.groups:
            _, nugget, scale = self.hyperparameters[draws, k].T[..., None]
            mean[draws, :, k], variance[draws, :, k] = interpolant(x).T, scale * (solver.variance(x) + noise * nugget)
        if emulator := self.study.emulator:
            for draw, theta in enumerate(self.thetas):
                weights = self.study.smoothing(x, self._smoothers[draw])
                variance[draw] += emulator.remaining_variance(x, self.study.x, theta, weights)
        return simulator, mean, variance

    @cached_property
    def _smoothers(self) -> dict[int, list[Callable[[Tensor], Tensor]]]:
        smoothers = defaultdict(list)
        for k, draws, solver, _ in self.groups:
            smoother = solver.smoother(self.study.outputs[k].data.x)
            for draw in draws:
                smoothers[draw].append(smoother)
        return smoothers


def mixture_quantile(means: Tensor, variances: Tensor, chance: float) -> Tensor:
    """The quantile of an equal mixture of normals along the first axis, by bisection."""
    stds = variances.sqrt().clamp_min(1e-300)
    low, high = (means - 8 * stds).amin(0), (means + 8 * stds).amax(0)
    for _ in range(28):
        middle = (low + high) / 2
        below = torch.special.ndtr(((middle - means) / stds).clamp_(-9, 9)).mean(0) < chance
        low, high = middle.where(below, low), high.where(below, middle)
    return (low + high) / 2
