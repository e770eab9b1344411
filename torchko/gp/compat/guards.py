"""GPyTorch's modules, made to notice the usual calls that would mislead a `KOModel`.

A constraint that is registered late gives the stored raw value another meaning, and so changes λ.
So does a state that is loaded among weighted rows, or a noise that is assigned before the fit. And
a loop may keep a likelihood of its own, whose noise is not the model's.

A guarded module is an instance of a subclass of its class. It is copied and pickled as the plain
class, so no file depends on this one, and the model that owns it guards it again.
"""

import copy
import copyreg
from functools import cache
from typing import Any, SupportsIndex

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import InducingPointKernel, Kernel
from linear_operator import LinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.nn import Module

from torchko._utils.constraints import positive
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.modules import frozen_copy
from torchko.gp.distributions import Normal, Profile
from torchko.solvers.base import solve_lower

_HELD_RTOL = 1e-6  # far above the rounding of a transform and its inverse

_NOISE_ASSIGNED = Diagnostic.warning(
    "noise_assigned",
    "Assigning likelihood.noise before the fit replaces lam by the ratio of that noise to the "
    "variance at the start, which may be far too large. The noise itself is not kept. For a known "
    "noise, build the model with train_Yvar; to choose the ratio, give lam.",
)


class PriorInTraining(Normal):
    """What a model gives in training mode.

    GPyTorch's likelihoods answer with the class that they are given, but the model's own answers
    with a plain `Normal`. So an instance that the model did not make comes from another likelihood.
    """

    _from_model = False

    @classmethod
    def of(
        cls, mean: Tensor, covariance: LinearOperator, profile: Profile | None = None
    ) -> "PriorInTraining":
        prior = cls(mean, covariance)
        prior.profile = profile
        prior._from_model = True
        return prior

    def plain(self) -> Normal:
        return Normal(self.mean, self.lazy_covariance_matrix)

    def expand(self, batch_size: torch.Size) -> MultivariateNormal:
        return self.plain().expand(batch_size)

    def __getitem__(self, index: Any) -> MultivariateNormal:
        return self.plain()[index]

    def __add__(self, other: Any) -> MultivariateNormal:
        return self.plain() + other

    def __mul__(self, other: Any) -> MultivariateNormal:
        return self.plain() * other

    def add_jitter(self, noise: float = 1e-4) -> MultivariateNormal:
        return self.plain().add_jitter(noise)

    def log_prob(self, value: Tensor) -> Tensor:
        if not self._from_model:
            raise ValueError(
                "The loss holds another likelihood than the model's, so it ignores lam. "
                "Build it with model.likelihood, and predict with that too."
            )
        return self.plain().log_prob(value)


class _Guard(Module):
    _plain_class: type

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        blank = copyreg._reconstructor  # type: ignore[attr-defined]  # noqa: SLF001
        return blank, (self._plain_class, object, None), self.__getstate__()


class _OwnLikelihood(_Guard):
    def __setattr__(self: Any, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "noise" and self.training:
            raw_noise = getattr(self.noise_covar, "raw_noise", None)
            if raw_noise is not None and not raw_noise.requires_grad:
                emit([_NOISE_ASSIGNED])

    def marginal(self, prior: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if not isinstance(prior, PriorInTraining):
            return super().marginal(prior, *args, **kwargs)  # type: ignore[misc]
        marginal = super().marginal(prior.plain(), *args, **kwargs)  # type: ignore[misc]
        marginal.profile = None if "noise" in kwargs else prior.profile
        return marginal

    def _load_from_state_dict(self: Any, *args: Any, **kwargs: Any) -> None:
        """Weights are data, so a state holds only the level of the noise, `unit_noise`."""
        if not hasattr(self, "unit_noise"):
            super()._load_from_state_dict(*args, **kwargs)
            return
        weight = self.unit_noise / self.noise
        super()._load_from_state_dict(*args, **kwargs)
        self.noise_covar.noise = self.unit_noise / weight


class _KeepsValues(_Guard):
    def register_constraint(
        self: Any, param_name: str, constraint: Interval, replace: bool = True
    ) -> None:
        """As in GPyTorch, but the parameter keeps its constrained value rather than its raw one."""
        old = self.constraint_for_parameter_name(param_name)
        if old is None or constraint.initial_value is not None:
            super().register_constraint(param_name, constraint, replace)  # type: ignore[misc]
            return
        raw = getattr(self, param_name)
        value = old.transform(raw.detach())
        if not replace:
            constraint = constraint.intersect(old)
        constraint = constraint.to(raw.device)
        new = raw_value(param_name.removeprefix("raw_"), constraint, value)
        super().register_constraint(param_name, constraint)  # type: ignore[misc]
        raw.data = new.to(raw)


class _PairwiseSparse(_Guard):
    """GPyTorch's `InducingPointKernel` as a function of two inputs and of nothing else.

    As it comes, it depends on its mode, and on whether it gets the same rows twice, so no solver
    could take it in blocks. This is the form with which it predicts: the Nyström approximation,
    with the exact variance (Snelson and Ghahramani, 2006).
    """

    prediction_strategy = Kernel.prediction_strategy

    def forward(self: Any, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        kernel = self.base_kernel
        factor = psd_safe_cholesky(kernel(self.inducing_points).to_dense())
        left, right = (
            solve_lower(factor, kernel(x, self.inducing_points).to_dense().mT) for x in (x1, x2)
        )
        variance = kernel(x1, diag=True)
        if diag:
            return variance.where((x1 == x2).all(-1), (left * right).sum(-2))
        coincide = (x1[..., None, :] == x2[..., None, :, :]).all(-1)
        return variance[..., None].where(coincide, left.mT @ right)

    def __deepcopy__(self, memo: dict[int, Any]) -> Module:
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate


def unbounded() -> Interval:
    """The model's own constraint, which holds any variance, so that a step need not check it."""
    constraint = positive()
    constraint.holds_any_variance = True
    return constraint


def raw_value(name: str, constraint: Interval, value: Tensor) -> Tensor:
    """What `constraint` turns into `value`, in float64.

    Raises:
        ValueError: If it cannot hold that value.
    """
    value = value.double()
    raw = constraint.inverse_transform(value)
    if getattr(constraint, "holds_any_variance", False):
        return raw
    result = constraint.transform(raw)
    inside = (result >= constraint.lower_bound) & (result <= constraint.upper_bound)
    if not (inside & result.isclose(value, rtol=_HELD_RTOL, atol=0)).all():
        raise ValueError(
            f"The constraint {constraint} on raw_{name} cannot hold the {name} that the data "
            f"call for, {value.squeeze().tolist()}. KOModel sets it from lam and the "
            "residuals; widen the constraint or leave it out."
        )
    return raw


def guard_likelihood(likelihood: Module) -> None:
    _mix_in(_OwnLikelihood, likelihood)
    if hasattr(likelihood.noise_covar, "raw_noise"):
        _mix_in(_KeepsValues, likelihood.get_submodule("noise_covar"))


def guard_kernel(kernel: Module) -> None:
    _mix_in(_KeepsValues, kernel)
    _guard_sparse_parts(kernel)


def own_kernel(kernel: Kernel) -> Kernel:
    """A frozen copy of a user's, which shares nothing with it."""
    copied = frozen_copy(kernel)
    _guard_sparse_parts(copied)
    return copied


def _guard_sparse_parts(kernel: Module) -> None:
    for part in kernel.modules():
        if isinstance(part, InducingPointKernel):
            _mix_in(_PairwiseSparse, part)


def _mix_in(guard: type, module: Module) -> None:
    if not isinstance(module, guard):
        plain: type = type(module)
        module.__class__ = _guarded_class(guard, plain)


@cache
def _guarded_class(guard: type, plain: type) -> type:
    return type(plain.__name__, (guard, plain), {"_plain_class": plain})
