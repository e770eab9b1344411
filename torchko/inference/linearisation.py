"""The likelihood around one θ, as a least-squares problem with only 1 + p rows.

A does not depend on θ, so the fit is nonlinear least squares on whitened residuals. Rotating
those, with their Jacobian, to a triangle keeps the value, the gradient and the Gauss–Newton
matrix, and frees everything that follows from the size of the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchko._utils.linalg import SINGULAR, column_norms, reciprocal_norms
from torchko._utils.threads import cached_property
from torchko.inference.optimise.quadratics import Dense, Grouped, Layout, Quadratic
from torchko.inference.output_likelihood import OutputLikelihood, pooled
from torchko.model.parameters.penalty import LocalPenalty

EXACT = 1e4
"""Residuals within this many roundings of y leave nothing to fit, and no errors to judge by."""

_MOST_DENSE = 40  # parameters up to which one triangle costs less than a block for each group
_EXACT_MARGIN = 1e5  # residuals within this many roundings of y are no measurement noise


@dataclass(frozen=True, eq=False)
class Columns:
    """Which of the p parameters act on each output.

    Attributes:
        places: Those of each output, in rising order.
    """

    places: Sequence[np.ndarray]
    size: int

    @cached_property
    def are_all(self) -> bool:
        return all(len(own) == self.size for own in self.places)

    def narrowed(self, augmented: Sequence[Tensor]) -> Sequence[Tensor]:
        """Each output's [r J], without the columns of other outputs."""
        if self.are_all:
            return augmented
        if isinstance(augmented, _Widened):
            return augmented.blocks
        return [part[:, self.in_table(k).tolist()] for k, part in enumerate(augmented)]

    def in_table(self, k: int) -> np.ndarray:
        """The columns of [r J] that output k has."""
        return np.concatenate([[0], 1 + self.places[k]])

    def stacked(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """The outputs' narrow tables one below the other, with all 1 + p columns."""
        if self.are_all:
            return np.concatenate(tables)
        edges = np.cumsum([0, *map(len, tables)])
        whole = np.zeros((edges[-1], 1 + self.size))
        for k, table in enumerate(tables):
            whole[edges[k] : edges[k + 1], self.in_table(k)] = table
        return whole

    @cached_property
    def groups(self) -> "_Groups | None":
        """None unless there are many parameters, and as many that belong to each group alone."""
        if self.are_all or self.size <= _MOST_DENSE or len(set(map(len, self.places))) > 1:
            return None
        places, members = np.unique(self.places, axis=0, return_inverse=True)
        is_shared = (places == places[0]).all(0)
        own = places[:, ~is_shared]
        if own.size + is_shared.sum() != self.size or len(np.unique(own)) < own.size:
            return None
        order = np.r_[0, 1 + np.argsort(is_shared, kind="stable")]
        return _Groups(Layout(own, places[0, is_shared]), members.ravel(), order)


@dataclass(frozen=True, eq=False)
class _Groups:
    """Each output's group among those of `layout`, and the `order` that puts own columns first."""

    layout: Layout
    members: np.ndarray
    order: np.ndarray

    def model(self, triangles: Sequence[np.ndarray], penalty: LocalPenalty | None) -> Grouped:
        """Any `penalty` must be diagonal."""
        ordered = np.stack(triangles)[..., self.order]
        grams = np.zeros((len(self.layout.own), len(self.order), len(self.order)))
        np.add.at(grams, self.members, ordered.swapaxes(1, 2) @ ordered)
        if penalty is not None:
            own, shared = self.layout.own, self.layout.shared
            places = np.hstack([own, np.tile(shared, (len(own), 1))])
            shares = np.r_[np.ones(own.shape[1]), np.full(len(shared), 1 / len(own))]
            columns = np.arange(1, len(self.order))
            grams[:, 0, 1:] -= shares * penalty.gradient[places] / 2
            grams[:, columns, columns] += shares * column_norms(penalty.root)[places] ** 2
        return Grouped.of(grams[None], self.layout)


@dataclass(frozen=True, eq=False)
class _Widened(Sequence[Tensor]):
    """Each output's [r J] with all 1 + p columns. Many groups could not hold them all at once."""

    blocks: Sequence[Tensor]
    columns: Columns

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, k: Any) -> Any:
        block = self.blocks[k]
        whole = block.new_zeros(len(block), 1 + self.columns.size)
        whole[:, self.columns.in_table(k).tolist()] = block
        return whole


@dataclass(frozen=True, eq=False)
class GaussNewtonStep:
    """A step in θ, and the share of ‖r‖ that it would explain (Bates and Watts's offset)."""

    step: np.ndarray
    offset: float


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The residuals and their Jacobian at `theta`. Each sequence has an entry for each output.

    Attributes:
        blocks: [r J], with the `columns` of that output alone.
        triangles: R with R′R = [r J]′A⁻¹[r J], with the same columns.
        penalty: That of the prior, for all outputs, if the posterior mode is sought.
        is_rough: Whether J is only good enough to steer by.
    """

    theta: np.ndarray
    outputs: Sequence[OutputLikelihood]
    columns: Columns
    blocks: Sequence[Tensor]
    triangles: Sequence[np.ndarray]
    penalty: LocalPenalty | None = None
    is_rough: bool = False

    @property
    def augmented(self) -> Sequence[Tensor]:
        """[r J] of each output, `(n, 1 + p)`."""
        return self.blocks if self.columns.are_all else _Widened(self.blocks, self.columns)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([output.data.count for output in self.outputs])

    @cached_property
    def misfits(self) -> list[float]:
        """Q of each output."""
        return self._misfits(self.triangles)

    def misfits_after(self, step: np.ndarray) -> list[float]:
        """Q of each output if θ moved by `step`, and the simulators were linear."""
        pairs = zip(self.triangles, self.columns.places)
        return self._misfits([part[:, :1] - part[:, 1:] @ step[own, None] for part, own in pairs])

    def _misfits(self, triangles: Sequence[np.ndarray]) -> list[float]:
        pairs = zip(self.outputs, triangles)
        return pooled(self.outputs, [output.misfit(triangle) for output, triangle in pairs])

    @cached_property
    def scales(self) -> np.ndarray:
        """σ² of each output: Q/n, unless it is known."""
        pairs = zip(self.outputs, self.misfits)
        return np.array([output.known_scale or q / output.data.count for output, q in pairs])

    @cached_property
    def deviance(self) -> float:
        """−2 log-likelihood."""
        return sum(output.deviance(misfit) for output, misfit in zip(self.outputs, self.misfits))

    @property
    def objective(self) -> float:
        """What θ̂ minimises: the deviance, and any penalty."""
        return self.deviance if self.penalty is None else self.deviance + self.penalty.value

    @cached_property
    def _weighted(self) -> Sequence[np.ndarray]:
        """The triangles, such that their sum of squares rises with the deviance.

        Dividing each by its σ̂ gives the gradient of Σ nₖ log Qₖ. Multiplying all by the geometric
        mean of the σ̂ then makes the sum of squares an increasing function of that. Beside a prior
        they must keep the scale of the deviance instead.
        """
        if len(self.triangles) == 1 and self.penalty is None:
            return self.triangles
        common = 1.0
        if self.penalty is None:
            common = np.exp(self.counts @ np.log(self.scales) / self.counts.sum())
        factors = np.sqrt(common / self.scales)
        return [factor * triangle for factor, triangle in zip(factors, self.triangles)]

    @cached_property
    def _prior_rows(self) -> np.ndarray:
        """With these, the sum of squares is the objective less a constant, with its derivatives.

        The prior's curvature gives its rows. One more holds its gradient, and makes up the value.
        """
        if self.penalty is None:
            return np.zeros((0, 1 + len(self.theta)))
        rest = self.penalty.excess
        for output, misfit in zip(self.outputs, self.misfits):
            if output.known_scale is None:
                rest += output.data.count * math.log(max(misfit / output.rounding, 1.0))
        height = math.sqrt(rest)
        curvature = np.pad(self.penalty.root, ((0, 0), (1, 0)))
        return np.vstack([curvature, np.r_[height, -self.penalty.gradient / (2 * height)]])

    @cached_property
    def _triangle(self) -> np.ndarray:
        """[r J] of all outputs and the prior."""
        if len(self.triangles) == 1 and self.penalty is None and self.columns.are_all:
            return self.triangles[0]
        padding = np.zeros((2 + len(self.theta), 1 + len(self.theta)))  # rows may be fewer
        rows = np.vstack([self.columns.stacked(self._weighted), self._prior_rows, padding])
        return np.asarray(np.linalg.qr(rows, mode="r"))

    @cached_property
    def model(self) -> Quadratic:
        """What a descent steers by, as a batch of one. A prior may couple any groups."""
        groups = self.columns.groups
        if groups is None or not (self.penalty is None or self.penalty.is_diagonal):
            return Dense.of(self._triangle[None])
        return groups.model(self._weighted, self.penalty)

    @property
    def jacobian(self) -> np.ndarray:
        """The rotated Jacobian of the simulator, with p columns and a row or two more."""
        return self._triangle[:, 1:]

    @cached_property
    def residual_norm(self) -> float:
        """What the optimiser minimises."""
        parts = [*self._weighted, self._prior_rows]
        return math.sqrt(sum(float(part[:, 0] @ part[:, 0]) for part in parts))

    def effect(self, step: np.ndarray) -> float:
        """The length of `jacobian` · step."""
        with np.errstate(all="ignore"):  # a step from a plateau can be so long that this overflows
            return math.sqrt(abs(step @ self.model.times(step[None])[0]))

    @property
    def standard_error(self) -> float:
        """The `effect` of a step of one standard error."""
        return self.data_norm / math.sqrt(self.counts.sum())

    @property
    def data_norm(self) -> float:
        """`residual_norm`, without the constant that a penalty brings into it."""
        if self.penalty is None:
            return self.residual_norm
        return math.sqrt(max(np.sum(self.misfits / self.scales), self.counts.sum()))

    @property
    def replicate_share(self) -> float:
        """The share of the residual norm that is the scatter of replicates, and so plain noise."""
        scatter = np.array([triangle[-1, 0] ** 2 for triangle in self.triangles])
        return math.sqrt((scatter / self.scales).sum() / (self.misfits / self.scales).sum())

    def information_root(self, scales: Sequence[float] | np.ndarray) -> np.ndarray:
        """R with R′R = Σ J′A⁻¹J/σ² over the outputs, and the curvature of any prior."""
        parts = [triangle[:-1] / math.sqrt(s) for triangle, s in zip(self.triangles, scales)]
        root = self.columns.stacked(parts)[:, 1:]
        return root if self.penalty is None else np.vstack([root, self.penalty.root])

    def noise_ratio(self, simulator_noise: np.ndarray) -> float:
        """The simulators' own noise beside that of the measurements, for the worst output."""
        ratios = [
            noise * math.sqrt(output.data.noise.mean_weight / (output.nugget or 1.0) / scale)
            for noise, output, scale in zip(simulator_noise, self.outputs, self.scales)
        ]
        return max(ratios)

    @property
    def rounding_share(self) -> float:
        """The share of the residuals that rounding y can explain, in the output with the least."""
        pairs = zip(self.outputs, self.misfits)
        return math.sqrt(min(output.rounding / misfit for output, misfit in pairs))

    def fits_exactly(self, k: int, margin: float = _EXACT_MARGIN) -> bool:
        """Whether the residuals of output k are within `margin` times what rounding leaves."""
        return self.misfits[k] <= margin**2 * self.outputs[k].rounding

    def is_exact(self, margin: float) -> bool:
        """Whether every output `fits_exactly`."""
        return all(self.fits_exactly(k, margin) for k in range(len(self.outputs)))

    def gauss_newton(self) -> GaussNewtonStep:
        """The step to the linearised optimum, whatever the bounds."""
        with np.errstate(all="ignore"):
            step = self.model.minimum(self.model.slope, None, SINGULAR)[0]
        return GaussNewtonStep(step, self.effect(step) / (self.data_norm or 1.0))

    @cached_property
    def column_norms(self) -> np.ndarray:
        """The length of each column of `jacobian`, or 1 for one that is 0."""
        return np.where(self.model.units[0] > 0, self.model.norms[0], 1.0)

    @cached_property
    def amplification(self) -> float:
        """How much more whitening magnifies an error in J than J itself.

        Rounding is rough where J is smooth, and the inverse of a smooth kernel favours the rough.
        """
        rough = np.zeros(len(self.theta))
        smooth = np.zeros(len(self.theta))
        generator = np.random.default_rng(0)
        for k, (output, block) in enumerate(zip(self.outputs, self.blocks)):
            signs = block.new_tensor(generator.choice([-1.0, 1.0], (len(block), 1)))
            own = self.columns.places[k]
            rough[own] += column_norms(output.r_factor(signs * block))[1:] ** 2 / self.scales[k]
            smooth[own] += column_norms(self.triangles[k])[1:] ** 2 / self.scales[k]
        return float(np.max(rough**0.5 * reciprocal_norms(smooth**0.5), initial=1.0))
