"""Recognising a simulator or a kernel, whose code a file does not hold, by what it computes.

A file keeps the simulator's value and Jacobian at a few of the inputs. One that differs only in
the effect of θ has the same value at the stored θ, and shows in the Jacobian.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchko._utils.threads import ignoring
from torchko.inference.covariances import initial_kernel
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.data.observations import Observations
from torchko.model.kernels.base import module_name
from torchko.results.storage.versions import Stored
from torchko.simulators.derivatives.differentiation import verify
from torchko.simulators.derivatives.methods import Mode
from torchko.simulators.derivatives.response import Response
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import sample_rows

# Another machine, or an adaptive solver, moves the last digits, and differences magnify that.
_VALUE_TOLERANCE = 1e-7  # of an output's range
_VALUE_FLOOR = 1e-11  # of its size, for an output that hardly varies
_JACOBIAN_TOLERANCE = 1e-4  # of a derivative's size
_JACOBIAN_FLOOR = 1e-8  # of the output's size over the parameter's, for a derivative near 0

_DRIFT = 1e3  # times an ODE's tolerance: its error at the end, as a share of the output
_MOST_DRIFT = 0.05

_OTHER_SIMULATOR = "This is a different simulator from the one that the fit was saved with"

_ROWS = 24  # halving a distance this often reaches the shortest lengthscale that data could show
_TOLERANCE = 1e-6  # of the largest value; GPyTorch's distances can lose half their digits

_OTHER_KERNEL = "This is a different kernel from the one that the fit was saved with"


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """A simulator's value, `(rows, outputs)`, and its Jacobian, `(p, rows, outputs)`."""

    value: Tensor
    jacobian: Tensor

    @classmethod
    def of(cls, simulator: Simulator, x: Tensor, theta: Tensor) -> "Fingerprint":
        value, jacobian = simulator.linearise(sample_rows(x), theta)
        return cls(value, jacobian)

    def has_value_of(self, other: "Fingerprint", drift: float) -> bool:
        value_range = self.value.amax(0) - self.value.amin(0)
        allowed = _VALUE_TOLERANCE * value_range + (_VALUE_FLOOR + drift) * self.value.abs().amax(0)
        return bool(((other.value - self.value).abs() <= allowed).all())

    def has_jacobian_of(self, other: "Fingerprint", theta_scale: Tensor, drift: float) -> bool:
        size = self.jacobian.abs().amax(1, keepdim=True)
        typical_size = self.value.abs().amax(0) / theta_scale[:, None, None]
        allowed = (_JACOBIAN_TOLERANCE + drift**0.5) * size + (
            _JACOBIAN_FLOOR + drift
        ) * typical_size
        return bool(((other.jacobian - self.jacobian).abs() <= allowed).all())


def verified(
    experiment: PreparedExperiment,
    expected: Fingerprint,
    theta: Tensor,
    mode: Mode,
    response: Response | None,
    tightening: float,
) -> PreparedExperiment:
    """The experiment, with its simulator verified at `theta` and found to be the stored one.

    Raises:
        ValueError: If the simulator fails there, or has another fingerprint.
    """
    simulator = replace(experiment.simulator, tightening=tightening)
    try:
        simulator = verify(simulator, simulator.site(sample_rows(experiment.x), theta), mode=mode)
        if response is not None:
            # Differences must take the steps that the fingerprint was made with.
            own = response.take(simulator.places)
            simulator = simulator.using(replace(simulator.method, response=own))
        found = Fingerprint.of(simulator, experiment.x, theta)
    except (ValueError, IndexError, RuntimeError) as error:
        raise ValueError(f"{_OTHER_SIMULATOR}: {error}") from error
    # An ODE solver of another release takes other steps.
    drift = min(_DRIFT * simulator.method.rtol, _MOST_DRIFT)
    if not expected.has_value_of(found, drift):
        raise ValueError(f"{_OTHER_SIMULATOR}: its outputs differ from the stored ones.")
    # Release 0.2.0 also moved a rough simulator along the axes of other groups, which gave noise.
    axes = None if response is None else response.axes
    is_comparable = axes is None or len(axes) == len(simulator.places)
    # Its differences of an ODE took steps that followed the origin of a parameter.
    is_comparable &= not (drift and mode == "differences")
    scale = theta.new_tensor(simulator.parameters.free.scale)
    if is_comparable and not expected.has_jacobian_of(found, scale, drift):
        raise ValueError(
            f"{_OTHER_SIMULATOR}: its derivatives in theta differ from the stored ones."
        )
    return experiment.using(simulator)


def pack_kernel(problem: Problem, settings: Settings) -> Stored | None:
    """The kernel's name, and its values for each output. None for the built-in kernel."""
    if settings.kernel is None:
        return None
    values = [_values(settings, data) for data in problem.data]
    return {"name": module_name(settings.kernel), "values": values}


def verify_kernel(stored: Stored | None, problem: Problem, settings: Settings) -> None:
    """Refuse `settings` whose kernel is not the `stored` one."""
    if stored is None:
        if settings.kernel is not None:
            raise ValueError("This fit was made without kernel=; load it without one.")
        return
    if settings.kernel is None:
        raise ValueError(
            f"A saved fit holds no code: pass its {stored['name']} to torchko.load as kernel=."
        )
    for expected, data in zip(stored["values"], problem.data):
        try:
            found = _values(settings, data)
        except ValueError as error:
            raise ValueError(f"{_OTHER_KERNEL}: {error}") from error
        allowed = _TOLERANCE * expected.nan_to_num().abs().max().item()
        if not torch.allclose(found, expected, rtol=0, atol=allowed, equal_nan=True):
            raise ValueError(
                f"{_OTHER_KERNEL}: its values differ from those of the stored {stored['name']}. "
                "Give it the same hyperparameters."
            )


def _values(settings: Settings, data: Observations) -> Tensor:
    """Φ among some inputs, and points ever nearer to the first, which show a short lengthscale."""
    rows = sample_rows(data.x, _ROWS)
    shares = 0.5 ** torch.arange(1, _ROWS + 1).to(rows)
    near = rows[0] + shares[:, None] * (rows[-1] - rows[0])
    points = torch.cat([rows, near])
    # To add a kernel of low rank, GPyTorch factors the other, which such near points make singular.
    # It warns of that, but the values do not come from the factor.
    with ignoring(RuntimeWarning):
        return initial_kernel(settings, data)(points, points).clone()
