"""A Kalman filter and smoother: exact in O(n), for one input and ν = 1/2, 3/2 or 5/2.

The process is the first entry of a state of ν + 1/2 entries, and Φ(Δ) = h′T(Δ)c. The filter tracks M, the
part of the state's covariance that earlier points explain. That needs no inverse of a transition's noise,
which vanishes between near points, so it is as stable as a Cholesky factor.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchko.core.kernels import Matern
from torchko.core.memory import in_blocks
from torchko.solvers.base import Interpolant, Solver, check_pivots
from torchko.solvers.scan import Elements, Layout, entering, flipped, link, prefixes, times, without_underflow

# For each ν: the nilpotent N of T(z) = exp(−z) exp(Nz), and c, the covariance of the state with the process.
MODELS = {
    0.5: ([[0.0]], [1.0]),
    1.5: ([[1.0, 1.0], [-1.0, -1.0]], [1.0, 0.0]),
    2.5: ([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [-1.0, -3.0, -2.0]], [1.0, 0.0, -1 / 3]),
}
_FAR = 100.0  # a gap in z over which nothing is remembered


def _combine(first: Elements, second: Elements) -> Elements:
    """A chunk (F, C, J) takes M to C + F (I − MJ)⁻¹ M F′. Two chunks in a row are one such chunk."""
    (f1, c1, j1), (f2, c2, j2) = first, second
    eye = torch.eye(f1.shape[-1], dtype=f1.dtype, device=f1.device)
    xf, xc = torch.linalg.solve_ex(eye - c1 @ j2, torch.cat([f1, c1], -1))[0].chunk(2, -1)
    return without_underflow(f2 @ xf), c2 + f2 @ xc @ f2.mT, j1 + f1.mT @ j2 @ xf


class StateSpace(Solver):
    """`x` must be sorted along `column`, the one input that varies."""

    name = "statespace"

    def __init__(self, kernel: Matern, x: Tensor, noise: Tensor, column: int) -> None:
        self.column, self.rate, self.line = column, kernel.rate[column], x[:, column].contiguous()
        nilpotent, c = (x.new_tensor(part) for part in MODELS[kernel.nu])
        self.c, self.size, self.layout = c[:, None, None], len(c), Layout(len(x))
        self.eye = torch.eye(self.size, dtype=x.dtype, device=x.device)[..., None]
        self.powers = [nilpotent[..., None], (nilpotent @ nilpotent / 2)[..., None]][: self.size - 1]
        self.gaps = self.layout.fold((self.line.diff() * self.rate)[:, None], _FAR)[:, 0]
        self.noise = self.layout.fold(noise[:, None], 1.0)[:, 0]

        start = self.eye.expand(-1, -1, self.layout.chunks)
        transfer, information = start, torch.zeros_like(start)
        for _, spread, _, closed, explained in self._filter(torch.zeros_like(start)):
            information.addcmul_(transfer[0][:, None], transfer[0] / spread)
            transfer, leaving = without_underflow(times(closed, transfer)), explained
        chunks = tuple(part.movedim(-1, 0).contiguous() for part in (transfer, leaving, information))
        self.entering = entering(prefixes(_combine, chunks)[1])

        # The variance of each innovation, and the step m ↦ closed · m + gain · v of the state's mean.
        self.spread, self.gain = self.layout.empty(x), self.layout.empty(x, self.size, 1)
        self.closed, self.transfer = self.layout.empty(x, self.size, self.size), start
        self.echo = self.layout.empty(x, self.size)  # what a chunk's entering state adds to each prediction
        for step, (_, spread, gain, closed, _) in enumerate(self._filter(self.entering)):
            self.echo[step] = self.transfer[0]
            self.spread[step], self.gain[step], self.closed[step] = spread, gain, closed
            self.transfer = without_underflow(times(closed, self.transfer))
        check_pivots(self.spread.amin(0))

    def _transition(self, z: Tensor) -> Tensor:
        z = z.clamp(0, _FAR)
        term = z.neg().exp_()
        matrix = self.eye * term
        for power in self.powers:
            term = term * z
            matrix.addcmul_(power, term)
        return matrix

    def _filter(self, explained: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """At each step: the state's covariance with the innovation, its variance, the gain, T − gain · h′, next M."""
        for gap, noise in zip(self.gaps, self.noise):
            transition, remaining = self._transition(gap), self.c - explained[:, :1]
            spread, carried = remaining[0, 0] + noise, times(transition, remaining)
            gain = carried / spread
            explained = times(times(transition, explained), flipped(transition)).addcmul_(gain, flipped(carried))
            transition[:, :1] -= gain
            yield remaining, spread, gain, transition, explained

    def _sweep(self, values: Tensor, state: Tensor, means: Tensor | None = None) -> Tensor:
        """Turn the folded `values` into innovations, keep the state's `means`, and give the last state."""
        for step, (closed, gain, value) in enumerate(zip(self.closed, self.gain, values)):
            if means is not None:
                means[step] = state
            following = times(closed, state).addcmul_(gain, value)
            value -= state[0]
            state = following
        return state

    def _innovations(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The folded innovations, and the mean that enters each chunk."""
        values = self.layout.fold(columns)
        state = link(self.transfer, self._sweep(values, values.new_zeros(self.size, *values.shape[1:])))
        # The filter is linear, so the true entering state needs no second sweep.
        for entry in range(self.size):
            values.addcmul_(self.echo[:, entry, None], state[entry], value=-1)
        return values, state

    def _backward(self, drive: Tensor, both_sides: bool = False) -> Tensor:
        """What all later points say of the next state: b ↦ closed′ b + h · drive, or closed′ N closed + hh′ · drive."""
        states = self.layout.empty(drive, self.size, self.size if both_sides else drive.shape[1])

        def sweep(state: Tensor) -> Tensor:
            for step in reversed(range(len(states))):
                states[step] = state
                state = times(flipped(self.closed[step]), state)
                state = times(state, self.closed[step]) if both_sides else state
                state[0, : drive.shape[1]] += drive[step]
            return state

        ends = sweep(torch.zeros_like(states[0]))
        sweep(link(flipped(self.transfer).flip(-1), ends.flip(-1), both_sides).flip(-1))
        return states

    @cached_property
    def _information(self) -> Tensor:
        return self._backward(1 / self.spread[:, None], both_sides=True)

    @cached_property
    def _filtered(self) -> tuple[Tensor, Tensor]:
        """The Kalman gain at each point, and M just after it."""
        gains, after = self.layout.empty(self.c, self.size, 1), self.layout.empty(self.c, self.size, self.size)
        before = self.entering
        for step, (remaining, spread, _, _, following) in enumerate(self._filter(before)):
            gains[step] = remaining / spread
            after[step], before = before + gains[step] * flipped(remaining), following
        return gains, after

    @cached_property
    def log_det(self) -> float:
        return self.layout.unfold(self.spread.log()[:, None]).sum().item()

    def whiten(self, columns: Tensor) -> Tensor:
        # Any order of the rows will do, and those of the padding are 0.
        white = self._innovations(columns)[0].mul_(self.spread.rsqrt()[:, None])
        return white.transpose(0, 1).flatten(1).T

    def solve(self, columns: Tensor) -> Tensor:
        scaled = self._innovations(columns)[0].div_(self.spread[:, None])
        return self.layout.unfold(scaled - (self.gain * self._backward(scaled)).sum(1))

    def inverse_diagonal(self) -> Tensor:
        later = (self._information * self.gain * self.gain.transpose(1, 2)).sum((1, 2))
        return self.layout.unfold((1 / self.spread + later)[:, None])[:, 0]

    def _between(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For new inputs: the place before each, h′T from there, its filtered variance, and its reach to the next."""
        points = x[:, self.column].contiguous()
        places, last = torch.searchsorted(self.line, points, right=True), len(self.line)
        behind = ((points - self.line[places - 1]) * self.rate).where(places > 0, _FAR)
        ahead = ((self.line[places.clamp_max(last - 1)] - points) * self.rate).where(places < last, _FAR)
        arriving, after = self._transition(behind), self.layout.pick(self._filtered[1], places)
        remaining = self.c - times(arriving, times(after, flipped(arriving[:1])))
        return places, arriving[:1], remaining[0, 0], times(self._transition(ahead), remaining)

    def interpolant(self, columns: Tensor) -> Interpolant:
        values = self.layout.fold(columns)
        means = self.layout.empty(values, self.size, values.shape[1])
        self._sweep(values, self._innovations(columns)[1], means)
        means.addcmul_(self._filtered[0], values[:, None])
        later = self._backward(values.div_(self.spread[:, None]))

        def block_mean(x: Tensor) -> Tensor:
            places, arriving, _, reach = self._between(x)
            past, future = (self.layout.pick(part, places) for part in (means, later))
            return (times(arriving, past) + times(flipped(reach), future))[0].T

        return lambda x: in_blocks(block_mean, x, 16)

    def variance(self, x: Tensor) -> Tensor:
        def block_variance(block: Tensor) -> Tensor:
            places, _, filtered, reach = self._between(block)
            return filtered - times(flipped(reach), times(self.layout.pick(self._information, places), reach))[0, 0]

        return in_blocks(block_variance, x, 16).clamp_min(0)
