"""One experiment, ready for the likelihood: its simulator, run and checked at its inputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.memory import allocate
from torchko._utils.threads import cached_property
from torchko._utils.types import SimulatorFunction
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Observations, Output, binned
from torchko.model.noise.base import NoiseFamily
from torchko.simulators.adapters.by_group import ByGroup
from torchko.simulators.adapters.series import BoundSeries
from torchko.simulators.base import has_independent_rows, has_own_inputs, refuse_command
from torchko.simulators.calling import Caller
from torchko.simulators.derivatives.differentiation import Stage, is_direct, record_first, verify
from torchko.simulators.derivatives.jacobians import Function
from torchko.simulators.derivatives.response import Site
from torchko.simulators.simulator import Simulator
from torchko.simulators.validation import (
    check_merged_rows,
    check_rows,
    check_start,
    sample_rows,
)

_ROWS_AT_ONCE = 2**16  # keeps the simulator's graph in the cache
PROBED_ROWS = 10_000  # enough to meet a narrow peak, and cheap beside a fit of more


@dataclass(frozen=True, eq=False)
class PreparedExperiment:
    """One experiment, ready for the likelihood.

    Attributes:
        x: The N inputs at which the simulator runs, `(N, d)`; for a series, their row numbers.
        outputs: What each column of y shows at those inputs.
        group: That of new inputs, if its groups share a discrepancy.
    """

    simulator: Simulator
    dataset: Dataset
    noise: NoiseFamily
    x: Tensor
    outputs: tuple[Output, ...]
    group: int | None = None
    _last: list[Site] = field(default_factory=list, init=False, repr=False)

    @property
    def function(self) -> SimulatorFunction:
        """The simulator as a function of the user's x."""
        function = self.simulator.function
        function = function.simulator if isinstance(function, BoundSeries) else function
        return function.simulator if isinstance(function, ByGroup) else function

    @cached_property
    def simulator_of_x(self) -> Simulator:
        """As a function of the user's x, also for a series."""
        if self.dataset.series is None:
            return self.simulator
        refuse_command(self.function, "a gradient in x")
        return replace(
            self.simulator, function=self._for_new_inputs.simulator, flat=self.dataset.flat
        )

    @cached_property
    def _for_new_inputs(self) -> BoundSeries:
        series = self.simulator.function
        assert isinstance(series, BoundSeries)
        if isinstance(series.simulator, ByGroup):
            return replace(series, caller=Caller(replace(series.simulator, group=self.group)))
        return series

    def simulator_for(self, x: Tensor) -> tuple[Simulator, Tensor]:
        """What to run for new inputs `x`, `(m, d)`, and on what. They may be a whole series."""
        function = self.simulator.function
        if not isinstance(function, BoundSeries):
            return self.simulator, x
        if has_own_inputs(function.simulator):
            return self.simulator, self._row_numbers(function, x)
        simulator = replace(self.simulator, function=replace(self._for_new_inputs, x=x))
        return simulator, torch.arange(len(x)).to(x)[:, None]

    def _row_numbers(self, program: BoundSeries, x: Tensor) -> Tensor:
        """Where each of `x` stands among the only inputs that a program knows, `(m, 1)`."""
        rows = torch.arange(len(x), device=x.device)
        if not torch.equal(x, program.x):
            is_known, rows = (x[:, None] == program.x).all(2).max(1)
            if not is_known.all():
                refuse_command(program.simulator, "a prediction beyond the rows of the data")
        return rows.to(x)[:, None]

    def extrapolation(self, x: Tensor | None, theta: Tensor | None = None) -> list[Diagnostic]:
        """A warning if the simulator is an emulator that has seen nothing like `x` or `theta`."""
        error = self.simulator.error
        return [] if error is None else error.extrapolation(x, theta)

    def scatter_outputs(self, parts: Sequence[Tensor]) -> Tensor:
        """One `(..., n)` for each output, laid out as `(..., N, outputs)` with 0 in the gaps."""
        whole = self.x.new_zeros(*parts[0].shape[:-1], len(self.x), len(parts))
        for k, (output, part) in enumerate(zip(self.outputs, parts)):
            whole[..., output.inputs, k] = part
        return whole

    @property
    def measured_places(self) -> Tensor:
        """Where the outputs' values lie in a flattened `(N, outputs)`, output after output."""
        table = torch.arange(len(self.x) * len(self.outputs), device=self.x.device)
        table = table.reshape(len(self.x), -1)
        return torch.cat([table[output.inputs, k] for k, output in enumerate(self.outputs)])

    def smoothing_weights(
        self, x: Tensor, smoothers: Sequence[Callable[[Tensor], Tensor]]
    ) -> Tensor:
        """The weight of each datum in each discrepancy at `x`, `(m, outputs, N, outputs)`."""
        weights = self.scatter_outputs([smoother(x) for smoother in smoothers])
        return weights.diag_embed().transpose(1, 2)

    @cached_property
    def _function(self) -> Function:
        return self.simulator.at(self.x)

    def site(self, theta: np.ndarray) -> Site:
        """For runs on all of `x`. The last site is kept, so that none of its runs is repeated."""
        simulator = self.simulator
        own = theta[simulator.places]
        for site in self._last:
            if site.centre.tobytes() == own.tobytes():
                return site
        point = self.x.new_tensor(own)
        site = Site(self._function, point, simulator.own.free, len(self.x), simulator.data_size)
        site.centre = own
        site.solve = partial(simulator.solve, self.x)
        if len(self.x) <= PROBED_ROWS or simulator.is_numerical:
            self._last[:] = [site]
        return site

    def blocks(self, theta: np.ndarray, rough: bool = False) -> list[Tensor]:
        """For each output [r J], `(n, 1 + q)`, in the q parameters that the simulator takes."""
        simulator = self.simulator
        # Each column stays in one piece of memory, as the solvers like it.
        table = allocate(self.x, len(self.outputs), 1 + len(simulator.places), len(self.x))
        if len(self.x) <= _ROWS_AT_ONCE or self.dataset.series is not None:
            _fill(table, *simulator.method.linearise(self.site(theta), rough))
        else:
            point = self.x.new_tensor(theta)
            for x, part in zip(self.x.split(_ROWS_AT_ONCE), table.split(_ROWS_AT_ONCE, 2)):
                _fill(part, *simulator.method.linearise(simulator.site(x, point), rough))
        blocks = []
        for k, output in enumerate(self.outputs):
            columns = table[k, :, output.inputs]
            columns[0].add_(output.data.y)
            blocks.append(columns.T)
        return blocks

    @property
    def runs_per_jacobian(self) -> int:
        """Those of central differences, which are the most that any method takes."""
        return (1 + 2 * len(self.simulator.places)) * math.ceil(len(self.x) / _ROWS_AT_ONCE)

    def residuals(self, thetas: np.ndarray) -> list[Tensor]:
        """r of each output at several θ, `(B, n)`."""
        if len(thetas) == 1:
            values = self.site(thetas[0]).value[None]
        else:
            values = self.simulator.at_many(self.x)(self.x.new_tensor(thetas))
        columns = enumerate(self.outputs)
        return [output.data.y - values[:, output.inputs, k] for k, output in columns]

    def verified(self, theta: np.ndarray, stage: Stage) -> Self:
        """With a simulator whose Jacobian is right at `theta`."""
        x = sample_rows(self.x, PROBED_ROWS)
        site = self.site(theta) if x is self.x else self.simulator.site(x, x.new_tensor(theta))
        simulator = verify(self.simulator, site, stage)
        is_known = stage == "start" or has_independent_rows(simulator.function)
        if not is_known and np.isfinite(site.level).all():
            # A use of other rows can hide at the start too, behind a slope of 0.
            check_rows(simulator, x, site, is_repeat=True)
            if len(x) < len(self.dataset.x):
                check_merged_rows(simulator, x, site)
        return self.using(simulator)

    def started(self, theta: np.ndarray) -> Self:
        """`verified` at the start `theta`, where its values must be finite too."""
        site = self.site(theta)
        if len(self.x) <= PROBED_ROWS:
            record_first(self.simulator, site)
        is_ode = has_independent_rows(self.simulator.function)
        check_start(self.simulator, self.x, site.theta, site, rows=not is_ode)
        if len(self.x) < len(self.dataset.x) and not is_ode:
            check_merged_rows(self.simulator, self.x, site)
        started = self.verified(theta, "start")
        method = started.simulator.method
        # A solve that bore the Jacobian out to within rounding has shown that values repeat.
        if is_ode and not (is_direct(method) and site.is_rounding(method.noise)):
            check_rows(self.simulator, self.x, site)
        return started

    def using(self, simulator: Simulator) -> Self:
        """With a simulator that computes the same as the present one, whose runs so stay known."""
        if simulator is self.simulator:
            return self
        other = replace(self, simulator=simulator)
        other._last.extend(self._last)  # noqa: SLF001
        return other

    def subsample(self, size: int) -> Self:
        """At most `size` random inputs for each output. They cannot be traced back to rows."""
        if len(self.x) <= size:
            return self
        samples = [(output.data.sample(size), output.data) for output in self.outputs]
        return self._reduced([(chosen, data.take(chosen)) for chosen, data in samples])

    def binned(self, size: int) -> Self | None:
        """At most `size` bins for each output, or None if bins cannot stand for these data."""
        if len(self.x) <= size:
            return self
        if self.dataset.series is not None:
            return None
        parts = []
        for output in self.outputs:
            part = binned(output.data, size)
            if part is None:
                return None
            parts.append(part)
        return self._reduced(parts)

    def _reduced(self, parts: Sequence[tuple[Tensor, Observations]]) -> Self:
        """With other data for each output, at the chosen ones among its inputs."""
        outputs = []
        inputs = []
        offset = 0
        for output, (chosen, data) in zip(self.outputs, parts):
            inputs.append(self.x[output.inputs][chosen])
            outputs.append(replace(output, data=data, inputs=slice(offset, offset + len(data))))
            offset += len(data)
        return replace(self, x=torch.cat(inputs), outputs=tuple(outputs))


def _fill(table: Tensor, value: Tensor, jacobian: Tensor) -> None:
    """Write −value and the Jacobian into `table`, `(outputs, 1 + q, N)`."""
    columns = table.permute(1, 2, 0)
    columns[0] = -value
    columns[1:] = jacobian
