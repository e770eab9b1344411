"""An Adam step on `KOModel` against a hand-built frozen `ExactGP`, and `KOModel` on large data."""

import gpytorch
import numpy as np
import torch
from harness import START, HandBuilt, hardware, options, simulator, three_inputs, timed

import torchko

LEARNING_RATE = 0.1


def one_input(count, device):
    """Data for `simulator`, of whose three columns only the first varies."""
    rng = np.random.default_rng(0)
    x = torch.ones(count, 3, dtype=torch.float64, device=device)
    x[:, 0] = x.new_tensor(rng.random(count))
    noise = x.new_tensor(rng.normal(size=count))
    return x, truth(x) + 0.1 * noise


def truth(x):
    return simulator(x, [1.5, 2.0, 0.7]) + 0.2 * torch.sin(9 * x[:, 0])


def stepper(model):
    """The training step of GPyTorch's tutorial."""
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=LEARNING_RATE)

    def step():
        optimiser.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        optimiser.step()

    return step


def hand_built_like(model):
    """The same kernel, noise and start, from GPyTorch's own parts."""
    (x,) = model.train_inputs
    kernel = model.covar_module.base_kernel
    read = kernel.lengthscale[0].isfinite().nonzero()[:, 0]
    own = gpytorch.kernels.MaternKernel(
        kernel.nu, ard_num_dims=len(read), active_dims=read.tolist()
    )
    peer = HandBuilt(x, model.train_targets, own)
    peer.covar_module.lengthscale = kernel.lengthscale[:, read]
    peer.likelihood.noise = model.likelihood.noise / model.outputscale
    peer.requires_grad_(False).theta.requires_grad_()
    return peer


def compare(name, x, y, repeats, **settings):
    """Print both times and how far their optima lie apart, and give the ratio."""
    model = torchko.KOModel(x, y, simulator, START, **settings)
    peer = hand_built_like(model)
    theirs, _ = timed(stepper(peer), repeats)
    step = stepper(model)
    ours, _ = timed(step, 20 * repeats)
    for _ in range(400):
        step()

    # The peer would take minutes to converge, so one Newton step of its loss measures the gap.
    peer.theta.data = model.theta.detach().clone()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(peer.likelihood, peer)
    (gradient,) = torch.autograd.grad(mll(peer(x), y), peer.theta, create_graph=True)
    rows = [torch.autograd.grad(entry, peer.theta, retain_graph=True)[0] for entry in gradient]
    gap = torch.linalg.solve(torch.stack(rows), gradient).abs().max().item()
    print(
        f"{name:28} {1e3 * ours:6.2f} ms against {1e3 * theirs:6.1f} ms, {theirs / ours:4.0f} "
        f"times faster; theta is within {gap:.0e} of the peer's optimum"
    )
    return theirs / ours


def large(count, steps, device):
    x, y = one_input(count, device)
    built, model = timed(lambda: torchko.KOModel(x, y, simulator, START), 1)
    step = stepper(model)
    trained, _ = timed(lambda: [step() for _ in range(steps)], 1)

    def predict():
        posterior = model.posterior(x)
        return posterior.mean[:, 0], posterior.variance

    predicted, _ = timed(predict, 1)
    fit = torchko.calibrate(simulator, x, y, START)
    gap = ((model.theta - fit.theta) / fit.stderr).abs().max()
    print(
        f"one input, n = {count:,}: built in {built:.1f} s, {steps} Adam steps in {trained:.1f} s, "
        f"n means and variances in {predicted:.1f} s; "
        f"theta is within {gap:.0e} standard errors of calibrate's"
    )


if __name__ == "__main__":
    given = options(__doc__, quick=True)
    device = given.device
    count, repeats = (60, 1) if given.quick else (2000, 3)
    print(hardware(device))
    ratios = [
        compare("one input", *one_input(count, device), repeats),
        compare("three inputs", *three_inputs(count, device), repeats),
        compare(
            "three inputs, rough, low lam", *three_inputs(count, device), repeats, nu=0.5, lam=1e-5
        ),
    ]
    print(f"worst at n = {count:,}: {min(ratios):.0f} times faster")
    large(*((1500, 5) if given.quick else (100_000, 200)), device)
