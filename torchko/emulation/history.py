"""The runs of an expensive calibration, as the searches and the emulators take them.

Runs are chosen and emulated in the free coordinates. The user's simulator, the log and the finished
emulator have physical values, with a place for the fixed parameters too.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchko._utils.numerics import HUGE_ROOT
from torchko._utils.threads import cached_property
from torchko.emulation import construction
from torchko.emulation.emulator import Emulator, Runs
from torchko.emulation.local_search import Neighbourhood
from torchko.emulation.run_log import Record
from torchko.emulation.surrogate import Surrogate
from torchko.inference.likelihood import Likelihood
from torchko.inference.problem import Problem
from torchko.model.data.dataset import Dataset


@dataclass(frozen=True, eq=False)
class History:
    """The `records` of a `problem` of one experiment, in order."""

    problem: Problem
    records: Sequence[Record]

    @cached_property
    def runs(self) -> Runs:
        y = self._dataset.y
        blank = torch.full_like(y, math.nan).tolist()
        theta = y.new_tensor([record.theta for record in self.records])
        outputs = y.new_tensor([record.y or blank for record in self.records])
        return Runs(theta, outputs.squeeze(2), [record.error for record in self.records])

    @cached_property
    def thetas(self) -> np.ndarray:
        """In the free coordinates, `(m, p)`."""
        free = self.problem.parameters.to_free(self.runs.theta)
        return self.problem.box.clip(free.cpu().numpy())

    @cached_property
    def has_failed(self) -> np.ndarray:
        return np.array([not record.succeeded for record in self.records], dtype=bool)

    @property
    def successes(self) -> int:
        return int((~self.has_failed).sum())

    def neighbourhood(self, likelihood: Likelihood) -> Neighbourhood:
        """That of the run which is best by `likelihood` and any prior."""
        penalty = self.problem.parameters.penalty
        residuals = self._residuals(likelihood.problem)
        is_usable = torch.cat(residuals).abs().amax(0) < HUGE_ROOT
        whitened = likelihood.whitened([part.where(is_usable, 0.0) for part in residuals])
        misfits = [
            output.deviance.misfit(part.square().sum(0)).clamp_min(output.rounding)
            for output, part in zip(likelihood.outputs, whitened)
        ]
        objectives = likelihood.deviance(misfits).where(is_usable, math.inf).cpu().numpy()
        if penalty is not None:
            objectives = objectives + penalty.values(self.thetas)
        best = int(objectives.argmin())
        scaled = [
            part / math.sqrt(output.deviance.scale(misfit[best].item(), output.data.count))
            for output, part, misfit in zip(likelihood.outputs, whitened, misfits)
        ]
        table = torch.cat(scaled).where(is_usable, math.nan).T.cpu().numpy()
        return Neighbourhood.of(self.problem.box, penalty, self.thetas, table, best)

    def for_botorch(self) -> construction.FittedSurrogate:
        return construction.fit_for_botorch(*self._table(np.flatnonzero(~self.has_failed)))

    def global_surrogate(self) -> Surrogate:
        """Of all the runs that succeeded."""
        return construction.fit_surrogate(*self._table(np.flatnonzero(~self.has_failed)))

    def local_surrogate(self, near: Neighbourhood) -> Surrogate:
        """Of the runs that a neighbourhood's model knows, with its kernel."""
        lengthscale = self.problem.tensor(near.lengthscale)
        nugget = near.model.design.nugget
        return construction.with_one_kernel(*self._table(near.members), lengthscale, nugget)

    def emulator(self, surrogate: Surrogate) -> Emulator:
        """As users get it, with its names and its `Runs`."""
        surrogate = self.in_physical_terms(surrogate)
        domain = replace(
            surrogate.domain,
            input_names=self._dataset.input_names,
            output_names=self._dataset.output_names,
            parameter_names=self.problem.parameters.names,
        )
        dropped = len(self.records) - self.successes
        return Emulator(replace(surrogate, domain=domain, dropped=dropped), self.runs)

    def in_physical_terms(self, surrogate: Surrogate) -> Surrogate:
        """With a place for each fixed parameter: its range is one value, and its ℓ is infinite."""
        parameters = self.problem.parameters
        scores = surrogate.scores
        names = enumerate(parameters.names)
        logarithmic = tuple(place for place, name in names if name in parameters.free.logarithmic)
        first = scores.inputs.shape[1] - len(parameters.free)  # any columns of x come before θ
        learnt = [*range(first), *(first + place for place in parameters.places)]
        physical = parameters.to_physical(scores.inputs[:, first:])
        inputs = torch.cat([scores.inputs[:, :first], physical], 1)
        inputs[:, learnt] = scores.inputs
        lengthscale = inputs.new_full((scores.count, inputs.shape[1]), math.inf)
        lengthscale[:, learnt] = scores.lengthscale
        theta_range = parameters.to_physical(surrogate.domain.theta_range)
        return replace(
            surrogate,
            scores=replace(scores, inputs=inputs, lengthscale=lengthscale),
            domain=replace(surrogate.domain, theta_range=theta_range),
            logarithmic=logarithmic,
        )

    @property
    def _dataset(self) -> Dataset:
        return self.problem.experiments[0].dataset

    @property
    def _outputs(self) -> Tensor:
        """`(m, n, k)`."""
        return self.runs.y.reshape(len(self.records), *self._dataset.y.shape)

    def _residuals(self, problem: Problem) -> list[Tensor]:
        """Of each output at its distinct inputs, `(n, m)`."""
        residuals = []
        for column, output in enumerate(problem.experiments[0].outputs):
            values = output.data.y.new_empty(len(output.data), len(self.records))
            values[output.place] = self._outputs[:, output.rows, column].T
            residuals.append(output.data.y[:, None] - values)
        return residuals

    def _table(self, chosen: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """x, θ and y of some runs, with a row for each input of each."""
        x = self._dataset.x
        theta = self.problem.tensor(self.thetas[chosen])
        y = self._outputs[chosen.tolist()]
        return x.repeat(len(theta), 1), theta.repeat_interleave(len(x), 0), y.flatten(0, 1)
