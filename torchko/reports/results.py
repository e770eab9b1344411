"""The results users hold: the workflows' numbers, with ways to show and keep them."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import torch

from torchko.core.checks import pick_device
from torchko.reports import storage, summary
from torchko.workflows import calibrate as _calibrate
from torchko.workflows import compare as _compare
from torchko.workflows import expensive as _expensive
from torchko.workflows import posterior as _posterior
from torchko.workflows.calibration import Calibration
from torchko.workflows.compare import Methods
from torchko.workflows.draws import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")
Shown = TypeVar("Shown")


class _Shown:
    def __repr__(self) -> str:
        return str(summary.outline(self))


class _Saved(_Shown):
    _problem: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `torchko.load`, with the data but without the simulator's code.

        An interrupted save leaves any older file whole.
        """
        storage.save(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the stored form too, so that they outlive changes to the private classes.
        return restore, (storage.pack(self), [study.simulator.function for study in self._problem.studies])


def _plots() -> Any:
    from torchko.reports import plots  # matplotlib is slow to import

    return plots


class Fit(_Saved, Calibration):
    """What `calibrate` returns: θ, its uncertainty, and predictions of reality. `print(fit)` gives a summary.

    Attributes:
        converged: Whether the optimiser reached an optimum.
        warnings: The text of each `CalibrationWarning` that the fit raised.
    """

    def plot(self) -> "Figure":
        """Draw the data, the calibrated simulator, the prediction with its band, and the discrepancy."""
        return _plots().plot_fit(self)

    def _figures(self) -> list["Figure"]:
        return [self.plot()]


class Posterior(_Saved, Draws):
    """What `sample_posterior` returns. `print` gives a summary.

    Attributes:
        theta: The draws, `(draws, p)`, run after run.
        ess: Their bulk effective sample size, `(p,)`.
        rhat: The rank-normalised split R-hat over four independent runs, `(p,)`.
        converged: Whether the diagnostics passed within the budget.
        warnings: The text of each `CalibrationWarning` that was raised.
    """

    def plot(self) -> "Figure":
        """Draw the data, the simulator, the prediction with its band, and the discrepancy, as `Fit.plot` does."""
        return _plots().plot_experiments([self._problem.studies[0].table], [self.predict])

    def plot_pairs(self) -> "Figure":
        """Draw each parameter's posterior against its prior, and each pair of parameters."""
        return _plots().plot_pairs(self)

    def _figures(self) -> list["Figure"]:
        return [self.plot_pairs(), self.plot()]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(_Shown, Methods):
    """What `compare` returns. `print` gives a table.

    Attributes:
        fits: `{method: fit}`.
        cv_error: `{method: error}`: the root mean square error in predicting held-out inputs, with every
            fold refitted. It is a number, or `(k,)` for k outputs.
        refused: `{method: reason}`, for those that do not apply.
        warnings: The text of each `CalibrationWarning` that was raised.
    """

    def __post_init__(self) -> None:
        self.fits.update({method: shown(Fit, fit) for method, fit in self.fits.items()})

    def plot(self) -> "Figure":
        """Draw each parameter's 95% interval, and the cross-validated error, by method."""
        return _plots().plot_comparison(self)


def restore(stored: storage.Stored, simulator: Any) -> Any:
    return shown(Fit if "fit" in stored else Posterior, storage.unpack(stored, simulator))


@torch.inference_mode(False)
def load(path: str | os.PathLike[str], simulator: Any = None, *, device: torch.device | str | None = None) -> Any:
    """Read what `save` wrote. No code in the file runs, and nothing is optimised again.

    Args:
        path: The file.
        simulator: The simulator of the fit, or a list with one for each experiment. It is checked against
            stored outputs, and a different one is refused. An emulator is in the file, and needs only None.
        device: Where the tensors go; by default the CPU.
    """
    return restore(storage.read(path, pick_device(device)), simulator)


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
sample_posterior = _returning(Posterior, _posterior.sample_posterior)
calibrate_expensive = _returning(Fit, _expensive.calibrate_expensive)
