"""How a simulator responds to each parameter, and how noisy it is, measured by running it.

|θ| says nothing of a parameter such as a date, so steps and scales come from the output. The trend
along each parameter (trends.py) gives the length over which it stays linear. High-order differences
along a line give the noise (Moré and Wild, "Estimating computational noise", 2011). The best step
balances the two.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchko.simulators.derivatives.jacobians import relative_steps
from torchko.simulators.derivatives.probing import Probe, Prober
from torchko.simulators.derivatives.trends import find_trend

_FIRST_STEP = 1e-11  # of |θ|: a larger one could span many periods of a wave, and seem linear
_LINE_POINTS = 8
_ORDER = 6  # leaves next to nothing of a smooth function
_PLATEAU = 0.3  # noise gives the same estimate two orders lower, and a smooth function far more
_HARMLESS = 1e-11  # noise that may hide under this leaves six digits of a derivative
_SHORTER_LINE = 20  # cuts what curvature adds to the estimate by eight digits
_RESPONDING = 1e-2  # of the largest change: rows below it say nothing of the noise
_ROW_QUANTILE = 0.75  # noise is in many rows, and a kink only in a few
_MOST_WIDENINGS = 4
_GOOD_DERIVATIVE = 1e-8  # a relative error that no result shows
_TOO_BENT = 1e-2  # the derivative is then off by 1e-4
_SHRUNK_BEND = 1e-4  # leaves a `_GOOD_DERIVATIVE`
_CLEAR_SIGNAL = 1e4  # times the noise: what a shrunk step must still move the output by
_MOST_SHRINKS = 3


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

    def suits(self, steps: np.ndarray) -> bool:
        """Whether other `steps` give derivatives about as good as the best ones do."""
        smooth = np.isfinite(self.lengths)
        ratio = steps[smooth] / self.steps[smooth]
        least_error = (self.steps[smooth] / self.lengths[smooth]) ** 2 / 2
        error = least_error * (2 / ratio + ratio**2) / 3
        return bool(np.all(error <= np.maximum(2 * least_error, _GOOD_DERIVATIVE)))


def best_step(length: float, slope: float, noise: float) -> float:
    """Minimises noise / h + slope · h² / 6 length², the error of a central difference."""
    return length * (3 * noise / (slope * length)) ** (1 / 3)


def measure_response(prober: Prober, earlier: Response | None = None) -> Response:
    """About six runs for each parameter, and eight for the noise.

    The steps of an `earlier` response, measured at another θ, save two of the six.
    """
    first_steps = relative_steps(prober.theta, prober.box, _FIRST_STEP)
    if earlier is not None:
        first_steps = np.where(np.isfinite(earlier.lengths), earlier.steps, first_steps)
    trends = [find_trend(prober, index, step) for index, step in enumerate(first_steps.tolist())]
    wide_steps = np.array([trend.probe.step if trend.probe else 0.0 for trend in trends])
    noise = _noise(prober, wide_steps)
    if noise is None:
        noise = _noise(prober, wide_steps / _SHORTER_LINE)
    noise = max(noise or 0.0, prober.rounding)

    lengths = np.full(len(trends), np.inf)
    steps = relative_steps(prober.theta, prober.box)
    for index, trend in enumerate(trends):
        if trend.probe is not None:
            lengths[index], steps[index] = _length_and_step(prober, index, trend.probe, noise)
    jumps = np.array([trend.jumps for trend in trends], dtype=bool)
    return Response(lengths, steps, noise, jumps)


def _noise(prober: Prober, wide_steps: np.ndarray) -> float | None:
    """The noise on a line from θ as long as `wide_steps`; None if failures or curvature hide it."""
    if not wide_steps.any():
        return 0.0
    box = prober.box
    # Evenly spaced only if the spacing is a whole number of θ's last digits.
    digit = np.spacing(np.abs(prober.centre) + wide_steps)
    spacing = np.floor(wide_steps / _LINE_POINTS / digit) * digit
    spacing = np.where(prober.centre + wide_steps > box.upper, -spacing, spacing)
    thetas = box.clip(prober.centre + np.arange(1, _LINE_POINTS + 1)[:, None] * spacing)
    values = torch.stack([prober.value, *map(prober.function, prober.theta.new_tensor(thetas))])
    changes = ((values - prober.value) / prober.size).flatten(1)
    if not changes.isfinite().all():
        return None
    largest = changes.abs().amax(0)
    changes = changes[:, largest >= _RESPONDING * largest.max()]

    def estimate(order: int) -> float:
        variances = changes.diff(n=order, dim=0).square().mean(0) / math.comb(2 * order, order)
        return math.sqrt(torch.quantile(variances, _ROW_QUANTILE).item())

    noise = estimate(_ORDER)
    if noise > _PLATEAU * estimate(_ORDER - 2):
        return noise
    return 0.0 if noise < _HARMLESS else None


def _length_and_step(prober: Prober, index: int, probe: Probe, noise: float) -> tuple[float, float]:
    for _ in range(_MOST_WIDENINGS):
        length = probe.step / max(probe.change, 2 * probe.bend)
        step = best_step(length, probe.change / probe.step, noise)
        if step <= probe.step:
            break
        # Noise made much of this probe's bend, and so the length seem short.
        wider = prober.probe(index, 2 * step)
        if wider.bend >= probe.bend:
            break
        probe = wider
    return length, min(step, length)


def measured_differences(prober: Prober, response: Response, steps: np.ndarray) -> Tensor:
    """The Jacobian, `(p, N, outputs)`, at a θ that may be far from where `response` was measured.

    A step that has become too coarse there shows in its own bend, and is shrunk.
    """
    noise = max(response.noise, prober.rounding)
    columns = []
    for index, step in enumerate(steps.tolist()):
        probe = prober.probe(index, step)
        for _ in range(_MOST_SHRINKS):
            if probe.bend <= _TOO_BENT or not probe.change > 2 * _CLEAR_SIGNAL * noise:
                break
            factor = max(_SHRUNK_BEND / min(probe.bend, 1), _CLEAR_SIGNAL * noise / probe.change)
            probe = prober.probe(index, probe.step * factor)
        columns.append(probe.derivative)
    return torch.stack(columns)


def differences_along(prober: Prober, axes: np.ndarray) -> Tensor:
    """The Jacobian, `(p, N, outputs)`, from central differences along the rows of `axes`."""
    ahead = prober.box.clip(prober.centre + axes)
    behind = prober.box.clip(prober.centre - axes)
    values = [prober.function(prober.theta.new_tensor(theta)) for theta in (*ahead, *behind)]
    values_ahead, values_behind = torch.stack(values).chunk(2)
    units = np.abs(axes).max(0)
    inverse = np.linalg.pinv((ahead - behind) / units) / units[:, None]
    return torch.tensordot(prober.theta.new_tensor(inverse), values_ahead - values_behind, 1)
