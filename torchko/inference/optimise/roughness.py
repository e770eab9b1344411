"""Simulators that are rough on the scale of the standard errors, as loose adaptive solvers are.

Noise in the Jacobian inflates the information, above all along the directions that the data hardly
see, and so makes the errors too small. No step along a single parameter avoids that. Differences
are therefore taken along the principal axes of θ's covariance, where a step of a few standard
errors moves the output clear of the noise.
"""

import math
from dataclasses import replace

import numpy as np

from torchko.inference.linearisation import SINGULAR, Linearisation
from torchko.inference.problem import Problem

_ROUGH = 1e-3  # of the noise in the data: less leaves the standard errors right
_SLIGHT = 1e-5  # of the output's size: likewise, however exact the data are
_FARTHEST = 0.35  # of a parameter's size: keeps a badly determined one within sense
_SIGNAL = 3  # a step must move the output by this many times the noise
_AGREEING = 1.25  # the factor within which two sets of standard errors agree


def adapted_to_noise(problem: Problem, point: Linearisation) -> Problem | None:
    """`problem` with differences along the axes at `point`; None if no simulator is that rough."""
    simulators = list(problem.simulators)
    for index, simulator in enumerate(simulators):
        noise = np.zeros(len(problem.data))
        noise[problem.outputs_of(index)] = problem.simulator_noise[problem.outputs_of(index)]
        ratio = point.noise_ratio(noise)
        is_rough = ratio > _ROUGH and simulator.noise > _SLIGHT
        if simulator.mode != "differences" or simulator.response is None or not is_rough:
            continue
        length = _SIGNAL * ratio * math.sqrt(problem.count)  # over all rows, in standard errors
        # Slight noise leaves room for a better signal, at no cost in curvature.
        axes = _principal_axes(problem, point, max(length, math.sqrt(length)))
        simulators[index] = replace(simulator, response=replace(simulator.response, axes=axes))
    return None if simulators == problem.simulators else problem.with_simulators(simulators)


def errors_agree(old: Linearisation, new: Linearisation) -> bool:
    """Whether two linearisations give about the same uncertainty along every direction."""
    relative = new.jacobian / old.column_norms @ np.linalg.pinv(old.jacobian / old.column_norms)
    factors = np.linalg.svd(relative, compute_uv=False)[: len(old.theta)]
    return bool(np.all((factors < _AGREEING) & (factors > 1 / _AGREEING)))


def _principal_axes(problem: Problem, point: Linearisation, errors: float) -> np.ndarray:
    """Moves of so many standard `errors` along the axes of θ's covariance, one in each row."""
    _, values, directions = np.linalg.svd(point.jacobian / point.column_norms, full_matrices=False)
    axes = (
        errors
        * point.standard_error
        * directions
        / values.clip(SINGULAR)[:, None]
        / point.column_norms
    )
    size = np.minimum(np.maximum(np.abs(point.theta), problem.box.scale), problem.box.width)
    excess = (np.abs(axes) / (_FARTHEST * size)).max(1, keepdims=True)
    return axes / excess.clip(1)
