"""A Gaussian process that stands in for a simulator."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchko.core.checks import as_tensor
from torchko.core.emulation import Uncertain
from torchko.core.errors import warn
from torchko.core.parameters import Defaults
from torchko.core.simulators import running_function
from torchko.core.table import Table
from torchko.models.processes import Processes

_MARGIN = 0.05  # of a range: a design seldom reaches the very ends of its box


@dataclass(frozen=True, eq=False)
class Runs:
    """The runs of `calibrate_expensive`, in order.

    Attributes:
        theta: `(runs, p)`.
        y: `(runs, n)` or `(runs, n, k)`, and NaN for a run that failed.
        errors: For each run None, or why it failed.
    """

    theta: Tensor
    y: Tensor
    errors: list[str | None]

    def __len__(self) -> int:
        return len(self.theta)


@dataclass(frozen=True, eq=False, repr=False)
class Emulator(Uncertain):
    """What `emulate` returns: a simulator that knows its own error. `print` gives a summary.

    Attributes:
        cv_error: The root mean square error at a θ that was left out: a number, or `(k,)` for k outputs.
        cv_coverage: The share of those errors within their 95% intervals.
        dropped: How many failed runs were left out.
    """

    # The output is offset + scores · loadings. The first scores are `_scores`, and the others white noise.
    # With `_curves`, the scores depend on θ alone and the loadings hold each output at each of its inputs.
    _scores: Processes
    _curves: Processes | None
    _offset: Tensor
    _loadings: Tensor
    _inflation: Tensor
    _x_range: Tensor
    _theta_range: Tensor
    cv_error: Any
    cv_coverage: float
    dropped: int = 0
    _input_names: tuple[str, ...] | None = None
    _output_names: tuple[str, ...] | None = None
    _names: tuple[str, ...] | None = None
    _runs: Runs | None = None

    @property
    def outputs(self) -> int:
        return len(self._offset) if self._curves is None else len(self._curves.targets)

    @property
    def defaults(self) -> Defaults:
        names = self._names or [f"theta_{j}" for j in range(self._theta_range.shape[1])]
        return Defaults(
            dict.fromkeys(names), dict(zip(names, map(tuple, self._theta_range.T.tolist()))), bool(self._names)
        )

    def _inputs(self, x: Tensor) -> Tensor:
        width = self._x_range.shape[1]
        if width and x.numel() != len(x) * width:
            raise ValueError(f"x has shape {tuple(x.shape)}, but the emulator's runs have {width} inputs.")
        return x.reshape(len(x), -1)[:, :width]

    def _check_order(self, table: Table) -> None:
        for given, own in ((table.input_names, self._input_names), (table.output_names, self._output_names)):
            if given and own and any(name in own and own.index(name) != place for place, name in enumerate(given)):
                raise ValueError(
                    f"The data have the columns {list(given)}, but the runs have {list(own)}; reorder them."
                )

    def _points(self, x: Tensor, theta: Tensor) -> Tensor:
        """Where the scores are needed: one point, unless they depend on x."""
        if self._scores.inputs.shape[1] == len(theta):
            return theta[None]
        return torch.cat([self._inputs(x), theta.expand(len(x), -1)], 1)

    def _spread(self, x: Tensor, rows: Tensor) -> Tensor:
        """Rows like the loadings, at the inputs `x`: `(N, k, rows)`."""
        if (curves := self._curves) is None:
            return rows.T.expand(len(x), -1, -1)
        x, table = self._inputs(x), rows.T.unflatten(0, (-1, self.outputs))
        if x.shape == curves.inputs.shape and not x.requires_grad and torch.equal(x, curves.inputs):
            return table
        known, place = (x[:, None] == curves.inputs).all(2).max(1)
        level = table.mean(0)
        between = level + (curves.kernel(x, curves.inputs) @ curves.solve((table - level).transpose(0, 1))).transpose(
            0, 1
        )
        exact = table[place].where(known[:, None, None], between)
        return between + (exact - between).detach() if x.requires_grad else exact

    def __call__(self, x: Any, theta: Any) -> Tensor:
        """The mean at `x`, `(N,)` or `(N, d)`, as `(N,)` or `(N, k)`. `x` may be None if the runs had none."""
        x, theta = (
            value.to(self._offset) if isinstance(value, Tensor) else as_tensor(value, name, self._offset.device)
            for name, value in (("x", [0.0] if x is None and not self._x_range.numel() else x), ("theta", theta))
        )
        if theta.shape != self._theta_range.shape[1:]:
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}, but the runs have {self._theta_range.shape[1]} parameters."
            )
        if (running := running_function()) is None:
            warn(*self.extrapolation(x, theta))
        elif not isinstance(running, Emulator) and vars(self).get("_wrapper") is not running:
            vars(self)["_wrapper"] = running
            warn("The emulator is wrapped in another function, so its uncertainty is left out. Pass it as it is.")
        table = self._offset + self._scores.mean(self._points(x, theta)) @ self._loadings[: len(self._inflation)]
        value = table.expand(len(x), -1) if self._curves is None else self._spread(x, table)[..., 0]
        return value.squeeze(1)

    def _unknown(self, x: Tensor) -> Tensor:
        """For each input, whether the curves must guess there."""
        assert self._curves is not None
        return ~(self._inputs(x)[:, None] == self._curves.inputs).all(2).any(1)

    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        points = self._points(left, theta)
        others = points if right is left else self._points(right, theta)
        learnt = self._inflation[:, None, None] * self._scores.covariance(points, others)
        rest = (points[:, None] == others).all(2).expand(len(self._loadings) - len(learnt), -1, -1)
        scores = torch.cat([learnt, rest]).expand(-1, len(left), len(right))
        spread = self._spread(left, self._loadings)
        other = spread if right is left else self._spread(right, self._loadings)
        total = torch.einsum("akq,qab,blq->akbl", spread, scores, other)
        if self._curves is None:
            return total
        guessed = self._curves.covariance(self._inputs(left), self._inputs(right))
        guessed = guessed * (self._unknown(left)[:, None] & self._unknown(right))
        return total + guessed.permute(1, 2, 0).diag_embed().transpose(1, 2)

    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        squares, count = self._spread(x, self._loadings).square(), len(self._inflation)
        learnt = self._inflation * self._scores.variance(self._points(x, theta))
        total = (squares[..., :count] * learnt[:, None]).sum(2) + squares[..., count:].sum(2)
        return (
            total
            if self._curves is None
            else total + self._curves.variance(self._inputs(x)) * self._unknown(x)[:, None]
        )

    def extrapolation(self, x: Tensor | None, theta: Tensor | None) -> list[str]:
        found = []
        inputs = self._input_names or [f"input {j}" for j in range(self._x_range.shape[1])]
        for names, values, (low, high), share in (
            (inputs, None if x is None or not len(x) else self._inputs(x), self._x_range, 0.0),
            (list(self.defaults.start), None if theta is None else torch.atleast_2d(theta), self._theta_range, 0.05),
        ):
            if values is not None:
                outside = (values < low - _MARGIN * (high - low)) | (values > high + _MARGIN * (high - low))
                beyond = zip(names, outside.double().mean(0) > share, low.tolist(), high.tolist())
                found += [f"{name} ({start:.4g} to {end:.4g})" for name, flag, start, end in beyond if flag]
        if not found:
            return []
        return [f"The emulator is used outside the range of its runs in {', '.join(found)}. Add runs there."]

    def __repr__(self) -> str:
        errors = self.cv_error.tolist() if isinstance(self.cv_error, Tensor) else [self.cv_error]
        runs = f"{len(self._scores.inputs):,} runs"
        runs += f" at {len(self._curves.inputs):,} inputs each" if self._curves else ""
        return (
            f"Emulator of {runs} ({self.dropped} failed and dropped): cross-validated error "
            f"{', '.join(f'{error:.3g}' for error in errors)}, 95% coverage {self.cv_coverage:.0%}"
        )

    def _pack(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in asdict(self).items()}

    @classmethod
    def _unpack(cls, stored: dict[str, Any]) -> "Emulator":
        kinds = {"scores": Processes, "curves": Processes, "runs": Runs}
        values = {name: kinds[name](**value) if name in kinds and value else value for name, value in stored.items()}
        return cls(*(values[field.name.lstrip("_")] for field in fields(cls)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Emulator._unpack, (self._pack(),)
