"""Conjugate gradients on the exact A, preconditioned by its low-rank approximation: O(n²) a step, O(n) memory."""

import warnings

from torch import Tensor

from torchko.core.errors import FactorError
from torchko.solvers.base import Interpolant, expansion
from torchko.solvers.lowrank import LowRank, square_root

_TOLERANCE = 1e-9


class Conjugate(LowRank):
    """Solves are exact. The log determinant and the variances stay those of the preconditioner."""

    def __str__(self) -> str:
        return f"{super().__str__()}, refined by conjugate gradients"

    def omission(self, columns: Tensor) -> None:
        return None

    def _multiply(self, columns: Tensor) -> Tensor:
        return expansion(self.kernel, self.x, columns)(self.x) + self.noise[:, None] * columns

    def solve(self, columns: Tensor) -> Tensor:
        from linear_operator.utils import linear_cg  # slow to import
        from linear_operator.utils.warnings import NumericalWarning

        # linear_cg treats short vectors as zero, whatever their units.
        norms = columns.norm(dim=0).clamp_min(1e-300)
        unit = columns / norms
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # the residual is checked below
            solved = linear_cg(
                self._multiply,
                unit,
                tolerance=_TOLERANCE,
                eps=1e-100,
                max_iter=1000,
                max_tridiag_iter=0,
                preconditioner=super().solve,
            )
        if not (left := (self._multiply(solved) - unit).norm(dim=0).max().item()) < 1e3 * _TOLERANCE:
            raise FactorError(
                f'Conjugate gradients stalled at a residual of {left:.1e}. Raise lam, or use solver="dense".'
            )
        return solved * norms

    def whiten(self, columns: Tensor) -> Tensor:
        solved = self.solve(columns)
        # This form's error is the square of the solve's.
        return square_root(solved.T @ (2 * columns - self._multiply(solved)))

    def interpolant(self, columns: Tensor) -> Interpolant:
        return expansion(self.kernel, self.x, self.solve(columns))
