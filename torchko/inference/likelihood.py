"""The likelihood of θ in a problem, with every output's covariance held."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import all_finite
from torchko._utils.diagnostics import NotFiniteError
from torchko._utils.linalg import RUN_FAILURES
from torchko._utils.numerics import HUGE_ROOT
from torchko._utils.progress import OutOfRuns, ran_out
from torchko._utils.threads import cached_property, usual_torch_threads
from torchko._utils.wording import option
from torchko.inference.coupling import Coupling, noise_across, through
from torchko.inference.covariances import Covariance
from torchko.inference.linearisation import Columns, Linearisation
from torchko.inference.output_likelihood import HeldOutput, OutputLikelihood, pooled
from torchko.inference.problem import Problem
from torchko.model.parameters.penalty import DensityPenalty, Penalty
from torchko.solvers.dense import Dense

_NO_VALUE = (OutOfRuns, *RUN_FAILURES)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The deviances of the outputs add up, once any coupling of their noise is undone.

    Attributes:
        on_evaluation: Called at each linearisation, to keep a progress bar alive.
        errors: By experiment, the covariance of its emulator's error at its values, output after
            output. It needs outputs whose σ² is known or held.
    """

    problem: Problem
    outputs: Sequence[OutputLikelihood]
    on_evaluation: Callable[[], object] | None = None
    errors: Mapping[int, Tensor] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(cls, problem: Problem, covariances: Sequence[Covariance]) -> Self:
        """Factor the `covariances`, of which there is one for each output."""
        return cls(problem, list(map(OutputLikelihood.of, problem.data, covariances)))

    @cached_property
    def couplings(self) -> list[tuple[range, Coupling]]:
        """For each experiment whose errors correlate across outputs, those and their coupling."""
        extras = dict(self.errors)
        for index, experiment in enumerate(
            self.problem.experiments if self.problem.couples_outputs else ()
        ):
            if experiment.noise.couples_outputs:
                extras[index] = extras.get(index, 0) + noise_across(experiment)
        spans = map(self.problem.outputs_of, extras)
        return [
            (span, Coupling(self.outputs[span.start : span.stop], extra))
            for span, extra in zip(spans, extras.values())
        ]

    def holding(self, scales: Iterable[float]) -> Self:
        """With each output's σ² held, so that it no longer follows the misfit."""
        outputs = [
            HeldOutput(output.data, output.covariance, output.solver, scale=float(scale))
            for output, scale in zip(self.outputs, scales)
        ]
        return replace(self, outputs=outputs)

    def whitened(self, residuals: Sequence[Tensor]) -> list[Tensor]:
        """Each output's `(n, c)`, such that a column's squares add up to its r′A⁻¹r."""
        pairs = zip(self.outputs, self._decoupled(residuals))
        return [output.solver.whiten(part) for output, part in pairs]

    def _decoupled(self, columns: Sequence[Tensor]) -> Sequence[Tensor]:
        return through(self.couplings, Coupling.decoupled, columns)

    def deviance(self, misfits: Sequence[Tensor]) -> Tensor:
        """−2 log-likelihood, from a batch of misfits Q for each output."""
        shared = pooled(self.outputs, misfits)
        first, *others = (output.deviance(q) for output, q in zip(self.outputs, shared))
        return sum(others, first)

    def objectives_at(self, thetas: np.ndarray) -> np.ndarray:
        """The objective at several θ, `(B,)`, from values alone; inf where those fail."""
        deviances = np.full(len(thetas), np.inf)
        try:
            with usual_torch_threads():
                residuals = self.problem.residuals(thetas)
        except _NO_VALUE:
            return deviances
        finite = torch.stack([(part.abs() < HUGE_ROOT).all(1) for part in residuals]).all(0)
        if finite.any():
            columns = self._decoupled([part[finite].T for part in residuals])
            misfits = [output.misfits(part.T) for output, part in zip(self.outputs, columns)]
            deviances[finite.cpu().numpy()] = self.deviance(misfits).cpu().numpy()
        penalty = self.problem.parameters.penalty
        return deviances if penalty is None else deviances + penalty.values(thetas)

    @torch.enable_grad()
    @usual_torch_threads()
    def objective_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        """From one run and one backward pass of each simulator. None where they are not finite."""
        if self.on_evaluation is not None:
            self.on_evaluation()
        point = self.problem.tensor(theta).requires_grad_()
        residuals = []
        for experiment in self.problem.experiments:
            try:
                values = experiment.simulator(experiment.x, point)
            except _NO_VALUE:
                return None
            for k, output in enumerate(experiment.outputs):
                residuals.append(output.data.y - values[output.inputs, k])
        if not all(bool((part.abs() < HUGE_ROOT).all()) for part in residuals):
            return None

        residuals = [part[:, 0] for part in self._decoupled([r[:, None] for r in residuals])]
        # Autograd need not follow the solvers: the gradient of Q in r is 2A⁻¹r.
        pairs = list(zip(self.outputs, (part.detach() for part in residuals)))
        misfits = [output.misfits(part[None]).requires_grad_() for output, part in pairs]
        deviance = self.deviance(misfits)
        weights = torch.autograd.grad(deviance.sum(), misfits)
        solved = [output.solver.solve(part[:, None])[:, 0] for output, part in pairs]
        linear = [2 * weight * (part @ r) for weight, part, r in zip(weights, solved, residuals)]
        try:
            gradient = torch.autograd.grad(torch.cat(linear).sum(), point)[0].cpu().numpy()
        except RuntimeError:  # a simulator may have a forward mode only, or a graph too large
            return None

        prior, prior_gradient = _penalty_and_gradient(self.problem.parameters.penalty, theta)
        objective = deviance.item() + prior
        gradient = gradient + prior_gradient
        return (objective, gradient) if np.isfinite([objective, *gradient]).all() else None

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.problem.places, len(self.problem.box))

    def linearise(
        self, theta: np.ndarray, augmented: Sequence[Tensor] | None = None, rough: bool = False
    ) -> Linearisation | None:
        """None where the simulator, its Jacobian or the prior is not finite, or runs are spent.

        Args:
            theta: Where to linearise.
            augmented: [r J] of each output there, if known, which spares running the simulator.
            rough: Whether a Jacobian that is only good enough to steer by will do.
        """
        if self.on_evaluation is not None:
            self.on_evaluation()
        penalty = self.problem.parameters.penalty
        local = None if penalty is None else penalty.around(theta)
        if penalty is not None and local is None:
            return None
        rough = rough and augmented is None and self.problem.takes_differences
        blocks: Sequence[Tensor]
        try:
            if augmented is None:
                with usual_torch_threads():
                    blocks = self.problem.blocks(theta, rough=rough)
            else:
                blocks = self.columns.narrowed(augmented)
        except _NO_VALUE:
            return None
        triangles = []
        for output, block in zip(self.outputs, self._decoupled(blocks)):
            # A factor passes NaN on to the triangle, which spares a wait for the device.
            if not isinstance(output.solver, Dense) and not all_finite(block):
                return None
            triangles.append(output.r_factor(block))
        if not np.abs(np.concatenate(triangles, axis=None)).max() < HUGE_ROOT:
            return None
        return Linearisation(theta, self.outputs, self.columns, blocks, triangles, local, rough)

    def at(self, theta: np.ndarray, augmented: Sequence[Tensor] | None = None) -> Linearisation:
        """As `linearise`, at a θ where failure is the user's to mend."""
        linearisation = self.linearise(theta, augmented)
        if linearisation is None and ran_out():
            raise OutOfRuns
        if linearisation is None:
            raise NotFiniteError(
                "The simulator or its derivative is not finite, or overflows, at "
                f"{self.problem.box.describe(theta)}. Change {option('theta0')} or bounds."
            )
        return linearisation


def _penalty_and_gradient(penalty: Penalty | None, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """Without the Hessian of a density, which would cost more than the simulator's gradient."""
    zero = np.zeros(len(theta))
    if penalty is None:
        return 0.0, zero
    if not isinstance(penalty, DensityPenalty):
        local = penalty.around(theta)
        return (np.inf, zero) if local is None else (local.value, local.gradient)
    point = torch.from_numpy(theta.copy()).requires_grad_()
    value = -2 * penalty.log_density(point)
    if not value.requires_grad:
        return value.item(), zero
    return value.item(), torch.autograd.grad(value, point, materialize_grads=True)[0].numpy()
