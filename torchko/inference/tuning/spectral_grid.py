"""A criterion on a whole grid of ℓ and λ at once, for one output and a linearised simulator.

In the eigenvectors of Φ, A is diagonal for every λ. So [r J]′A⁻¹[r J] costs O(n) at each node, and
θ̂ follows from it in closed form.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchko.inference.covariances import Covariance
from torchko.inference.linearisation import SINGULAR, Linearisation
from torchko.inference.output_likelihood import Deviance
from torchko.inference.problem import Problem
from torchko.solvers.spectral import Spectrum

_RIDGE = 100 * SINGULAR**2  # holds the directions that the data do not see
_ACTIVE_SET_ROUNDS = 3  # a node needs only to be ranked


class SpectralGrid:
    """Decomposed once, for any number of linearisations.

    Args:
        problem: One with a single output.
        rows: The covariance at each ℓ.
        nuggets: The nλ of each column.
    """

    def __init__(self, problem: Problem, rows: Sequence[Covariance], nuggets: np.ndarray) -> None:
        self.problem = problem
        (self.data,) = problem.data
        self.nuggets = problem.tensor(nuggets)
        self.spectra = [Spectrum(row.kernel, self.data.x, self.data.noise) for row in rows]
        values = [
            row.eigenvalues(self.data, spectrum.values, self.nuggets[:, None])
            for row, spectrum in zip(rows, self.spectra)
        ]
        self.precisions = torch.stack(values).reciprocal()
        log_det = -(self.precisions * self.data.noise.weight).log().sum(-1)
        log_det += self.data.noise.correlation.log_det
        self.deviance = Deviance(self.data.noise, self.nuggets, log_det)

    def evaluate(self, criterion: str, point: Linearisation) -> tuple[np.ndarray, np.ndarray]:
        """The criterion, `(rows, columns)`, and θ̂, `(rows, columns, p)`."""
        rotated = torch.stack([spectrum.rotate(point.augmented[0]) for spectrum in self.spectra])
        gram = torch.stack(
            [(row[..., None] * part).mT @ part for row, part in zip(self.precisions, rotated)]
        )
        norms = gram.diagonal(dim1=-2, dim2=-1)[..., 1:].sqrt()
        norms = norms.masked_fill(norms == 0, 1)
        information = gram[..., 1:, 1:] / norms[..., None] / norms[..., None, :]
        information.diagonal(dim1=-2, dim2=-1).add_(_RIDGE)
        lower = self.problem.tensor(self.problem.box.lower - point.theta) * norms
        upper = self.problem.tensor(self.problem.box.upper - point.theta) * norms
        steps = _bounded_solve(information, gram[..., 1:, 0] / norms, lower, upper) / norms
        squares = (rotated[:, None, :, 0] - steps @ rotated[..., 1:].mT).square()

        values = self._criterion(criterion, squares, information, norms)
        values = values.nan_to_num(torch.inf, torch.inf, torch.inf)
        return values.cpu().numpy(), self.problem.box.clip(point.theta + steps.cpu().numpy())

    def _criterion(self, name: str, squares: Tensor, information: Tensor, norms: Tensor) -> Tensor:
        """As in criteria.py, from the squares of the rotated residuals."""
        noise = self.data.noise
        if name == "gcv":
            total = (squares * self.precisions.square()).sum(-1)
            total += max(noise.scatter, self.data.rounding) / self.nuggets**2
            trace = self.precisions.sum(-1) + noise.repeats / self.nuggets
            return noise.count * (noise.count * total / trace**2).log()
        misfit = self.deviance.misfit((squares * self.precisions).sum(-1))
        misfit = misfit.maximum(self.data.rounding / self.nuggets)
        values = self.deviance(misfit)
        if name == "reml":
            known = self.deviance.known_scale
            scale = misfit / noise.count if known is None else known
            values += torch.linalg.slogdet(information).logabsdet
            values += (norms.square() / scale[..., None]).log().sum(-1)
        return values


def _bounded_solve(matrix: Tensor, right: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Nearly the minimum of s′Ms/2 − s′b in a box, by holding what passes a bound."""
    held = torch.zeros_like(right, dtype=torch.bool)
    step = torch.zeros_like(right)
    identity = torch.ones_like(right).diag_embed()
    for _ in range(_ACTIVE_SET_ROUNDS):
        system = torch.where(held[..., None], identity, matrix)
        free = torch.linalg.solve_ex(system, torch.where(held, step, right)[..., None])[0][..., 0]
        step = free.clamp(lower, upper)
        if torch.equal(step, free):
            break
        held |= step != free
    return step
