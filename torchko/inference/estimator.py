"""The estimator of Tuo, Wang and Wu on one page. All else in `inference` serves these formulas.

There are n measurements y, a simulator yˢ with p parameters, its residuals r(θ) = y − yˢ(X, θ) and
its Jacobian J. The discrepancy has the Matérn correlation Φ, whose lengthscale is half the range of
each input. The noise has the matrix N, which is I unless there are weights or correlations. Then

    λ  = n^(−2m/(4m+d))                                     `lam_by_rule`
    A  = Φ + nλN, and y has the covariance σ²A              a `Solver`
    Q  = r′A⁻¹r, and θ̂ = argmin Q                           `misfit_triangle`, `Deviance`
    σ̂² = Q/(n − p), and θ̂ has the covariance σ̂²(J′A⁻¹J)⁻¹   `InverseInformation`, `influence`
    reality at x is yˢ(x, θ̂) + k(x)′A⁻¹r                    `krige`

A does not depend on θ. So it is factored once, and θ̂ is nonlinear least squares on whitened
residuals. Several outputs each have their own A and σ², and their deviances add up.
"""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from torchko._utils.linalg import Number, log, triangular_factor
from torchko.model.data.observations import OutputNoise
from torchko.solvers.base import Solver

Batch: TypeAlias = Any  # a float, or a tensor that broadcasts against the misfits


def lam_by_rule(rule: str, count: Batch, dimension: Batch, nu: float) -> Batch:
    """n^(−2m/(4m+d)) if "improved" and n^(−2m/(2m+d)) if "standard", where m = ν + d/2."""
    order = nu + dimension / 2
    multiple = {"improved": 4, "standard": 2}[rule]
    return count ** (-2 * order / (multiple * order + dimension))


def misfit_triangle(solver: Solver, augmented: Tensor, of_replicates: float) -> np.ndarray:
    """R with R′R = [r J]′A⁻¹[r J]. It holds Q, its gradient and J′A⁻¹J, whatever n is.

    Args:
        solver: For A at the distinct inputs.
        augmented: [r J] there, `(n, 1 + p)`.
        of_replicates: What the scatter of replicates adds to Q.

    Returns:
        A triangle, and one more row for the replicates: `(2 + p, 1 + p)`.
    """
    at_inputs = triangular_factor(solver.whiten(augmented)).cpu().numpy()
    width = augmented.shape[1]
    triangle = np.zeros((width + 1, width))
    triangle[: len(at_inputs)] = at_inputs
    triangle[-1, 0] = math.sqrt(of_replicates)
    return triangle


class Deviance:
    """The deviance of one output as a function of its misfit, for one A or for a batch of them.

    That is −2 log L = n log(2πσ²) + log det A + Q/σ². Unless σ² is known it is set to its best
    value, Q/n. Integrating it out under the prior 1/σ² gives the same function, up to a constant.

    Args:
        noise: The output's noise, which puts its collapsed replicates back.
        nugget: nλ.
        log_det: log det A at the distinct inputs.
        scale: σ², to hold it at another value than known noise or the misfit would give it.
    """

    def __init__(
        self, noise: OutputNoise, nugget: Batch, log_det: Batch, scale: Batch = None
    ) -> None:
        self.count = noise.count
        self.known_scale = noise.known_scale(nugget) if scale is None else scale
        self._replicate_misfit = noise.replicate_misfit(nugget)
        self._has_scatter = noise.scatter > 0
        log_det = log_det + noise.replicate_log_det(nugget)
        if self.known_scale is None:
            self._constant = log_det + self.count * (math.log(2 * math.pi / self.count) + 1)
        else:
            self._constant = log_det + self.count * log(2 * math.pi * self.known_scale)

    def misfit(self, at_inputs: Number) -> Number:
        """Q over all rows, from r′A⁻¹r at the distinct inputs."""
        return at_inputs + self._replicate_misfit if self._has_scatter else at_inputs

    def scale(self, misfit: float, dof: float) -> float:
        """σ̂² = Q / dof, unless σ² is known."""
        if self.known_scale is not None:
            return self.known_scale
        return misfit / dof if dof > 0 else math.inf

    def __call__(self, misfit: Number) -> Number:
        if self.known_scale is not None:
            return self._constant + misfit / self.known_scale
        if isinstance(self._constant, Tensor):
            fused: Batch = self._constant.add(log(misfit), alpha=self.count)  # saves a pass
            return fused
        return self._constant + self.count * log(misfit)


def influence(
    solver: Solver, jacobian: Tensor, scale: float, root: Tensor, own: list[int]
) -> Tensor:
    """∂θ̂/∂y = A⁻¹J cov/σ², `(n, p)`. An error e in y, of noise or an emulator, moves θ̂ by e′ of it.

    Args:
        solver: For A.
        jacobian: The columns of J that are not 0.
        scale: σ².
        root: R with R′R = cov, θ̂'s covariance.
        own: The parameters that those columns belong to.
    """
    return solver.solve(jacobian @ root[:, own].T) @ root / scale


@dataclass(frozen=True, eq=False)
class Kriged:
    """What the data add to the simulator at m new inputs.

    Attributes:
        correction: k(x)′A⁻¹r, and g′β if θ moves by β: `(..., m)`.
        variance: σ²(Φ(x, x) − k(x)′A⁻¹k(x)) + g′ cov g, `(..., m)`.
        sensitivity: g = J(x) − J′A⁻¹k(x): how the prediction moves with θ, `(..., m, p)`.
    """

    correction: Tensor
    variance: Tensor
    sensitivity: Tensor


def krige(
    curves: Tensor, jacobian: Tensor, unexplained: Tensor, root: Tensor, step: Tensor | None = None
) -> Kriged:
    """Universal kriging, with the simulator's Jacobian as the trend. Leading axes are a batch.

    Args:
        curves: k(x)′A⁻¹[r J], `(..., m, 1 + p)`.
        jacobian: J(x), `(..., m, p)`.
        unexplained: The variance if θ were known, `(..., m)`.
        root: R with R′R = cov, `(..., q, p)`.
        step: β, `(..., p)`.
    """
    sensitivity = jacobian - curves[..., 1:]
    correction = curves[..., 0]
    if step is not None:
        correction = correction + (sensitivity @ step[..., None])[..., 0]
    return Kriged(correction, unexplained + (sensitivity @ root.mT).square().sum(-1), sensitivity)
