"""Data, simulators and dense algebra in NumPy and SciPy, written apart from the package."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special

import torchko
from torchko._utils.diagnostics import emit
from torchko.api.experiment import pose
from torchko.inference.methods.solve import solve
from torchko.inference.settings import parse_settings

ROOT = Path(__file__).parent.parent

UNREVIEWED = pytest.mark.filterwarnings(
    "ignore:theta is .* from the optimum", "ignore:The data clearly reject the noise ratio"
)
"""For tests of a `KOModel`'s algebra, which holds at any θ and λ."""


def outside(name):
    if not os.environ.get("TORCHKO_DATA"):
        pytest.skip("TORCHKO_DATA does not name the folder of outside data")
    return Path(os.environ["TORCHKO_DATA"]) / name


def field(name):
    return pd.read_csv(outside(name) / "field.csv")


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def close(actual, expected, rtol=1e-7, atol=0.0):
    actual, expected = (
        v.detach().numpy() if isinstance(v, torch.Tensor) else v for v in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def calibrate_under(policies, simulator, x, y, theta0, bounds=None, **options):
    """`calibrate` with other thresholds, such as `{"limits": SolverLimits(first_rank=8)}`."""
    of_data = {
        name: options.pop(name) for name in ("weights", "noise_std", "noise") if name in options
    }
    problem = pose([torchko.Experiment(simulator, x, y, **of_data)], theta0, bounds, "raise", None)
    settings = replace(parse_settings("noise_std" in of_data, **options), **policies)
    solution = solve(problem, settings)
    emit(solution.diagnostics)
    return torchko.Fit(solution, settings)


def model_under(limits):
    """The class of a `KOModel` that has other `SolverLimits`."""
    return type("LimitedModel", (torchko.KOModel,), {"_limits": limits})


def matern(a, b, nu, lengthscale):
    a, b = (np.reshape(v, (len(v), -1)) for v in (np.asarray(a), np.asarray(b)))
    z = np.sqrt(2 * nu * (((a[:, None] - b) / lengthscale) ** 2).sum(-1))
    safe = np.where(z > 0, z, 1.0)
    return np.where(z > 0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe), 1.0)


def gls(residual, covariance, start):
    """argmin r′A⁻¹r."""
    whitener = np.linalg.inv(np.linalg.cholesky(np.array(covariance.tolist())))
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return optimize.least_squares(lambda t: whitener @ residual(t), start, jac="3-point", **tight).x


def wave(x, theta):
    return theta[0] * torch.sin(theta[1] * x)


def wave_numpy(x, theta):
    return theta[0] * np.sin(theta[1] * x)


def wave_jacobian(x, theta):
    return np.stack([np.sin(theta[1] * x), theta[0] * x * np.cos(theta[1] * x)], 1)


def wave_data(n=30, seed=0, repeats=1):
    rng = np.random.default_rng(seed)
    x = np.tile(rng.uniform(0, 3, n), repeats)
    return x, 2 * np.sin(1.5 * x) + 0.2 * np.cos(4 * x) + 0.1 * x + 0.05 * rng.normal(size=len(x))


def line(x, theta):
    return theta[0] + theta[1] * x


def slope(x, theta):
    return theta[0] * x


def exponential(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def offset_decay(x, theta):
    return exponential(x, theta) + theta[2]


def fall(height, theta):
    return torch.sqrt(2 * height / theta[0])


def decay(x, theta):
    return 5 * torch.exp(-theta[0] * x)


def decay_truth(x):
    return 3.5 * np.exp(-1.7 * x) + 1.5


def paper_truth(x):
    return (1 + x.abs()) * torch.exp(-x.abs()) - torch.exp(x - 2) / 2 - torch.exp(-x - 2) / 2


def paper_simulator(x, theta):
    edges = torch.exp(x - 1) + torch.exp(-x - 1)
    return paper_truth(x) - theta[0] * (2 * x**2 + 4 - 5 * edges) - 0.8 * (2 - edges)


def paper_data(n):
    x = torch.linspace(-1, 1, n, dtype=torch.float64)
    return x, paper_truth(x)


# B. Carpenter's Stan case study: alpha, beta, gamma, delta.
LYNX_HARE_80 = [(0.47, 0.63), (0.023, 0.033), (0.69, 0.91), (0.020, 0.029)]


def lynx_hare():
    def rhs(t, state, theta):
        hare, lynx = state
        return [(theta[0] - theta[1] * lynx) * hare, (theta[3] * hare - theta[2]) * lynx]

    data, solved = (
        field("lynx_hare"),
        torchko.from_ode(rhs, lambda theta: theta[4:], t0=1900, rtol=1e-5),
    )
    return lambda x, theta: solved(x, theta).log(), data.year, np.log(data[["hare", "lynx"]])


# The pickles in `formats` refer to these names, and to `wave` and `wave_numpy`, so they must stay.


def wave_columns(x, theta):
    return wave(x[..., 0], theta)


def wave_and_line(x, theta):
    return torch.stack([wave(x, theta), line(x, theta)], 1)


def relaxation(t, state, theta):
    return theta[0] - theta[1] * state


def relaxation_start(theta):
    return [theta[0] / 4]


class WaveModule(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(2.0))
        self.b = torch.nn.Parameter(torch.tensor(1.5))

    def forward(self, x):
        return self.a * torch.sin(self.b * x)
