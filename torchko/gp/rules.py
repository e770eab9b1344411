"""How a `KOModel` gets λ and ℓ from its data: when it is built, and whenever they change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchko._utils.diagnostics import Diagnostic
from torchko.gp.covariance import TiedCovariance
from torchko.gp.kernel import assign_lengthscale
from torchko.inference.covariances import Covariance, initial_covariance
from torchko.inference.methods.fitting import fit_problem
from torchko.inference.problem import Problem
from torchko.inference.settings import RULES, Settings
from torchko.model.kernels.options import as_kernel

# Keys of a pickle. A model's method is always "ko", which has no `lam_z`.
_STORED_SETTINGS = ("nu", "lengthscale", "lam", "solver", "starts", "seed", "progress")


@dataclass(frozen=True, eq=False)
class Choice:
    """What the rules give on some data.

    Attributes:
        lengthscale: Of the built-in kernel, `(*batch, d)`.
        nugget: `(*batch,)`.
    """

    lengthscale: Tensor
    nugget: Tensor
    diagnostics: tuple[Diagnostic, ...] = ()

    @classmethod
    def of(cls, covariances: Sequence[Covariance], shape: torch.Size) -> Self:
        """From a covariance for each place in a batch of this `shape`."""
        lengthscale = torch.stack([covariance.kernel.lengthscale for covariance in covariances])
        nugget = lengthscale.new_tensor([covariance.nugget for covariance in covariances])
        return cls(lengthscale.reshape(*shape, -1), nugget.reshape(shape))


@dataclass(frozen=True)
class Rules:
    """The options that a model was built with.

    Attributes:
        user_kernel: Whether Φ is the user's, rather than the built-in Matérn kernel.
    """

    settings: Settings
    user_kernel: bool

    def choose(
        self, problems: Sequence[Problem], shape: torch.Size, kernel: gpytorch.kernels.Kernel | None
    ) -> Choice:
        """What the data choose is chosen here once, and then frozen like the rest.

        Args:
            problems: One for each data set.
            shape: The batch of the model's covariance, with the axis of the outputs if it has one.
            kernel: Φ, if it is the user's, already on its active columns.
        """
        settings = self.settings
        if not settings.tuned:
            outputs = [data for problem in problems for data in problem.data]
            return Choice.of([initial_covariance(settings, data) for data in outputs], shape)
        if self.user_kernel:
            settings = replace(settings, kernel=as_kernel(kernel), active_dims=None)
        solutions = [fit_problem(problem, settings) for problem in problems]
        covariances = [output.covariance for solution in solutions for output in solution.outputs]
        found = [diagnostic for solution in solutions for diagnostic in solution.diagnostics]
        return replace(Choice.of(covariances, shape), diagnostics=tuple(dict.fromkeys(found)))

    def apply(self, choice: Choice, covariance: TiedCovariance, x: Tensor) -> None:
        """Write `choice` into the `covariance` of a model with the inputs `x`, and keep its σ²."""
        nugget = choice.nugget
        if self.user_kernel and self.settings.lam in RULES:
            # The rules assume a variance of 1, while a number given as λ is used as it is.
            nugget = nugget * covariance.mean_variance(x)
        covariance.assign(covariance.scale, nugget)
        if not self.user_kernel and self.settings.lengthscale in (None, "learn"):
            assign_lengthscale(covariance.kernel.base_kernel, choice.lengthscale[..., None, :])

    def to_state(self) -> dict[str, Any]:
        options = {name: vars(self.settings)[name] for name in _STORED_SETTINGS}
        return options | {"active_dims": self.settings.active_dims, "user_kernel": self.user_kernel}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        options = {name: state[name] for name in _STORED_SETTINGS}
        settings = Settings(**options, active_dims=state.get("active_dims"))  # not in 0.1.0
        return cls(settings, state["user_kernel"])
