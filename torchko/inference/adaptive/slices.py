"""The algebra with A at G nuggets that share a kernel and a noise. Results have a first axis G."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.model.data.observations import Observations
from torchko.solvers.base import Interpolant
from torchko.solvers.cells.solver import CellLowRank
from torchko.solvers.lowrank import LowRank
from torchko.solvers.spectral import Spectrum

_MANY_SLICES = 16  # about how many single nodes a mixture holds at once


class Slice(ABC):
    """Some nodes of the grid.

    Attributes:
        columns: V = [r J], `(n, c)`, with J in the coordinates of the trend.
        nuggets: nλ at each node, `(G,)`.
    """

    def __init__(
        self, data: Observations, covariance: Covariance, columns: Tensor, nuggets: Tensor
    ) -> None:
        self.data = data
        self.covariance = covariance
        self.columns = columns
        self.nuggets = nuggets

    @property
    @abstractmethod
    def width(self) -> int:
        """About how many numbers `krige` holds for each new input."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """log det A, `(G,)`."""

    @abstractmethod
    def gram(self, columns: Tensor) -> Tensor:
        """`columns`′A⁻¹`columns`, `(G, c, c)`."""

    @abstractmethod
    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """k(x)′A⁻¹V, `(G, m, c)`, and Φ(x, x) − k(x)′A⁻¹k(x), `(G, m)`."""

    @abstractmethod
    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum over the nodes of `weights` times k(x)′A⁻¹, `(m, n)`."""

    @abstractmethod
    def outputs(self) -> Sequence[OutputLikelihood]:
        """Each node on its own."""

    @abstractmethod
    def take(self, nodes: Tensor) -> "Slice":
        """At least one of the nodes, by index."""

    def curve_error(self, residual: Tensor) -> float:
        """The mean square error that an approximate solver leaves in the curve of `residual`."""
        return 0.0


class SpectralSlice(Slice):
    """Any number of nuggets, from one eigendecomposition."""

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        columns: Tensor,
        nuggets: Tensor,
        spectrum: Spectrum,
    ) -> None:
        super().__init__(data, covariance, columns, nuggets)
        self.spectrum = spectrum
        self.precisions = (spectrum.values + nuggets[:, None]).reciprocal()

    @property
    def width(self) -> int:
        return len(self.data) + len(self.nuggets) * self.columns.shape[1]

    def log_det(self) -> Tensor:
        return self.data.noise.log_det - self.precisions.log().sum(1)

    def gram(self, columns: Tensor) -> Tensor:
        rotated = self.spectrum.rotate(columns)
        return (self.precisions[..., None] * rotated).mT @ rotated

    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rotated = self._rotated_kernel(x)
        curves = rotated @ (self.precisions[..., None] * self.spectrum.rotate(self.columns))
        variance = self.covariance.kernel.diagonal(x) - self.precisions @ rotated.square().T
        return curves, variance.clamp_min(0)

    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        return (self._rotated_kernel(x) * (weights @ self.precisions)) @ self.spectrum.basis.T

    def outputs(self) -> Sequence[OutputLikelihood]:
        return [
            OutputLikelihood(self.data, self.covariance.at(nugget=nugget), self.spectrum(nugget))
            for nugget in self.nuggets.tolist()
        ]

    def take(self, nodes: Tensor) -> Slice:
        nuggets = self.nuggets[nodes]
        return SpectralSlice(self.data, self.covariance, self.columns, nuggets, self.spectrum)

    def _rotated_kernel(self, x: Tensor) -> Tensor:
        return self.covariance.kernel(x, self.data.x) @ self.spectrum.basis


class SolvedSlice(Slice):
    """One nugget, on any solver.

    Raises:
        FactorError: If A is singular to working precision.
    """

    def __init__(self, data: Observations, covariance: Covariance, columns: Tensor) -> None:
        super().__init__(data, covariance, columns, columns.new_tensor([covariance.nugget]))
        self.solver = covariance.factor(data)

    @property
    def width(self) -> int:
        return _MANY_SLICES * self.columns.shape[1]  # a solver makes its own blocks

    def log_det(self) -> Tensor:
        return self.columns.new_tensor([self.solver.log_det])

    def gram(self, columns: Tensor) -> Tensor:
        whitened = self.solver.whiten(columns)
        return (whitened.T @ whitened)[None]

    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._curves(x)[None], self.solver.variance(x)[None]

    def smoother(self, x: Tensor, weights: Tensor) -> Tensor:
        return weights * self.solver.smoother(self.data.x)(x)

    def outputs(self) -> Sequence[OutputLikelihood]:
        return [OutputLikelihood(self.data, self.covariance, self.solver)]

    def take(self, nodes: Tensor) -> Slice:
        return self

    def curve_error(self, residual: Tensor) -> float:
        omission = self.solver.omission(residual[:, None])
        return 0.0 if omission is None else omission.curve

    def shed(self) -> None:
        """Free what predictions do not need: the features of a low rank, n × rank numbers."""
        if isinstance(self.solver, LowRank):
            self._curves  # noqa: B018, since this is cheaper while they are there
            self.solver.stored_features = None
        elif isinstance(self.solver, CellLowRank):
            self._curves  # noqa: B018
            self.solver.features.shed()

    @cached_property
    def _curves(self) -> Interpolant:
        return self.solver.interpolant(self.columns)


def quadratic_form(left: Tensor, matrix: Tensor) -> Tensor:
    """The diagonal of `left` · `matrix` · `left`′, for batches of both."""
    return torch.linalg.vecdot(left @ matrix, left)
