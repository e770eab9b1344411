"""Effective draws of θ a second, warm-up included, against Pyro's NUTS on the same model.

Of several parameters, the one with the fewest counts.
"""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from exact_posteriors import LENGTHSCALE_Z, bumps, nodes, saturating, standard_priors
from harness import hardware, options, timed

import torchko


def simulator(x, theta):
    return 5 * torch.exp(-theta[0] * x)


def model(x, y):
    """torchko's default priors, with σ² integrated out here too. Their cut at 3.5 holds no mass to
    speak of.
    """
    theta = pyro.sample("theta", dist.Uniform(x.new_tensor(0), 10))
    z = pyro.sample("z", dist.Normal(x.new_zeros(2), 1).to_event(1)).clamp(-3.5, 3.5)
    distance = 5**0.5 * (x[:, None] - x).abs() / ((x.max() - x.min()) / 2 * z[0].exp())
    matrix = (1 + distance + distance**2 / 3) * torch.exp(-distance) + 0.01 * (
        4 * z[1]
    ).exp() * torch.eye(len(x)).to(x)
    factor = torch.linalg.cholesky(matrix)
    white = torch.linalg.solve_triangular(factor, (y - simulator(x, [theta]))[:, None], upper=False)
    pyro.factor(
        "likelihood", -factor.diagonal().log().sum() - len(x) / 2 * white.square().sum().log()
    )


def curves(count, device):
    """Bent ridges under least squares."""
    arguments = saturating(count).arguments
    x, y = (torch.tensor(arguments[name], device=device) for name in "xy")

    def bent():
        theta = pyro.sample("theta", dist.Normal(x.new_zeros(count), 1).to_event(1))
        pyro.sample("y", dist.Normal(arguments["simulator"](x, theta), 1.5).to_event(1), obs=y)

    return arguments, bent


def bumpy(count, device):
    """The default method. The peer too sums the hyperparameters out, as is fastest for it."""
    rng, x = np.random.default_rng(count), torch.linspace(0, 1, 64, dtype=torch.float64)
    y = (bumps(x, count) @ x.new_tensor(rng.normal(size=count))).exp()
    y += 0.05 * torch.sin(5 * x) + 0.03 * x.new_tensor(rng.normal(size=len(x)))
    prior, _, values, bases = (
        torch.tensor(np.array(column), device=device).unflatten(0, (len(LENGTHSCALE_Z), -1))
        for column in zip(*nodes(x.numpy()))
    )
    x, y, bases = x.to(device), y.to(device), bases[:, 0].contiguous()
    constant, precisions = prior + values.log().sum(2), 1 / values

    def simulator(x, theta):
        return (bumps(x, count) @ theta).exp()

    def summed():
        theta = pyro.sample("theta", dist.Normal(x.new_zeros(count), 1).to_event(1))
        misfits = (precisions @ ((y - simulator(x, theta)) @ bases).square()[..., None])[..., 0]
        pyro.factor("y", ((constant + len(x) * misfits.log()) / -2).logsumexp((0, 1)))

    return {"simulator": simulator, "x": x, "y": y, "priors": standard_priors(count)}, summed


def decay(count, device):
    x = torch.linspace(0.1, 3, count, dtype=torch.float64, device=device)
    noise = x.new_tensor(np.random.default_rng(0).normal(size=count))
    y = 3.5 * torch.exp(-1.7 * x) + 1.5 + 0.3 * noise
    return {"simulator": simulator, "x": x, "y": y, "bounds": [(0, 10)]}, lambda: model(x, y)


def nuts(model, draws):
    pyro.set_rng_seed(0)
    chain = pyro.infer.MCMC(
        pyro.infer.NUTS(model), draws, warmup_steps=draws // 2, disable_progbar=True
    )
    chain.run()
    return chain.get_samples()["theta"].reshape(draws, -1).cpu().numpy()


CASES = {
    "a decay, n = 30": partial(decay, 30),
    "a decay, n = 200": partial(decay, 200),
    "bent ridges, p = 20": partial(curves, 20),
    "bent ridges, p = 50": partial(curves, 50),
    "bumps, p = 20": partial(bumpy, 20),
    "bumps, p = 50": partial(bumpy, 50),
}

if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    print(hardware(arguments.device))
    quick = {"decay": partial(decay, 30), "ridges": partial(curves, 4), "bumps": partial(bumpy, 4)}
    for name, case in (quick if arguments.quick else CASES).items():
        problem, of_peer = case(arguments.device)
        sample = partial(torchko.sample_posterior, **problem, device=arguments.device)
        own, post = timed(sample, 1 if arguments.quick else 2)
        peer, draws = timed(partial(nuts, of_peer, 10 if arguments.quick else 1000), 1)
        import arviz

        rates = post.ess.min().item() / own, min(map(arviz.ess, draws.T[:, None])) / peer
        gap = (
            np.abs(np.median(post.theta.cpu(), 0) - np.median(draws, 0)) / post.stderr.cpu().numpy()
        )
        print(
            f"{name}: torchko {rates[0]:.0f} a second ({own:.2f} s), "
            f"NUTS {rates[1]:.1f} ({peer:.0f} s): {rates[0] / rates[1]:.0f} times as many. "
            f"Medians differ by at most {gap.max():.2f} standard deviations.",
            flush=True,
        )
