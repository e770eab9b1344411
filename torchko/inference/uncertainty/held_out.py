"""Each row as all the others predict it, with the simulator's Jacobian J refitted as a trend.

Over all rows, let P = A⁻¹ − A⁻¹J(J′A⁻¹J)⁻¹J′A⁻¹. The other rows predict row i with the error
(Pr)ᵢ/Pᵢᵢ, whose variance is σ²/Pᵢᵢ. Both are those of a known trend, divided by 1 − leverage.
Deleting a row takes a matrix of rank one from P, so it costs one solve.

Source: Dubrule (1983), Cross validation of kriging in a unique neighborhood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchko._utils.linalg import InverseInformation
from torchko._utils.numerics import TINY_ROOT
from torchko.inference.output_likelihood import OutputLikelihood

_LEAST_FREEDOM = 1e-10  # 1 − leverage, for a row that alone determines a parameter

_UNPREDICTABLE = 1e-6  # of (A⁻¹)ᵢᵢ: with less left in Pᵢᵢ, the row alone sets a parameter


class MeasuredRows(NamedTuple):
    """The rows of one output, before replicates are collapsed. Each field is `(rows,)`.

    Attributes:
        place: Each row's index among the distinct inputs.
    """

    place: Tensor
    y: Tensor
    weight: Tensor

    def shares(self, output: OutputLikelihood) -> Tensor:
        """Each row's share of the total weight at its input."""
        return self.weight / output.data.noise.weight[self.place]


@dataclass(frozen=True, eq=False)
class HeldOutRows:
    """The leave-one-out errors of one output.

    Attributes:
        scores: Pr, `(rows,)`.
        variances: 1/Pᵢᵢ, the variance of each error over σ², `(rows,)`.
        known_trend_variances: 1/(A⁻¹)ᵢᵢ, the same if the trend were known.
        solved_trend: A⁻¹J, `(rows, p)`.
    """

    scores: Tensor
    variances: Tensor
    known_trend_variances: Tensor
    solved_trend: Tensor

    @classmethod
    def of(
        cls,
        output: OutputLikelihood,
        rows: MeasuredRows,
        augmented: Tensor,
        step: Tensor,
        step_cov: Tensor,
    ) -> Self:
        """From the trend that was fitted to all the rows.

        Args:
            output: The covariance.
            rows: The measurements.
            augmented: [r J] at the distinct inputs.
            step: The coefficients of the trend, `(p,)`.
            step_cov: Their covariance over σ², `(p, p)`.
        """
        residual = augmented[:, 0] - augmented[:, 1:] @ step
        errors, variances = output.leave_one_out(residual, *rows)
        solved_trend = rows.shares(output)[:, None] * output.solver.solve(augmented)[rows.place, 1:]
        leverage = variances * ((solved_trend @ step_cov) * solved_trend).sum(1)
        freedom = (1 - leverage).clamp_min(_LEAST_FREEDOM)
        return cls(errors / variances, variances / freedom, variances, solved_trend)

    @property
    def errors(self) -> Tensor:
        return self.scores * self.variances


def acting_count(augmented: Tensor) -> int:
    """How many parameters act on the output with this [r J]. Those of other groups do not."""
    return int(augmented[:, 1:].any(0).sum())


class RowDeletion:
    """The leave-one-out errors of one output, among the rows that have not been deleted.

    Args:
        output: The covariance.
        augmented: [r J] at the distinct inputs.
        rows: The measurements.

    Attributes:
        misfit: Q of the remaining rows, with the trend at its best.
        dof: Their degrees of freedom.
    """

    def __init__(self, output: OutputLikelihood, augmented: Tensor, rows: MeasuredRows) -> None:
        self._output = output
        self._place = rows.place
        self._weight = rows.weight
        self._share = rows.shares(output)

        r_factor = output.r_factor(augmented)
        inverse = augmented.new_tensor(InverseInformation.of(r_factor[:, 1:]).matrix)
        gram = augmented.new_tensor(r_factor.T @ r_factor[:, 0])
        step = inverse @ gram[1:]
        held_out = HeldOutRows.of(output, rows, augmented, step, inverse)
        self._solved_trend = held_out.solved_trend
        self._gain = held_out.solved_trend @ inverse
        self._scores = held_out.scores
        self._precisions = 1 / held_out.variances
        self._least_precisions = _UNPREDICTABLE / held_out.known_trend_variances
        self._downdates: list[Tensor] = []

        residual = augmented[:, 0] - augmented[:, 1:] @ step
        self.misfit = output.misfits(residual[None]).item()
        self.dof = output.data.count - acting_count(augmented)

    @property
    def predictable(self) -> Tensor:
        """The rows that remain, and of which the others say something."""
        return self._precisions > self._least_precisions

    @property
    def errors(self) -> Tensor:
        """In the units of y, and 0 for a row that is not `predictable`."""
        return (self._scores / self._precisions).where(self.predictable, 0.0)

    @property
    def standardised(self) -> Tensor:
        """The errors over their standard deviations, at σ² = `misfit`/`dof`."""
        return self.errors * self.inverse_stds

    @property
    def inverse_stds(self) -> Tensor:
        scale = max(self.misfit, TINY_ROOT**2) / self.dof
        return (self._precisions.clamp_min(0) / scale).sqrt()

    def is_exact(self, margin: float) -> bool:
        """Whether the remaining residuals are within `margin` times what rounding leaves."""
        return self.misfit <= margin**2 * self._output.rounding

    def delete(self, row: int) -> None:
        root = self._precisions[row].sqrt()
        downdate = self._column(row) / root
        score = self._scores[row] / root
        self._scores = self._scores - score * downdate
        self._precisions = self._precisions - downdate.square()
        self._downdates.append(downdate)
        self.misfit -= score.item() ** 2
        self.dof -= 1

    def _column(self, row: int) -> Tensor:
        """Of P, after the deletions so far."""
        output = self._output
        unit = torch.zeros_like(output.data.y)[:, None]
        unit[self._place[row]] = self._share[row]
        column = self._share * output.solver.solve(unit)[self._place, 0]
        if output.data.noise.repeats:
            precision = self._weight[row] / output.nugget
            column -= precision * self._share * (self._place == self._place[row])
            column[row] += precision
        column -= self._gain @ self._solved_trend[row]
        for downdate in self._downdates:
            column -= downdate * downdate[row]
        return column
