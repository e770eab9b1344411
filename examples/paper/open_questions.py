"""The paper's two open questions: do its rates hold on random designs, and does GCV find λ?

Each truth is a weighted sum of kernel sections, so its RKHS products are known. It meets the
paper's condition if the weights are those of a fine quadrature of ∫Φ(x − t)v(t)dt, and does not
if they sit on a few points. The discrepancy is the truth less θ times a function that meets it.
One eigendecomposition of a design serves every truth, draw and λ; `check` ties it to torchko.
"""

import itertools
from collections import defaultdict

import numpy as np
import torch
from example import options, slope_of
from matplotlib import pyplot
from scipy.stats import qmc

import torchko

NOISE = 0.2
DRAWS = 10  # of the noise, on each design
LAMS = np.logspace(-7, 0, 141)
TRUTHS = {"smooth v": True, "step v": True, "one point": False, "five points": False}


def midpoints(count, d):
    """About `count` of them, on [−1, 1]^d."""
    side = round(count ** (1 / d))
    return np.array(list(itertools.product((2 * np.arange(side) + 1) / side - 1, repeat=d)))


class Setting:
    """The truths, and the simulator's one function, for a smoothness ν in d dimensions."""

    def __init__(self, nu, d, nodes, device):
        self.nu, self.d, self.device = nu, d, device
        self.kernel = torchko.MaternKernel(nu).double().to(device)
        self.kernel.lengthscale = 1.0
        t = midpoints(nodes, d)
        points = 1.6 * qmc.Halton(d, scramble=False).random(6)[1:] - 0.7
        self.centres = np.r_[t, points]
        self.weights = np.zeros((len(self.centres), 1 + len(TRUTHS)))
        v = np.c_[1 + t[:, 0] ** 2, np.cos(2 * t.sum(1) + 1), np.where(t[:, 0] > 0.2, 2, -1)]
        self.weights[: len(t), :3] = 2 * v / len(t)
        self.weights[len(t), 3] = 1
        self.weights[len(t) :, 4] = [1, -1, 1, -1, 1]
        products = self.weights[:, 0] @ self.functions(self.centres)
        self.limits = products[1:] / products[0]
        self.grid = midpoints(1024, d)
        self.on_grid = self.functions(self.grid)[:, 1:]

    def correlation(self, x, z):
        x, z = (torch.as_tensor(points, device=self.device) for points in (x, z))
        with torch.no_grad():
            return self.kernel(x, z).to_dense().cpu().numpy()

    def functions(self, x):
        """The simulator's function, and then each truth."""
        blocks = np.array_split(x, 1 + len(x) // 64)
        return np.concatenate([self.correlation(b, self.centres) @ self.weights for b in blocks])

    def exponents(self, meets):
        """The paper's slopes of the error in θ, of the best λ, and of the L2 error."""
        m, d = self.nu + self.d / 2, self.d
        if meets:
            return -m / (4 * m + d), -2 * m / (4 * m + d), -2 * m / (4 * m + d)
        return None, -2 * m / (2 * m + d), -m / (2 * m + d)


class Design:
    """Inputs with noisy measurements of each truth, in the eigenvectors of their kernel matrix."""

    def __init__(self, setting, x, rng):
        self.setting, self.x, n = setting, x, len(x)
        self.functions = setting.functions(x)
        self.y = self.functions[:, 1:, None] + NOISE * rng.normal(size=(n, len(TRUTHS), DRAWS))
        self.values, self.vectors = np.linalg.eigh(setting.correlation(x, x))
        self.rotated = np.tensordot(self.vectors.T, self.y, 1)

    def estimates(self):
        """θ̂ under the improved λ, `(truths, draws)`."""
        n = len(self.x)
        lam = n ** self.setting.exponents(meets=True)[1]
        slope = self.vectors.T @ self.functions[:, 0]
        solved = slope / (self.values + n * lam)
        return np.tensordot(solved, self.rotated, 1) / (solved @ slope)

    def tuning(self, truth):
        """For a ridge regression: GCV's place in `LAMS` by draw, and the L2 errors by λ."""
        inverse = 1 / (self.values[:, None] + len(self.x) * LAMS)
        y = self.rotated[:, truth]
        gcv = (inverse**2).T @ y**2 / inverse.sum(0)[:, None] ** 2
        basis = self.setting.correlation(self.setting.grid, self.x) @ self.vectors
        curves = np.tensordot(basis, inverse[:, :, None] * y[:, None], 1)
        errors = curves - self.setting.on_grid[:, truth, None, None]
        return gcv.argmin(0), np.sqrt((errors**2).mean(0))

    def check(self):
        kernel = {"nu": self.setting.nu, "lengthscale": 1.0}
        y = self.y[:, 0, 0]

        def simulator(x, theta):
            inputs = x.numpy().reshape(len(x), -1)
            return theta[0] * torch.as_tensor(self.setting.functions(inputs)[:, 0])

        fit = torchko.calibrate(simulator, self.x, y, [0.0], **kernel)
        np.testing.assert_allclose(fit.theta.item(), self.estimates()[0, 0], rtol=1e-6)
        lam = torchko.kernel_ridge(self.x, y, lam="gcv", **kernel).lam
        np.testing.assert_allclose(lam, LAMS[self.tuning(0)[0][0]], rtol=0.15)


def measure(setting, sizes, repeats):
    """By truth and quantity, its values, `(repeats, sizes)`."""
    rng, found = np.random.default_rng(0), defaultdict(list)
    for repeat, n in itertools.product(range(repeats), sizes):
        sobol = Design(setting, 2 * qmc.Sobol(setting.d, seed=rng).random(n) - 1, rng)
        random = Design(setting, rng.uniform(-1, 1, (n, setting.d)), rng)
        if repeat == 0 and n == sizes[1]:
            sobol.check()
        for k, truth in enumerate(TRUTHS):
            for name, design in (("Sobol", sobol), ("random", random)):
                found[truth, name].append(abs(design.estimates()[k] - setting.limits[k]).mean())
            chosen, errors = sobol.tuning(k)
            risk, of_gcv = errors.mean(1), errors[chosen, range(DRAWS)].mean()
            found[truth, "GCV"].append(np.median(LAMS[chosen]))
            found[truth, "best"].append(LAMS[risk.argmin()])
            found[truth, "L2"].append(of_gcv)
            found[truth, "excess"].append(of_gcv / risk.min())
    return {key: np.reshape(values, (repeats, -1)) for key, values in found.items()}


def slope(sizes, values):
    """The mean over the repeats, with its standard error."""
    slopes = slope_of(sizes, values.T)
    return f"{slopes.mean():.2f} ± {slopes.std(ddof=1) / len(slopes) ** 0.5:.2f}"


if __name__ == "__main__":
    arguments = options(__doc__, quick=True)
    sizes, repeats, nodes = [32, 64, 128, 256, 512, 1024], 10, 8100
    settings = list(itertools.product((1, 2), (0.5, 1.5)))
    if arguments.quick:
        sizes, repeats, nodes, settings = sizes[:2], 2, 400, settings[-1:]
    figure, panels = pyplot.subplots(2, 4, figsize=(13, 6), sharex=True, layout="constrained")
    print("d | nu | truth | theta: bound | Sobol | random | lam: theory | GCV | best | ", end="")
    print("L2: theory | GCV | over the least, last n | random over Sobol: first n | last n")
    for (d, nu), (above, below) in zip(settings, panels.T):
        setting = Setting(nu, d, nodes, arguments.device)
        found = measure(setting, sizes, repeats)
        for colour, (truth, meets) in enumerate(TRUTHS.items()):
            exponents = setting.exponents(meets)
            theta, lam, l2 = ("none" if one is None else f"{one:.2f}" for one in exponents)
            s = {name: slope(sizes, values) for (of, name), values in found.items() if of == truth}
            cells = [theta, s["Sobol"], s["random"], lam, s["GCV"], s["best"], l2, s["L2"]]
            ratios = found[truth, "random"].mean(0) / found[truth, "Sobol"].mean(0)
            factors = [found[truth, "excess"][:, -1].mean(), ratios[0], ratios[-1]]
            print(d, nu, truth, *cells, *(f"{factor:.2f}" for factor in factors), sep=" | ")
            for panel, solid, dashed in ((above, "random", "Sobol"), (below, "GCV", "best")):
                panel.loglog(sizes, found[truth, solid].mean(0), f"C{colour}o-", ms=3, label=truth)
                panel.loglog(sizes, found[truth, dashed].mean(0), f"C{colour}--")
        above.set_title(f"d = {d}, ν = {nu}")
        below.set_xlabel("n")
    panels[0, 0].set_ylabel("|θ̂ − θ′|: random; Sobol dashed")
    panels[1, 0].set_ylabel("λ: GCV; the best dashed")
    panels[0, 0].legend()
    figure.savefig(arguments.out / "open_questions.png", dpi=80)
