"""Warnings, notes and errors as objects, and the way in which they reach the user."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, Self

from torchko._utils.pickling import Versioned, public
from torchko._utils.threads import taking_turns

# A user's call reaches the package through these.
_LIBRARIES = {"torchko", "torch", "gpytorch", "botorch", "linear_operator", "pyro", "contextlib"}


@public
class CalibrationWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    Example:
        >>> import warnings
        >>> import torchko
        >>> with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        ...     fit = torchko.calibrate(lambda x, theta: theta[0] * x, [1], [2], [1])
        >>> len(fit.warnings)
        1
    """


@dataclass(frozen=True)
class Diagnostic(Versioned):
    """Something that a result has to say about itself.

    Attributes:
        code: What kind of finding it is, such as "on_bound". Programs should test this.
        severity: "warning" for a reason to doubt the result, or "note" for advice.
        message: The finding and its remedy. Its wording may change between releases.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, float("nan"), 8.1]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, [1], nan_policy="omit")
        >>> [(found.code, found.severity) for found in fit.diagnostics]
        [('omitted_values', 'note')]
    """

    code: str
    severity: Literal["warning", "note"]
    message: str

    @classmethod
    def warning(cls, code: str, message: str) -> Self:
        return cls(code, "warning", message)

    @classmethod
    def note(cls, code: str, message: str) -> Self:
        return cls(code, "note", message)

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "severity": self.severity, "message": self.message}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Diagnostic.__init__(self, state["code"], state["severity"], state["message"])


def warning_messages(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """The messages of the warnings among `diagnostics`."""
    return tuple(found.message for found in diagnostics if found.severity == "warning")


def emit(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise each warning, but no note, as a `CalibrationWarning` that points at the user's line."""
    for message in warning_messages(diagnostics):
        warn(message, CalibrationWarning)


def warn(message: str, category: type[Warning]) -> None:
    # Python 3.12 has `skip_file_prefixes` for this.
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    # While BoTorch optimises, it records and drops the warnings of every thread.
    with taking_turns():
        warnings.warn(message, category, stacklevel=level)


class FactorError(ValueError):
    """The covariance matrix is singular to working precision."""


class NotFiniteError(ValueError):
    """The simulator or its Jacobian is not finite, or overflows."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or raise an `ImportError` that names the extra with it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the extra torchko[{extra}]: "
            f'in a clone, pip install ".[{extra}]".'
        ) from error
