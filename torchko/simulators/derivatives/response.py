"""How a simulator responds to each parameter, and how noisy it is, measured by running it.

|θ| says nothing of a parameter such as a date, so steps and scales come from the output. Along each
parameter, a step over which the output is linear is widened until the output has moved, or has
begun to bend, by some per cent. That gives the length over which it stays linear. High-order
differences along a line give the noise (Moré and Wild, "Estimating computational noise", 2011).
The best step balances the two.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.numerics import EPSILON, TINY
from torchko._utils.threads import cached_property
from torchko.model.parameters.parameter_set import Box
from torchko.simulators.derivatives.jacobians import (
    Function,
    least_step,
    neighbour_steps,
    relative_steps,
    shifted,
)

SLIGHT_NOISE = 1e-12
"""Of the output's size: rounding, which varies from place to place."""

NOISE_CHANGE = 10
"""Two measurements of one noise lie within this factor."""

_LEAST_VARIATION = 1e-10  # of an output's level: what varies less is a constant, up to rounding
_KEPT_ENTRIES = 2**20  # 8 MiB of runs for each site

_FIRST_STEP = 1e-11  # of |θ|: a larger one could span many periods of a wave, and seem linear
_LINEAR = 0.1  # the largest bend of a step that counts as linear
_USABLE = 0.4  # a bend under this still shows a trend through the noise
_FAINT = 1e-6  # a bent change of less than this share of the output is noise, not a feature
_STEP_RATIO = 30  # between the steps tried in the search for a linear one
_MOST_NARROWER = 7  # ten decades
_MOST_WIDER = 25  # covers any choice of units
_REACH = 0.25  # of θ's size: how far a parameter is pushed while the output shows no trend
_WIDE_CHANGE = 0.1  # of the output's size: above the noise of any simulator worth fitting
_WIDE_BEND = 0.05
_LEAST_GROWTH = 3  # a step that cannot grow by this much is wide already
_SURPRISE = 3  # times the predicted bend: more than the next order explains
_MOST_WIDENINGS = 8
_SUSPECT_CHANGE = 0.02  # of the output's size: a bend before this may be a solver's wiggle
_BEYOND_RATIO = 5  # fine enough to land between the noise and the curvature
_MOST_BEYOND = 12  # eight decades
_JUMP = 1e-3  # of the output's size: a change that no smaller step could make smaller

_LINE_POINTS = 8
_ORDER = 6  # leaves next to nothing of a smooth function
_FALL = 16  # between what half the spacing does to curvature, 64, and to a kink, 3
_WIGGLY = 1e-5  # of the output's size: noise above this varies too much for one line to show it
_SHORTER_LINE = 20  # cuts what curvature adds to the estimate by eight digits
_RESPONDING = 1e-2  # of the largest change: rows below it say nothing of the noise
_ROW_QUANTILE = 0.75  # noise is in many rows, and a kink only in a few
_GOOD_DERIVATIVE = 1e-8  # a relative error that no result shows


def output_sizes(values: np.ndarray) -> np.ndarray:
    """How much each output varies, `(N, outputs)` to `(outputs,)`; its level if it does not."""
    values = np.where(np.isfinite(values), values, 0.0)
    level = np.abs(values).max(0)
    with np.errstate(over="ignore", invalid="ignore"):
        variation = values.std(0)
    return np.where(variation > _LEAST_VARIATION * level, variation, level)


@dataclass(frozen=True, eq=False)
class Probe:
    """Two runs beside θ along one parameter. Arrays are `(N, outputs)`.

    Attributes:
        step: The distance h between neighbouring runs.
        derivative: The second-order difference.
        gap: The later one-sided difference less the earlier: h f″, and any kink or noise.
        change: How far one step moves the output, in units of its size. NaN if a run failed.
        bend: The size of `gap` beside that of `derivative`, halved: h / 2L if the function is
            smooth on the length L, and about 1 in noise or at a jump.
    """

    step: float
    derivative: np.ndarray
    gap: np.ndarray
    change: float
    bend: float

    @property
    def length(self) -> float:
        return self.step / max(self.change, 2 * self.bend)


@dataclass(eq=False)
class Site:
    """`function`, which gives `(rows, outputs)`, at `theta` and beside it, within `box`.

    It remembers its runs, so that a search, its Jacobians and their checks share them. Each run
    beside θ makes one trip to the host, where the algebra is. Callers ignore NumPy's overflows.

    Attributes:
        data_size: How much each measured output varies, if there are data.
        solve: Gives the value and the Jacobian without a graph, if the function is an adapter's.
        jacobians: What autograd has found here, by its mode.
    """

    function: Function
    theta: Tensor
    box: Box
    rows: int
    data_size: np.ndarray | None = None
    solve: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    jacobians: dict[str, Tensor] = field(default_factory=dict, init=False)
    _unused: tuple[Tensor, Tensor] | None = field(default=None, init=False)
    _changes: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def value(self) -> Tensor:
        with torch.no_grad():
            return self.function(self.theta)

    def record(self, copies: bool = False) -> tuple[Tensor, Tensor]:
        """A value with its graph, and the leaf of that: θ, or `copies` of it, one for each row.

        The first also serves as `value`.
        """
        recorded, self._unused = self._unused, None
        if recorded is not None:
            return recorded
        leaf = (
            (self.theta.expand(self.rows, -1) if copies else self.theta).detach().requires_grad_()
        )
        with torch.enable_grad():
            value = self.function(leaf)
        vars(self).setdefault("value", value.detach())
        return value, leaf

    def keep(self, recorded: tuple[Tensor, Tensor]) -> None:
        """Have the next `record` give this one, which no backward pass has used."""
        self._unused = recorded

    def forget(self) -> None:
        """Drop the value and all that follows from it."""
        for name in ("value", "level", "size", "rounding"):
            vars(self).pop(name, None)
        self.jacobians.clear()
        self._changes.clear()

    @cached_property
    def centre(self) -> np.ndarray:
        """`theta`, on the host."""
        return self.theta.cpu().numpy()

    @cached_property
    def level(self) -> np.ndarray:
        """`value`, on the host."""
        return self.value.numpy(force=True)

    @cached_property
    def size(self) -> np.ndarray:
        """The unit of each output."""
        size = output_sizes(self.level)
        if self.data_size is not None:
            size = np.maximum(size, self.data_size)
        return np.where(size > 0, size, 1.0)

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """The size of each parameter, as far as it is known without runs."""
        return np.maximum(np.abs(self.centre), self.box.scale)

    @cached_property
    def rounding(self) -> float:
        """The least noise that the values can have, in units of their size."""
        return EPSILON * max(self.norm(self.level), 1.0)

    def is_rounding(self, noise: float) -> bool:
        return noise <= max(SLIGHT_NOISE, NOISE_CHANGE * self.rounding)

    def norm(self, values: np.ndarray) -> float:
        """The root mean square in units of each output's size, so that none hides another."""
        scaled = (values / self.size).ravel()
        return math.sqrt(np.einsum("i,i", scaled, scaled) / len(scaled))

    def change(self, theta: np.ndarray) -> np.ndarray:
        """The function at `theta`, less `value`."""
        key = theta.tobytes()
        change = self._changes.get(key)
        if change is None:
            level = self.level
            try:
                with torch.no_grad():
                    change = self.function(self.theta.new_tensor(theta)).numpy(force=True) - level
            except RUN_FAILURES:
                change = np.full_like(level, math.nan)
            if (len(self._changes) + 1) * change.size <= _KEPT_ENTRIES:
                self._changes[key] = change
        return change

    def slope(self, index: int, step: float) -> np.ndarray:
        """A one-sided difference along one parameter: the first half of `probe`."""
        first, _ = neighbour_steps(self.centre, self.box, index, step)
        return self.change(shifted(self.centre, index, first)) / first

    def probe(self, index: int, step: float) -> Probe:
        first, second = neighbour_steps(self.centre, self.box, index, step)
        near = self.change(shifted(self.centre, index, first)) / first
        far = self.change(shifted(self.centre, index, second)) / second
        derivative = (second * near - first * far) / (second - first)
        gap = 2 * abs(first) * (far - near) / (second - first)
        slope = self.norm(derivative)
        half_gap = self.norm(gap) / 2
        change = abs(first) * math.hypot(slope, half_gap)
        if not math.isfinite(change):
            return Probe(abs(first), derivative, gap, math.nan, math.inf)
        bend = half_gap / max(slope, TINY) if change else math.inf
        return Probe(abs(first), derivative, gap, change, bend)


@dataclass(frozen=True, eq=False)
class Response:
    """What was measured near one θ.

    Attributes:
        lengths: For each parameter, the change that moves the output by its size or, if that is
            less, over which it stays roughly linear. Infinite for one without a smooth effect.
        steps: The best step of a central difference, `(p,)`.
        noise: The error of the simulator's values, in units of each output's size.
        jumps: The parameters in which the output only jumps, `(p,)`.
        axes: For a rough simulator, the moves to take differences along in place of `steps`.
    """

    lengths: np.ndarray
    steps: np.ndarray
    noise: float
    jumps: np.ndarray
    axes: np.ndarray | None = None

    @classmethod
    def smooth(cls, site: Site, lengths: np.ndarray, slopes: np.ndarray, noise: float) -> Self:
        """That of a function without jumps, whose derivatives have the sizes `slopes`."""
        best = np.minimum(best_step(lengths, slopes, noise), lengths)
        steps = np.where(np.isfinite(lengths), best, relative_steps(site.centre, site.box))
        return cls(lengths, steps, noise, np.zeros(len(lengths), dtype=bool))

    def suits(self, steps: np.ndarray) -> bool:
        """Whether other `steps` give derivatives about as good as the best ones do."""
        smooth = np.isfinite(self.lengths)
        ratio = steps[smooth] / self.steps[smooth]
        least_error = (self.steps[smooth] / self.lengths[smooth]) ** 2 / 2
        error = least_error * (2 / ratio + ratio**2) / 3
        return bool(np.all(error <= np.maximum(2 * least_error, _GOOD_DERIVATIVE)))

    def take(self, places: np.ndarray) -> "Response":
        """That to some of the parameters."""
        axes = None if self.axes is None else self.axes[:, places]
        return Response(
            self.lengths[places], self.steps[places], self.noise, self.jumps[places], axes
        )

    def spread(self, places: np.ndarray, count: int) -> "Response":
        """That to `count` parameters, of which only those at `places` have an effect."""

        def padded(own: np.ndarray, filler: float) -> np.ndarray:
            whole = np.full((*own.shape[:-1], count), filler, dtype=own.dtype)
            whole[..., places] = own
            return whole

        lengths = padded(self.lengths, np.inf)
        axes = None if self.axes is None else padded(self.axes, 0)
        return Response(lengths, padded(self.steps, 1), self.noise, padded(self.jumps, 0), axes)


def best_step(
    length: np.ndarray | float, slope: np.ndarray | float, noise: np.ndarray | float
) -> np.ndarray:
    """Minimises noise / h + slope · h² / 6 length², the error of a central difference."""
    return length * np.cbrt(3 * noise / (slope * length))


def smooth_response(site: Site, steps: np.ndarray) -> Response | None:
    """From the bends of central differences at `steps`, if a line shows no noise beyond rounding.

    Where those differences have just given a Jacobian, only the line takes runs.
    """
    probes = [site.probe(index, step) for index, step in enumerate(steps.tolist())]
    if not all(probe.bend <= _LINEAR for probe in probes):
        return None
    lengths = np.array([probe.length for probe in probes])
    slopes = np.array([probe.change / probe.step for probe in probes])
    # Not within `lengths`, which may be those of a solver's wiggles.
    reach = _REACH * np.minimum(site.magnitudes, site.box.width)
    if not site.is_rounding(_noise(site, np.minimum(_WIDE_CHANGE / slopes, reach))):
        return None
    return Response.smooth(site, lengths, slopes, site.rounding)


def measure_response(site: Site, earlier: Response | None = None) -> Response:
    """About six runs for each parameter, and 8 or more for the noise.

    The steps of an `earlier` response, measured at another θ, save two of the six.
    """
    first_steps = relative_steps(site.centre, site.box, _FIRST_STEP)
    if earlier is not None:
        first_steps = np.where(np.isfinite(earlier.lengths), earlier.steps, first_steps)
    trends: dict[int, Probe] = {}
    jumps = np.zeros(len(first_steps), dtype=bool)
    for index, step in enumerate(first_steps.tolist()):
        tried = _search_for_line(site, index, step)
        linear = min(tried, key=lambda probe: probe.bend)
        if linear.bend <= _USABLE:
            trends[index] = _beyond_wiggles(
                site, index, _widened(site, index, linear), _SUSPECT_CHANGE
            )
        elif moved := [probe for probe in tried if probe.change > 0]:
            moves = [np.abs(probe.gap * probe.step / site.size).max() for probe in moved]
            jumps[index] = min(moves) > _JUMP

    noise = _noise_along(site, trends)
    if noise > _WIGGLY:
        # A solver's wiggles can then pass for a trend, and a line within one misses the others.
        trends = {
            index: _beyond_wiggles(site, index, trends[index], _WIDE_CHANGE) for index in trends
        }
        noise = max(noise, *(_noise_along(site, trends, signs) for signs in ((-1, 1), (1, -1))))
    lengths = np.full(len(jumps), np.inf)
    slopes = np.ones(len(jumps))
    for index, trend in trends.items():
        probe = _clear_of_noise(site, index, trend, noise)
        lengths[index] = probe.length
        slopes[index] = probe.change / probe.step
    return Response(lengths, Response.smooth(site, lengths, slopes, noise).steps, noise, jumps)


def _search_for_line(site: Site, index: int, first_step: float) -> list[Probe]:
    """Probes until one is linear: down, as out of a narrow feature, then up, as out of noise."""
    first = site.probe(index, first_step)
    tried = [first]
    for _ in range(_MOST_NARROWER):
        last = tried[-1]
        if last.bend <= _LINEAR:
            return tried
        if last.change < _FAINT or last.step <= least_step(site.centre[index]):
            break
        tried.append(site.probe(index, last.step / _STEP_RATIO))

    has_units = site.centre[index] != 0 or math.isfinite(site.box.width[index])
    reach = _REACH * site.magnitudes[index] if has_units else math.inf
    last = first
    for _ in range(_MOST_WIDER):
        if last.bend <= _LINEAR or not last.change < 1:
            break
        step = last.step * _STEP_RATIO if last.change else min(last.step * _STEP_RATIO**2, reach)
        wider = site.probe(index, step) if step > 2 * last.step else last
        if wider.step < 2 * last.step or (last.step > reach and wider.change < 2 * last.change):
            break  # the bounds, or a plateau
        tried.append(wider)
        last = wider
    return tried


def _widened(site: Site, index: int, probe: Probe) -> Probe:
    """From a linear probe to one at which the output has clearly moved, or begins to bend."""
    ceiling = math.inf
    for _ in range(_MOST_WIDENINGS):
        growth = min(_WIDE_CHANGE / probe.change, ceiling / probe.step)
        if growth < _LEAST_GROWTH:
            break
        # Rounding may hide the bend. Or noise may make it, which a wider step would show.
        bend = max(probe.bend, site.rounding / probe.change)
        growth = max(min(growth, _WIDE_BEND / bend), _LEAST_GROWTH)
        wider = site.probe(index, probe.step * growth)
        if wider.step < 2 * probe.step:
            break  # the bounds
        if wider.bend > max(_LINEAR, _SURPRISE * bend * growth):
            ceiling = math.sqrt(probe.step * wider.step)  # a failure, a jump or a feature's end
            continue
        is_bending = wider.bend > max(probe.bend, _WIDE_BEND / _LEAST_GROWTH)
        probe = wider
        if is_bending:
            break
    return probe


def _beyond_wiggles(site: Site, index: int, trend: Probe, change: float) -> Probe:
    """If `trend` bent before it made that `change`, a wider probe that makes it, and is straight.

    Such a bend is then the wiggle of an adaptive solver. A real feature's end leaves `trend`.
    """
    probe = trend
    for _ in range(_MOST_BEYOND if trend.change < change else 0):
        step = min(_BEYOND_RATIO * probe.step, _REACH * site.magnitudes[index])
        wider = site.probe(index, step) if step > 2 * probe.step else probe
        if wider.step < 2 * probe.step or not wider.change < 1:
            break
        if wider.change > change and wider.bend < _USABLE:
            return wider
        probe = wider
    return trend


def _clear_of_noise(site: Site, index: int, probe: Probe, noise: float) -> Probe:
    """A wider probe, if noise made much of this one's bend, and so its length seem short."""
    for _ in range(_MOST_WIDENINGS):
        step = float(best_step(probe.length, probe.change / probe.step, noise))
        if step <= probe.step:
            break
        wider = site.probe(index, 2 * step)
        if wider.bend >= probe.bend:
            break
        probe = wider
    return probe


def _noise_along(site: Site, trends: dict[int, Probe], signs: tuple[int, ...] = (1,)) -> float:
    """The noise as all parameters move by the steps of their `trends`, with `signs` in turn."""
    line = np.zeros(len(site.box))
    line[list(trends)] = [probe.step for probe in trends.values()]
    line *= np.resize(signs, len(line))
    noise = _noise(site, line)
    if not noise > 0:
        noise = _noise(site, line / _SHORTER_LINE)  # curvature or failures may have hidden it
    return noise if noise > site.rounding else site.rounding


def _noise(site: Site, line: np.ndarray) -> float:
    """What high-order differences leave on a `line` from θ; 0 if only curvature, NaN if runs fail.

    To tell which, the same line is taken again with twice the points. Curvature then falls 64-fold,
    and noise stays. A shorter line would miss the jumps of an adaptive solver, which is smooth
    between them.
    """
    # Evenly spaced only if the spacing is a whole number of θ's last digits.
    digit = np.spacing(np.abs(site.centre) + np.abs(line))
    spacing = np.trunc(line / (2 * _LINE_POINTS) / digit) * digit
    spacing = np.where(site.box.clip(site.centre + line) == site.centre + line, spacing, -spacing)
    thetas = site.box.clip(site.centre + np.arange(1, 2 * _LINE_POINTS + 1)[:, None] * spacing)
    coarse = _roughness(site, thetas[1::2])
    if math.isnan(coarse) or site.is_rounding(coarse):
        return coarse
    fine = _roughness(site, thetas)
    return 0.0 if fine < coarse / _FALL else fine


def _roughness(site: Site, thetas: np.ndarray) -> float:
    """The noise that would explain the differences over evenly spaced points; NaN if one fails."""
    changes = np.stack([0 * site.level, *map(site.change, thetas)]) / site.size
    if not np.isfinite(changes).all():
        return math.nan
    largest = np.abs(changes).max(0)
    differences = np.diff(changes[:, largest >= _RESPONDING * largest.max()], _ORDER, axis=0)
    variances = np.square(differences).mean(0) / math.comb(2 * _ORDER, _ORDER)
    return math.sqrt(np.quantile(variances, _ROW_QUANTILE))
