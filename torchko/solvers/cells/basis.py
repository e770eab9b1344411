"""Cells that follow the data, and polynomial interpolation within them: g(x) ≈ B g(nodes).

The box around the inputs is halved again and again, always across the side that is longest in
lengthscales. An input's code says in which half it lies at each depth. Sorted by their codes, the
inputs of any cell at any depth are one run, so one sorting serves every number of cells.

Each cell is shrunk to the box around its inputs, and has a grid of Chebyshev nodes. A row of B is
a product of one Lagrange polynomial for each input, so B is held as two much narrower factors.

The sorted inputs are laid out in blocks of equal length, each within one cell, so that all cells
are handled by batched products however unequal their counts. A cell's last block is filled up by
repeating its last input, with no weight.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchko._utils.memory import allocate
from torchko._utils.repeatable import add_rows_
from torchko._utils.threads import cached_property

_MOST_HALVINGS = 20  # of one side; three sides then fill 60 bits of a code
_ERROR_POWER = 6  # the square error of a cubic falls about as this power of a cell's size
_INSIDE = 1 - 1e-9  # inputs on a cell's wall fall on its lower side, however they are rounded
_TIE_DIGITS = 6  # sides that agree this far are equal, in any units

ORDER = 4  # nodes along each side: a cubic
_BLOCK = 128  # inputs; longer blocks are faster, but more of them is filling
_BATCH_ENTRIES = 2**19  # of the temporaries of a batch of blocks, which then stay in the cache


class Tree:
    """The inputs in the order of their cells.

    Attributes:
        columns: The columns of x that vary and have a finite lengthscale.
        order: The rows of x, sorted by their codes.
    """

    def __init__(self, x: Tensor, weight: Tensor, lengthscale: Tensor) -> None:
        self.x = x
        self.weight = weight
        low = x.amin(0)
        ranges = x.amax(0) - low
        sides = (ranges / lengthscale).tolist()
        self.columns = [column for column, side in enumerate(sides) if side > 0] or [0]
        halved, self._log_sizes = _halvings([sides[column] or 1.0 for column in self.columns])
        codes = torch.zeros_like(weight, dtype=torch.int64)
        for side, column in enumerate(self.columns):
            share = ((x[:, column] - low[column]) / ranges[column]).nan_to_num_()
            places = share.mul_(_INSIDE * 2**_MOST_HALVINGS).long()
            codes += torch.as_tensor(_code_table(halved, side), device=x.device)[places]
        codes, self.order = codes.sort(stable=True)
        self._codes = codes.cpu().numpy()
        self._sorted_weight = weight[self.order].cpu().numpy()

    def cut(self, cells: int) -> np.ndarray:
        """The bounds in `order` of at most so many cells, from 0 to n.

        The cell that is halved next is the one whose weight and size promise the largest error.
        """
        deepest = len(self._log_sizes)
        starts = [0]
        waiting = [self._candidate(0, len(self._codes))]
        while len(starts) < cells:
            priority, start, stop, depth = heapq.heappop(waiting)
            if priority == math.inf:
                break
            # The upper half begins at the last input's code, with the deeper bits cleared.
            below = deepest - depth - 1
            upper_half = int(self._codes[stop - 1]) >> below << below
            middle = int(self._codes.searchsorted(upper_half))
            starts.append(middle)
            heapq.heappush(waiting, self._candidate(start, middle))
            heapq.heappush(waiting, self._candidate(middle, stop))
        return np.array([*sorted(starts), len(self._codes)])

    def _candidate(self, start: int, stop: int) -> tuple[float, int, int, int]:
        """A heap entry for these inputs: priority, start, stop, and their smallest cell's depth."""
        differing = int(self._codes[start] ^ self._codes[stop - 1]).bit_length()
        depth = len(self._log_sizes) - differing
        if not differing:
            return math.inf, start, stop, depth
        log_weight = math.log(self._sorted_weight[start:stop].sum())
        return -(log_weight + _ERROR_POWER * self._log_sizes[depth]), start, stop, depth


def _halvings(sides: list[float]) -> tuple[list[int], list[float]]:
    """For each depth, the side that is halved, and the logarithm of the diagonal before that."""
    lengths = np.array(sides) / max(sides)
    left = np.full(len(sides), _MOST_HALVINGS)
    halved = []
    log_sizes = []
    while left.any():
        side = int(np.where(left > 0, np.log(lengths).round(_TIE_DIGITS), -np.inf).argmax())
        halved.append(side)
        log_sizes.append(math.log(np.linalg.norm(lengths)))
        lengths[side] /= 2
        left[side] -= 1
    return halved, log_sizes


def _code_table(halved: list[int], side: int) -> np.ndarray:
    """For each place along one side, its bits of the code."""
    table = np.zeros(1, dtype=np.int64)
    for bit, which in enumerate(reversed(halved)):
        if which == side:
            table = np.concatenate([table, table + (1 << bit)])
    return table


class Cells:
    """The layout of the inputs. Its slots are `(blocks, block)`.

    Attributes:
        count: The number of cells.
        cell: The cell of each block.
        rows: The row of x in each slot.
        slots: The flat slot of each row of x.
        weight: The weight in each slot.
        place: Where each slot lies in its cell, from −1 to 1, `(sides, blocks, block)`.
        middle: The middle of each cell, `(cells, sides)`.
        radius: Half of each cell's sides, `(cells, sides)`.
    """

    def __init__(self, tree: Tree, most: int, block: int = _BLOCK) -> None:
        self.tree = tree
        self.block = block
        device = tree.x.device
        bounds = tree.cut(most)
        self.count = len(bounds) - 1
        blocks = _blocks(bounds, block)
        self.cell, first, last = (torch.as_tensor(part, device=device) for part in blocks)
        positions = first[:, None] + torch.arange(block, device=device)
        is_filling = positions > last[:, None]
        self.rows = tree.order[positions.minimum(last[:, None])]
        self.weight = tree.weight[self.rows].masked_fill_(is_filling, 0)
        self.slots = torch.empty_like(tree.order)
        self.slots[tree.order] = is_filling.logical_not().flatten().nonzero()[:, 0]

        inputs = torch.stack([tree.x[:, column][self.rows] for column in tree.columns])
        low = self._over_cells(inputs.amin(2).T, "amin")
        self.radius = (self._over_cells(inputs.amax(2).T, "amax") - low) / 2
        self.middle = low + self.radius
        radius = self.radius.where(self.radius > 0, 1.0)
        self.place = inputs.sub_(self.middle[self.cell].T[..., None])
        self.place.div_(radius[self.cell].T[..., None])

    def laid_out(self, columns: Tensor) -> Tensor:
        """V in the slots, `(blocks, c, block)`."""
        width = columns.shape[1]
        laid = columns.T.gather(1, self.rows.flatten().expand(width, -1))
        return laid.view(width, *self.rows.shape).transpose(0, 1)

    def in_rows(self, laid: Tensor) -> Tensor:
        """The inverse of `laid_out`."""
        return laid.transpose(0, 1).flatten(1).gather(1, self.slots.expand(laid.shape[1], -1)).T

    def _over_cells(self, of_blocks: Tensor, reduction: str) -> Tensor:
        index = self.cell[:, None].expand_as(of_blocks)
        result = of_blocks.new_zeros(self.count, of_blocks.shape[1])
        return result.scatter_reduce_(0, index, of_blocks, reduction, include_self=False)


class Basis:
    """B, for `order` nodes along each side of each cell.

    Args:
        stored: Keep the factors of B, rather than compute them again in each product.

    Attributes:
        size: The number of nodes in one cell.
        nodes: The nodes of one cell after another, with the columns of x, `(cells · size, d)`.
    """

    def __init__(self, cells: Cells, order: int = ORDER, stored: bool = True) -> None:
        self.cells = cells
        self.order = order
        x = cells.tree.x
        columns = cells.tree.columns
        self.size = order ** len(columns)
        points = np.cos((np.arange(order) + 0.5) * math.pi / order)
        self._lagrange = x.new_tensor(np.linalg.inv(np.vander(points, increasing=True)).T)
        grid = np.stack(np.meshgrid(*[points] * len(columns), indexing="ij"), -1)
        offsets = cells.radius[:, None] * x.new_tensor(grid.reshape(self.size, -1))
        self.nodes = x[:1].repeat(cells.count * self.size, 1)
        self.nodes[:, columns] = (cells.middle[:, None] + offsets).flatten(0, 1)
        self._stored = self._all_factors() if stored else None

    @cached_property
    def gram(self) -> Tensor:
        """The blocks of B′WB, `(cells, size, size)`."""
        gram = self.nodes.new_zeros(self.cells.count, self.size, self.size)
        for blocks in self._batches(self.size):
            first, others = self._factors(blocks)
            rooted = _outer(first * self.cells.weight[blocks, None].sqrt(), others)
            add_rows_(gram, self.cells.cell[blocks], rooted @ rooted.mT)
        return gram

    def project(self, laid: Tensor) -> Tensor:
        """B′WV, `(nodes, c)`, from V in the slots."""
        width = laid.shape[1]
        total = laid.new_zeros(self.cells.count, width * self.order, self.size // self.order)
        for blocks in self._batches(width * self.order + self.size // self.order):
            first, others = self._factors(blocks)
            weighted = laid[blocks].contiguous() * self.cells.weight[blocks, None]
            add_rows_(total, self.cells.cell[blocks], _outer(weighted, first) @ others.mT)
        return total.view(self.cells.count, width, self.size).mT.flatten(0, 1)

    def subtract_(self, laid: Tensor, values: Tensor) -> Tensor:
        """V − B · `values`, in place in the slots."""
        width = laid.shape[1]
        by_cell = values.reshape(self.cells.count, self.size, width).mT
        by_cell = by_cell.reshape(self.cells.count, width * self.order, self.size // self.order)
        for blocks in self._batches(width * self.order + self.size // self.order):
            first, others = self._factors(blocks)
            along_first = by_cell[self.cells.cell[blocks]] @ others
            laid[blocks] -= (
                along_first.unflatten(1, (width, self.order)).mul_(first[:, None]).sum(2)
            )
        return laid

    def quadratic_form(self, matrices: Tensor) -> Tensor:
        """The diagonal of BMB′, `(n,)`, from the blocks of M, `(cells, size, size)`."""
        result = torch.empty_like(self.cells.weight)
        for blocks in self._batches(self.size):
            rows = _outer(*self._factors(blocks))
            result[blocks] = (matrices[self.cells.cell[blocks]] @ rows).mul_(rows).sum(1)
        return result.flatten()[self.cells.slots]

    def _batches(self, width: int) -> Iterator[slice]:
        size = max(_BATCH_ENTRIES // (width * self.cells.block), 1)
        return (slice(start, start + size) for start in range(0, len(self.cells.cell), size))

    def _factors(self, blocks: slice) -> tuple[Tensor, Tensor]:
        if self._stored is None:
            return self._computed_factors(blocks)
        return self._stored[0][blocks], self._stored[1][blocks]

    def _computed_factors(self, blocks: slice) -> tuple[Tensor, Tensor]:
        """The first side's polynomials, and the products of the others', `(blocks, ·, block)`."""
        place = self.cells.place[:, blocks]
        powers = [torch.ones_like(place)]
        for _ in range(1, self.order):
            powers.append(powers[-1] * place)
        polynomials = torch.tensordot(self._lagrange, torch.stack(powers), 1)
        first, *rest = polynomials.movedim(0, 2)
        others = torch.ones_like(first[:, :1])
        for side in rest:
            others = _outer(others, side.contiguous())
        return first.contiguous(), others

    def _all_factors(self) -> tuple[Tensor, Tensor]:
        count = len(self.cells.cell)
        first = allocate(self.nodes, count, self.order, self.cells.block)
        others = allocate(self.nodes, count, self.size // self.order, self.cells.block)
        for blocks in self._batches(self.size):
            first[blocks], others[blocks] = self._computed_factors(blocks)
        return first, others


def _outer(left: Tensor, right: Tensor) -> Tensor:
    """In each slot, every product of an entry of `left` with one of `right`."""
    return (left[:, :, None] * right[:, None]).flatten(1, 2)


def _blocks(bounds: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block: its cell, its first position in the sorted inputs, and its cell's last."""
    firsts = [np.arange(start, stop, block) for start, stop in pairwise(bounds)]
    cell = np.repeat(np.arange(len(firsts)), [len(first) for first in firsts])
    return cell, np.concatenate(firsts), bounds[1:][cell] - 1
