"""The groups of a table as one simulator, for a discrepancy that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchko._utils.types import SimulatorFunction
from torchko.model.data.dataset import Sharing
from torchko.model.data.observations import distinct_rows
from torchko.simulators.base import Adapter, is_series

NEW_GROUP = -1


@dataclass(frozen=True, eq=False)
class ByGroup(Adapter):
    """Takes all the parameters, and runs the `simulator` on each group's rows with its own.

    Attributes:
        logarithmic: The simulator's arguments that are estimated on the log scale.
        group: That of all the rows, if they are not those of the data. `NEW_GROUP` has the mean of
            the others' parameters.
    """

    simulator: SimulatorFunction
    sharing: Sharing
    logarithmic: Sequence[bool]
    group: int | None = None

    takes_series = True

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        count = len(self.sharing.labels)
        arguments = self.sharing.arguments
        thetas = theta[torch.tensor(arguments)] if arguments else theta.expand(count, -1)
        if self.group == NEW_GROUP:
            is_log = torch.tensor(self.logarithmic, device=theta.device)
            geometric = thetas.where(is_log, 1.0).log().mean(0).exp()
            return self._run(x, geometric.where(is_log, thetas.mean(0)))
        if self.group is not None:
            return self._run(x, thetas[self.group])
        rows = self.sharing.rows
        values = [self._run(x[own], one) for own, one in zip(rows, thetas.unbind())]
        return torch.cat(values)[torch.cat(rows).argsort()]

    def _run(self, x: Tensor, theta: Tensor) -> Tensor:
        run = self.simulator.evaluate if isinstance(self.simulator, Adapter) else self.simulator
        if is_series(self.simulator) or x.requires_grad:
            return run(x.clone(), theta.clone())
        # In order and without repeats, as any other fit gives them.
        inputs, place = distinct_rows(x.reshape(len(x), -1))
        return run(inputs.reshape(-1, *x.shape[1:]).clone(), theta.clone())[place]

    def inner(self) -> object:
        return self.simulator

    def wrapped(self) -> SimulatorFunction:
        return self.simulator

    def around(self, function: SimulatorFunction) -> Adapter:
        return replace(self, simulator=function)
