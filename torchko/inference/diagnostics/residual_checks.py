"""Notes on noise that is not as the default assumes: outliers, growing spread, serial correlation.

A wrong simulator or an oversmoothed discrepancy would look like any of the three. So each row is
compared with what the others predict under the ℓ and λ that suit the data best.

Each output and group is tested alone, so many groups bring more false alarms. The tests are skipped
with fewer than eight spare values, after a fit that did not converge, at λ = 0, and where the
residuals are rounding.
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
from torchko.inference.uncertainty.reality import (
    brief_average,
    can_adapt,
    quick_average,
    smooth_output,
)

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
    """What the noise that was asked for leaves, unless a failed search explains the residuals."""
    warned = {found.code for found in solution.diagnostics if found.severity == "warning"}
    if not solution.converged or warned & _FAILED_SEARCH or settings.lam == 0:
        return []
    found = []
    for index, experiment in enumerate(solution.problem.experiments):
        if experiment.noise.correlation is not None:  # the user has said all about it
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
            if self.solution.errors == "averaged":  # which may have factored all the data already
                whole = brief_average(self.solution, self.k).best.output
                flexible, smooth = whole, whole if smooth is flexible else smooth

        found = []
        deletion = self._deletion(flexible)
        outliers = _delete_outliers(deletion)
        y = self._of_rows(self.experiment.dataset.y)
        if _spread_grows(deletion, y, y - self._working_values):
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
        return [note for note in found if note.code not in self.experiment.noise.explains]

    def _of_rows(self, table: Tensor) -> Tensor:
        return table[self.experiment.outputs[self.column].rows, self.column]

    @property
    def _working_values(self) -> Tensor:
        return self._of_rows(self.experiment.noise.working_values(self.experiment.dataset))

    def _deletion(self, output: OutputLikelihood) -> RowDeletion:
        """Over all the rows, under the covariance of an `output` that may hold only a sample."""
        whole = self.solution.outputs[self.k]
        if len(output.data) < len(whole.data):
            covariance = replace(output.covariance, spec=whole.covariance.solver_spec(whole.data))
            output = OutputLikelihood.of(whole.data, covariance)
        dataset = self.experiment.dataset
        rows = MeasuredRows(
            self.experiment.outputs[self.column].place,
            self._working_values,
            self._of_rows(self.experiment.noise.row_weights(dataset)),
        )
        return RowDeletion(output, self.solution.linearisation.blocks[self.k], rows)

    @property
    def _subject(self) -> str:
        labels = self.solution.problem.labels
        return f"The residuals of {labels[self.k]}" if len(labels) > 1 else "The residuals"

    def _spread_note(self) -> Diagnostic:
        noise = self.experiment.noise
        remedy = option("noise", "proportional")
        if noise.is_learnt:
            remedy = f"{option('transform', 'log')}, or {remedy} in place of {noise}"
        elif noise.known:
            remedy += f" in place of {option('noise_std')}"
        message = (
            f"{self._subject} spread more as the signal grows, so intervals are too narrow where "
            f"it is large. Try {remedy}. For counts, use {option('noise', 'poisson')}."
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
        serial = option("noise", "ar1")
        if "growing_spread" in self.experiment.noise.explains:
            serial += f" with {option('transform', 'log')}"
        message = (
            f"{self._subject} correlate from row to row ({correlation:.2f}). If that is noise, "
            f"intervals are too narrow: try {serial}. If it is a pattern that the "
            f"simulator misses, {remedy} can follow it."
        )
        return Diagnostic.note("serial_correlation", message)


def _spread_grows(deletion: RowDeletion, y: Tensor, trimmed: Tensor) -> bool:
    """By Spearman's rank correlation, which a few outliers cannot move.

    `trimmed` is what a robust noise has taken off each measurement `y`.
    """
    if deletion.is_exact(_EXACT):
        return False
    rows = deletion.predictable.nonzero()[:, 0]
    if len(rows) > _MOST_RANKED:
        rows = rows[np.random.default_rng(0).choice(len(rows), _MOST_RANKED, replace=False)]
    errors = (deletion.standardised + trimmed * deletion.inverse_stds)[rows].abs().cpu().numpy()
    signal = (y - trimmed - deletion.errors)[rows].abs().cpu().numpy()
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
