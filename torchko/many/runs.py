"""A simulator that was written for one data set, run and differentiated for many at once."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from torchko._utils.batching import VMAP_HINT
from torchko._utils.checks import all_finite
from torchko._utils.memory import is_out_of_memory
from torchko._utils.threads import ignoring
from torchko.many.data import of_members
from torchko.simulators.derivatives.jacobians import STEP
from torchko.simulators.simulator import Simulator

Way: TypeAlias = Literal["rows", "columns"]
"""With a copy of θ for each row, one backward pass gives all of J. Else each column takes one."""

_AGREEMENT = 1e4  # times the simulator's own precision
_LEAST_SIZE = 1e-2  # of a parameter's scale: keeps its step from vanishing as it nears 0


@dataclass(frozen=True, eq=False)
class Runs:
    """Below, x is `(B, n, d)` or `(1, n, d)`, and θ is `(B, p)`."""

    simulator: Simulator
    way: Way

    def values(self, x: Tensor, theta: Tensor) -> Tensor:
        """`(B, n)`."""
        is_shared = len(x) == 1
        mapped = torch.vmap(self.simulator.run, (None if is_shared else 0, 0))
        with ignoring(UserWarning, VMAP_HINT):
            values: Tensor = mapped(x[0] if is_shared else x, theta)
        return values[..., 0]

    def linearise(self, x: Tensor, theta: Tensor) -> Tensor:
        """The values, and then their derivatives in each parameter, `(B, 1 + p, n)`."""
        if len(x) == 1 < len(theta) and bool((theta == theta[0]).all()):  # as at a common start
            return self.linearise(x, theta[:1]).repeat(len(theta), 1, 1)
        with torch.enable_grad():
            value, jacobian = (self._by_rows if self.way == "rows" else self._by_columns)(x, theta)
        if not all_finite(jacobian):
            # Autograd makes 0 · ∞ of harmless cases such as sqrt(x / θ) at x = 0.
            is_lost = ~jacobian.isfinite() & value.isfinite()[:, None]
            members = is_lost.flatten(1).any(1).nonzero()[:, 0]
            if len(members):
                differences = self._differences(of_members(x, members), theta[members])
                jacobian = jacobian.clone()
                jacobian[members] = differences.where(is_lost[members], jacobian[members])
        return torch.cat([value.detach()[:, None], jacobian], 1)

    def _by_rows(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        is_shared = len(x) == 1
        copies = theta.T[..., None].expand(-1, -1, x.shape[1]).contiguous().requires_grad_()
        over_rows = torch.vmap(self.simulator.run, (0, 1))
        mapped = torch.vmap(over_rows, (None if is_shared else 0, 1))
        with ignoring(UserWarning, VMAP_HINT):
            value = mapped((x[0] if is_shared else x)[..., None, :], copies)[..., 0, 0]
        return value, torch.autograd.grad(value.sum(), copies)[0].transpose(0, 1)

    def _by_columns(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """J′v is linear in v, so the gradient of each of its entries in v is a column of J."""
        leaf = theta.detach().requires_grad_()
        value = self.values(x, leaf)
        cotangent = torch.zeros_like(value, requires_grad=True)
        (product,) = torch.autograd.grad((value * cotangent).sum(), leaf, create_graph=True)
        columns = [
            torch.autograd.grad(entry, cotangent, retain_graph=True)[0] for entry in product.sum(0)
        ]
        return value, torch.stack(columns, 1)

    def _differences(self, x: Tensor, theta: Tensor) -> Tensor:
        box = self.simulator.parameters.free
        lower, upper, scale = map(theta.new_tensor, (box.lower, box.upper, box.scale))
        steps = STEP * theta.abs().maximum(_LEAST_SIZE * scale)
        columns = []
        for index, move in enumerate(steps.diag_embed().unbind(1)):
            low, high = (theta - move).maximum(lower), (theta + move).minimum(upper)
            change = self.values(x, high) - self.values(x, low)
            columns.append(change / (high - low)[:, index, None])
        return torch.stack(columns, 1)


def find_way(simulator: Simulator, x: Tensor, thetas: Tensor, precision: float) -> Way | None:
    """The first way whose Jacobians at a few `thetas` are those of one run at a time, if any."""
    alone = [simulator.linearise(x, theta) for theta in thetas]
    expected = torch.stack([torch.cat([value[None], slopes])[..., 0] for value, slopes in alone])
    expected = expected.nan_to_num(0, 0, 0)
    tolerance = max(_AGREEMENT * precision, STEP) * expected.abs().amax(2, keepdim=True)
    ways: tuple[Way, ...] = ("rows", "columns")
    for way in ways:
        runs = Runs(simulator, way)
        try:
            found = runs.linearise(x.expand(len(thetas), -1, -1), thetas).nan_to_num(0, 0, 0)
        except Exception as error:  # `vmap` can fail anywhere in a user's code
            if is_out_of_memory(error):
                raise
            continue
        if bool(((found - expected).abs() <= tolerance).all()):
            return way
    return None
