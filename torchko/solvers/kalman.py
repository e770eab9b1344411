"""The Kalman filter and smoother of a stationary process, on the folded layout of `scan`.

The process is h′state, the first of the state's s entries. T is the transition to the next point,
and c the state's covariance with the process. In place of the state's covariance, the filter tracks
M, the part of it that earlier points explain. That needs no noise covariance of a transition, which
vanishes between near points, so it is as stable as a Cholesky factor. At each point, with the value
y and the predicted mean m of the state:

    innovation               v = y − h′m
    innovation variance      S = h′(c − Mh) + noise
    gain                     K = T(c − Mh) / S
    closed-loop transition   G = T − Kh′
    forward                  m ← Gm + Ky        M ← TMT′ + SKK′
    backward                 r ← G′r + hv/S     N ← G′NG + hh′/S

The score r and the information N are what all later points say of the next state. Only v, m and r
depend on the values.

Source: Durbin and Koopman (2012), Time Series Analysis by State Space Methods, chapter 4.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchko._utils.threads import cached_property
from torchko.model.kernels.base import StateSpaceForm
from torchko.solvers.scan import (
    Layout,
    link_linear,
    link_riccati,
    times,
    transposed,
    without_underflow,
)

FAR = 100.0  # a gap, in units of 1/rate, over which nothing is remembered


class FilterStep(NamedTuple):
    """The filter at one place of every chunk."""

    cross_covariance: Tensor  # c − Mh, of the state with the innovation, (s, 1, B)
    innovation_variance: Tensor  # (B,)
    gain: Tensor  # (s, 1, B)
    closed_loop: Tensor  # (s, s, B)
    next_explained: Tensor  # M at the next point, (s, s, B)


class Updates(NamedTuple):
    """What each point says of the state at that same point, before the transition."""

    gain: Tensor  # (c − Mh) / S, (L, s, 1, B)
    explained: Tensor  # M once the point is seen, (L, s, s, B)


class Innovations(NamedTuple):
    """The result of filtering c columns."""

    values: Tensor  # (L, c, B), and 0 in the padding
    entering_mean: Tensor  # m at the start of each chunk, (s, c, B)


class KalmanFilter:
    """The filter for n points with the given `noise`, and n − 1 `gaps` in units of 1/rate.

    Attributes:
        size: s.
        covariance: c, `(s, 1, 1)`.
        innovation_variance: S, `(L, B)`.
        gain: K, `(L, s, 1, B)`.
        closed_loop: G, `(L, s, s, B)`.
    """

    _NOISE_STATES = 0  # entries of the state after those of the process

    def __init__(self, form: StateSpaceForm, gaps: Tensor, noise: Tensor) -> None:
        order = len(form.covariance)
        self.size = order + self._NOISE_STATES
        self.covariance = form.covariance[:, None, None]
        self.layout = Layout(len(noise))
        self._identity = torch.eye(self.size, dtype=noise.dtype, device=noise.device)[..., None]
        self._taylor_terms = [
            form.nilpotent.matrix_power(power)[..., None] / math.factorial(power)
            for power in range(1, order)
        ]
        # The padding is far from every point, so its noise need only be positive.
        self._gaps = self.layout.fold(gaps[:, None], FAR)[:, 0]
        self._noise = self.layout.fold(noise[:, None], 1.0)[:, 0]
        self._entering_explained = self._link_chunks()
        self._record_steps()

    def transition(self, gaps: Tensor) -> Tensor:
        """T = exp(−gap) exp(gap · nilpotent), whose Taylor series ends: `(m,)` to `(s, s, m)`."""
        # No gap is negative. A clamp at 0 would cut the gradient of a prediction at a data point.
        gaps = gaps.clamp_max(FAR)
        coefficient = gaps.neg().exp_()
        order = len(self.covariance)
        transition = self._identity[:order, :order] * coefficient
        for term in self._taylor_terms:
            coefficient = coefficient * gaps
            transition.addcmul_(term, coefficient)
        return transition

    def innovations(self, columns: Tensor) -> Innovations:
        """Filter `columns`, `(n, c)`."""
        values = self.layout.fold(columns)
        zero_mean = values.new_zeros(self.size, *values.shape[1:])
        leaving_mean = self._sweep_forward(values, zero_mean)
        entering_mean = link_linear(self._chunk_transition, leaving_mean)
        # The filter is linear, so the true entering mean needs no second sweep.
        for entry in range(self.size):
            values.addcmul_(self._entering_effect[:, entry, None], entering_mean[entry], value=-1)
        return Innovations(values, entering_mean)

    def filtered_means(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The state's mean once each point is seen, `(L, s, c, B)`, and the innovations."""
        values = self.layout.fold(columns)
        means = self.layout.empty(values, self.size, values.shape[1])
        self._sweep_forward(values, self.innovations(columns).entering_mean, means)
        means.addcmul_(self.updates.gain, values[:, None])
        return means, values

    def scores(self, scaled_innovations: Tensor) -> Tensor:
        """r at each point, `(L, s, c, B)`, from v/S, `(L, c, B)`."""
        return self._backward(scaled_innovations, two_sided=False)

    @cached_property
    def information(self) -> Tensor:
        """N at each point, `(L, s, s, B)`."""
        return self._backward(1 / self.innovation_variance[:, None], two_sided=True)

    @cached_property
    def updates(self) -> Updates:
        """Only predictions need these, so they cost another sweep rather than memory in a fit."""
        gain = self.layout.empty(self.covariance, self.size, 1)
        explained = self.layout.empty(self.covariance, self.size, self.size)
        before = self._entering_explained
        for place, step in enumerate(self._steps(before)):
            gain[place] = step.cross_covariance / step.innovation_variance
            explained[place] = before + gain[place] * transposed(step.cross_covariance)
            before = step.next_explained
        return Updates(gain, explained)

    def _model(self) -> Iterator[tuple[Tensor, Tensor, Tensor | float]]:
        """T, c and the independent noise, at one place of every chunk after another."""
        for gap, noise in zip(self._gaps, self._noise):
            yield self.transition(gap), self.covariance, noise

    def _steps(self, explained: Tensor) -> Iterator[FilterStep]:
        """Run the recursion for M through all chunks at once, from the M that enters them."""
        for transition, covariance, noise in self._model():
            cross_covariance = covariance - explained[:, :1]
            innovation_variance = cross_covariance[0, 0] + noise
            carried = times(transition, cross_covariance)
            gain = carried / innovation_variance
            explained = times(times(transition, explained), transposed(transition))
            explained.addcmul_(gain, transposed(carried))
            closed_loop = transition  # T is not needed again, so it is overwritten
            closed_loop[:, :1] -= gain
            yield FilterStep(cross_covariance, innovation_variance, gain, closed_loop, explained)

    def _link_chunks(self) -> Tensor:
        """The M that enters each chunk, from a sweep in which every chunk starts with M = 0."""
        transition = self._identity.expand(-1, -1, self.layout.chunks)
        information = torch.zeros_like(transition)
        explained = torch.zeros_like(transition)
        for step in self._steps(explained):
            effect = transition[0]  # of the entering state on this point's prediction
            information.addcmul_(effect[:, None], effect / step.innovation_variance)
            transition = without_underflow(times(step.closed_loop, transition))
            explained = step.next_explained
        return link_riccati(transition, explained, information)

    def _record_steps(self) -> None:
        """Sweep from the true M, and keep what filtering any values needs."""
        self.innovation_variance = self.layout.empty(self._noise)
        self.gain = self.layout.empty(self._noise, self.size, 1)
        self.closed_loop = self.layout.empty(self._noise, self.size, self.size)
        # What the mean that enters a chunk adds to the prediction at each of its points.
        self._entering_effect = self.layout.empty(self._noise, self.size)
        transition = self._identity.expand(-1, -1, self.layout.chunks)
        for place, step in enumerate(self._steps(self._entering_explained)):
            self.innovation_variance[place] = step.innovation_variance
            self.gain[place] = step.gain
            self.closed_loop[place] = step.closed_loop
            self._entering_effect[place] = transition[0]
            transition = without_underflow(times(step.closed_loop, transition))
        self._chunk_transition = transition

    def _sweep_forward(self, values: Tensor, mean: Tensor, means: Tensor | None = None) -> Tensor:
        """From the `mean` that enters each chunk to the one that leaves it.

        The folded `values` become innovations in place. `means`, if given, receives each point's m.
        """
        for place, (closed_loop, gain, value) in enumerate(
            zip(self.closed_loop, self.gain, values)
        ):
            if means is not None:
                means[place] = mean
            next_mean = times(closed_loop, mean).addcmul_(gain, value)
            value -= mean[0]
            mean = next_mean
        return mean

    def _backward(self, inputs: Tensor, two_sided: bool) -> Tensor:
        """The recursion for r, or if `two_sided` for N. `inputs` are its v/S, or its 1/S."""
        width = self.size if two_sided else inputs.shape[1]
        states = self.layout.empty(inputs, self.size, width)
        leaving = self._sweep_backward(inputs, torch.zeros_like(states[0]), states, two_sided)
        # Flipping the order of the chunks makes it a forward recurrence.
        transition = transposed(self._chunk_transition).flip(-1)
        entering = link_linear(transition, leaving.flip(-1), two_sided).flip(-1)
        self._sweep_backward(inputs, entering, states, two_sided)
        return states

    def _sweep_backward(
        self, inputs: Tensor, state: Tensor, states: Tensor, two_sided: bool
    ) -> Tensor:
        """From the `state` at the end of each chunk to the one at its start, filling `states`."""
        for place in reversed(range(len(states))):
            closed_loop = self.closed_loop[place]
            states[place] = state
            state = times(transposed(closed_loop), state)
            if two_sided:
                state = times(state, closed_loop)
            state[0, : inputs.shape[1]] += inputs[place]
        return state
