"""The error of θ̂, where a rule chose λ and may be wrong.

θ̂ stays the paper's. Its error is its mean square distance from θ under the average over (ℓ, λ), in
which the rule itself has half the prior weight. For one output, with a step β and its covariance
at each node, and the rule's own step b,

    M = Σ weight · (Cov β + (β − b)(β − b)′).

Outputs keep their own averages. With the information I = J′A⁻¹J/σ̂² of each, the curvature P of any
prior, and the nominal covariance C = (Σ I + P)⁻¹, they combine in the sandwich C (Σ IMI + P) C.
Under the rule M is I⁻¹, and the sandwich is C.

Above 1,000 inputs the average is that of a sample, if the sample shows a discrepancy, and else that
of a few nodes on all the data. For the orthogonal method, M is the distance from the θ that is
closest to reality.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchko._utils.linalg import square_root
from torchko.inference.methods.orthogonal import Orthogonal
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.reality import brief_average, can_average

# A discrepancy much longer than the data reach is all but a change of θ, which they cannot rule
# out. Without a further prior deviance, such nodes double the error of a simulator that is right.
LONG_COST = 0.7  # times the square of the log of the factor by which ℓ exceeds the fit's


def error_cov(solution: Solution) -> np.ndarray:
    """The covariance that users see, in the free coordinates."""
    if solution.errors != "averaged":
        return solution.cov
    root = error_root(solution)
    return solution.infinite_if_unknown(root.T @ root)


def error_root(solution: Solution) -> np.ndarray:
    """R with R′R = `error_cov` where that is finite."""
    if solution.errors != "averaged" or not len(solution.theta):
        return solution.cov_root
    return solution.once("error root", partial(_sandwich_root, solution))


def _sandwich_root(solution: Solution) -> np.ndarray:
    point = solution.linearisation
    root = solution.inverse_information.root
    rows = [] if point.penalty is None else [point.penalty.root @ root.T]
    scales = solution.scales if solution.dof > 0 else [1.0] * len(point.triangles)
    for k, places in enumerate(solution.problem.places):
        whitened = point.triangles[k][:-1] / math.sqrt(scales[k])
        nominal = whitened[:, 1:] @ root[:, places].T
        if not len(places) or not can_average(solution, k, flat=True):
            rows.append(nominal)
            continue
        trust, error = _own_error(solution, k, whitened)
        rows += [math.sqrt(trust) * nominal, math.sqrt(1 - trust) * error @ nominal]
    return np.vstack([np.vstack(rows) @ root, solution.emulator_root])


def _own_error(solution: Solution, k: int, whitened: np.ndarray) -> tuple[float, np.ndarray]:
    """The rule's weight in output k, and the root of the other nodes' M, in standard errors.

    `whitened` is the root of [r J]′A⁻¹[r J]/σ̂² under the rule.
    """
    average = brief_average(solution, k, flat=True)
    output = solution.outputs[k]
    nodes = average.nodes
    lengthening = _lengthening(average, output.covariance.kernel.lengthscale)
    weights = average.weights * (-LONG_COST * lengthening**2 / 2).exp()
    trust = 0.0  # if a mere sample has shown a discrepancy
    if len(average.lattice.data) == len(output.data):
        odds = (average.evidence - average.node_of(output).deviance[0]) / 2 - weights.sum().log()
        trust = odds.sigmoid().item()

    # In the trend's coordinates, which keep the digits of parameters that are all but collinear.
    trend = whitened[:, 1:] @ average.trend.basis.cpu().numpy()
    if isinstance(output.covariance, Orthogonal):
        square_error = _projection_error(average, output.covariance)
    else:
        gaps = nodes.beta - nodes.beta.new_tensor(np.linalg.pinv(trend) @ whitened[:, 0])
        squares = nodes.beta_cov + gaps[:, :, None] * gaps[:, None]
        square_error = torch.tensordot(weights / weights.sum(), squares, 1)
    return trust, square_root(square_error).cpu().numpy() @ trend.T


def _lengthening(average: Average, lengthscale: Tensor) -> Tensor:
    """For each node, the log of its ℓ over `lengthscale`, or 0 if it is shorter."""
    parts = []
    for part in average.nodes.grid.slices:
        factor = (part.covariance.kernel.lengthscale / lengthscale).nan_to_num(1.0).max()
        parts.append(factor.log().expand_as(part.nuggets))
    return torch.cat(parts).clamp_min(0)


def _projection_error(average: Average, covariance: Orthogonal) -> Tensor:
    """The orthogonal method aims at the θ that is closest to reality, not at the nodes' own."""
    jacobian = covariance.jacobian
    weights = torch.linalg.pinv(jacobian @ average.trend.basis).T
    mean, cov = average.functional(covariance.nodes, jacobian, weights)
    return cov + mean[:, None] * mean
