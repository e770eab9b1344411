"""Priors on θ, cut to its bounds, and the priors of the hyperparameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Distribution

from torchko.core.observations import Observations
from torchko.core.parameters import Parameters, as_entries, parse_parameters

# Each hyperparameter is exp(centre + width · z), for a standard normal z within ±REACH.
REACH, LENGTH_WIDTH, NUGGET_WIDTH = 3.5, 1.0, 4.0
_DRAWS = 20_000


def nugget_centre(data: Observations) -> float:
    """The noise variance is a hundredth of the discrepancy's, give or take many orders of magnitude."""
    return math.log(0.01 * data.mean_weight)


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent priors; None stands for uniform. Chains move in u, the logit or log of θ within its bounds."""

    parameters: Parameters
    distributions: Sequence[Distribution | None]

    def _sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Masks of the two-sided and the open parameters, and the origin and unit of each."""
        own = self.parameters
        low, high = np.isfinite(own.lower), np.isfinite(own.upper)
        origin = np.where(low, own.lower, np.where(high, own.upper, own.start))
        unit = np.where(low & high, own.upper - own.lower, np.where(high, -own.scale, own.scale))
        return low & high, ~(low | high), origin, unit

    def to_theta(self, u: np.ndarray) -> np.ndarray:
        closed, free, origin, unit = self._sides()
        return origin + unit * np.where(closed, special.expit(u), np.where(free, u, np.exp(u.clip(max=300))))

    def to_free(self, theta: np.ndarray) -> np.ndarray:
        """NaN or inf outside the bounds."""
        closed, free, origin, unit = self._sides()
        shape = (theta - origin) / unit
        with np.errstate(all="ignore"):
            return np.where(closed, special.logit(shape), np.where(free, shape, np.log(shape)))

    def log_density(self, u: np.ndarray) -> np.ndarray:
        """The density of u, `(B,)`, up to a constant."""
        (closed, free, _, _), theta = self._sides(), self.to_theta(u)
        inside = ((theta > self.parameters.lower) & (theta < self.parameters.upper)).all(1)
        total = np.where(closed, special.log_expit(u) + special.log_expit(-u), np.where(free, 0.0, u)).sum(1)
        for values, distribution in zip(theta[inside].T, self.distributions):
            if distribution is not None and len(values):
                total[inside] += log_prob(distribution, values)
        return np.where(inside & ~np.isnan(total), total, -np.inf)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points spread like the prior, to start from."""
        own, columns = self.parameters, []
        for distribution, low, high, start, scale in zip(
            self.distributions, own.lower, own.upper, own.start, own.scale
        ):
            inside = _draws(distribution, low, high) if distribution is not None else np.zeros(0)
            if len(inside) > 100:
                columns.append(rng.choice(inside, count))
            else:
                ends = (low, high) if np.isfinite(high - low) else (max(low, start - scale), min(high, start + scale))
                columns.append(rng.uniform(*ends, count))
        return np.transpose(columns)

    def doubts(self) -> list[str]:
        """Priors that lie almost wholly to one side of their bounds, as a slip in their arguments makes them."""
        own = self.parameters
        return [
            f"The prior of {name} lies almost wholly outside its bounds [{low:.6g}, {high:.6g}], so only its far "
            "tail is used. Check its arguments; those of a lognormal are of the logarithm."
            for name, each, low, high in zip(own.names, self.distributions, own.lower, own.upper)
            if each is not None
            and min(len(_draws(each, low, math.inf)), len(_draws(each, -math.inf, high))) < _DRAWS / 1000
        ]

    def curves(self, theta: np.ndarray) -> np.ndarray:
        """For plots: each prior's density over the range of its draws, `(p, 2, 200)`."""
        curves = []
        for values, distribution, low, high in zip(
            theta.T, self.distributions, self.parameters.lower, self.parameters.upper
        ):
            grid = np.linspace(values.min(), values.max(), 200)
            if distribution is None:
                curves.append([grid, np.full(200, 1 / (high - low))])
            else:
                mass = max(len(_draws(distribution, low, high)), 1) / _DRAWS
                curves.append([grid, np.exp(log_prob(distribution, grid)) / mass])
        return np.array(curves)


def _device(distribution: Distribution) -> torch.device:
    owner = getattr(distribution, "base_dist", distribution)
    return next(
        (value.device for value in vars(owner).values() if isinstance(value, torch.Tensor)), torch.device("cpu")
    )


def log_prob(distribution: Distribution, values: np.ndarray) -> np.ndarray:
    return distribution.log_prob(torch.as_tensor(values, device=_device(distribution))).detach().cpu().numpy()


def _draws(distribution: Distribution, low: float, high: float) -> np.ndarray:
    """Those of a fixed set of draws that lie within the bounds."""
    device = _device(distribution)
    # torch.distributions can only draw from the global generator, so that is put back afterwards.
    with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.device(device):
        generator = torch.cuda.default_generators[device.index] if device.type == "cuda" else torch.default_generator
        generator.manual_seed(0)
        values = distribution.sample(torch.Size([_DRAWS])).double().cpu().numpy().ravel()
    return values[(values > low) & (values < high)]


def parse_prior(priors: Any, theta0: Any, bounds: Any, simulator: Any) -> Prior:
    """Priors may stand in for starts and bounds, so the three are read together."""
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be {{name: torch distribution}}, but is {priors!r}.")
    for name, each in priors.items():
        if not isinstance(each, Distribution) or each.event_shape or each.batch_shape.numel() != 1:
            raise TypeError(f"The prior of {name} must be a torch distribution of one number, but is {each!r}.")
        if each.support is not None and each.support.is_discrete:
            raise ValueError(f"The prior of {name} is discrete; only continuous parameters are supported.")
    theta0, bounds = as_entries(theta0, "theta0"), as_entries(bounds, "bounds")
    if theta0 is None and not isinstance(bounds, list) and not hasattr(simulator, "defaults") and (bounds or priors):
        if bounds and priors.keys() - bounds.keys() and bounds.keys() - priors.keys():
            raise ValueError(
                f"priors has the unknown names {[name for name in priors if name not in bounds]}; bounds has "
                f"{list(bounds)}. List every parameter in one of them or in theta0, to fix their order."
            )
        theta0 = dict.fromkeys(bounds if bounds and priors.keys() <= bounds.keys() else priors)
    if theta0 is None and not isinstance(bounds, dict) and (own := getattr(simulator, "defaults", None)):
        theta0 = own.adopting(dict(priors)).start
    given = parse_parameters(theta0, bounds, simulator, unstarted=True)
    if unknown := [name for name in priors if name not in given.names]:
        raise ValueError(f"priors has the unknown names {unknown}; the parameters are {list(given.names)}.")
    starts, pairs, spreads = {}, [], []
    for name, start, low, high in zip(given.names, given.start, given.lower, given.upper):
        inside = np.zeros(0)
        if name in priors:
            low = max(low, float(getattr(priors[name].support, "lower_bound", -math.inf)))
            high = min(high, float(getattr(priors[name].support, "upper_bound", math.inf)))
            if not low < high:
                raise ValueError(f"The prior of {name} has no mass within its bounds.")
            inside = _draws(priors[name], low, high)
        elif not np.isfinite(high - low):
            raise ValueError(
                f"{name} has an open bound and no prior, so the posterior may be improper. "
                "Give it finite bounds or an entry in priors."
            )
        starts[name] = start if not np.isnan(start) else np.median(inside) if len(inside) else None
        pairs.append((low, high))
        spreads.append(stats.iqr(inside) if len(inside) > 100 else np.nan)
    parameters = parse_parameters(starts, pairs)
    scale = np.where(np.isnan(spreads), parameters.scale, spreads)
    return Prior(replace(parameters, scale=scale), [priors.get(name) for name in given.names])
