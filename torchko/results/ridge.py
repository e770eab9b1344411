"""A fitted kernel ridge regression.

By the representer theorem the minimiser is f̂(x) = k(x)′c with c = A⁻¹y and A = Φ + nλI, so it is
the discrepancy of a calibration whose simulator is 0.
"""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchko._utils.diagnostics import emit
from torchko._utils.pickling import VERSION_KEY, Versioned
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike
from torchko.inference.covariances import Covariance
from torchko.inference.output_likelihood import OutputLikelihood
from torchko.model.data.dataset import Dataset
from torchko.model.kernels.base import Kernel, Matern, ModuleKernel, module_name
from torchko.model.noise.base import NormalNoise
from torchko.results.prediction import dropped_gradient
from torchko.solvers.base import Interpolant
from torchko.solvers.choice import SolverSpec

_FIRST_RANK_OF_0_1 = 256


@dataclass(frozen=True, eq=False, repr=False)
class Ridge(Versioned):
    """What `kernel_ridge` returns: the function f̂, and what was chosen for it.

    Example:
        >>> import torchko
        >>> ridge = torchko.kernel_ridge([0, 1, 2], [0, 1, 4], lam=0.01)
        >>> round(ridge.lam, 6), ridge.lengthscale.tolist(), ridge.solver
        (0.01, [1.0], 'dense')
    """

    _dataset: Dataset
    _output: OutputLikelihood
    _nu: float

    @property
    def lam(self) -> float:
        """λ."""
        return float(self._output.nugget / self._output.data.count)

    @property
    def lengthscale(self) -> Tensor | None:
        """ℓ, `(d,)`, infinite outside `active_dims`. None with `kernel=`, which holds its own."""
        kernel = self._output.covariance.kernel
        return None if isinstance(kernel, ModuleKernel) else kernel.lengthscale.clone()

    @property
    def solver(self) -> str:
        """The solver that ran."""
        return self._output.solver.name

    @cached_property
    def rkhs_norm(self) -> float:
        """‖f̂‖ = √(c′Φc), where c = A⁻¹y."""
        data = self._output.data
        coefficients = self._output.solver.solve(data.y[:, None])[:, 0]
        # Φc, without forming Φ.
        fitted = data.y - data.noise.diagonal(self._output.nugget) * coefficients
        return (coefficients @ fitted).clamp_min(0).sqrt().item()

    @cached_property
    def _interpolant(self) -> Interpolant:
        return self._output.solver.interpolant(self._output.data.y[:, None])

    def predict(self, x_new: ArrayLike) -> Tensor:
        """Evaluate f̂.

        Args:
            x_new: `(m,)` or `(m, d)`, like x.

        Returns:
            f̂ at each row, `(m,)`.

        Raises:
            ValueError: If `x_new` is not finite, or has other columns than x.

        Example:
            >>> import torchko
            >>> ridge = torchko.kernel_ridge([0, 1, 2], [0, 1, 4], lam=0)
            >>> round(ridge.predict([2]).item(), 6)
            4.0
        """
        points = self._dataset.new_inputs(x_new)
        emit(dropped_gradient(x_new))
        if not len(points):
            return points.new_empty(0)
        return self._interpolant(points)[:, 0]

    def __repr__(self) -> str:
        kernel = self._output.covariance.kernel
        if isinstance(kernel, ModuleKernel):
            shape = f"kernel={module_name(kernel.module)}"
        else:
            shape = f"lengthscale={kernel.lengthscale.tolist()}"
        return f"Ridge(lam={self.lam:.4g}, {shape}, rkhs_norm={self.rkhs_norm:.6g})"

    def __getstate__(self) -> dict[str, Any]:
        covariance = self._output.covariance
        kernel = covariance.kernel
        spec = covariance.solver_spec(self._output.data)
        return {
            "x": self._dataset.x,
            "y": self._dataset.y,
            "flat": self._dataset.flat,
            "input_names": self._dataset.input_names,
            "nu": self._nu,
            "lengthscale": kernel.lengthscale,
            "kernel": kernel.module if isinstance(kernel, ModuleKernel) else None,
            "kernel_variance": kernel.variance,
            "learns_lengthscale": covariance.learns_lengthscale,
            "nugget": float(covariance.nugget),
            "solver": covariance.solver,
            "solver_spec": (spec.name, spec.rank),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Factor A again at the stored λ and ℓ. Nothing is optimised."""
        if VERSION_KEY not in state:
            state = _read_0_1(state)
        dataset = Dataset(state["x"], state["y"], state["flat"], state["input_names"])
        spec = state["solver_spec"]
        covariance = Covariance(
            _kernel(state),
            state["nugget"],
            solver=state["solver"],
            spec=None if spec is None else SolverSpec(*spec),
            learns_lengthscale=state["learns_lengthscale"],
        )
        _, (output,) = NormalNoise().observe(dataset)
        if spec is None and covariance.solver_spec(output.data).name == "cells":
            # Release 0.1.0 left its first solver unnamed, and had no cells.
            covariance = replace(covariance, spec=SolverSpec("lowrank", _FIRST_RANK_OF_0_1))
        Ridge.__init__(self, dataset, OutputLikelihood.of(output.data, covariance), state["nu"])


def _kernel(state: dict[str, Any]) -> Kernel:
    if state.get("kernel") is None:
        return Matern(state["nu"], state["lengthscale"])
    return ModuleKernel(state["kernel"], state["lengthscale"], state["kernel_variance"])


def _read_0_1(state: dict[str, Any]) -> dict[str, Any]:
    """The present state, from the whole calibration that release 0.1.0 pickled."""
    estimate = vars(state["_fit"])["_estimate"]
    table = estimate.problem.studies[0].table
    covariance = estimate.point.blocks[0].covariance
    return {
        "x": table.x,
        "y": table.y,
        "flat": table.flat,
        "input_names": table.input_names,
        "nu": covariance.settings.nu,
        "lengthscale": covariance.lengthscale,
        "learns_lengthscale": covariance.settings.lengthscale == "learn",
        "nugget": covariance.nugget,
        "solver": covariance.settings.solver,
        "solver_spec": covariance.rung,  # None while the first of the fallbacks sufficed
    }
