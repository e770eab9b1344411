"""The adaptive predictor for one output: at θ̂, the discrepancy averaged over ℓ and λ.

The paper's λ is chosen to estimate θ. It smooths too much to predict, and its band knows nothing of
that. Here θ̂ is held, and the residuals are modelled anew, with J as a trend, on a grid of (ℓ, λ).

Each node is universal kriging. With e = r − Jβ and g = J(x) − J′A⁻¹k(x), it adds to the simulator

    J(x)β + k(x)′A⁻¹e,  with the variance  σ²(Φ(x, x) − k(x)′A⁻¹k(x)) + g′ Cov(β) g.

The mixture weighs the nodes by exp(−deviance/2), and its variance counts their disagreement.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.linalg import SINGULAR, positive_part, square_root
from torchko._utils.memory import block_rows
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance, NoiseOnly
from torchko.inference.estimator import Kriged, krige
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.tuning.criteria import Nodes, Trend
from torchko.inference.tuning.hypergrid import HyperGrid, SolvedSlice
from torchko.inference.tuning.policy import TuningPolicy
from torchko.inference.uncertainty.held_out import HeldOutRows, MeasuredRows
from torchko.inference.uncertainty.nodes import WINDOW, Lattice, Place, best_place
from torchko.inference.uncertainty.shapes import further_nodes
from torchko.model.data.observations import Observations, OutputNoise
from torchko.model.parameters.penalty import LocalPenalty
from torchko.solvers.base import expansion

_CLEAR_EVIDENCE = 2.0  # in deviance; most of the prior is on discrepancies that dwarf the noise


@dataclass(frozen=True, eq=False)
class BestNode:
    """The node of most weight, on all the inputs.

    Attributes:
        beta: The trend as a step in θ, `(p,)`.
        residual: r − Jβ, `(n,)`.
        scale: σ².
    """

    output: OutputLikelihood
    beta: Tensor
    residual: Tensor
    scale: float


@dataclass(frozen=True, eq=False)
class Average:
    """What to add to the simulator at θ̂. Below, `jacobian` is its Jacobian at `x`, `(m, p)`.

    Attributes:
        place: That of the best node of the `lattice`.
    """

    lattice: Lattice
    nodes: Nodes
    place: Place

    @classmethod
    def of(
        cls,
        data: Observations,
        covariance: Covariance,
        augmented: Tensor,
        prior: LocalPenalty | None = None,
        policy: TuningPolicy = TuningPolicy(),
        cutoff: float = SINGULAR,
    ) -> Self:
        """From [r J] at θ̂. Of `covariance`, only the kernel and the choice of solver count."""
        lattice = Lattice.of(data, covariance, augmented, prior, policy, cutoff)
        return cls.found(lattice, lattice.search())

    @classmethod
    def found(cls, lattice: Lattice, scored: dict[Place, Nodes]) -> Self:
        """From what a search of `lattice` gave."""
        return cls(lattice, _weighty(list(scored.values())), best_place(scored))

    def with_shapes(self) -> Self:
        """Over those further kernels too that a screen favours."""
        further = further_nodes(self.lattice, self.shows_discrepancy)
        return replace(self, nodes=_weighty([self.nodes, *further])) if further else self

    @property
    def trend(self) -> Trend:
        return self.lattice.trend

    @cached_property
    def evidence(self) -> float:
        """`deviance`, under a prior that adds up to 1."""
        return self.deviance - self.lattice.prior_deviance

    def node_of(self, output: OutputLikelihood) -> Nodes:
        """The fit of the same data under another covariance, with no prior in its deviance."""
        return self.trend.fit(HyperGrid([SolvedSlice(output)]))

    @cached_property
    def shows_discrepancy(self) -> bool:
        """Whether the data clearly prefer these nodes to noise alone."""
        noise = OutputLikelihood.of(
            self.lattice.data, NoiseOnly(self.lattice.covariance.kernel, 1.0)
        )
        return self.node_of(noise).deviance.item() - self.evidence > _CLEAR_EVIDENCE

    @cached_property
    def weights(self) -> Tensor:
        """Those of the nodes. They add up to 1."""
        return (-self.nodes.deviance / 2).softmax(0)

    @property
    def deviance(self) -> float:
        """That of all the nodes together."""
        return -2 * (-self.nodes.deviance / 2).logsumexp(0).item()

    @cached_property
    def noise_variance(self) -> float:
        """τ² at weight 1."""
        return (self.weights @ (self.nodes.grid.nuggets * self.nodes.scale)).item()

    @property
    def noises(self) -> list[tuple[OutputNoise, float]]:
        """The variants of the noise that carry weight, each with that weight."""
        totals: dict[OutputNoise, float] = {}
        for part, weights in self.nodes.grid.by_slice(self.weights):
            totals[part.data.noise] = totals.get(part.data.noise, 0.0) + weights.sum().item()
        return list(totals.items())

    @cached_property
    def best(self) -> BestNode:
        node = self.nodes.best()
        (output,) = node.grid.outputs()
        (beta,) = node.beta
        residual = self.trend.columns[:, 0] - self.trend.columns[:, 1:] @ beta
        return BestNode(output, self.trend.basis @ beta, residual, node.scale.item())

    @cached_property
    def _curve_error(self) -> float:
        """The mean square error that an approximate solver leaves in the correction."""
        omission = self.best.output.solver.omission(self.best.residual[:, None])
        return 0.0 if omission is None else omission.curve

    def predict(self, x: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """The correction at `x` and its variance, each `(m,)`."""
        count, width = self.trend.columns.shape
        is_dense = self.best.output.solver.name == "dense"  # other solvers make their own blocks
        rows = block_rows(len(self.weights) * width + (count if is_dense else 0))
        blocks = map(self._predict_block, x.split(rows), jacobian.split(rows))
        mean, variance = map(torch.cat, zip(*blocks))
        return mean, variance + self._curve_error

    def _predict_block(self, x: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        kriged = self._krige(x, jacobian)
        return self._mixed(kriged.correction, kriged.variance)

    def covariance(self, x: Tensor, jacobian: Tensor) -> Tensor:
        """That of the correction at `x`, `(m, m)`."""
        kriged = self._krige(x, jacobian)
        offsets = kriged.correction - self.weights @ kriged.correction
        columns = torch.cat([kriged.sensitivity @ self._roots.mT, offsets[..., None]], 2)
        root = (self.weights.sqrt()[:, None, None] * columns).mT.flatten(0, 1)
        total = root.T @ root
        for part, weights in self.nodes.grid.by_slice(self.weights * self.nodes.scale):
            total += part.remaining_covariance(x, weights)
        return total

    def smoother(self, x: Tensor, jacobian: Tensor) -> Tensor:
        """The weight of each residual in the correction at `x`, `(m, n)`."""
        nodes = self.nodes
        sensitivity = self._krige(x, jacobian).sensitivity
        solved = [output.solver.solve(self.trend.columns)[:, 1:] for output in nodes.grid.outputs()]
        gain = sensitivity @ nodes.beta_cov * (self.weights / nodes.scale)[:, None, None]
        through_trend = torch.einsum("gmq,gnq->mn", gain, torch.stack(solved))
        return nodes.grid.smoother(x, self.weights) + through_trend

    def functional(self, x: Tensor, jacobian: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of `weights`′ · correction(x), for `(m, s)` weights."""
        nodes = self.nodes
        remaining = []
        for part in nodes.grid.slices:
            weighted_kernel = expansion(part.covariance.kernel, x, weights)
            explained = part.gram(weighted_kernel(part.data.x))
            remaining.append(weights.T @ weighted_kernel(x) - explained)
        kriged = self._krige(x, jacobian)
        means = kriged.correction @ weights
        gain = weights.T @ kriged.sensitivity
        covs = nodes.scale[:, None, None] * positive_part(torch.cat(remaining))
        covs += gain @ nodes.beta_cov @ gain.mT
        mean = self.weights @ means
        offsets = means - mean
        return mean, torch.tensordot(self.weights, covs, 1) + (offsets.T * self.weights) @ offsets

    def influence(self, x: Tensor, jacobian: Tensor, weights: Tensor) -> Tensor:
        """The derivative of `functional`'s mean in the residuals, `(n, s)`, at fixed nodes."""
        nodes = self.nodes
        columns = self.trend.columns[:, 1:]
        of_trend = weights.T @ jacobian @ self.trend.basis
        beta_covs = iter(nodes.beta_cov / nodes.scale[:, None, None])
        parts = []
        for part in nodes.grid.slices:
            weighted_kernel = expansion(part.covariance.kernel, x, weights)(part.data.x)
            for output in part.outputs():
                through_kernel = output.solver.solve(weighted_kernel)
                remainder = of_trend - through_kernel.T @ columns
                through_trend = output.solver.solve(columns) @ next(beta_covs) @ remainder.T
                parts.append(through_kernel + through_trend)
        return torch.tensordot(self.weights, torch.stack(parts), 1)

    def leave_one_out(self, place: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The error of predicting each row from all the others, and its variance with the noise.

        β is fitted anew each time, while θ̂, σ² and the weights of the nodes are held.

        Args:
            place: Each row's input.
            y: Each row's measurement.
            weight: Each row's weight.
        """
        nodes = self.nodes
        errors = []
        variances = []
        fits = zip(nodes.grid.outputs(), nodes.beta, nodes.beta_cov, nodes.scale)
        for output, beta, beta_cov, scale in fits:
            factors = output.data.noise.weight / self.lattice.data.noise.weight
            rows = MeasuredRows(place, y, weight * factors[place])
            held_out = HeldOutRows.of(output, rows, self.trend.columns, beta, beta_cov / scale)
            errors.append(held_out.errors)
            variances.append(scale * held_out.variances)
        return self._mixed(torch.stack(errors), torch.stack(variances))

    def _krige(self, x: Tensor, jacobian: Tensor) -> Kriged:
        """At each node."""
        nodes = self.nodes
        curves, unexplained = nodes.grid.krige(x, self.trend.columns)
        unexplained = nodes.scale[:, None] * unexplained
        return krige(curves, jacobian @ self.trend.basis, unexplained, self._roots, nodes.beta)

    @cached_property
    def _roots(self) -> Tensor:
        return square_root(self.nodes.beta_cov)

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.weights @ means
        return mean, self.weights @ (variances + (means - mean).square())


def _weighty(parts: list[Nodes]) -> Nodes:
    nodes = Nodes.joined(parts)
    return nodes.take(nodes.deviance <= nodes.deviance.min() + WINDOW)
