"""Running a function beside one θ, a parameter at a time, and sizing up how its output moves."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko._utils.numerics import EPSILON, TINY
from torchko.model.parameters.box import Box
from torchko.simulators.derivatives.jacobians import Function, neighbour_steps, shifted

_LEAST_VARIATION = 1e-10  # of an output's level: what varies less is a constant, up to rounding


def output_sizes(values: Tensor) -> Tensor:
    """How much each output varies, `(N, outputs)` to `(outputs,)`; its level if it does not."""
    values = values.nan_to_num(0, 0, 0)
    variation = (values - values.mean(0)).square().mean(0).sqrt()
    level = values.abs().amax(0)
    return variation.where(variation > _LEAST_VARIATION * level, level)


@dataclass(frozen=True, eq=False)
class Probe:
    """Two runs beside θ along one parameter. Tensors are `(N, outputs)`.

    Attributes:
        step: The distance h between neighbouring runs.
        derivative: The second-order difference.
        gap: The later one-sided difference less the earlier: h f″, and any kink or noise.
        change: How far one step moves the output, in units of its size. NaN if a run failed.
        bend: The size of `gap` beside that of `derivative`, halved: h / 2L if the function is
            smooth on the length L, and about 1 in noise or at a jump.
    """

    step: float
    derivative: Tensor
    gap: Tensor
    change: float
    bend: float


class Prober:
    """Probes `function`, which gives `(N, outputs)`, around `theta` and within `box`.

    Args:
        value: The function at `theta`, if known.
        data_size: How much each measured output varies, if there are data.
        unused: The parameters that the function is known not to see.
    """

    def __init__(
        self,
        function: Function,
        theta: Tensor,
        box: Box,
        value: Tensor | None = None,
        data_size: Tensor | None = None,
        unused: frozenset[int] = frozenset(),
    ) -> None:
        self.unused = unused
        self.function = torch.no_grad()(function)
        self.theta = theta.detach()
        self.centre: np.ndarray = self.theta.cpu().numpy()
        self.box = box
        self.value = self.function(self.theta) if value is None else value.detach()
        size = output_sizes(self.value)
        if data_size is not None:
            size = torch.maximum(size, data_size)
        self.size = size.where(size > 0, 1.0)

    @property
    def rounding(self) -> float:
        """The least noise that the values can have, in units of their size."""
        return EPSILON * max(self.norm(self.value), 1.0)

    def norm(self, values: Tensor) -> float:
        """The root mean square in units of each output's size, so that none hides another."""
        return (values / self.size).norm().item() / math.sqrt(values.numel())

    def change(self, index: int, step: float) -> Tensor:
        """f(θ + step) − f(θ), along one parameter."""
        if index in self.unused:
            return torch.zeros_like(self.value)
        return self.function(shifted(self.theta, index, step)) - self.value

    def probe(self, index: int, step: float) -> Probe:
        first, second = neighbour_steps(self.centre, self.box, index, step)
        near = self.change(index, first) / first
        far = self.change(index, second) / second
        if second == -first:
            derivative = (near + far) / 2
            gap = near - far
        else:
            derivative = (second * near - first * far) / (second - first)
            gap = 2 * abs(first) * (far - near) / (second - first)
        slope = self.norm(derivative)
        half_gap = self.norm(gap) / 2
        change = abs(first) * math.hypot(slope, half_gap)
        if not math.isfinite(change):
            return Probe(abs(first), derivative, gap, math.nan, math.inf)
        bend = half_gap / max(slope, TINY) if change else math.inf
        return Probe(abs(first), derivative, gap, change, bend)
