"""Priors on θ's physical values, cut to the bounds: one for each parameter, or one over all.

A prior can stand in for a parameter's name, its start and its bounds, so `priors` is read together
with `theta0` and `bounds`.

In float32, `Normal(2459000.123, 0.001)` is centred on 2459000.0, which is 123 standard deviations
away. The digits are lost before the prior reaches this package, so it can only say so.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import TypeAlias

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.types import Bounds
from torchko._utils.wording import option
from torchko.model.param import Starts
from torchko.model.parameters.distributions import (
    describe,
    draws_within,
    in_double,
    is_single_precision,
    log_density,
    reference_draws,
    support_of,
)
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import (
    Declaration,
    Defaults,
    Entries,
    ambiguous_bounds,
    as_entries,
    build,
    declare,
    expand,
)
from torchko.model.parameters.penalty import DensityPenalty

Priors: TypeAlias = Mapping[str, Distribution] | Distribution | None
"""`priors`: the distribution of each parameter that has one, or one over all of θ."""

ENOUGH_DRAWS = 100
"""No more draws than this within the bounds say too little of a prior's shape there."""

_JOINT_DRAWS = 1000  # they only give a start and a scale

_DRAWS = 1000  # they span about six standard deviations of a normal prior
_LEAST_STEPS = 30  # of float32 in that span; rounding then moves it by a tenth of a deviation


def parse_priors(
    priors: Priors,
    theta0: Starts,
    bounds: Bounds,
    defaults: Sequence[Defaults] = (),
    *,
    labels: Sequence[str] | None = None,
    require_proper: bool = False,
) -> ParameterSet:
    """Check the user's priors, starts and bounds.

    A prior narrows the bounds to its support. Within them, its median is the start unless one is
    given, and its interquartile range is the scale.

    Args:
        priors: A mapping by name, one distribution over all of θ, or None.
        theta0: As for `parse_parameters`.
        bounds: Likewise.
        defaults: Likewise.
        labels: Likewise.
        require_proper: Refuse a parameter that has an open bound and no prior.
    """
    if isinstance(priors, Distribution):
        return _under_joint_prior(_as_joint(priors), theta0, bounds, defaults, labels)
    distributions = _checked_distributions(priors)
    start_entries = as_entries(theta0, "theta0")
    bound_entries = as_entries(bounds, "bounds")
    if start_entries is None:
        start_entries = _implied_starts(distributions, bound_entries, defaults)
    stated = declare(start_entries, bound_entries, defaults, labels)
    declarations, arguments = expand(stated, labels)
    by_name = _by_expanded_name(distributions, stated, declarations, labels or ())

    for index, declared in enumerate(declarations):
        if declared.name in by_name:
            _refuse_beside_population(declared, declarations)
            declarations[index] = _under_prior(declared, by_name[declared.name])
        elif require_proper and not (declared.is_bounded or declared.is_fixed):
            raise ValueError(
                f"{declared.name} has an open bound and no prior, so the posterior may be "
                f"improper. Give it finite bounds, or a distribution in {option('priors')}."
            )
    narrow = [name for name, prior in by_name.items() if _are_too_narrow(prior).any()]
    found = (*ambiguous_bounds(bounds, stated), *_rounded_priors(narrow))
    return replace(build(declarations, arguments), priors=by_name, diagnostics=found)


def for_mode(parameters: ParameterSet) -> ParameterSet:
    """`parameters`, with their priors as the penalty of a search for the posterior mode."""
    priors = parameters.priors
    if parameters.joint_prior is not None:
        priors = {"theta": parameters.joint_prior}
    if not priors and not any(effect.prior_std for effect in parameters.effects):
        return parameters
    box = parameters.free
    medians = box.start.copy()
    for index, (name, low, high) in enumerate(zip(box.names, *parameters.physical_bounds)):
        if name not in parameters.priors:
            continue
        draws = draws_within(parameters.priors[name], low, high)
        if len(draws):
            medians[index] = np.median(np.log(draws) if box.log[index] else draws)
    descriptions = {name: describe(prior) for name, prior in priors.items()}
    density = partial(log_prior, parameters)
    penalty = DensityPenalty(density, np.array([box.start, medians]), descriptions)
    if penalty.around(box.start) is None:
        raise ValueError(
            f"The prior has no density at the start, {box.describe(box.start)}. "
            f"Change its start in {option('theta0')}."
        )
    return replace(parameters, penalty=penalty)


def log_prior(parameters: ParameterSet, theta: Tensor) -> Tensor:
    """The log density of free coordinates within the bounds, up to a constant.

    It takes `(..., p)` to `(...)`. A parameter without a prior is flat in its coordinate.
    """
    box = parameters.free
    physical = parameters.to_physical(theta)
    total = theta.new_zeros(theta.shape[:-1])
    for places, prior in parameters.prior_factors:
        values = physical[..., places if prior.event_shape else places[0]]
        total = total + log_density(prior, values).reshape(total.shape)
    for effect in parameters.effects:
        if effect.prior_std:
            total = total + effect.log_density(theta)
    logarithms = [
        index
        for index, name in enumerate(box.names)
        if name in box.logarithmic
        and (name in parameters.priors or parameters.joint_prior is not None)
    ]
    return total + theta[..., logarithms].sum(-1) if logarithms else total  # the Jacobian of exp


def _checked_distributions(priors: object) -> dict[str, Distribution]:
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise TypeError(
            "priors must be {name: torch distribution}, or one distribution over all of theta, "
            f"but is {priors!r}."
        )
    for name, prior in priors.items():
        if not _is_univariate(prior):
            raise TypeError(
                f"The prior of {name} must be a torch distribution of one number, but is {prior!r}."
            )
        _check_continuous(prior, f"The prior of {name}")
    return dict(priors)


def _check_continuous(prior: Distribution, subject: str) -> None:
    support = support_of(prior)
    if support is not None and support.is_discrete:
        raise ValueError(f"{subject} is discrete; only continuous parameters are supported.")


def _is_univariate(prior: object) -> bool:
    if not isinstance(prior, Distribution):
        return False
    return not prior.event_shape and prior.batch_shape.numel() == 1


def _implied_starts(
    priors: dict[str, Distribution], bounds: Entries, defaults: Sequence[Defaults]
) -> Entries:
    """What stands for a missing `theta0`, so that the names in `priors` count."""
    if defaults:
        return None if isinstance(bounds, dict) else defaults[0].renamed(priors).start
    if isinstance(bounds, list):
        return None
    bounds = bounds or {}
    if priors.keys() <= bounds.keys():
        return dict.fromkeys(bounds) or None
    if bounds.keys() <= priors.keys():
        return dict.fromkeys(priors)
    unknown = [name for name in priors if name not in bounds]
    raise ValueError(
        f"priors has the unknown names {unknown}; bounds has {list(bounds)}. "
        "List every parameter in one of them or in theta0, to fix their order."
    )


def _by_expanded_name(
    priors: dict[str, Distribution],
    stated: Sequence[Declaration],
    expanded: Sequence[Declaration],
    labels: Sequence[str],
) -> dict[str, Distribution]:
    """The prior of a per-experiment name serves each of its labels that has none of its own."""
    varying = [declared.name for declared in stated if declared.per_experiment]
    names = [declared.name for declared in expanded]
    allowed = {*names, *varying}
    unknown = [name for name in priors if name not in allowed]
    if unknown:
        raise ValueError(
            f"{option('priors')} has the unknown names {unknown}; the parameters are {names}."
        )
    shared = {
        f"{name}[{label}]": priors[name] for name in varying if name in priors for label in labels
    }
    by_name = shared | {name: prior for name, prior in priors.items() if name not in varying}
    for declared in expanded:
        if declared.is_fixed and declared.name in by_name:
            raise ValueError(
                f"{declared.name} is fixed, so it can have no entry in {option('priors')}."
            )
    return by_name


def _refuse_beside_population(declared: Declaration, others: Sequence[Declaration]) -> None:
    if declared.per_experiment and any(other.random for other in others):
        raise ValueError(
            f"Beside a random parameter, {option('priors')} may only name parameters that all the "
            f"groups share, one by one, and {declared.name} is not such. Give it bounds instead."
        )


def _under_prior(declared: Declaration, prior: Distribution) -> Declaration:
    declared = _within_support(declared, *(ends.item() for ends in _support_ends(prior, 1)))
    return _informed_by(declared, draws_within(prior, declared.low, declared.high))


def _support_ends(prior: Distribution, size: int) -> tuple[np.ndarray, np.ndarray]:
    # Torch's constraints have these attributes only where they apply.
    support = support_of(prior)
    support = getattr(support, "base_constraint", support)
    lower = getattr(support, "lower_bound", -math.inf)
    upper = getattr(support, "upper_bound", math.inf)
    lower, upper = (
        torch.as_tensor(end, dtype=torch.float64, device="cpu") for end in (lower, upper)
    )
    return lower.reshape(-1).expand(size).numpy(), upper.reshape(-1).expand(size).numpy()


def _within_support(declared: Declaration, lower: float, upper: float) -> Declaration:
    low = max(declared.low, lower, 0.0 if declared.log and declared.low == -math.inf else -math.inf)
    high = min(declared.high, upper)
    if not low < high:
        raise ValueError(f"The prior of {declared.name} has no mass within its bounds.")
    return replace(declared, low=low, high=high)


def _informed_by(declared: Declaration, draws: np.ndarray) -> Declaration:
    """With the start and the scale that a prior's `draws` within the bounds suggest."""
    if declared.start is None and len(draws):
        declared = replace(declared, start=float(np.median(draws)))
    if len(draws) > ENOUGH_DRAWS:
        spread = scipy.stats.iqr(np.log(draws) if declared.log else draws)
        declared = replace(declared, scale=spread)
    return declared


def _as_joint(prior: Distribution) -> Distribution:
    """In float64, with θ as its event. A batch of single numbers is a vector of them."""
    _check_continuous(prior, "priors")
    if len(prior.batch_shape + prior.event_shape) != 1:
        raise TypeError(
            "priors must be {name: torch distribution}, or one distribution over the vector theta, "
            f"but has shape {tuple(prior.batch_shape + prior.event_shape)}: {prior!r}."
        )
    prior = in_double(prior)
    return Independent(prior, 1) if prior.batch_shape else prior


def _under_joint_prior(
    prior: Distribution,
    theta0: Starts,
    bounds: Bounds,
    defaults: Sequence[Defaults],
    labels: Sequence[str] | None,
) -> ParameterSet:
    (size,) = prior.event_shape
    if theta0 is None and bounds is None and not defaults:
        theta0 = [None] * size
    stated = declare(theta0, bounds, defaults, labels)
    declarations, arguments = expand(stated, labels)
    if len(declarations) != size:
        raise ValueError(
            f"priors is a distribution of {size} values, but there are {len(declarations)} "
            "parameters, fixed ones included."
        )
    draws = np.empty((0, size))
    with contextlib.suppress(NotImplementedError):  # a smoothness prior may be improper
        draws = reference_draws(prior, _JOINT_DRAWS)
    for index, (lower, upper) in enumerate(zip(*_support_ends(prior, size))):
        _refuse_beside_population(declarations[index], declarations)
        if not declarations[index].is_fixed:
            declared = _within_support(declarations[index], lower, upper)
            column = draws[:, index]
            inside = column[(column > declared.low) & (column < declared.high)]
            declarations[index] = _informed_by(declared, inside)
    narrow = [declared.name for declared in compress(declarations, _are_too_narrow(prior))]
    found = (*ambiguous_bounds(bounds, stated), *_rounded_priors(narrow))
    return replace(build(declarations, arguments), joint_prior=prior, diagnostics=found)


def _rounded_priors(names: Sequence[str]) -> list[Diagnostic]:
    """A warning for the parameters whose prior may have been moved by rounding to float32."""
    if not names:
        return []
    message = (
        f"The prior of {', '.join(names)} is too narrow for float32, in which torch stored its "
        "numbers, so rounding may have moved it. Give its centre or its ends in float64, as in "
        "Normal(torch.tensor(centre, dtype=torch.float64), std)."
    )
    return [Diagnostic.warning("rounded_prior", message)]


def _are_too_narrow(prior: Distribution) -> np.ndarray:
    """A flag for each number that `prior` is a distribution of."""
    none = np.zeros(prior.event_shape.numel(), dtype=bool)
    if not is_single_precision(prior):
        return none
    try:
        draws = reference_draws(prior, _DRAWS).reshape(_DRAWS, -1)
    except NotImplementedError:  # a smoothness prior may be improper
        return none
    with np.errstate(invalid="ignore"):  # the tail of a vague prior may overflow
        steps = np.spacing(np.abs(draws).max(0).astype(np.float32))
        return np.ptp(draws, axis=0) < _LEAST_STEPS * steps
