"""The public `Emulator` and `Runs`, and the plain states in which they are stored."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchko._utils.checks import moved, with_graph
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike
from torchko.emulation.domain import Domain
from torchko.emulation.processes import Processes
from torchko.emulation.surrogate import Surrogate, SurrogateMoments
from torchko.model.data.dataset import Dataset
from torchko.simulators.adapters.provenance import mark, unbatched
from torchko.simulators.base import Moments, Uncertain

_listener: ContextVar[list[Diagnostic] | None] = ContextVar("listener", default=None)

_ERROR_LEFT_OUT = Diagnostic.warning(
    "wrapped_emulator",
    "The function calls an emulator, so its uncertainty is left out. Compare the result's std with "
    "emulator.cv_error.",
)


@contextmanager
def listening() -> Iterator[list[Diagnostic]]:
    """Within the block, and in this thread alone, a list takes the warnings of emulators."""
    found: list[Diagnostic] = []
    token = _listener.set(found)
    try:
        yield found
    finally:
        _listener.reset(token)


@dataclass(frozen=True, eq=False)
class Runs(Versioned):
    """The simulator runs that `calibrate_expensive` made, in the order in which it chose them.

    Attributes:
        theta: The parameters of each run, `(runs, p)`.
        y: The outputs of each run, `(runs, n)` or `(runs, n, k)`. They are NaN if it failed.
        errors: The reason why each run failed, or None if it succeeded.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.9]
        >>> fit = torchko.calibrate_expensive(
        ...     lambda x, theta: theta[0] * x, x, y, bounds=[(1, 3)], budget=4
        ... )
        >>> len(fit.runs), fit.runs.errors
        (4, [None, None, None, None])
    """

    theta: Tensor
    y: Tensor
    errors: list[str | None]

    def __len__(self) -> int:
        return len(self.theta)

    def __getstate__(self) -> dict[str, Any]:
        return {"theta": self.theta, "y": self.y, "errors": list(self.errors)}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        # Release 0.1.0 wrote the same keys.
        Runs.__init__(self, state["theta"], state["y"], state["errors"])


class Emulator(Uncertain, Versioned):
    """A fast stand-in for a simulator, which knows its own error. `emulate` returns one.

    `print(emulator)` gives a summary.

    Attributes:
        cv_error: The root mean square error of cross-validation, which predicts the runs at each θ
            from all the other runs. It is a number, or `(k,)` for k outputs.
        cv_coverage: The share of those errors that lie within their 95% intervals.
        dropped: How many failed runs were left out.

    Example:
        >>> import numpy as np
        >>> import torchko
        >>> theta = np.linspace(0, 2, 12)
        >>> emulator = torchko.emulate(None, theta, np.sin(theta))
        >>> emulator.cv_error < 0.01, emulator.dropped
        (True, 0)
    """

    def __init__(self, surrogate: Surrogate, runs: Runs | None = None) -> None:
        self._surrogate = surrogate
        self._runs = runs
        self.defaults = surrogate.domain.defaults

    @property
    def cv_error(self) -> float | Tensor:
        return self._surrogate.cv_error

    @property
    def cv_coverage(self) -> float:
        return self._surrogate.cv_coverage

    @property
    def dropped(self) -> int:
        return self._surrogate.dropped

    @property
    def outputs(self) -> int:
        """The number of outputs, k."""
        return self._surrogate.outputs

    def __call__(self, x: ArrayLike | None, theta: ArrayLike) -> Tensor:
        """Predict the simulator's output. Outside the range of the runs, this warns.

        Args:
            x: The inputs, `(N,)` or `(N, d)`. It may be None if the runs had none.
            theta: The parameters, `(p,)`.

        Returns:
            The mean, `(N,)` or `(N, k)`, which is differentiable in `x` and `theta`.

        Raises:
            TypeError: If an argument does not hold real numbers.
            ValueError: If `x` or `theta` has another number of columns than the runs had, or
                names them in another order.

        Example:
            >>> import numpy as np
            >>> import torchko
            >>> theta = np.linspace(0, 2, 12)
            >>> emulator = torchko.emulate(None, theta, np.sin(theta))
            >>> round(emulator(None, [1.0]).item(), 2)
            0.84
        """
        self._surrogate.domain.check_call(x, theta)
        if x is None and not takes_inputs(self):
            x = [0.0]
        inputs = self._as_tensor(x, "x")
        if not inputs.ndim:
            raise ValueError("x is a single number, but must have a row for each point, as in [x].")
        parameters = self._as_tensor(theta, "theta")
        value = self.evaluate(inputs, parameters)
        input_rows = inputs.unsqueeze(-1).flatten(1)
        found = self.extrapolation(unbatched(input_rows), unbatched(parameters))
        if (listener := _listener.get()) is None:
            emit(found)
        else:
            listener += [_ERROR_LEFT_OUT, *found]
        return mark(value, self)

    def evaluate(self, x: Tensor, theta: Tensor) -> Tensor:
        """The mean, without a warning. This is how the package runs an emulator."""
        self._surrogate.domain.check_theta(theta)
        return self._surrogate.mean(*self._here(x, theta)).squeeze(1).to(x.device)

    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """The covariance of its errors at N inputs `left` and M `right`, `(N, k, M, k)`."""
        return self._surrogate.covariance(*self._here(left, right, theta)).to(left.device)

    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        """The variance of its errors at N inputs `x`, `(N, k)`."""
        return self._surrogate.variance(*self._here(x, theta)).to(x.device)

    def _slope_covariance(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        return self._surrogate.slope_covariance(*self._here(weights, x, theta)).to(x.device)

    def _is_at_edge(self, theta: Tensor) -> Tensor:
        return self._surrogate.domain.is_at_edge(theta)

    def _moments(self, inputs: Sequence[Tensor]) -> Moments:
        return SurrogateMoments(self._surrogate, inputs)

    def extrapolation(self, x: Tensor | None, theta: Tensor | None) -> list[Diagnostic]:
        """A warning if any of `x`, or much of `theta`, `(p,)` or `(S, p)`, is outside the runs."""
        return self._surrogate.domain.extrapolation(x, theta)

    def check_dataset(self, dataset: Dataset) -> None:
        """Refuse data whose named columns are in another order than those of the runs."""
        self._surrogate.domain.check_dataset(dataset)

    def on(self, device: torch.device) -> "Emulator":
        """This emulator if it is on `device`, and otherwise a copy on that device."""
        if device == self._device:
            return self
        with torch.inference_mode(False):  # the copy may later enter a gradient
            return emulator_from_state(_state_on(emulator_state(self), device))

    def __repr__(self) -> str:
        runs = f"{len(self._surrogate.scores.inputs):,} runs"
        if self._surrogate.curves is not None:
            runs += f" at {len(self._surrogate.curves.inputs):,} inputs each"
        errors = self.cv_error.tolist() if isinstance(self.cv_error, Tensor) else [self.cv_error]
        listed = ", ".join(f"{error:.3g}" for error in errors)
        return (
            f"Emulator of {runs} ({self.dropped} failed and dropped): "
            f"cross-validated error {listed}, 95% coverage {self.cv_coverage:.0%}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return emulator_state(self)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        Emulator.__init__(self, _read_surrogate(state), _read_runs(state["runs"]))

    @property
    def _device(self) -> torch.device:
        return self._surrogate.offset.device

    def _here(self, *values: Tensor) -> list[Tensor]:
        return [moved(value, self._device) for value in values]

    def _as_tensor(self, value: ArrayLike | None, name: str) -> Tensor:
        """Like the emulator's own tensors. A tensor stays in its autograd graph."""
        return moved(with_graph(value, name, self._device), self._device)


def runs_of(emulator: Emulator) -> Runs | None:
    """The runs, if `calibrate_expensive` made the emulator."""
    return emulator._runs  # noqa: SLF001


def takes_inputs(emulator: Emulator) -> bool:
    """Whether its runs had an x."""
    return emulator._surrogate.domain.input_count > 0  # noqa: SLF001


def emulator_state(emulator: Emulator) -> dict[str, Any]:
    """Tensors and plain values, for files and pickles. Before 0.3.0, "logarithmic" was missing."""
    surrogate = emulator._surrogate  # noqa: SLF001
    runs = runs_of(emulator)
    return {
        "scores": _processes_state(surrogate.scores),
        "curves": None if surrogate.curves is None else _processes_state(surrogate.curves),
        "offset": surrogate.offset,
        "loadings": surrogate.loadings,
        "inflation": surrogate.inflation,
        "x_range": surrogate.domain.x_range,
        "theta_range": surrogate.domain.theta_range,
        "cv_error": surrogate.cv_error,
        "cv_coverage": surrogate.cv_coverage,
        "dropped": surrogate.dropped,
        "logarithmic": list(surrogate.logarithmic),
        "input_names": surrogate.domain.input_names,
        "output_names": surrogate.domain.output_names,
        "names": surrogate.domain.parameter_names,
        "runs": None if runs is None else runs.__getstate__(),
    }


def emulator_from_state(state: Mapping[str, Any]) -> Emulator:
    """Read what `emulator_state` or release 0.1.0 wrote."""
    return Emulator(_read_surrogate(state), _read_runs(state["runs"]))


def _state_on(state: Any, device: torch.device) -> Any:
    if isinstance(state, dict):
        return {key: _state_on(value, device) for key, value in state.items()}
    return state.to(device) if isinstance(state, Tensor) else state


def _processes_state(processes: Processes) -> dict[str, Tensor]:
    return {
        "inputs": processes.inputs,
        "targets": processes.targets,
        "lengthscale": processes.lengthscale,
        "level": processes.level,
        "scale": processes.scale,
        "noise": processes.noise,
    }


def _read_processes(state: Mapping[str, Tensor]) -> Processes:
    return Processes(
        inputs=state["inputs"],
        targets=state["targets"],
        lengthscale=state["lengthscale"],
        level=state["level"],
        scale=state["scale"],
        noise=state["noise"],
    )


def _read_surrogate(state: Mapping[str, Any]) -> Surrogate:
    domain = Domain(
        x_range=state["x_range"],
        theta_range=state["theta_range"],
        input_names=_read_names(state["input_names"]),
        output_names=_read_names(state["output_names"]),
        parameter_names=_read_names(state["names"]),
    )
    return Surrogate(
        domain=domain,
        scores=_read_processes(state["scores"]),
        curves=None if state["curves"] is None else _read_processes(state["curves"]),
        offset=state["offset"],
        loadings=state["loadings"],
        inflation=state["inflation"],
        cv_error=state["cv_error"],
        cv_coverage=state["cv_coverage"],
        dropped=state["dropped"],
        logarithmic=tuple(state.get("logarithmic", ())),
    )


def _read_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(names)


def _read_runs(state: Mapping[str, Any] | None) -> Runs | None:
    return None if state is None else Runs(state["theta"], state["y"], state["errors"])
