"""A map of relaxation times: a decay is calibrated in every pixel of a simulated scan."""

import torch
from common import options
from matplotlib.figure import Figure

import torchko

ECHOES = 16
NOISE = 0.02


def echo(time, density, relaxation):
    return density * torch.exp(-time / relaxation)


def scan(size, device):
    """Echo times in ms, the true map, and the signals. Beyond the disc there are none."""
    axis = torch.linspace(-1, 1, size, dtype=torch.float64)
    up, across = torch.meshgrid(axis, axis, indexing="ij")
    truth = 80 + 25 * across + 70 * (torch.hypot(up - 0.3, across + 0.3) < 0.25)
    truth[torch.hypot(up, across) > 0.95] = torch.nan
    time = torch.linspace(10, 160, ECHOES, dtype=torch.float64)
    noise = torch.randn(size**2, ECHOES, generator=torch.Generator().manual_seed(0))
    return time.to(device), truth, (echo(time, 1, truth.reshape(-1, 1)) + NOISE * noise).to(device)


def draw(maps, path):
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items()):
        low, high = (0, 20) if "error" in title else (50, 160)
        figure.colorbar(axes.imshow(values.numpy(), vmin=low, vmax=high), label="ms")
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    given = options(__doc__, quick=True)
    time, truth, signals = scan(24 if given.quick else 256, given.device)
    inside = truth.isfinite()
    bounds = {"density": (0, 10), "relaxation": (1, 1000)}
    start = {"density": 1, "relaxation": 100}
    fits = torchko.calibrate_many(echo, time, signals[inside.flatten()], start, bounds=bounds)
    print(fits)

    estimate, error = truth.clone(), truth.clone()
    estimate[inside] = fits.theta[:, 1].cpu()
    error[inside] = fits.stderr[:, 1].cpu()
    is_held = (estimate - truth).abs() < 2 * error
    print(f"{is_held[inside].double().mean():.1%} of the pixels are within two standard errors")
    maps = {"true relaxation time": truth, "estimate": estimate, "standard error": error}
    draw(maps, given.out / "relaxation.png")
