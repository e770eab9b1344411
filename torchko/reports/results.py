"""The results users hold: the workflows' numbers, with ways to show and keep them."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from torchko.reports import summary
from torchko.workflows import calibrate as _calibrate
from torchko.workflows import compare as _compare
from torchko.workflows.calibration import Calibration
from torchko.workflows.compare import Methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
Shown = TypeVar("Shown")


class Fit(Calibration):
    """What `calibrate` returns. `print(fit)` gives a summary."""

    def __repr__(self) -> str:
        return summary.describe_fit(self)

    def plot(self) -> "Figure":
        """Draw the data, the calibrated simulator, the prediction with its band, and the discrepancy."""
        from torchko.reports import plots  # matplotlib is slow to import

        return plots.plot_fit(self)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Methods):
    """What `compare` returns. `print` gives a table."""

    def __post_init__(self) -> None:
        self.fits.update({method: shown(Fit, fit) for method, fit in self.fits.items()})

    def __repr__(self) -> str:
        return summary.describe_comparison(self)

    def plot(self) -> "Figure":
        """Draw each parameter's 95% interval, and the cross-validated error, by method."""
        from torchko.reports import plots

        return plots.plot_comparison(self)


def shown(kind: type[Shown], result: Any) -> Shown:
    return kind(*(getattr(result, field.name) for field in fields(result)))


def _returning(kind: type[Shown], workflow: Callable[Arguments, Any]) -> Callable[Arguments, Shown]:
    """Workflows may not import this layer, so their results gain its methods here."""

    @wraps(workflow)
    def task(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Shown:
        return shown(kind, workflow(*args, **kwargs))

    task.__module__ = __name__  # where pickle finds it
    return task


calibrate = _returning(Fit, _calibrate.calibrate)
calibrate_joint = _returning(Fit, _calibrate.calibrate_joint)
compare = _returning(Comparison, _compare.compare)
