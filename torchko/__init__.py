"""Calibration of computer models, with a Gaussian process for what the model gets wrong."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from torchko import _legacy
from torchko._utils.pickling import unpickle as unpickle
from torchko._utils.version import __version__ as __version__

# Names load on first use: torch is slow to import, and BoTorch changes GPyTorch's settings.
_HOMES = {
    "CalibrationWarning": "_utils.diagnostics",
    "Emulator": "emulation.emulator",
    "Experiment": "api.experiment",
    "Fit": "results.fit",
    "KOModel": "gp.ko_model",
    "MaternKernel": "gp.kernel",
    "Param": "model.param",
    "Posterior": "results.posterior",
    "SimulatorMean": "gp.simulator_mean",
    "calibrate": "api.calibrate",
    "calibrate_expensive": "api.calibrate_expensive",
    "calibrate_joint": "api.calibrate",
    "calibrate_many": "api.calibrate_many",
    "compare": "api.compare",
    "emulate": "api.emulate",
    "from_command": "simulators.adapters.command",
    "from_module": "simulators.adapters.module",
    "from_numpy": "simulators.adapters.numpy",
    "from_ode": "simulators.ode",
    "from_series": "simulators.adapters.series",
    "kernel_ridge": "api.kernel_ridge",
    "lengthscale_from_phi": "model.kernels.base",
    "load": "api.load",
    "sample_posterior": "api.sample_posterior",
    "sensitivity": "api.sensitivity",
}
__all__ = [
    "CalibrationWarning",
    "Emulator",
    "Experiment",
    "Fit",
    "KOModel",
    "MaternKernel",
    "Param",
    "Posterior",
    "SimulatorMean",
    "calibrate",
    "calibrate_expensive",
    "calibrate_joint",
    "calibrate_many",
    "compare",
    "emulate",
    "from_command",
    "from_module",
    "from_numpy",
    "from_ode",
    "from_series",
    "kernel_ridge",
    "lengthscale_from_phi",
    "load",
    "sample_posterior",
    "sensitivity",
]

if _TYPE_CHECKING:
    from torchko._utils.diagnostics import CalibrationWarning
    from torchko.api.calibrate import calibrate, calibrate_joint
    from torchko.api.calibrate_expensive import calibrate_expensive
    from torchko.api.calibrate_many import calibrate_many
    from torchko.api.compare import compare
    from torchko.api.emulate import emulate
    from torchko.api.experiment import Experiment
    from torchko.api.kernel_ridge import kernel_ridge
    from torchko.api.load import load
    from torchko.api.sample_posterior import sample_posterior
    from torchko.api.sensitivity import sensitivity
    from torchko.emulation.emulator import Emulator
    from torchko.gp.kernel import MaternKernel
    from torchko.gp.ko_model import KOModel
    from torchko.gp.simulator_mean import SimulatorMean
    from torchko.model.kernels.base import lengthscale_from_phi
    from torchko.model.param import Param
    from torchko.results.fit import Fit
    from torchko.results.posterior import Posterior
    from torchko.simulators.adapters.command import from_command
    from torchko.simulators.adapters.module import from_module
    from torchko.simulators.adapters.numpy import from_numpy
    from torchko.simulators.adapters.series import from_series
    from torchko.simulators.ode import from_ode

_legacy.install()


def __getattr__(name: str) -> object:
    if name == "theory":
        return _import_module("torchko.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchko' has no attribute {name!r}")
    return getattr(_import_module(f"torchko.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
