"""The deviance's gradient in log ℓ and log nλ, from a Cholesky factor.

It is tr (A⁻¹ − aa′/σ²) dA with a = A⁻¹r: Rasmussen and Williams (2006), equation 5.9. θ and σ² are
at their best, so their own changes add nothing.
"""

import math

import numpy as np
import torch

from torchko.inference.linearisation import Linearisation
from torchko.inference.output_likelihood import Deviance, OutputLikelihood
from torchko.inference.tuning.hyperparameters import HyperparameterSpace
from torchko.solvers.dense import Dense

_STEP = 1e-5  # in log nλ, for the terms that are plain functions of it


def deviance_gradient(
    point: Linearisation, k: int, space: HyperparameterSpace
) -> np.ndarray | None:
    """In the coordinates of output k. None unless A is a plain kernel on the dense solver."""
    output = point.outputs[k]
    solver = output.solver
    if not isinstance(solver, Dense) or solver.kernel is not output.covariance.kernel:
        return None
    residual = point.augmented[k][:, :1]
    solved = solver.solve(residual)[:, 0]
    weights = torch.cholesky_inverse(solver.factor).mT
    weights.addr_(solved, solved, alpha=-1 / point.scales[k])
    gradient = []
    if space.inputs:
        gradient = solver.kernel.lengthscale_gradient(solver.x, weights)[space.inputs].tolist()
    if space.has_nugget:
        through_matrix = output.data.noise.matrix(output.nugget).inner(weights)
        at_inputs = (residual[:, 0] @ solved).item()
        gradient.append(through_matrix + _slope_with_matrix_held(output, at_inputs))
    return np.array(gradient)


def _slope_with_matrix_held(output: OutputLikelihood, at_inputs: float) -> float:
    """The nugget also enters through replicates and known noise."""

    def value(step: float) -> float:
        deviance = Deviance(output.data.noise, output.nugget * math.exp(step), 0.0)
        return deviance(max(deviance.misfit(at_inputs), output.rounding))

    return (value(_STEP) - value(-_STEP)) / (2 * _STEP)
