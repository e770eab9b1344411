"""Experiments that differ only in their data and in their own parameters, run at once.

Groups share a function, and each takes a few parameters. One `vmap` runs them all, and a common
shift of the j-th own parameter of every group gives the j-th column of each group's Jacobian. So a
stack costs about as many torch calls as one experiment, and so does its check.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchko._utils.batching import attempting_vmap
from torchko._utils.checks import all_finite
from torchko._utils.numerics import EPSILON
from torchko.inference.experiment import PreparedExperiment
from torchko.simulators.derivatives.checks import CHANGES, FARTHEST_STEP, TOLERANCE, quietly
from torchko.simulators.derivatives.jacobians import reverse_twice
from torchko.simulators.derivatives.methods import Autograd, Supplied
from torchko.simulators.derivatives.response import Response, best_step, output_sizes
from torchko.simulators.validation import revealing_subsets

_LEAST_MEMBERS = 3  # fewer do not repay the overhead of `vmap`
_SAME_VALUE = 1e-9  # of an output's range: rounding, which depends on how many rows are run


class Stack:
    """Some of the `experiments`, all of one `_kind`.

    Attributes:
        indices: Where its G members stand among the experiments.
        method: That of the first of their kind.
    """

    def __init__(
        self, experiments: Sequence[PreparedExperiment], indices: list[int], method: Autograd
    ) -> None:
        self._members = members = [experiments[index] for index in indices]
        self.indices = indices
        self.method = method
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
        with attempting_vmap():
            values, jacobian = self._linearise(theta[self._places])
            return torch.stack([self._y - values.mT, *jacobian.mT], 2)
        return None

    @torch.enable_grad()
    def _linearise(self, own: np.ndarray) -> tuple[Tensor, Tensor]:
        """`(G, N, outputs)` and `(q, G, N, outputs)`, at the own coordinates, `(G, q)`."""
        shift = self._x.new_zeros(own.shape[1]).requires_grad_()
        values = self._run(self._x, self._x.new_tensor(own) + shift)
        return values.detach(), reverse_twice(values, shift)

    def responses(self, theta: np.ndarray) -> dict[int, Response]:
        """By index, those of the members that pass the quick checks of rows and Jacobian at once.

        Any other member needs a closer look, on its own.
        """
        own = theta[self._places]
        with attempting_vmap(), suppress(IndexError, AssertionError), quietly(), torch.no_grad():
            values, jacobian = (part.cpu().numpy() for part in self._linearise(own))
            if self._has_independent_rows(own, values):
                return self._confirmed(own, values, jacobian)
        return {}

    def _values(self, own: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._run(self._x[:, rows], self._x.new_tensor(own)).cpu().numpy()

    def _has_independent_rows(self, own: np.ndarray, values: np.ndarray) -> bool:
        count = values.shape[1]
        subsets = [np.arange(count).repeat(2), *(revealing_subsets(count) if count > 2 else ())]
        allowed = _SAME_VALUE * np.ptp(values, axis=1, keepdims=True)
        gaps = (np.abs(self._values(own, rows) - values[:, rows]) for rows in subsets)
        return all(np.all(gap <= allowed) for gap in gaps)

    def _confirmed(
        self, own: np.ndarray, values: np.ndarray, jacobian: np.ndarray
    ) -> dict[int, Response]:
        """The first step of `checks.confirm`, with each member as a row of its arrays."""
        simulators = [member.simulator for member in self._members]
        box = simulators[0].parameters.free
        data_sizes = np.array([simulator.data_size for simulator in simulators])
        size = np.maximum(output_sizes(values.swapaxes(0, 1)), data_sizes)

        def norms(parts: np.ndarray) -> np.ndarray:
            return np.sqrt(np.square(parts / size[:, None]).mean((-2, -1)))

        slopes = norms(jacobian).T
        reach = np.minimum(
            np.maximum(np.abs(own), box.scale[self._places]), box.width[self._places]
        )
        steps = np.minimum(CHANGES[0] / slopes, FARTHEST_STEP * reach)
        ahead = np.where(own + steps > box.upper[self._places], own - steps, own + steps)
        steps = np.where(np.isfinite(ahead), ahead - own, 0)
        bends = np.empty_like(own)
        for index, (column, along) in enumerate(zip(jacobian, np.eye(own.shape[1]))):
            predicted = steps[:, index, None, None] * column
            missed = self._values(own + along * steps) - values - predicted
            bends[:, index] = norms(missed) / norms(predicted)

        lengths = np.minimum(1 / slopes, np.abs(steps) / (2 * bends))
        noises = EPSILON * norms(values).clip(1)
        best = np.minimum(best_step(lengths, slopes, noises[:, None]), lengths)
        jumps = np.zeros(own.shape[1], dtype=bool)
        return {
            self.indices[row]: Response(lengths[row], best[row], float(noises[row]), jumps)
            for row in np.flatnonzero((bends <= TOLERANCE).all(1))
        }


def verified_together(
    experiments: Sequence[PreparedExperiment],
    theta: np.ndarray,
    verified: Callable[[PreparedExperiment], PreparedExperiment],
) -> list[PreparedExperiment]:
    """Each experiment `verified` at `theta`. The first of a kind finds the method for all."""
    found = {indices[0]: verified(experiments[indices[0]]) for indices in _kinds(experiments)}
    led = [found.get(index, experiment) for index, experiment in enumerate(experiments)]
    for stack in stacks_of(led):
        for index, response in stack.responses(theta).items():
            simulator = led[index].simulator.using(replace(stack.method, response=response))
            found.setdefault(index, led[index].using(simulator))
    return [found.get(index) or verified(experiment) for index, experiment in enumerate(led)]


def stacks_of(experiments: Sequence[PreparedExperiment]) -> list[Stack]:
    """Each holds no more graphs than a batch of passes may. Some experiments may be in none."""
    stacks = []
    for indices in _kinds(experiments):
        method = experiments[indices[0]].simulator.method
        assert isinstance(method, Autograd)
        size = max(method.graph.runs_at_once, 1)
        parts = (indices[first : first + size] for first in range(0, len(indices), size))
        stacks += [
            Stack(experiments, part, method) for part in parts if len(part) >= _LEAST_MEMBERS
        ]
    return stacks


def _kinds(experiments: Sequence[PreparedExperiment]) -> list[list[int]]:
    """The indices of the experiments of each `_kind`."""
    kinds = defaultdict(list)
    for index, experiment in enumerate(experiments):
        kinds[_kind(experiment)].append(index)
    return [indices for kind, indices in kinds.items() if kind is not None]


def _kind(experiment: PreparedExperiment) -> Hashable:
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
    if not len(own.free):
        return None
    coordinates = (tuple(own.places), tuple(own.fixed.values()), own.free.log.tobytes())
    shapes = (experiment.x.shape, simulator.flat, simulator.outputs)
    return id(simulator.function), coordinates, shapes
