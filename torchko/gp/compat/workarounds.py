"""Habits of GPyTorch and torch that a model must step around."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import gpytorch
import torch

from torchko._utils.batching import is_transforming
from torchko._utils.threads import taking_turns

_Result = TypeVar("_Result")


@contextmanager
def without_noise_floor() -> Iterator[None]:
    """GPyTorch's floor on known noise would swamp a y in small units."""
    with taking_turns(), gpytorch.settings.min_fixed_noise(0.0, 0.0, 0.0):
        yield


@contextmanager
def restoring_data(model: gpytorch.models.ExactGP) -> Iterator[None]:
    """GPyTorch takes these attributes from a model to copy it, and loses them if the copy fails."""
    names = ("prediction_strategy", "train_inputs", "train_targets", "likelihood")
    kept = {name: getattr(model, name) for name in names}
    try:
        yield
    finally:
        for name, value in kept.items():
            setattr(model, name, value)


def never_compiled(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """For code that checks values and keeps factors, which `torch.compile` cannot trace.

    `torch.compiler.disable` as a decorator would import the compiler, which takes seconds.
    """

    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> _Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(method)(*args, **kwargs)
        return method(*args, **kwargs)

    return call


def is_recording() -> bool:
    """Whether a trace or a transform such as `vmap` is under way, where no check may run."""
    return torch.jit.is_tracing() or is_transforming()
