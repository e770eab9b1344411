"""The module paths that release 0.1.0 wrote into its pickles, and what each stands for now.

Pickle finds a class by importing the module that it names. `install` puts a stand-in for each old
module in `sys.modules`, and a stand-in imports the present object only when a pickle asks for it.
The classes in `torchko.solvers` kept their paths, and are not listed.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_RECORD = "torchko._legacy:Record"

# For each old module under `torchko`, its names and their present homes as "module:name".
OLD_PATHS = {
    "core.adapters": {
        "_ModuleSimulator": "torchko.simulators.adapters.module:ModuleSimulator",
        "_NumPySimulator": "torchko.simulators.adapters.numpy:NumPySimulator",
        "from_module": "torchko:from_module",
        "from_numpy": "torchko:from_numpy",
    },
    "core.errors": {"CalibrationWarning": "torchko:CalibrationWarning"},
    "core.kernels": {"Matern": _RECORD, "lengthscale_from_phi": "torchko:lengthscale_from_phi"},
    "core.observations": {"Observations": _RECORD},
    "core.ode": {
        "_OdeSimulator": "torchko.simulators.ode:OdeSimulator",
        "from_ode": "torchko:from_ode",
    },
    "core.parameters": {"Defaults": _RECORD, "Parameters": _RECORD},
    "core.problem": {"Output": _RECORD, "Problem": _RECORD, "Study": _RECORD},
    "core.simulators": {"Simulator": _RECORD},
    "core.table": {"Table": _RECORD},
    "estimation.blocks": {"Block": _RECORD},
    "estimation.covariances": {"Covariance": _RECORD},
    "estimation.estimate": {"Estimate": _RECORD},
    "estimation.objective": {"Point": _RECORD},
    "estimation.settings": {"Settings": _RECORD},
    "models.distributions": {"Normal": "torchko.gp.distributions:Normal"},
    "models.emulator": {
        "Emulator": "torchko._legacy:EmulatorReader",
        "Runs": "torchko.emulation.emulator:Runs",
    },
    "models.kernel": {"MaternKernel": "torchko:MaternKernel"},
    "models.ko_model": {"KOModel": "torchko:KOModel"},
    "models.simulator_mean": {"SimulatorMean": "torchko:SimulatorMean", "_Held": _RECORD},
    "reports.results": {
        "Comparison": "torchko.results.comparison:Comparison",
        "Fit": "torchko:Fit",
        "Posterior": "torchko:Posterior",
        "calibrate": "torchko:calibrate",
        "calibrate_expensive": "torchko:calibrate_expensive",
        "calibrate_joint": "torchko:calibrate_joint",
        "compare": "torchko:compare",
        "load": "torchko:load",
        "restore": "torchko.results.export:restore",
        "sample_posterior": "torchko:sample_posterior",
    },
    "workflows.calibration": {"Calibration": _RECORD},
    "workflows.emulate": {"emulate": "torchko:emulate"},
    "workflows.experiment": {"Experiment": "torchko:Experiment"},
    "workflows.prediction": {"Prediction": "torchko.results.prediction:Prediction"},
    "workflows.ridge": {
        "Ridge": "torchko.results.ridge:Ridge",
        "_zero": _RECORD,  # the simulator of a ridge, which its reader never calls
        "kernel_ridge": "torchko:kernel_ridge",
    },
    "workflows.theory": {
        "DesignQuality": "torchko.api.design_quality:DesignQuality",
        "Limit": "torchko.api.limit_theta:Limit",
        "design_quality": "torchko.theory:design_quality",
        "limit_theta": "torchko.theory:limit_theta",
    },
}


class Record:
    """A private object of 0.1.0: its old attributes, for the `__setstate__` of its owner."""


class EmulatorReader:
    """Release 0.1.0 pickled an emulator as a call of `Emulator._unpack`."""

    @staticmethod
    def _unpack(state: dict[str, Any]) -> object:
        return _find("torchko.emulation.emulator:emulator_from_state")(state)


class _StandIn(ModuleType):
    """An old module, whose names are looked up when they are asked for."""

    def __init__(self, name: str, homes: dict[str, str]) -> None:
        super().__init__(name)
        self.__spec__ = ModuleSpec(name, loader=None)
        self._homes = homes

    def __getattr__(self, name: str) -> object:
        if name not in self._homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return _find(self._homes[name])


def _find(home: str) -> Any:
    module, name = home.split(":")
    return getattr(import_module(module), name)


def install() -> None:
    """Make the old modules importable."""
    for path, homes in OLD_PATHS.items():
        # When a pickle is what imports torchko, Python goes on to import the old package too.
        package = f"torchko.{path.partition('.')[0]}"
        if package not in sys.modules:
            sys.modules[package] = _StandIn(package, {})
            sys.modules[package].__path__ = []
        sys.modules[f"torchko.{path}"] = _StandIn(f"torchko.{path}", homes)
