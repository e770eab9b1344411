"""Warnings, and refusals that several layers share."""

import importlib
import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import torch

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class CalibrationWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


class FactorError(ValueError):
    """The covariance matrix is singular to working precision."""


def warn(*messages: str) -> None:
    """Raise each as a `CalibrationWarning` that points at the user's line."""
    inside = (_PACKAGE, os.path.dirname(torch.__file__) + os.sep)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, CalibrationWarning, stacklevel=level)


def require(module: str, extra: str) -> Any:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}, which comes with the extra torchko[{extra}]: in a clone, pip install ".[{extra}]".'
        ) from error
