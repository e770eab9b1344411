"""Pickles that outlive changes to the package: they hold a public path and a versioned state."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, SupportsIndex, TypeVar

VERSION = 3
"""Raise this when any state changes. Release 0.1.0 wrote its states without a version."""

VERSION_KEY = "pickle_version"

# A pickle holds only the name on the left, so a class may move but must keep its name here.
_HOMES = {
    "CommandSimulator": "simulators.adapters.command",
    "Comparison": "results.comparison",
    "Derived": "results.derived",
    "DesignQuality": "api.design_quality",
    "Diagnostic": "_utils.diagnostics",
    "Emulator": "emulation.emulator",
    "Experiment": "api.experiment",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "KOModel": "gp.ko_model",
    "Limit": "api.limit_theta",
    "MaternKernel": "gp.kernel",
    "ModuleSimulator": "simulators.adapters.module",
    "NamedSimulator": "simulators.adapters.named",
    "NextInputs": "results.next_inputs",
    "NumPySimulator": "simulators.adapters.numpy",
    "OdeSimulator": "simulators.ode",
    "Param": "model.param",
    "Population": "results.population",
    "Posterior": "results.posterior",
    "PosteriorPrediction": "results.posterior_prediction",
    "Prediction": "results.prediction",
    "Ridge": "results.ridge",
    "Runs": "emulation.emulator",
    "Sensitivity": "api.sensitivity",
    "SeriesSimulator": "simulators.adapters.series",
    "SimulatorMean": "gp.simulator_mean",
    "Validation": "results.validation",
}

Function = TypeVar("Function", bound=Callable[..., Any])


def public(function: Function) -> Function:
    """Make pickles refer to an exported function as `torchko.name`, wherever it is defined."""
    function.__module__ = "torchko"
    return function


@public
def unpickle(kind: str | type, version: int) -> object:
    """Make the blank object into which pickle then puts a state. Only pickles call this.

    Args:
        kind: The name of one of torchko's classes, or a user's subclass of one.
        version: The version of the state.

    Raises:
        ValueError: If a newer release wrote the pickle.
    """
    if version > VERSION:
        raise ValueError(
            f"This pickle has the newer version {version}; upgrade torchko to read it."
        )
    cls = _class_named(kind) if isinstance(kind, str) else kind
    return object.__new__(cls)


def _class_named(name: str) -> type:
    return getattr(import_module(f"torchko.{_HOMES[name]}"), name)


class Versioned:
    """Pickles as `torchko.unpickle` and the dict from `__getstate__`, with its version added.

    `__setstate__` must read the state of every release. One without `VERSION_KEY` is from 0.1.0.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        cls = type(self)
        kind = cls.__name__ if cls.__module__.startswith("torchko.") else cls
        state: Any = self.__getstate__()
        return unpickle, (kind, VERSION), {**state, VERSION_KEY: VERSION}
