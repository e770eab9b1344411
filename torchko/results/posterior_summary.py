"""A posterior as a table of text."""

from torch import Tensor

from torchko.inference.settings import Settings
from torchko.results.estimates import sample_correlations
from torchko.results.posterior_estimates import PosteriorEstimates
from torchko.results.summary import (
    Summary,
    describe_convergence,
    describe_emulators,
    describe_parameters,
    parameter_rows,
    to_error,
)
from torchko.sampling.diagnostics import all_diagnostics
from torchko.sampling.sample import RUNS, PosteriorSample

_LEAST_DIGITS = 4  # further ones are Monte Carlo error


def summarise_posterior(sample: PosteriorSample, settings: Settings) -> Summary:
    problem = sample.problem
    estimates = PosteriorEstimates(sample, settings)
    convergence = describe_convergence(sample.converged)
    corr = sample_correlations(problem.parameters, estimates.theta)
    return Summary(
        title=f"{settings.method.title} posterior from {problem.count:,} observations",
        rows=_table(estimates),
        details=[
            *describe_parameters(problem.parameters, corr),
            *_describe_outputs(estimates),
            *describe_emulators(problem),
            f"{len(sample.theta):,} draws from {RUNS} runs; {convergence}",
        ],
        diagnostics=all_diagnostics(sample),
    )


def _table(estimates: PosteriorEstimates) -> list[list[str]]:
    theta = estimates.theta
    fixed = estimates.sample.problem.parameters.fixed
    std = theta.std(0)
    medians = theta.median(0).values
    moments = parameter_rows(
        estimates.names, estimates.mean, std, estimates.interval(), _LEAST_DIGITS, fixed
    )
    rows = [["parameter", "mean", "std. dev.", "95% interval", "median", "ESS", "R-hat"]]
    columns = zip(estimates.names, moments, medians, std, estimates.ess, estimates.rhat)
    for name, cells, median, error, ess, rhat in columns:
        if name in fixed:
            rows.append([*cells, "", "", ""])
        else:
            middle = to_error(median.item(), error.item(), _LEAST_DIGITS)
            rows.append([*cells, middle, f"{ess:.0f}", f"{rhat:.3f}"])
    return rows


def _describe_outputs(estimates: PosteriorEstimates) -> list[str]:
    """A line for each output, with the medians of its hyperparameters."""
    labels = estimates.sample.problem.labels
    hyperparameters = {
        "noise std": estimates.noise_std,
        "lengthscale": estimates.lengthscale,
        "lam": estimates.lam,
    }
    lines = []
    for k, label in enumerate(labels):
        prefix = f"{label}: " if len(labels) > 1 else ""
        medians = [
            f"{name} {_describe_median(draws[:, k])}"
            for name, draws in hyperparameters.items()
            if draws is not None
        ]
        lines.append(f"{prefix}median {'; '.join(medians)}")
    return lines


def _describe_median(draws: Tensor) -> str:
    """Inputs that the discrepancy does not depend on have an infinite ℓ, which is left out."""
    medians = draws.median(0).values.flatten()
    finite = medians[medians.isfinite()]
    return ", ".join(f"{value:.3g}" for value in (finite if len(finite) else medians).tolist())
