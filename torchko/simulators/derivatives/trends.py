"""The trend of a function along one parameter, found without knowing its units or its noise.

First comes a step over which the output is linear. That is widened until the output has moved, or
has begun to bend, by some per cent. A bend that comes while the output has hardly moved may be the
wiggle of an adaptive solver, so a straight trend is then looked for beyond it.
"""

import math
from dataclasses import dataclass

from torchko.simulators.derivatives.jacobians import least_step
from torchko.simulators.derivatives.probing import Probe, Prober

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
_SUSPECT_CHANGE = 0.02  # of the output's size: a bend before this may be a wiggle
_BEYOND_RATIO = 5  # fine enough to land between the noise and the curvature
_MOST_BEYOND = 12  # eight decades
_JUMP = 1e-3  # of the output's size: a change that no smaller step could make smaller


@dataclass(frozen=True, eq=False)
class Trend:
    """What one parameter does to the output.

    Attributes:
        probe: A wide probe that is still about linear, or None if there is no smooth effect.
        jumps: Whether it has none because the output only jumps.
    """

    probe: Probe | None = None
    jumps: bool = False


def find_trend(prober: Prober, index: int, first_step: float) -> Trend:
    tried = _search_for_line(prober, index, first_step)
    linear = min(tried, key=lambda probe: probe.bend)
    if linear.bend > _USABLE:
        moved = [probe for probe in tried if probe.change > 0]
        largest_moves = [(probe.gap * probe.step / prober.size).abs().max() for probe in moved]
        return Trend(jumps=bool(moved) and bool(min(largest_moves) > _JUMP))
    wide = _widened(prober, index, linear)
    if wide.change < _SUSPECT_CHANGE:
        return Trend(_beyond_wiggles(prober, index, wide) or wide)
    return Trend(wide)


def _reach(prober: Prober, index: int) -> float:
    return _REACH * max(abs(prober.centre[index]), prober.box.scale[index])


def _search_for_line(prober: Prober, index: int, first_step: float) -> list[Probe]:
    """Probes until one is linear: down, as out of a narrow feature, then up, as out of noise."""
    first = prober.probe(index, first_step)
    tried = [first]
    for _ in range(_MOST_NARROWER):
        last = tried[-1]
        if last.bend <= _LINEAR:
            return tried
        if last.change < _FAINT or last.step <= least_step(prober.centre[index]):
            break
        tried.append(prober.probe(index, last.step / _STEP_RATIO))

    has_units = prober.centre[index] != 0 or math.isfinite(prober.box.width[index])
    reach = _reach(prober, index) if has_units else math.inf
    last = first
    for _ in range(_MOST_WIDER):
        if last.bend <= _LINEAR or not last.change < 1:
            break
        step = last.step * _STEP_RATIO if last.change else min(last.step * _STEP_RATIO**2, reach)
        wider = prober.probe(index, step) if step > 2 * last.step else last
        if wider.step < 2 * last.step or (last.step > reach and wider.change < 2 * last.change):
            break  # the bounds, or a plateau
        tried.append(wider)
        last = wider
    return tried


def _widened(prober: Prober, index: int, probe: Probe) -> Probe:
    """From a linear probe to one at which the output has clearly moved, or begins to bend."""
    ceiling = math.inf
    for _ in range(_MOST_WIDENINGS):
        growth = min(_WIDE_CHANGE / probe.change, ceiling / probe.step)
        if growth < _LEAST_GROWTH:
            break
        # Rounding may hide the bend. Or noise may make it, which a wider step would show.
        bend = max(probe.bend, prober.rounding / probe.change)
        growth = max(min(growth, _WIDE_BEND / bend), _LEAST_GROWTH)
        wider = prober.probe(index, probe.step * growth)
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


def _beyond_wiggles(prober: Prober, index: int, probe: Probe) -> Probe | None:
    """A wider probe that moves the output far and straight. A real feature's end gives none."""
    reach = _reach(prober, index)
    for _ in range(_MOST_BEYOND):
        step = min(_BEYOND_RATIO * probe.step, reach)
        wider = prober.probe(index, step) if step > 2 * probe.step else probe
        if wider.step < 2 * probe.step or not wider.change < 1:
            break
        if wider.change > _SUSPECT_CHANGE and wider.bend < _USABLE:
            return wider
        probe = wider
    return None
