"""A batch of quadratic models: a step s lowers the sum of squares by s′(2g − Hs).

For least squares, g = J′r and H = J′J. Every array has the batch as its first axis. They are all
NumPy's, which is quickest for a few members, or all torch's, on any device.

Where there are many parameters, most of them one group's own, each group keeps a small triangle and
is eliminated by a Schur complement. Without priors, a step's work then grows only as the number of
groups.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchko._utils.linalg import (
    Array,
    apply,
    column_norms,
    dot,
    library_of,
    reciprocal_norms,
    sweep,
    transposed,
)
from torchko._utils.threads import cached_property

Inverse = Callable[[Array, Array], Array]
"""From a damping μ, `(B,)`, and a vector v, `(B, p)`, to (UHU + μI)⁻¹v, for some diagonal U."""

_LEAST_CURVATURE = 1e-2  # beside Gauss–Newton's: keeps a step within 100 times its length


@dataclass(frozen=True, eq=False)
class Quadratic(ABC):
    """What a descent asks of its model.

    Attributes:
        slope: g, `(B, p)`.
        norms: √diag H, the length of each column of J.
    """

    slope: Array
    norms: Array

    @abstractmethod
    def times(self, step: Array) -> Array:
        """Hs, `(B, p)`."""

    @abstractmethod
    def inverse(self, units: Array, cutoff: float) -> Inverse:
        """For U = diag `units`, without the directions whose singular value is under `cutoff`."""

    @cached_property
    def units(self) -> Array:
        """Those that give J unit columns, and 0 for a parameter without effect."""
        return reciprocal_norms(self.norms)

    def minimum(self, slope: Array, free: Array | None, cutoff: float) -> Array:
        """H⁻¹ `slope`, in the `free` parameters or else in all."""
        units = self.units if free is None else free * self.units
        return units * self.inverse(units, cutoff)(0 * slope[:, 0], units * slope)

    def gain(self, step: Array) -> Array:
        return dot(step, 2 * self.slope - self.times(step))


@dataclass(frozen=True, eq=False)
class Dense(Quadratic):
    """H = R′R, with the `root` R of shape `(B, rows, p)`."""

    root: Array

    @classmethod
    def of(cls, triangle: Array) -> "Dense":
        """From [r J], rotated to any number of rows."""
        root = triangle[..., 1:]
        return cls(apply(transposed(root), triangle[..., 0]), column_norms(root), root)

    def times(self, step: Array) -> Array:
        return apply(transposed(self.root), apply(self.root, step))

    def inverse(self, units: Array, cutoff: float) -> Inverse:
        values, axes = self._decomposed(units)
        return lambda damping, vector: _solved(values * values, axes, damping, vector, cutoff)

    def minimum(self, slope: Array, free: Array | None, cutoff: float) -> Array:
        if free is not None:
            return super().minimum(slope, free, cutoff)
        whitening = self.inverse_root(cutoff)
        return apply(transposed(whitening), apply(whitening, slope))

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The singular values of R with unit columns, and their directions as rows."""
        return self._decomposed(self.units)

    def _decomposed(self, units: Array) -> tuple[Array, Array]:
        scaled = self.root * units[:, None]
        return library_of(scaled).linalg.svd(scaled, full_matrices=False)[1:]

    def inverse_root(self, cutoff: float) -> Array:
        """W with W′W = H⁻¹."""
        values, axes = self.spectrum
        seen = library_of(values).where(values > cutoff, values, math.inf)
        return axes / seen[..., None] * self.units[:, None]

    def curved(self, term: Array, cutoff: float) -> "Dense":
        """With `term`, `(B, p, p)`, added to H as far as that stays safely positive."""
        library = library_of(term)
        whitening = self.inverse_root(cutoff)
        relative = whitening @ term @ transposed(whitening)
        changes, turn = library.linalg.eigh(
            library.where(library.isfinite(relative), relative, 0.0)
        )
        lengths = (1 + changes[..., None]).clip(_LEAST_CURVATURE) ** 0.5
        values, axes = self.spectrum
        root = lengths * transposed(turn) @ (values[..., None] * axes * self.norms[:, None])
        return _Curved(self.slope, self.norms, root, transposed(turn) @ whitening / lengths)


@dataclass(frozen=True, eq=False)
class _Curved(Dense):
    """One whose `whitening` is known."""

    whitening: Array

    def inverse_root(self, cutoff: float) -> Array:
        return self.whitening


@dataclass(frozen=True, eq=False)
class Normal(Quadratic):
    """H itself, as the tensor `gram`. That halves the digits, but spares a large batch its SVDs."""

    gram: Array

    @classmethod
    def of(cls, gram: Array) -> "Normal":
        """From [r J]′[r J]."""
        gram = gram.movedim(0, -1).contiguous()
        squares = gram[1:, 1:].diagonal()
        return cls(gram[0, 1:].T, squares.sqrt(), gram[1:, 1:].movedim(-1, 0))

    def times(self, step: Array) -> Array:
        return (self.gram.movedim(0, -1) * step.T).sum(1).T

    def inverse(self, units: Array, cutoff: float) -> Inverse:
        scaled = self.gram.movedim(0, -1) * units.T * units.T[:, None]
        known: list[Array] = [None, None]

        def solve(damping: Array, vector: Array) -> Array:
            if damping is not known[0]:
                damped = scaled.clone()
                damped.diagonal().add_(damping[:, None])
                known[:] = damping, sweep(damped)[0]
            return -(known[1] * vector.T).sum(1).T

        return solve

    @property
    def variances(self) -> Array:
        """The diagonal of H⁻¹, with 0 for a parameter that depends on earlier ones."""
        return -sweep(self.gram.movedim(0, -1).clone())[0].diagonal()

    @property
    def inflation(self) -> Array:
        """The sum of the variances of unit columns, which is infinite if any are dependent."""
        factors = self.variances * self.norms.square()
        return factors.where(factors > 0, math.inf).sum(1)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the parameters of K groups stand in θ. Each has q of its own, and all share s.

    Attributes:
        own: `(K, q)`.
        shared: `(s,)`.
    """

    own: np.ndarray
    shared: np.ndarray

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.r_[self.own.ravel(), self.shared])

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[:, self.own], vector[:, self.shared]

    def joined(self, own: Array, shared: Array) -> Array:
        whole = library_of(own).concatenate([own.reshape(len(own), -1), shared], 1)
        return whole[:, self._order]


@dataclass(frozen=True, eq=False)
class Grouped(Quadratic):
    """H with a block for each group, coupled only by the shared parameters. Work is linear in K.

    Attributes:
        own: The blocks of H in each group's own parameters, `(B, K, q, q)`.
        coupling: Those between its own and the shared ones, `(B, K, q, s)`.
        shared: `(B, s, s)`.
    """

    own: Array
    coupling: Array
    shared: Array
    layout: Layout

    @classmethod
    def of(cls, grams: Array, layout: Layout) -> "Grouped":
        """From [r J]′[r J] of each group, with its own columns before the shared ones."""
        edge = 1 + layout.own.shape[1]
        own = grams[..., 1:edge, 1:edge]
        shared = grams[..., edge:, edge:].sum(1)
        slope = layout.joined(grams[..., 0, 1:edge], grams[..., 0, edge:].sum(1))
        squares = layout.joined(own.diagonal(0, -2, -1), shared.diagonal(0, -2, -1))
        return cls(slope, squares**0.5, own, grams[..., 1:edge, edge:], shared, layout)

    def times(self, step: Array) -> Array:
        own, shared = self.layout.split(step)
        return self.layout.joined(
            apply(self.own, own) + apply(self.coupling, shared[:, None]),
            apply(transposed(self.coupling), own).sum(1) + apply(self.shared, shared),
        )

    def inverse(self, units: Array, cutoff: float) -> Inverse:
        """By the Schur complement: each group's own parameters are eliminated first."""
        library = library_of(units)
        own_units, shared_units = self.layout.split(units)
        own = own_units[..., None] * self.own * own_units[..., None, :]
        shared = shared_units[..., None] * self.shared * shared_units[:, None]
        values, vectors = library.linalg.eigh(own)
        coupling = own_units[..., None] * self.coupling * shared_units[:, None, None]
        coupling = transposed(vectors) @ coupling

        def solve(damping: Array, vector: Array) -> Array:
            own_part, shared_part = self.layout.split(vector)
            own_part = apply(transposed(vectors), own_part)
            weights = _reciprocal(values, damping[:, None, None], cutoff)
            following = weights[..., None] * coupling
            squares, axes = library.linalg.eigh(shared - (transposed(coupling) @ following).sum(1))
            reduced = shared_part - apply(transposed(following), own_part).sum(1)
            shared_step = _solved(squares, transposed(axes), damping, reduced, cutoff)
            own_step = weights * own_part - apply(following, shared_step[:, None])
            return self.layout.joined(apply(vectors, own_step), shared_step)

        return solve


def _solved(squares: Array, axes: Array, damping: Array, vector: Array, cutoff: float) -> Array:
    """For the matrix with the eigenvalues `squares` along the rows of `axes`."""
    weights = _reciprocal(squares, damping[:, None], cutoff)
    return apply(transposed(axes), weights * apply(axes, vector))


def _reciprocal(squares: Array, damping: Array, cutoff: float) -> Array:
    damped = abs(squares) + damping
    return 1 / library_of(damped).where(damped > cutoff**2, damped, math.inf)
