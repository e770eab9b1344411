"""Users' torch distributions: densities on any device, and draws that touch no global state."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from torchko._utils.threads import taking_turns

_REFERENCE_DRAWS = 20_000  # a share of a thousandth is still about twenty of them


def support_of(prior: Distribution) -> constraints.Constraint | None:
    """None for a user's own distribution that states no support."""
    try:
        return prior.support
    except NotImplementedError:
        return None


def log_density(prior: Distribution, values: Tensor) -> Tensor:
    """`prior.log_prob` on the device of `values`; −inf, not an error, outside its support."""
    moved = values.to(_device_of(prior))
    support = support_of(prior)
    inside = None if support is None else support.check(moved)
    if inside is None or inside.all():
        return prior.log_prob(moved).to(values.device)
    density = moved.new_full(inside.shape, -math.inf)
    if inside.any():
        density[inside] = prior.log_prob(moved[inside])
    return density.to(values.device)


def log_prob(prior: Distribution, values: np.ndarray) -> np.ndarray:
    """`log_density` for NumPy values."""
    return log_density(in_double(prior), torch.from_numpy(values)).detach().numpy()


def reference_draws(prior: Distribution, count: int = _REFERENCE_DRAWS) -> np.ndarray:
    """Always the same draws from `prior`."""
    device = _device_of(prior)
    on_gpu = device.type == "cuda"
    # torch.distributions can only draw from the global generator, so that is put back afterwards.
    with taking_turns(), torch.random.fork_rng([device] if on_gpu else []), torch.device(device):
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(0)
        else:
            torch.default_generator.manual_seed(0)
        return prior.sample(torch.Size([count])).double().cpu().numpy()


def draws_within(prior: Distribution, low: float, high: float) -> np.ndarray:
    """Those of the reference draws of one number that lie between `low` and `high`."""
    values = reference_draws(prior).ravel()
    return values[(values > low) & (values < high)]


def mass_within(prior: Distribution, low: float, high: float) -> float:
    """The share of the draws between `low` and `high`. It is never 0, so that it can divide."""
    return max(len(draws_within(prior, low, high)), 1) / _REFERENCE_DRAWS


def is_single_precision(prior: Distribution) -> bool:
    """Whether its numbers have only the digits of float32, in which torch makes them by default."""
    return all(bool((tensor.float() == tensor).all()) for tensor in _tensors(prior))


def in_double(prior: Distribution) -> Distribution:
    """A copy in float64. In float32 the square of a scale such as 1e23 or 1e-23 is lost."""
    if isinstance(prior, torch.nn.Module):  # GPyTorch's priors
        return copy.deepcopy(prior).double()
    double = copy.copy(prior)
    for name, value in vars(prior).items():
        if isinstance(value, Distribution):
            vars(double)[name] = in_double(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            vars(double)[name] = value.detach().double()
    return double


def bundled(priors: Mapping[int, Distribution]) -> list[tuple[list[int], Distribution]]:
    """Priors of single numbers, by place, as distributions of several places each, in float64.

    Fifty calls of `log_prob` would cost more than most simulators.
    """
    kinds: dict[tuple[type, torch.device], list[int]] = defaultdict(list)
    for place, prior in priors.items():
        kinds[type(prior), _device_of(prior)].append(place)
    bundles = []
    for places in kinds.values():
        members = [in_double(priors[place]) for place in places]
        if (bundle := _bundle(members)) is None:
            bundles += [([place], prior) for place, prior in zip(places, members)]
        else:
            bundles.append((places, bundle))
    return bundles


def _bundle(priors: list[Distribution]) -> Distribution | None:
    """None unless they are torch's own, and their listed arguments are enough to build them."""
    kind: Any = type(priors[0])
    if not kind.__module__.startswith("torch.distributions."):
        return None
    try:
        arguments = {
            name: torch.cat([getattr(prior, name).reshape(1) for prior in priors])
            for name in priors[0].arg_constraints
        }
        return Independent(kind(**arguments, validate_args=False), 1, validate_args=False)
    except (TypeError, ValueError):
        return None


def describe(prior: Distribution) -> str:
    """For summaries: "Normal(loc=1, scale=0.5)", or the bare name if it is over a vector."""
    name = type(getattr(prior, "base_dist", prior) if prior.event_shape else prior).__name__
    if prior.event_shape:
        return name
    try:
        values = {key: float(getattr(prior, key)) for key in prior.arg_constraints}
    except (NotImplementedError, AttributeError, TypeError, ValueError, RuntimeError):
        return name
    return f"{name}({', '.join(f'{key}={value:.4g}' for key, value in values.items())})"


def _device_of(prior: Distribution) -> torch.device:
    """A distribution does not say where it is, so this looks at the tensors that it holds."""
    return next((tensor.device for tensor in _tensors(prior)), torch.device("cpu"))


def _tensors(prior: Distribution) -> Iterator[Tensor]:
    for value in vars(prior).values():
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, Distribution):
            yield from _tensors(value)
    if isinstance(prior, torch.nn.Module):
        yield from prior.buffers()
