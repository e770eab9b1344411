"""How often 95% intervals hold their target, in three parts.

"ten" is on the fixed truths of truths.py, and "awkward" on those of awkward.py. In "kernel" the
discrepancy is a draw from the kernel, so that there is a true θ.

A cell is one problem at one size and one noise level. A band's coverage is the share of 128 points
at which it holds the truth, and that of an interval is the share of the parameters. Each is
averaged over a cell's data sets. These are few, so the worst cell lies below its true coverage:
--times gives more of them, and --problems and --sizes choose the cells.
"""

import time
import warnings
from functools import cache

import awkward
import numpy as np
import pandas as pd
import torch
from harness import hardware, options
from truths import NOISE_SHARES, PROBLEMS

import torchko
from torchko.theory import limit_theta

DATA_SETS = {20: 12, 100: 9, 1000: 3}  # in each cell
TUNED_EVERY = 3  # data sets: the tuned fit costs as much as all the others
PARTS = ["kernel", "awkward", "ten"]
POINT_POWER = 7
QUADRATURE_POWER = 14
COVERAGES = {
    "default": "reality, by the default band",
    "adaptive": "reality, by the adaptive band",
    "new y": "a new measurement, by the adaptive band",
    "linear": 'θ′, by kind="linear"',
    "limit": 'θ′, by kind="limit"',
    "l2": 'the L2 minimiser, by method="l2"',
}


@cache
def limit_of(problem_name):
    problem = PROBLEMS[problem_name]
    return limit_theta(
        problem.simulator, problem.truth, problem.domain, bounds=problem.bounds
    ).theta


@cache
def l2_minimiser_of(problem_name):
    problem = PROBLEMS[problem_name]
    x = problem.spread_points(QUADRATURE_POWER)
    y = problem.truth(x)
    return torchko.calibrate(problem.simulator, x, y, bounds=problem.bounds, method="ls").theta


def share_inside(limits, target):
    low, high = limits.to(target).T
    return ((low <= target) & (target <= high)).double().mean().item()


def share_of_measurements_inside(limits, truth, noise_std):
    low, high = torch.special.ndtr((limits.T - truth) / noise_std)
    return (high - low).mean().item()


def score(name, count, level, seed, tuned, device):
    """The coverages on one data set, and if `tuned` the two mean square errors to compare."""
    problem = PROBLEMS[name]
    points = problem.spread_points(POINT_POWER).to(device)
    truth = problem.truth(points)
    # No two cells share their noise, so that their errors average out.
    cell = [list(PROBLEMS).index(name), count, list(NOISE_SHARES).index(level)]
    x, y = (part.to(device) for part in problem.data(count, level, [seed, *cell]))

    def calibrate(**options):
        return torchko.calibrate(problem.simulator, x, y, bounds=problem.bounds, **options)

    fit = calibrate()
    adaptive = fit.predict(points, adaptive=True)
    measured = fit.predict(points, observation_noise=True, adaptive=True).interval()
    scores = {
        "default": share_inside(fit.predict(points).interval(), truth),
        "adaptive": share_inside(adaptive.interval(), truth),
        "new y": share_of_measurements_inside(measured, truth, problem.noise_std(level)),
        "l2": share_inside(calibrate(method="l2").interval(), l2_minimiser_of(name)),
    }
    if problem.has_limit:
        for kind in ("linear", "limit"):
            scores[kind] = share_inside(fit.interval(kind=kind), limit_of(name))
    if tuned:
        learnt = calibrate(lam="reml", lengthscale="learn").predict(points)
        scores["adaptive error"] = (adaptive.mean - truth).square().mean().item()
        scores["tuned error"] = (learnt.mean - truth).square().mean().item()
    return scores


def score_cell(name, count, level, data_sets, device="cpu"):
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        rows = [
            score(name, count, level, seed, tuned=seed % TUNED_EVERY == 0, device=device)
            for seed in range(data_sets)
        ]
    means = pd.DataFrame(rows).mean()
    means["RMSE ratio"] = (means.pop("adaptive error") / means.pop("tuned error")) ** 0.5
    return means


def run(names, data_sets, device="cpu"):
    """A row for each cell, which is printed as it comes."""
    columns = [*COVERAGES, "RMSE ratio"]
    print(f"{'problem':8} {'n':>5} {'noise':5}" + "".join(f"{name:>11}" for name in columns))
    cells = {}
    for count, repeats in data_sets.items():
        for level in NOISE_SHARES:
            for name in names:
                cell = score_cell(name, count, level, repeats, device)
                cells[count, level, name] = cell
                figures = [f"{cell[key]:11.3f}" if key in cell else f"{'-':>11}" for key in columns]
                print(f"{name:8} {count:5} {level:5}" + "".join(figures), flush=True)
    return pd.DataFrame(cells).T.rename_axis(["n", "noise", "problem"])


def report(cells):
    groups = {f"{n}, {level}": part for (n, level), part in cells.groupby(["n", "noise"])}
    groups["all"] = cells
    print(f"\n{'mean (worst cell)':42}" + "".join(f"{name:>14}" for name in groups))
    labels = COVERAGES | {"RMSE ratio": "adaptive RMSE over that of the tuned fit"}
    for key in [key for key in labels if key in cells]:
        worst = "min" if key in COVERAGES else "max"
        figures = [
            f"{part[key].mean():.3f} ({part[key].agg(worst):.2f})" for part in groups.values()
        ]
        print(f"{labels[key]:42}" + "".join(f"{figure:>14}" for figure in figures))


KERNEL_CELLS = [(0, 1), (1, 1), (3, 1), (10, 1), (100, 1), (10, 0.25)]


def kernel_cell(count, size, factor, data_sets, device="cpu"):
    """For a discrepancy of this `size` over the noise, and of `factor` times the default ℓ.

    Gives the worse of two parameters in each of: the coverage, that of the nominal interval, and
    the median ratio of their widths.
    """
    x = np.linspace(0.2, 4, count)
    distance = 5**0.5 * abs(x[:, None] - x) / (1.9 * factor)
    kernel = (1 + distance + distance**2 / 3) * np.exp(-distance)
    root = np.linalg.cholesky(kernel + 1e-10 * np.eye(count))
    rng = np.random.default_rng([count, size, round(1 / factor)])
    rows = []
    for _ in range(data_sets):
        y = size * root @ rng.normal(size=count) + rng.normal(size=count)  # the true θ is 0
        fit = torchko.calibrate(
            lambda x, theta: theta[0] * x + theta[1] * torch.exp(-x), x, y, [1, 1], device=device
        )
        ratio = fit.stderr / fit.nominal_cov.diagonal().sqrt()
        reach = fit.interval()[:, 1] - fit.theta
        rows.append(torch.stack([fit.theta.abs() < reach, fit.theta.abs() < reach / ratio, ratio]))
    held, nominal, ratios = torch.stack(rows, 1)
    return held.mean(0).min().item(), nominal.mean(0).min().item(), ratios.median(0)[0].max().item()


def run_kernel(counts, cells, data_sets, device):
    print("    n  discrepancy  lengthscale  covered  by nominal_cov  times as wide")
    for count in counts:
        for size, factor in cells:
            held, nominal, ratio = kernel_cell(count, size, factor, data_sets, device)
            print(
                f"{count:5}{size:13}{factor:13}{held:9.3f}{nominal:16.3f}{ratio:15.2f}", flush=True
            )


def awkward_cell(name, count, data_sets, device="cpu"):
    """The coverage of both bands, in each region."""
    problem = awkward.PROBLEMS[name]
    rng = np.random.default_rng([count, list(awkward.PROBLEMS).index(name)])
    rows = []
    for _ in range(data_sets):
        x, y = problem.data(count, rng)
        fit = torchko.calibrate(problem.simulator, x, y, problem.theta, device=device)
        rows.append(
            {
                (region, band): share_inside(
                    fit.predict(points, adaptive=band == "adaptive").interval(),
                    problem.truth(points),
                )
                for region, points in problem.points().items()
                for band in ("default", "adaptive")
            }
        )
    return pd.DataFrame(rows).mean()


def run_awkward(names, data_sets, device):
    print("problem         n  default and adaptive band")
    for name in names:
        for count in awkward.PROBLEMS[name].sizes:
            cell = awkward_cell(name, count, max(data_sets * 30 // max(count, 30), 4), device)
            shares = [
                f"{region} {cell[region, 'default']:.2f} {cell[region, 'adaptive']:.2f}"
                for region in dict.fromkeys(region for region, _ in cell.index)
            ]
            print(f"{name:12}{count:5}  {', '.join(shares)}", flush=True)


def add_choices(parser):
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--times", type=int, default=1, help="a multiple of the data sets")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--sizes", nargs="+", type=int, choices=DATA_SETS, default=list(DATA_SETS))


if __name__ == "__main__":
    arguments = options(__doc__, quick=True, extend=add_choices)
    names = arguments.problems
    data_sets = {count: arguments.times * DATA_SETS[count] for count in arguments.sizes}
    kernel = (15, 31, 200), KERNEL_CELLS, 200 * arguments.times
    hard = list(awkward.PROBLEMS), 24 * arguments.times
    if arguments.quick:
        names = ["plumlee"]
        data_sets = {20: 1}
        kernel = (15,), KERNEL_CELLS[:1], 2
        hard = ["spring"], 1
    with warnings.catch_warnings(action="ignore", category=torchko.CalibrationWarning):
        if "kernel" in arguments.parts:
            run_kernel(*kernel, arguments.device)
        if "awkward" in arguments.parts:
            run_awkward(*hard, arguments.device)
    if "ten" in arguments.parts:
        report(run(names, data_sets, arguments.device))
    print(f"\n{hardware(arguments.device)}; {time.process_time():.0f} s of processor time")
