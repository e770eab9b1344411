"""Conjugate gradients on the exact A, preconditioned by its low-rank approximation.

Each step multiplies by A and computes Φ again as it goes: O(n²) time, and memory linear in n.

Source: Gardner, Pleiss, Bindel, Weinberger and Wilson (2018), GPyTorch: blackbox matrix-matrix
Gaussian process inference with GPU acceleration. The iteration is theirs, from `linear_operator`.
"""

from torch import Tensor

from torchko._utils.diagnostics import FactorError
from torchko._utils.linalg import square_root
from torchko._utils.numerics import TINY
from torchko._utils.threads import ignoring
from torchko._utils.wording import option
from torchko.solvers.base import Interpolant, expansion
from torchko.solvers.lowrank import LowRank

_TOLERANCE = 1e-9  # the residual to aim at, for columns of length 1
_STALLED = 1e3 * _TOLERANCE  # the true residual drifts from the one that the iteration tracks
_MOST_STEPS = 1000  # a usable preconditioner needs far fewer
_SMALLEST_DIVISOR = 1e-100  # linear_cg's default would halt progress short of the tolerance


class Conjugate(LowRank):
    """Solves are exact. The log determinant and the variances stay those of the preconditioner."""

    def __str__(self) -> str:
        return f"{super().__str__()}, refined by conjugate gradients"

    def whiten(self, columns: Tensor) -> Tensor:
        solved = self.solve(columns)
        # With Z ≈ A⁻¹V, the error of Z′(2V − AZ) is of second order in that of Z; of Z′V, first.
        return square_root(solved.T @ (2 * columns - self._multiply(solved)))

    def solve(self, columns: Tensor) -> Tensor:
        # linear_cg treats short vectors as zero, whatever their units.
        norms = columns.norm(dim=0).clamp_min(TINY)
        unit_columns = columns / norms
        solved = self._iterate(unit_columns)
        residual = (self._multiply(solved) - unit_columns).norm(dim=0).max().item()
        if not residual < _STALLED:  # or NaN
            raise FactorError(
                f"Conjugate gradients stalled at a residual of {residual:.1e}. "
                f"Raise {option('lam')}, or use {option('solver', 'dense')}."
            )
        return solved * norms

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.kernel, self.x, self.solve(columns))

    def omission(self, columns: Tensor) -> None:
        return None

    def _multiply(self, columns: Tensor) -> Tensor:
        """AV."""
        return expansion(self.kernel, self.x, columns)(self.x) + self.noise.multiply(columns)

    def _iterate(self, columns: Tensor) -> Tensor:
        from linear_operator.utils import linear_cg  # slow to import
        from linear_operator.utils.warnings import NumericalWarning

        with ignoring(NumericalWarning):  # `solve` checks the residual
            return linear_cg(
                self._multiply,
                columns,
                tolerance=_TOLERANCE,
                eps=_SMALLEST_DIVISOR,
                max_iter=_MOST_STEPS,
                max_tridiag_iter=0,
                preconditioner=super().solve,
            )
