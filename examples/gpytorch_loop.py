"""The usual GPyTorch training loop, on a model in which only θ trains."""

import gpytorch
import torch
from common import options

import torchko


def simulator(x, theta):
    return theta[0] * torch.sin(theta[1] * x)


if __name__ == "__main__":
    device = options(__doc__).device
    noise = torch.randn(40, generator=torch.Generator().manual_seed(0)).to(device)
    x = torch.linspace(0, 3, 40, dtype=torch.float64, device=device)
    y = 2 * torch.sin(1.5 * x) + 0.1 * x + 0.05 * noise

    model = torchko.KOModel(x, y, simulator, theta0=[1.0, 1.2])
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(300):
        optimiser.zero_grad()
        loss = -mll(model(x), y)
        loss.backward()
        optimiser.step()

    prediction = model.eval()(x.new_tensor([1.0]))
    print("Adam:     ", model.theta.tolist())
    print("calibrate:", torchko.calibrate(simulator, x, y, [1.0, 1.2]).theta.tolist())
    print(f"At x = 1: {prediction.mean.item():.3f} +/- {prediction.stddev.item():.3f}")
