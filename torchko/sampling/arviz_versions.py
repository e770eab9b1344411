"""Importing ArviZ, and what differs between its versions 0 and 1."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np

from torchko._utils.errors import require
from torchko._utils.silence import ignoring
from torchko._utils.threads import taking_turns

_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"


def import_arviz() -> ModuleType:
    """On import, version 0.23 warns of version 1, and notes the date in the user's cache."""
    with taking_turns(), ignoring(FutureWarning):
        try:
            return require("arviz", "bayes")
        except OSError:
            with _temporary_cache():
                return require("arviz", "bayes")


@contextmanager
def _temporary_cache() -> Iterator[None]:
    before = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE_VARIABLE] = folder
        try:
            yield
        finally:
            if before is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = before


@taking_turns()  # pandas swaps the warning filters
def as_arviz(posterior: dict[str, np.ndarray]) -> Any:
    """An `InferenceData`, or from version 1 a `DataTree`, of draws `(chains, draws, ...)`."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"])
