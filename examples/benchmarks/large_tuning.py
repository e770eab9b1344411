"""What lam="reml" costs at a million observations, as a ratio to the default fit."""

import numpy as np
import torch
from harness import START, hardware, options, simulator, timed

import torchko


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def one_input(count):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, count)
    exact = 3.5 * np.exp(-1.7 * x) + 0.3 * rng.normal(size=count)
    discrepancies = {"offset": 1.5, "wave": 0.3 * np.sin(2 * x), "ripple": 0.3 * np.sin(15 * x)}
    for name, discrepancy in discrepancies.items():
        yield name, (decay, x, exact + discrepancy, [5.0, 1.0]), {"nu": 1.5}


def three_inputs(count):
    rng = np.random.default_rng(0)
    uniform = torch.tensor(rng.random((count, 3)))
    noise = 0.1 * torch.tensor(rng.normal(size=count))
    cases = {"mild": (uniform, 0.2), "strong": (uniform, 1.0), "crowded": (uniform**3, 1.0)}
    for name, (x, height) in cases.items():
        discrepancy = height * torch.sin(4 * x[:, 1] + 2 * x[:, 0]) * torch.cos(3 * x[:, 2])
        yield name, (simulator, x, simulator(x, [1.5, 2.0, 0.7]) + discrepancy + noise, START), {}


def compare(name, problem, settings):
    """Print and return the ratio of the two times, and the time with REML."""
    default, _ = timed(lambda: torchko.calibrate(*problem, **settings), 1)
    tuned, fit = timed(lambda: torchko.calibrate(*problem, lam="reml", **settings), 1)
    print(
        f"  {name}: default {default:.2f} s, REML {tuned:.2f} s, ratio {tuned / default:.1f}; "
        f"lam {fit.lam:.2g}, {fit.solver}",
        flush=True,
    )
    return tuned / default, tuned


def add_options(parser):
    parser.add_argument("--inputs", type=int, choices=[1, 3], help="only this number of inputs")
    parser.add_argument("--count", type=int, default=10**6, help="the number of observations")


if __name__ == "__main__":
    arguments = options(__doc__, quick=True, extend=add_options)
    count = 60 if arguments.quick else arguments.count
    print(hardware(arguments.device))
    _, small, _ = next(one_input(50))
    torchko.calibrate(*small, device=arguments.device)  # the first fit pays for imports
    for inputs, data_sets in [(1, one_input), (3, three_inputs)]:
        if arguments.inputs not in (None, inputs):
            continue
        print(f"d = {inputs}, n = {count:,}")
        results = [
            compare(name, problem, settings | {"device": arguments.device, "starts": 1})
            for name, problem, settings in data_sets(count)
        ]
        ratio, seconds = np.max(results, axis=0)
        print(f"  worst: {ratio:.1f} times the default fit; longest {seconds:.1f} s")
