"""Find the best setting of a real process with BoTorch, guided by an imperfect simulator."""

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from common import options
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchko


def simulator(x, theta):
    """Yield against temperature, in kelvin."""
    return theta[0] * torch.exp(-(((x[:, 0] - theta[1]) / 40) ** 2))


def experiment(x):
    """Reality, with a side reaction that the simulator leaves out."""
    return simulator(x, [80, 360])[:, None] - 12 * torch.sigmoid((x - 365) / 8)


if __name__ == "__main__":
    torch.manual_seed(0)
    box = torch.tensor([[300.0], [420.0]], dtype=torch.float64, device=options(__doc__).device)
    x = box.new_tensor([[305.0], [325.0], [385.0], [400.0], [415.0]])
    y = experiment(x)
    for _ in range(4):
        # Five points say little of θ, so the search must allow for its uncertainty too.
        model = torchko.KOModel(
            x, y, simulator, bounds=[(0, 200), (320, 400)], lam=1e-4, theta_uncertainty=True
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = LogExpectedImprovement(model, best_f=y.max())
        candidate, _ = optimize_acqf(acquisition, box, q=1, num_restarts=4, raw_samples=64)
        x, y = torch.cat([x, candidate]), torch.cat([y, experiment(candidate)])
        print(f"tried {candidate.item():.1f} K, yield {y[-1].item():.2f}")
    grid = torch.linspace(300, 420, 1201).to(box)[:, None]
    print(f"best found {y.max():.2f}; best possible {experiment(grid).max():.2f}")
