"""Letting BoTorch's `fit_gpytorch_mll` run the optimiser of `calibrate`.

BoTorch hands the whole task to a model's `custom_fit` if it has one. Ours needs far fewer runs of
the simulator and searches from several starts, but it knows only the paper's loss. For any other
it must hand the task back.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.threads import running_botorch
from torchko.gp.exact import refine
from torchko.gp.fitting import estimate_theta, members, only_theta_trains
from torchko.gp.tied import TiedGP


class CustomFitGP(TiedGP):
    """A GP that offers its `_fit_theta` to BoTorch."""

    _hides_custom_fit = False

    def _fit_theta(self) -> Sequence[Diagnostic]:
        """Set θ to its estimate, for each data set."""
        thetas = []
        diagnostics = []
        for member in members(self):
            solution = estimate_theta(self, self._rules.settings, member)
            problem = solution.problem
            thetas.append(problem.parameters.to_physical(problem.tensor(solution.theta)))
            where = f"Data set {list(member)}: " if member else ""
            for found in solution.diagnostics:
                diagnostics.append(replace(found, message=where + found.message))
        self.mean_module.theta = torch.stack(thetas).reshape(*self.mean_module.batch_shape, -1)
        refine(self)  # a solver that sufficed at the start may be too rough at θ̂
        return diagnostics

    @property
    def custom_fit(self) -> Callable[..., MarginalLogLikelihood]:
        """The hook through which `fit_gpytorch_mll` reaches the optimiser of `calibrate`."""
        if self._hides_custom_fit:
            raise AttributeError("custom_fit")
        return self._fit

    def _fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        if mll.likelihood is not self.likelihood:
            raise ValueError(
                "mll holds another likelihood than the model's; build it with model.likelihood."
            )
        mll.train().zero_grad()
        is_papers_loss = type(mll) is ExactMarginalLogLikelihood and only_theta_trains(self)
        has_options = any(value is not None for value in options.values())
        if has_options or not is_papers_loss:
            return self._fit_with_botorch(mll, options)
        diagnostics = self._fit_theta()
        mll.eval()
        emit(diagnostics, depth=1)  # past fit_gpytorch_mll
        return mll

    def _fit_with_botorch(
        self, mll: MarginalLogLikelihood, options: dict[str, Any]
    ) -> MarginalLogLikelihood:
        """BoTorch runs its own optimiser only if it finds no `custom_fit`."""
        self._hides_custom_fit = True
        try:
            with running_botorch():
                return fit_gpytorch_mll(mll, **options)
        finally:
            del self._hides_custom_fit
