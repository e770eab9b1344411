"""Posteriors of any size that are known exactly, against which the sampler is checked.

Each function gives the arguments of `sample_posterior`, and the exact mean and standard deviation.
"""

from typing import NamedTuple

import numpy as np
import torch
from harness import options, timed
from scipy import special
from torch.distributions import Normal

import torchko

LENGTHSCALE_Z, NUGGET_Z = np.linspace(-3.5, 3.5, 19), np.linspace(-3.5, 3.5, 41)
DAYS = np.array([1.0, 2, 3, 4, 5, 7])


class Known(NamedTuple):
    arguments: dict
    mean: np.ndarray
    std: np.ndarray


def standard_priors(count):
    return {f"t{index}": Normal(0.0, 1.0) for index in range(count)}


def bumps(x, count):
    centres = torch.linspace(0, 1, count, dtype=x.dtype, device=x.device)
    return 0.3 * torch.exp(-0.5 * ((x[:, None] - centres) * count / 0.6) ** 2)


def nodes(x):
    """At each node of the default priors: −2 log prior, the nugget, A's eigenvalues and basis."""
    for z_length in LENGTHSCALE_Z:
        d = 5**0.5 * abs(x[:, None] - x) / (np.ptp(x) / 2 * np.exp(z_length))
        values, basis = np.linalg.eigh((1 + d + d * d / 3) * np.exp(-d))
        for z_nugget in NUGGET_Z:
            nugget = 0.01 * np.exp(4 * z_nugget)
            yield z_length**2 + z_nugget**2, nugget, values.clip(0) + nugget, basis


def linear(count, method):
    """Overlapping bumps under normal priors: a mixture of normals over ℓ, λ and σ²."""
    rng, x = np.random.default_rng(count), np.linspace(0, 1, 64)
    design = bumps(torch.tensor(x), count).numpy()
    y = design @ rng.normal(size=count) + 0.05 * np.sin(5 * x) + 0.03 * rng.normal(size=len(x))
    log_weights, means, variances = [], [], []
    plain = [(0.0, 1.0, np.ones(len(x)), np.eye(len(x)))]
    for prior, nugget, values, basis in nodes(x) if method == "ko" else plain:
        j, r = basis.T @ design, basis.T @ y
        information, axes = np.linalg.eigh(j.T @ (j / values[:, None]))
        information = information.clip(0)
        score = axes.T @ j.T @ (r / values)
        scale = np.exp(np.linspace(-13, -3, 50))[:, None] / nugget
        misfit = (r @ (r / values) - (score**2 / (information + scale)).sum(1)) / scale[:, 0]
        log_det = np.log(scale * values).sum(1) + np.log1p(information / scale).sum(1)
        log_weights.append(-(misfit + log_det + prior) / 2)
        means.append(score / (information + scale) @ axes.T)
        variances.append(scale / (information + scale) @ axes.T**2)
    weights, means = special.softmax(np.concatenate(log_weights)), np.concatenate(means)
    mean = weights @ means
    std = np.sqrt(weights @ (np.concatenate(variances) + (means - mean) ** 2))
    arguments = {"x": x, "y": y, "priors": standard_priors(count), "method": method}
    return Known({"simulator": lambda x, t: bumps(x, count) @ t} | arguments, mean, std)


def demand(library, days, log_level, log_rate):
    return 20 * library.exp(log_level) * (1 - library.exp(-0.3 * library.exp(log_rate) * days))


def saturating(count):
    """Oxygen demand with known noise, each curve a pair on a bent ridge: exact by quadrature."""
    curves, rng = (count + 1) // 2, np.random.default_rng(count)
    y = demand(np, DAYS, *0.4 * rng.normal(size=(2, curves, 1)))
    y += 1.5 * rng.normal(size=y.shape)
    grid = np.stack(np.meshgrid(np.linspace(-3, 4, 500), np.linspace(-5, 5, 300))).reshape(2, -1)
    fitted = demand(np, DAYS, *grid[..., None])
    log_weights = (y @ fitted.T - (fitted**2).sum(1) / 2) / 1.5**2 - (grid**2).sum(0) / 2
    weights = special.softmax(log_weights, 1)
    mean, square = ((grid**power @ weights.T).ravel() for power in (1, 2))

    def simulator(x, theta):
        curve = x[:, 1].long()
        return demand(torch, x[:, 0], theta[curve], theta[curves + curve])

    x = np.c_[np.tile(DAYS, curves), np.repeat(range(curves), len(DAYS))]
    arguments = {
        "simulator": simulator,
        "x": x,
        "y": y.ravel(),
        "priors": standard_priors(2 * curves),
    }
    arguments |= {"method": "ls", "noise_std": 1.5}
    return Known(arguments, mean, np.sqrt(square - mean**2))


def grouped(count):
    """The same curves as groups, each with a discrepancy of its own."""
    curves, rng = (count + 1) // 2, np.random.default_rng(count)
    y = demand(np, DAYS, *0.4 * rng.normal(size=(2, curves, 1)))
    y += np.sin(DAYS) + 1.5 * rng.normal(size=y.shape)
    grid = np.stack(np.meshgrid(np.linspace(-5, 5, 140), np.linspace(-5, 5, 70))).reshape(2, -1)
    fitted = demand(np, DAYS, *grid[..., None])
    weights = np.zeros((curves, len(fitted)))
    for prior, nugget, values, basis in nodes(DAYS):
        variances = 1.5**2 / nugget * values
        data, model = (part @ basis / np.sqrt(variances) for part in (y, fitted))
        misfit = (data**2).sum(1)[:, None] - 2 * data @ model.T + (model**2).sum(1)
        weights += np.exp(-(misfit + prior + np.log(variances).sum()).clip(max=200) / 2)
    weights *= np.exp(-(grid**2).sum(0) / 2)
    weights /= weights.sum(1, keepdims=True)
    mean, square = ((grid**power @ weights.T).ravel() for power in (1, 2))
    theta0 = dict.fromkeys(["level", "rate"], torchko.Param(per_experiment=True))
    arguments = {
        "simulator": lambda days, theta: demand(torch, days, theta[0], theta[1]),
        "x": np.tile(DAYS, curves),
        "y": y.ravel(),
        "theta0": theta0,
        "priors": dict.fromkeys(theta0, Normal(0.0, 1.0)),
        "groups": np.repeat([f"{index:02}" for index in range(curves)], len(DAYS)),
        "noise_std": 1.5,
    }
    return Known(arguments, mean, np.sqrt(square - mean**2))


def twisted(count, bend):
    """Ridges that bend the more, the larger the discrepancy is, under flat priors.

    The simulator is linear in φ, whose odd entries are those of θ plus a parabola in the even ones.
    That map keeps volumes, so φ is a mixture of Student t, from which independent draws are taken.
    """
    rng, x = np.random.default_rng(count), np.linspace(0, 1, 128)
    design = bumps(torch.tensor(x), count).numpy()
    y = design @ rng.normal(size=count) + 0.05 * np.sin(5 * x) + 0.03 * rng.normal(size=len(x))
    dof, log_weights, fits = len(x) - count, [], []
    for prior, _, values, basis in nodes(x):
        triangle = np.linalg.qr(basis.T @ np.c_[design, y] / np.sqrt(values)[:, None], "r")
        pivots = np.log(triangle.diagonal() ** 2)
        log_weights.append(
            -(prior + np.log(values).sum() + pivots[:-1].sum() + dof * pivots[-1]) / 2
        )
        fits.append(triangle)
    draws = []
    for triangle, size in zip(fits, rng.multinomial(100_000, special.softmax(log_weights))):
        student = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(dof, size))
        moved = triangle[:-1, -1:] + triangle[-1, -1] * student
        draws.append(np.linalg.solve(triangle[:-1, :-1], moved).T)
    theta = np.concatenate(draws)
    centre, spread = np.median(theta, 0), theta.std(0)
    partner = np.arange(count) // 2 * 2
    factor = bend / 2 * spread / spread[partner] ** 2 * (np.arange(count) % 2)
    theta -= factor * (theta - centre)[:, partner] ** 2
    bounds = [(middle - 1e3 * size, middle + 1e3 * size) for middle, size in zip(centre, spread)]

    def simulator(x, theta):
        parabolas = theta.new_tensor(factor) * (theta - theta.new_tensor(centre))[partner] ** 2
        return bumps(x, count) @ (theta + parabolas)

    arguments = {"simulator": simulator, "x": x, "y": y, "bounds": bounds, "starts": 1}
    return Known(arguments, theta.mean(0), theta.std(0))


PROBLEMS = {
    "linear, ko": lambda count: linear(count, "ko"),
    "linear, ls": lambda count: linear(count, "ls"),
    "bent, ko": grouped,
    "bent, ls": saturating,
}


def errors(post, known):
    """The least and the greatest ratio to the exact deviations, and the worst error of a mean."""
    ratios = post.stderr.cpu().numpy() / known.std
    shifts = (post.theta.mean(0).cpu().numpy() - known.mean) / known.std
    return ratios.min(), ratios.max(), np.abs(shifts).max()


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    print("problem     parameters  deviations over exact  worst mean  converged  seconds")
    for name, problem in PROBLEMS.items():
        for count in (4,) if arguments.quick else (5, 20, 50):
            known = problem(count)
            seconds, post = timed(
                lambda known=known: torchko.sample_posterior(
                    **known.arguments, device=arguments.device
                ),
                1,
            )
            least, most, shift = errors(post, known)
            print(
                f"{name}  {len(known.std):10}  {least:13.2f} to {most:.2f}  {shift:10.2f}  "
                f"{post.converged!s:9}  {seconds:7.1f}"
            )
