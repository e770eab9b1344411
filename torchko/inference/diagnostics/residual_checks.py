"""Notes on noise that is not as the default assumes: outliers, growing spread, serial correlation.

A wrong simulator or an oversmoothed discrepancy would look like any of the three. So each row is
compared with what the others predict under the ℓ and λ that suit the data best.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.numerics import TINY
from torchko._utils.wording import name_rows, option
from torchko.inference.diagnostics.checks import DISCONTINUOUS, WORSE_THAN_CONSTANT
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.held_out import MeasuredRows, RowDeletion, acting_count
from torchko.inference.uncertainty.reality import can_adapt, quick_average, smooth_output

_FAILED_SEARCH = {DISCONTINUOUS, WORSE_THAN_CONSTANT}
_FALSE_ALARMS = 0.005  # of each test; fixed discrepancies, unlike random ones, add a little
_CRITICAL = float(-special.ndtri(_FALSE_ALARMS))
_LEAST_DOF = 8  # with fewer, the tests have no power, and their normal approximations fail
_EXACT = 1e7  # roundings of y, within which the residuals are those of arithmetic or of a solver
_MOST_OUTLIERS = 8  # each costs a solve, and more would not fit a line
_ROWS_PER_SUSPECT = 8  # a larger share of the rows would be a heavy tail of any fit
_MOST_RANKED = 50_000  # rows: they give a correlation to 0.005, and sorting more is slow
_NOTICEABLE = 0.1  # a weaker correlation is certain on large data, but changes no interval


def residual_notes(solution: Solution, settings: Settings) -> list[Diagnostic]:
    """Only for the default noise, and where a failed search does not explain the residuals."""
    warned = {found.code for found in solution.diagnostics if found.severity == "warning"}
    if not solution.converged or warned & _FAILED_SEARCH or settings.lam == 0:
        return []
    found = []
    for index, experiment in enumerate(solution.problem.experiments):
        if not experiment.noise.is_plain:
            continue
        for column, k in enumerate(solution.problem.outputs_of(index)):
            if _can_check(solution, settings, k):
                found += _Residuals(solution, settings, experiment, column, k).notes()
    return found


def _can_check(solution: Solution, settings: Settings, k: int) -> bool:
    parameters = acting_count(solution.linearisation.blocks[k])
    if solution.problem.data[k].count < parameters + _LEAST_DOF:
        return False
    if solution.linearisation.fits_exactly(k, _EXACT):
        return False
    return not settings.method.has_discrepancy or can_adapt(solution, k)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The residuals of output k, which is a `column` of its `experiment`."""

    solution: Solution
    settings: Settings
    experiment: PreparedExperiment
    column: int
    k: int

    def notes(self) -> list[Diagnostic]:
        flexible = smooth = self.solution.outputs[self.k]
        if self.settings.method.has_discrepancy:
            flexible = quick_average(self.solution, self.k).best.output
            smooth = smooth_output(self.solution, self.k)

        found = []
        deletion = self._deletion(flexible)
        outliers = _delete_outliers(deletion)
        if _spread_grows(deletion, self._of_rows(self.experiment.dataset.y)):
            found.append(self._spread_note())  # which would explain any outliers
        elif outliers:
            found.append(self._outlier_note(outliers))

        # A short lengthscale would take serial noise for a discrepancy.
        if smooth is not flexible:
            deletion = self._deletion(smooth)
            for row in outliers:
                deletion.delete(row)
        correlation = _serial_correlation(deletion)
        if correlation is not None:
            found.append(self._serial_note(correlation))
        return found

    def _of_rows(self, table: Tensor) -> Tensor:
        return table[self.experiment.outputs[self.column].rows, self.column]

    def _deletion(self, output: OutputLikelihood) -> RowDeletion:
        """Over all the rows, under the covariance of an `output` that may hold only a sample."""
        whole = self.solution.outputs[self.k]
        if len(output.data) < len(whole.data):
            covariance = replace(output.covariance, spec=whole.covariance.solver_spec(whole.data))
            output = OutputLikelihood.of(whole.data, covariance)
        dataset = self.experiment.dataset
        rows = MeasuredRows(
            self.experiment.outputs[self.column].place,
            self._of_rows(dataset.y),
            self._of_rows(self.experiment.noise.row_weights(dataset)),
        )
        return RowDeletion(output, self.solution.linearisation.blocks[self.k], rows)

    @property
    def _subject(self) -> str:
        labels = self.solution.problem.labels
        return f"The residuals of {labels[self.k]}" if len(labels) > 1 else "The residuals"

    def _spread_note(self) -> Diagnostic:
        instead = f" in place of {option('noise_std')}" if self.experiment.noise.known else ""
        message = (
            f"{self._subject} spread more as the signal grows, so intervals are too narrow where "
            f"it is large. Try {option('noise', 'proportional')}{instead}."
        )
        return Diagnostic.note("growing_spread", message)

    def _outlier_note(self, outliers: list[int]) -> Diagnostic:
        dataset = self.experiment.dataset
        numbers = dataset.row_numbers[self.experiment.outputs[self.column].rows][outliers]
        rows = name_rows(numbers.sort().values)
        if len(outliers) == _MOST_OUTLIERS:
            rows += " and perhaps others"
        remedy = option("noise", "student")
        message = f"{self._subject} show outliers, in {rows}. Check those, or try {remedy}."
        return Diagnostic.note("outliers", message)

    def _serial_note(self, correlation: float) -> Diagnostic:
        has_discrepancy = self.settings.method.has_discrepancy
        remedy = option("adaptive", True) if has_discrepancy else option("method", "ko")
        message = (
            f"{self._subject} correlate from row to row ({correlation:.2f}). If that is noise, "
            f"intervals are too narrow: try {option('noise', 'ar1')}. If it is a pattern that the "
            f"simulator misses, {remedy} can follow it."
        )
        return Diagnostic.note("serial_correlation", message)


def _spread_grows(deletion: RowDeletion, y: Tensor) -> bool:
    """By Spearman's rank correlation, which a few outliers cannot move."""
    if deletion.is_exact(_EXACT):
        return False
    rows = deletion.predictable.nonzero()[:, 0]
    if len(rows) > _MOST_RANKED:
        rows = rows[np.random.default_rng(0).choice(len(rows), _MOST_RANKED, replace=False)]
    errors = deletion.standardised[rows].abs().cpu().numpy()
    signal = (y - deletion.errors)[rows].abs().cpu().numpy()
    if len(errors) < _LEAST_DOF or not (np.ptp(errors) > 0 and np.ptp(signal) > 0):
        return False
    least = max(_CRITICAL / math.sqrt(len(errors) - 1), _NOTICEABLE)
    return bool(np.corrcoef(_ranks(errors), _ranks(signal))[0, 1] > least)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank. scipy.stats would take longer to import than a large fit runs."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - (counts - 1) / 2)[places]


def _serial_correlation(deletion: RowDeletion) -> float | None:
    """The correlation of neighbouring rows' errors, or None unless it is clearly positive."""
    if deletion.is_exact(_EXACT):
        return None
    errors = deletion.standardised[deletion.predictable]
    products = errors[1:] * errors[:-1]
    # The products give their own standard error, which holds under an uneven spread too.
    if not products.sum() > _CRITICAL * products.norm():
        return None
    correlation = (products.sum() / errors.square().sum()).item()
    return correlation if correlation > _NOTICEABLE else None


def _delete_outliers(deletion: RowDeletion) -> list[int]:
    """One at a time, since an outlier also spoils the predictions of its neighbours."""
    outliers: list[int] = []
    while len(outliers) < _MOST_OUTLIERS and _has_outliers(deletion):
        outliers.append(int(deletion.standardised.abs().argmax()))
        deletion.delete(outliers[-1])
    return outliers


def _has_outliers(deletion: RowDeletion) -> bool:
    """Judge each of the worst rows as if the worse ones were gone, lest they hide one another.

    Source: Rosner (1983), Percentage points for a generalized ESD many-outlier procedure.
    """
    if deletion.dof < _LEAST_DOF or deletion.is_exact(_EXACT):
        return False
    squares = deletion.standardised.square()
    worst = squares.topk(deletion.dof // _ROWS_PER_SUSPECT).values.cpu().numpy()
    left = deletion.dof - (worst.cumsum() - worst)
    dof = deletion.dof - np.arange(len(worst))
    # A row's share of the misfit has a beta distribution.
    shares = worst / np.maximum(left, worst + TINY)
    chances = special.betainc((dof - 1) / 2, 1 / 2, 1 - shares)
    return bool(chances.min() * len(squares) < _FALSE_ALARMS)
