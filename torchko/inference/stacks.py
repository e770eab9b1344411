"""Experiments that differ only in their data and in their own parameters, linearised at once.

Groups share a function, and each takes a few parameters. One `vmap` runs them all, and a common
shift of the j-th own parameter of every group gives the j-th column of each group's Jacobian. So a
stack costs about as many torch calls as one experiment.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import attempting_vmap
from torchko._utils.checks import all_finite
from torchko.simulators.derivatives.jacobians import reverse_twice
from torchko.simulators.derivatives.methods import Autograd, Supplied

if TYPE_CHECKING:
    from torchko.inference.problem import PreparedExperiment

_LEAST_MEMBERS = 3  # fewer do not repay the overhead of `vmap`


class Stack:
    """Some of the `experiments`, all of one `_kind`.

    Attributes:
        indices: Where its G members stand among the experiments.
    """

    def __init__(self, experiments: Sequence["PreparedExperiment"], indices: list[int]) -> None:
        members = [experiments[index] for index in indices]
        self.indices = indices
        self._run = torch.vmap(members[0].simulator.run)
        self._places = np.stack([member.simulator.places for member in members])
        self._x = torch.stack([member.x for member in members])
        y = torch.stack([output.data.y for member in members for output in member.outputs])
        self._y = y.unflatten(0, (len(members), -1))
        self._can_map = True

    def blocks(self, theta: np.ndarray) -> list[Sequence[Tensor]] | None:
        """[r J] of each output of each member. None leaves them to be linearised one by one."""
        table = self._table(theta) if self._can_map else None
        if table is None:
            self._can_map = False
        if table is None or not all_finite(table):
            return None
        blocks = table.flatten(0, 1).mT.unbind()
        outputs = table.shape[1]
        return [blocks[first : first + outputs] for first in range(0, len(blocks), outputs)]

    def _table(self, theta: np.ndarray) -> Tensor | None:
        """`(G, outputs, 1 + own parameters, N)`, or None if `vmap` cannot follow the function."""
        own = self._x.new_tensor(theta[self._places])
        shift = own.new_zeros(own.shape[1]).requires_grad_()
        with attempting_vmap(), torch.enable_grad():
            values = self._run(self._x, own + shift)
            jacobian = reverse_twice(values, shift)
            return torch.stack([self._y - values.detach().mT, *jacobian.mT], 2)
        return None


def stacks_of(experiments: Sequence["PreparedExperiment"]) -> list[Stack]:
    """Each holds no more graphs than a batch of passes may. Some experiments may be in none."""
    kinds = defaultdict(list)
    for index, experiment in enumerate(experiments):
        kinds[_kind(experiment)].append(index)
    kinds.pop(None, None)
    stacks = []
    for indices in kinds.values():
        method = experiments[indices[0]].simulator.method
        assert isinstance(method, Autograd)
        size = max(method.graph.copies, 1)
        parts = (indices[first : first + size] for first in range(0, len(indices), size))
        stacks += [Stack(experiments, part) for part in parts if len(part) >= _LEAST_MEMBERS]
    return stacks


def _kind(experiment: "PreparedExperiment") -> Hashable:
    """What the members of a stack share, or None for an experiment that cannot be one."""
    simulator = experiment.simulator
    method = simulator.method
    is_whole = all(
        isinstance(output.inputs, slice) and len(output.data) == len(experiment.x)
        for output in experiment.outputs
    )
    if isinstance(method, Supplied) or method.mode != "reverse" or not is_whole:
        return None
    own = simulator.own
    coordinates = (tuple(own.places), tuple(own.fixed.values()), own.free.log.tobytes())
    shapes = (experiment.x.shape, simulator.flat, simulator.outputs)
    return id(simulator.function), coordinates, shapes
