"""The algebra with A = Φ + nugget · N of one output, at the G nodes of a grid of (ℓ, λ).

A grid is a list of slices, each of which has one kernel and some nuggets. Tuning takes the least of
a criterion over the nodes, the adaptive average its softmax, and the sampler its log-sum.

Results have a first axis G. `columns` is a matrix V of shape `(n, c)`, and k(x) is Φ between the
data and m new inputs x.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.diagnostics import FactorError
from torchko._utils.numerics import TINY
from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance, ScaledGaSP
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.model.data.observations import Observations
from torchko.solvers.base import Family, Interpolant
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.lowrank import LowRank
from torchko.solvers.spectral import Spectral, Spectrum


class Slice(ABC):
    """Nodes that share a kernel and a noise.

    Attributes:
        nuggets: nλ at each node, `(G,)`.
        log_det: log det A at the distinct inputs, `(G,)`.
    """

    data: Observations
    covariance: Covariance
    nuggets: Tensor
    log_det: Tensor

    @abstractmethod
    def gram(self, columns: Tensor) -> Tensor:
        """V′A⁻¹V, `(G, c, c)`."""

    @abstractmethod
    def noise_terms(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """V′A⁻¹NA⁻¹V, `(G, c, c)`, and tr A⁻¹N, `(G,)`."""

    @abstractmethod
    def krige(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """k(x)′A⁻¹V, `(G, m, c)`, and Φ(x, x) − k(x)′A⁻¹k(x), `(G, m)`."""

    @abstractmethod
    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum over the nodes of `weights` times k(x)′A⁻¹, `(m, n)`."""

    @abstractmethod
    def remaining_covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum over the nodes of `weights` times Φ(x, x) − k(x)′A⁻¹k(x), `(m, m)`."""

    @abstractmethod
    def outputs(self) -> list[OutputLikelihood]:
        """Each node on its own."""

    @abstractmethod
    def take(self, kept: Tensor) -> "Slice":
        """At least one of the nodes, by a mask."""


@dataclass(frozen=True, eq=False)
class SpectralSlice(Slice):
    """Any number of nuggets, from one eigendecomposition. Only a plain kernel can be kriged."""

    data: Observations
    covariance: Covariance
    nuggets: Tensor
    spectrum: Spectrum

    @classmethod
    def of(cls, data: Observations, covariance: Covariance, nuggets: Tensor) -> Self:
        return cls(data, covariance, nuggets, Spectrum(covariance.kernel, data.x, data.noise))

    def for_data(self, data: Observations) -> Self:
        """For other values at the same inputs and weights, which spares all that is cached."""
        other = copy.copy(self)
        vars(other).update(data=data, spectrum=copy.copy(self.spectrum))
        return other

    @cached_property
    def precisions(self) -> Tensor:
        """The eigenvalues of A⁻¹N, `(G, n)`."""
        values = self.covariance.eigenvalues(self.data, self.spectrum.values, self.nuggets[:, None])
        return values.clamp_min(TINY).reciprocal()

    @cached_property
    def log_det(self) -> Tensor:  # type: ignore[override]
        return self.data.noise.log_det - self.precisions.log().sum(1)

    def gram(self, columns: Tensor) -> Tensor:
        rotated = self.spectrum.rotate(columns)
        return (self.precisions[:, None] * rotated.T) @ rotated

    def noise_terms(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        solved = self.precisions[..., None] * self.spectrum.rotate(columns)
        return solved.mT @ solved, self.precisions.sum(1)

    def krige(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        rotated = self._rotated_kernel(x)
        curves = rotated @ (self.precisions[..., None] * self.spectrum.rotate(columns))
        variance = self.covariance.kernel.diagonal(x) - self.precisions @ rotated.square().T
        return curves, variance.clamp_min(0)

    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        return (self._rotated_kernel(x) * (weights @ self.precisions)) @ self.spectrum.basis.T

    def remaining_covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        rotated = self._rotated_kernel(x)
        explained = rotated * (weights @ self.precisions) @ rotated.T
        return weights.sum() * self.covariance.kernel(x, x) - explained

    def outputs(self) -> list[OutputLikelihood]:
        return [
            OutputLikelihood(self.data, self.covariance.at(nugget=nugget), self.spectrum(nugget))
            for nugget in self.nuggets.tolist()
        ]

    def take(self, kept: Tensor) -> Slice:
        return replace(self, nuggets=self.nuggets[kept.nonzero()[:, 0]])

    def _rotated_kernel(self, x: Tensor) -> Tensor:
        return self.covariance.kernel(x, self.data.x) @ self.spectrum.basis


class SolvedSlice(Slice):
    """One nugget, on any solver."""

    def __init__(self, output: OutputLikelihood) -> None:
        self.output = output
        self.data = output.data
        self.covariance = output.covariance
        self.solver = output.solver
        self.nuggets = output.data.y.new_tensor([output.nugget])
        self.log_det = output.data.y.new_tensor([output.solver.log_det])
        self._latest: tuple[Tensor, Interpolant] | None = None

    def gram(self, columns: Tensor) -> Tensor:
        whitened = self.solver.whiten(columns)
        return (whitened.T @ whitened)[None]

    def noise_terms(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        gram = self.data.noise.covariance_of(self.solver.solve(columns))
        return gram[None], gram.new_tensor([self.solver.inverse_trace(self.data.noise)])

    def krige(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        return self._curves(columns)(x)[None], self.solver.variance(x)[None]

    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        return weights * self.solver.smoother(self.data.x)(x)

    def remaining_covariance(self, x: Tensor, weights: Tensor) -> Tensor:
        return weights * self.output.remaining_covariance(x)

    def outputs(self) -> list[OutputLikelihood]:
        return [self.output]

    def take(self, kept: Tensor) -> Slice:
        return self

    def misfits(self, residuals: Tensor) -> Tensor:
        """r′A⁻¹r for `(B, n)` residuals. Autograd need not follow the solver for its gradient."""
        plain = residuals.detach()
        misfits = self.solver.whiten(plain.T).square().sum(0)
        if not residuals.requires_grad:
            return misfits
        return misfits + 2 * ((residuals - plain) * self.solver.solve(plain.T).T).sum(1)

    def shed(self, columns: Tensor) -> None:
        """Free the n × rank features of a low rank, once they have served to krige `columns`."""
        if isinstance(self.solver, LowRank):
            self._curves(columns)
            self.solver.stored_features = None
        elif isinstance(self.solver, CellLowRank):
            self._curves(columns)
            self.solver.features.shed()

    def _curves(self, columns: Tensor) -> Interpolant:
        if self._latest is None or self._latest[0] is not columns:
            self._latest = columns, self.solver.interpolant(columns)
        return self._latest[1]


class HyperGrid:
    """The nodes of some `slices`, one slice after another. Its methods are those of a `Slice`.

    Attributes:
        data: Those of the first slice. The others' may differ in the correlation of the noise.
    """

    def __init__(self, slices: Iterable[Slice]) -> None:
        self.slices = list(slices)
        self.data = self.slices[0].data
        self.nuggets = torch.cat([part.nuggets for part in self.slices])
        self.log_det = torch.cat([part.log_det for part in self.slices])

    def by_slice(self, values: Tensor) -> Iterator[tuple[Slice, Tensor]]:
        """Each slice with its share of some `values` of the nodes."""
        return zip(self.slices, values.split([len(part.nuggets) for part in self.slices]))

    def gram(self, columns: Tensor) -> Tensor:
        return torch.cat([part.gram(columns) for part in self.slices])

    def misfits(self, residuals: Tensor) -> Tensor:
        """r′A⁻¹r for `(B, n)` residuals: `(slices, B, nuggets)`, for one node or a rectangle."""
        if isinstance(node := self.slices[0], SolvedSlice):
            return node.misfits(residuals)[None, :, None]
        bases, precisions = self._stacked
        return (residuals @ bases).square_() @ precisions

    def misfits_at(self, nodes: Tensor) -> Callable[[Tensor], Tensor]:
        """From `(B, n)` residuals to r′A⁻¹r at a node of a rectangle for each, `(B,)`."""
        bases, precisions = self._stacked
        slices = nodes // precisions.shape[2]
        own = precisions[slices, :, nodes % precisions.shape[2]]
        # Rows are gathered by slice, since a copy of its basis for each row would be B n² numbers.
        is_earlier = (slices[:, None] == slices).tril(-1)
        slots = is_earlier.sum(1)
        shape = (len(bases), int(slots.max()) + 1, own.shape[1])

        def misfits(residuals: Tensor) -> Tensor:
            gathered = residuals.new_zeros(shape).index_put((slices, slots), residuals)
            return ((gathered @ bases)[slices, slots].square() * own).sum(1)

        return misfits

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor]:
        """The slices' bases and precisions, so that one product serves them all."""
        slices = [part for part in self.slices if isinstance(part, SpectralSlice)]
        bases = torch.stack([part.spectrum.basis for part in slices])
        for part, basis in zip(slices, bases):
            part.spectrum.basis = basis  # frees the original
        return bases, torch.stack([part.precisions.T for part in slices])

    def noise_terms(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        grams, traces = zip(*(part.noise_terms(columns) for part in self.slices))
        return torch.cat(grams), torch.cat(traces)

    def krige(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        curves, variances = zip(*(part.krige(x, columns) for part in self.slices))
        return torch.cat(curves), torch.cat(variances)

    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.stack([part.smoother(x, own) for part, own in self.by_slice(weights)]).sum(0)

    def outputs(self) -> list[OutputLikelihood]:
        return [output for part in self.slices for output in part.outputs()]

    def take(self, kept: Tensor) -> "HyperGrid":
        return HyperGrid(part.take(own) for part, own in self.by_slice(kept) if own.any())


def grids(
    data: Observations,
    covariances: Sequence[Covariance],
    nuggets: Sequence[float],
    decompose: bool,
    near: OutputLikelihood | None = None,
) -> Iterator[HyperGrid | None]:
    """Each covariance at each nugget: as one grid if they `is_spectral`, and worth it.

    Otherwise the nodes come one at a time, so that only one solver is held. None stands for a node
    that is singular. Solvers take over what they can from that of `near`.
    """
    if decompose and is_spectral(covariances[0]):
        shared = data.y.new_tensor(nuggets)
        yield HyperGrid(SpectralSlice.of(data, covariance, shared) for covariance in covariances)
        return
    for covariance in covariances:
        family = shared_family(near, covariance)
        if family is None and decompose:
            family = covariance.family(data)
        for nugget in nuggets:
            node = covariance.at(nugget=nugget)
            try:
                solver = node.factor(data) if family is None else family(nugget)
            except FactorError:
                yield None
            else:
                yield HyperGrid([SolvedSlice(OutputLikelihood(data, node, solver))])


def is_spectral(covariance: Covariance) -> bool:
    """Whether the eigenvalues of Φ give those of A."""
    return type(covariance) in (Covariance, ScaledGaSP) and covariance.nugget > 0


def shared_family(near: OutputLikelihood | None, covariance: Covariance) -> Family | None:
    """Solvers built on that of `near`, if it allows it and `covariance` has its lengthscale."""
    if near is None or not isinstance(solver := near.solver, Spectral | LowRank):
        return None
    if not covariance.kernel.lengthscale.equal(near.covariance.kernel.lengthscale):
        return None
    if isinstance(solver, Spectral):
        return solver.spectrum
    return lambda nugget: solver.with_noise(near.data.noise.matrix(nugget))
