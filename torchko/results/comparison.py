"""`Comparison`: one fit for each method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchko._utils.diagnostics import Diagnostic, warning_messages
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko.inference.solution import Solution
from torchko.results.fit import Fit, solution_of
from torchko.results.storage.versions import UNCODED_WARNING
from torchko.results.summary import Summary, notebook_html, summarise_comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Versioned):
    """What `compare` returns. `print` gives a table.

    Attributes:
        fits: `{method: fit}`.
        cv_error: `{method: error}`: the root mean square error in predicting held-out inputs,
            with every fold refitted. It is a number, or `(k,)` for k outputs.
        refused: `{method: reason}`, for those that do not apply.
        diagnostics: The warnings of all the methods, each with a `code`, a `severity` and a
            `message` that starts with its method. Notes are in the `diagnostics` of each fit,
            except one that says when the methods agree only through their rule for λ.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.1, 7.9, 10.1, 11.9]
        >>> result = torchko.compare(lambda x, theta: theta[0] * x, x, y, [1], folds=2, lam=1e-3)
        >>> round(result.cv_error["ls"], 1), result.refused
        (0.1, {})
    """

    fits: dict[str, Fit]
    cv_error: dict[str, float | Tensor]
    refused: dict[str, str]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `CalibrationWarning` that was raised."""
        return warning_messages(self.diagnostics)

    def plot(self) -> "Figure":
        """Draw each parameter's 95% interval, and the cross-validated error, by method.

        Returns:
            A Matplotlib figure, with a panel for each parameter and each output.

        Example:
            >>> import torchko
            >>> def line(x, theta):
            ...     return theta[0] * x
            >>> x, y = [1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.1, 7.9, 10.1, 11.9]
            >>> result = torchko.compare(line, x, y, {"slope": 1}, folds=2, lam=1e-3)
            >>> [axes.get_xlabel() for axes in result.plot().axes]
            ['slope', 'cross-validated error of y']
        """
        from torchko.results.plots import plot_comparison  # matplotlib is slow to import

        return plot_comparison(self._solutions(), self._errors_by_output())

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return notebook_html(self._summary())

    def __getstate__(self) -> dict[str, Any]:
        return {
            "fits": self.fits,
            "cv_error": self.cv_error,
            "refused": self.refused,
            "diagnostics": self.diagnostics,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if VERSION_KEY not in state:
            state = _read_0_1(state)
        Comparison.__init__(
            self, state["fits"], state["cv_error"], state["refused"], state["diagnostics"]
        )

    def _summary(self) -> Summary:
        refusals = list(self.refused.values())
        errors = self._errors_by_output()
        return summarise_comparison(self._solutions(), errors, refusals, self.diagnostics)

    def _solutions(self) -> dict[str, Solution]:
        return {method: solution_of(fit) for method, fit in self.fits.items()}

    def _errors_by_output(self) -> dict[str, list[float]]:
        return {
            method: error.tolist() if isinstance(error, Tensor) else [error]
            for method, error in self.cv_error.items()
        }


def _read_0_1(state: dict[str, Any]) -> dict[str, Any]:
    diagnostics = [Diagnostic.warning(UNCODED_WARNING, message) for message in state["warnings"]]
    return {
        "fits": state["fits"],
        "cv_error": state["cv_error"],
        "refused": state["refused"],
        "diagnostics": tuple(diagnostics),
    }
