"""The reasons to doubt a posterior, and the notes for its summary."""

from collections.abc import Sequence

import numpy as np

from torchko._utils.diagnostics import Diagnostic
from torchko._utils.wording import option
from torchko.inference.covariances import Covariance
from torchko.inference.diagnostics.notes import omitted_values
from torchko.inference.problem import Problem
from torchko.model.parameters.distributions import reference_draws
from torchko.model.parameters.parameter_set import Box, ParameterSet
from torchko.sampling.chains import Stage
from torchko.sampling.convergence import Verdict
from torchko.sampling.hyperpriors import Z_LIMIT, z_of_nuggets
from torchko.sampling.modes import Mode
from torchko.sampling.sample import Hyperparameters, PosteriorSample
from torchko.sampling.theta_prior import are_drawn_from_prior, joint_draws, prior_points

_FAR_TAIL = 1e-3  # a prior with less on the inner side of a bound was hardly meant so
_NO_EFFECT = 1e-6  # in standard errors of the data, over a posterior standard deviation
_TENTH_QUANTILES = (0.1, 0.45, 0.55, 0.9)  # the inner ends of the outer tenths, and the middle one
_CROWDED = 0.65  # an outer tenth this much narrower than the middle one is no sampling error
_PRIOR_DRAWS = 4000  # give a rank to a hundredth
_SLIGHT_SHIFT = 0.15  # that of a normal which has moved by 0.4 standard deviations
_SLIGHT_NARROWING = 0.07  # that of one which is 14% narrower
_EDGE_Z = -Z_LIMIT + 0.25  # a nugget below this is within a factor e of the least in its prior


def priors_outside_bounds(parameters: ParameterSet) -> list[Diagnostic]:
    """Priors that lie to one side of their bounds, as a slip in their arguments makes them.

    One that is merely much wider than its bounds passes.
    """
    lower, upper = parameters.physical_bounds
    columns = joint_draws(parameters).T
    found = []
    for name, joint, low, high in zip(parameters.free.names, columns, lower, upper):
        prior = parameters.priors.get(name)
        draws = joint if prior is None else reference_draws(prior)
        if len(draws) and min(np.mean(draws > low), np.mean(draws < high)) < _FAR_TAIL:
            message = (
                f"The prior of {name} lies almost wholly outside its bounds "
                f"[{low:.6g}, {high:.6g}], so only its far tail is used. Check its arguments; "
                "those of a lognormal are of the logarithm."
            )
            found.append(Diagnostic.warning("prior_outside_bounds", message))
    return found


def flat_likelihood(box: Box, best: Mode, posterior_std: np.ndarray) -> list[Diagnostic]:
    """Parameters that move no residual at the best mode, as on a plateau far from any peak."""
    has_effect = (np.abs(best.data_root) * posterior_std > _NO_EFFECT).any(0)
    if has_effect.all():
        return []
    message = (
        f"At the best fit found, the data say nothing of {box.names_where(~has_effect)}. "
        f"If they should, a narrow peak was missed: give a start in {option('theta0')}, "
        "or narrower bounds."
    )
    return [Diagnostic.warning("flat_likelihood", message)]


def nuggets_on_edge(
    problem: Problem, covariances: Sequence[Covariance], drawn: Hyperparameters
) -> list[Diagnostic]:
    """Outputs whose discrepancy is as large, beside their known noise, as the prior allows.

    Known noise makes σ² the noise variance over the nugget, so the least nugget caps σ², and with
    it the width of the posterior. Unknown noise is merely overstated there.
    """
    found = []
    for k, (data, covariance) in enumerate(zip(problem.data, covariances)):
        if data.noise.variance is None:
            continue
        z = z_of_nuggets(drawn.nugget[:, k], data, covariance.kernel.variance)
        if z.median() < _EDGE_Z:
            message = (
                f"The draws of lam for {problem.labels[k]} lie on the lower edge of its prior: the "
                "discrepancy dwarfs the known noise, and the intervals may be far too narrow. "
                f"Check the units of {option('noise_std')} or noise_cov, or leave that out."
            )
            found.append(Diagnostic.warning("lam_on_edge", message))
    return found


def sampler_findings(stage: Stage, verdict: Verdict, budget: int) -> list[Diagnostic]:
    found = []
    if not stage.uses_gradients:
        message = "The sampler could not follow derivatives, and is slower without them."
        found.append(Diagnostic.note("no_gradients", message))
    if not verdict.has_mixed:
        remedy = "" if stage.uses_gradients else ", or write the simulator in smooth torch code"
        message = (
            f"Sampling did not converge in its budget of {budget:,} evaluations: R-hat is "
            f"{verdict.worst_rhat:.3f} between runs and {verdict.chain_rhat:.2f} between single "
            f"chains, with {verdict.ess:.0f} effective draws. The intervals may be too narrow. "
            f"Raise {option('budget')}, or narrow the priors{remedy}."
        )
        found.append(Diagnostic.warning("not_converged", message))
    elif not verdict.converged:
        message = (
            f"Sampling did not converge in its budget of {budget:,} evaluations: "
            f"{verdict.divergent_share:.1%} of its trajectories diverged, so it may have missed a "
            f"narrow part of the posterior. Raise {option('budget')}, or narrow the priors."
        )
        found.append(Diagnostic.warning("not_converged", message))
    return found


def unmoved_priors(
    parameters: ParameterSet, theta: np.ndarray, rng: np.random.Generator
) -> list[Diagnostic]:
    """Parameters whose draws, as ranks among those of the prior, are about uniform."""
    reference = np.sort(prior_points(parameters, _PRIOR_DRAWS, rng), 0)
    ranks = np.array(list(map(np.searchsorted, reference.T, theta.T))) / len(reference)
    has_shifted = _distance_from_uniform(ranks) > _SLIGHT_SHIFT
    has_narrowed = _distance_from_uniform(np.abs(2 * ranks - 1)) > _SLIGHT_NARROWING
    is_unmoved = ~has_shifted & ~has_narrowed & are_drawn_from_prior(parameters)
    if not is_unmoved.any():
        return []
    message = (
        f"The data taught next to nothing about {parameters.free.names_where(is_unmoved)}: "
        "taken alone, the posterior is much the same as the prior."
    )
    return [Diagnostic.note("posterior_is_prior", message)]


def _distance_from_uniform(rows: np.ndarray) -> np.ndarray:
    """Kolmogorov's, for each row."""
    return np.abs(np.sort(rows) - np.linspace(0, 1, rows.shape[1])).max(1)


def all_diagnostics(sample: PosteriorSample) -> tuple[Diagnostic, ...]:
    """The sample's warnings, and then the notes."""
    problem = sample.problem
    piled = _piled_on_bounds(problem.box, sample.theta.cpu().numpy())
    found = [*sample.diagnostics, *omitted_values(problem), *piled]
    return tuple(sorted(found, key=lambda diagnostic: diagnostic.severity == "note"))


def _piled_on_bounds(box: Box, theta: np.ndarray) -> list[Diagnostic]:
    """Bounds beside which the nearest tenth of the draws is much denser than the middle tenth."""
    low, middle_low, middle_high, high = np.quantile(theta, _TENTH_QUANTILES, axis=0)
    outer_width = np.minimum(low - box.lower, box.upper - high)
    piled = outer_width < _CROWDED * (middle_high - middle_low)
    if not piled.any():
        return []
    message = (
        f"The draws of {box.names_where(piled)} pile up against a bound, which shapes the result."
    )
    return [Diagnostic.note("piled_on_bound", message)]
