"""Calibration of computer models, with a Gaussian process for what the model gets wrong."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

# Names load on first use: importing BoTorch changes GPyTorch's settings, and torch is slow to import.
_HOMES = {
    "CalibrationWarning": "core.errors",
    "Emulator": "models.emulator",
    "Experiment": "workflows.experiment",
    "Fit": "reports.results",
    "KOModel": "models.ko_model",
    "MaternKernel": "models.kernel",
    "Posterior": "reports.results",
    "SimulatorMean": "models.simulator_mean",
    "calibrate": "reports.results",
    "calibrate_expensive": "reports.results",
    "calibrate_joint": "reports.results",
    "compare": "reports.results",
    "emulate": "workflows.emulate",
    "from_module": "core.adapters",
    "from_numpy": "core.adapters",
    "from_ode": "core.ode",
    "kernel_ridge": "workflows.ridge",
    "lengthscale_from_phi": "core.kernels",
    "load": "reports.results",
    "sample_posterior": "reports.results",
}
__all__ = [
    "CalibrationWarning",
    "Emulator",
    "Experiment",
    "Fit",
    "KOModel",
    "MaternKernel",
    "Posterior",
    "SimulatorMean",
    "calibrate",
    "calibrate_expensive",
    "calibrate_joint",
    "compare",
    "emulate",
    "from_module",
    "from_numpy",
    "from_ode",
    "kernel_ridge",
    "lengthscale_from_phi",
    "load",
    "sample_posterior",
]

if _TYPE_CHECKING:
    from torchko.core.adapters import from_module, from_numpy
    from torchko.core.errors import CalibrationWarning
    from torchko.core.kernels import lengthscale_from_phi
    from torchko.core.ode import from_ode
    from torchko.models.emulator import Emulator
    from torchko.models.kernel import MaternKernel
    from torchko.models.ko_model import KOModel
    from torchko.models.simulator_mean import SimulatorMean
    from torchko.reports.results import (
        Fit,
        Posterior,
        calibrate,
        calibrate_expensive,
        calibrate_joint,
        compare,
        load,
        sample_posterior,
    )
    from torchko.workflows.emulate import emulate
    from torchko.workflows.experiment import Experiment
    from torchko.workflows.ridge import kernel_ridge


def __getattr__(name: str) -> object:
    if name == "theory":
        return _import_module("torchko.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchko' has no attribute {name!r}")
    return getattr(_import_module(f"torchko.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
