"""The sampler at many parameters, on awkward shapes, and its own tests of convergence."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import ROOT, close
from scipy import special, stats
from torch import distributions
from torch.distributions import Normal

import torchko
from torchko import sample_posterior
from torchko.model.parameters.priors import log_prior, parse_priors
from torchko.sampling import sampler, schedule
from torchko.sampling.convergence import import_arviz, judge
from torchko.sampling.sample import Hyperparameters
from torchko.sampling.target import BatchLikelihood

STUDY = pytest.mark.study
X = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(0).normal(size=30)


@pytest.fixture
def exact(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    import exact_posteriors

    return exact_posteriors


@pytest.fixture
def targets(monkeypatch):
    """Those that are sampled during the test."""
    seen, run_chains = [], schedule.run_chains

    def watched(chains, *rest):
        seen.append(chains.target)
        return run_chains(chains, *rest)

    monkeypatch.setattr(sampler, "run_chains", watched)
    return seen


def codes(post):
    return [found.code for found in post.diagnostics]


def assert_right(exact, post, known):
    least, most, shift = exact.errors(post, known)
    assert post.converged
    assert 0.9 < least <= most < 1.1
    assert shift < 0.15


@pytest.mark.parametrize(
    ("name", "count"),
    [
        pytest.param(
            name, count, marks=[STUDY] * (count == 50 or (name, count) == ("bent, ko", 20))
        )
        for name in ("linear, ko", "linear, ls", "bent, ko", "bent, ls")
        for count in (5, 20, 50)
        if (name, count) != ("bent, ko", 50)  # it takes minutes, and is left to the benchmark
    ],
)
def test_deviations_are_within_a_tenth_of_the_exact_ones(exact, name, count):
    known = exact.PROBLEMS[name](count)
    post = sample_posterior(**known.arguments)
    assert_right(exact, post, known)
    assert "no_gradients" not in codes(post)


@pytest.mark.parametrize("count", [6, pytest.param(20, marks=STUDY)])
def test_without_derivatives_they_are_too(exact, count):
    known = exact.saturating(count)

    def in_numpy(x, theta):
        curve = x[:, 1].astype(int)
        return exact.demand(np, x[:, 0], theta[curve], theta[count // 2 + curve])

    post = sample_posterior(**known.arguments | {"simulator": torchko.from_numpy(in_numpy)})
    assert_right(exact, post, known)
    assert "no_gradients" in codes(post)


def test_an_ensemble_that_has_not_mixed_warns(exact, monkeypatch):
    monkeypatch.setattr("torchko.sampling.moves.Autograd", type(None))
    with pytest.warns(torchko.CalibrationWarning, match="too narrow.*torch code"):
        post = sample_posterior(**exact.saturating(30).arguments, budget=40_000)
    assert not post.converged


def test_a_funnel_that_bends_is_not_called_converged(exact):
    with pytest.warns(torchko.CalibrationWarning, match="did not converge"):
        post = sample_posterior(**exact.twisted(6, bend=3).arguments, budget=30_000)
    assert not post.converged


def test_divergences_are_counted_and_bar_convergence(monkeypatch):
    # Whether a hard problem diverges hangs on rounding, so an ordinary error in energy counts here.
    monkeypatch.setattr("torchko.sampling.moves._DIVERGENCE", 0.1)
    # Shorter steps would cure that.
    monkeypatch.setattr("torchko.sampling.moves.Move.take_more_care", lambda self: None)
    x = np.linspace(0, 1, 12)
    options = {"bounds": [(0, 2)], "noise_std": 0.1, "method": "ls", "budget": 30_000}
    with pytest.warns(torchko.CalibrationWarning, match="diverged"):
        post = sample_posterior(ref.slope, x, x, **options)
    count = int(post.to_arviz().sample_stats["diverging"].sum())
    assert count > 40
    assert f"NOT converged; divergences: {count:,}" in str(post)


def test_the_density_and_its_gradient_against_dense_algebra(exact, targets):
    x = np.linspace(0, 1, 12)
    y = np.exp(x) + 0.1 * NOISE[:12]

    def simulator(x, theta):
        return theta[0] * torch.exp(theta[1] * x)

    def dense(u):
        theta = torch.stack([3 * u[0].sigmoid(), u[1]])
        residuals = torch.tensor(y) - simulator(torch.tensor(x), theta)
        terms = [
            prior
            + np.log(values).sum()
            + 12 * (rotated.square() / torch.tensor(values)).sum().log()
            for prior, _, values, basis in exact.nodes(x)
            for rotated in [residuals @ torch.tensor(basis)]
        ]
        jacobian = (theta[0] * (3 - theta[0])).log()
        return (torch.stack(terms) / -2).logsumexp(0) + jacobian - theta[1] ** 2 / 2

    options = {"bounds": {"a": (0, 3), "b": (None, None)}, "priors": {"b": Normal(0, 1)}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchko.sampling.chains.Chains.refine", lambda *_: None)
        patch.setattr("torchko.sampling.target.Target.straighten", lambda *_: None)
        sample_posterior(simulator, x, y, **options)
    (target,) = targets
    u = torch.tensor([[-0.7, 0.8], [0.3, 0.1], [-2.0, 1.5]]).double().requires_grad_()
    found = target.log_density(u)
    a, b = u[:, 0], target.split(u)[0][:, 1]
    expected = torch.stack(list(map(dense, torch.stack([a, b], 1))))
    close((found - expected).diff().detach(), 0, atol=1e-6)
    close(*(torch.autograd.grad(values.sum(), u)[0] for values in (found, expected)), 1e-6)


@pytest.mark.parametrize("count", [3, pytest.param(30, marks=STUDY)])
def test_distant_modes_of_different_widths_get_their_weights(count):
    def simulator(x, theta):
        first = theta[0].square() * torch.where(theta[0] > 0, 4.0, 1.0)
        return torch.cat([first[None], theta[1:] + 3 * theta[0].sign()])[x.long()]

    y, bounds = np.r_[4, np.zeros(count - 1)], [(-5, 5)] * count
    post = sample_posterior(simulator, range(count), y, bounds=bounds, noise_std=0.1, method="ls")
    close((post.theta[:, 0] > 0).double().mean(), 1 / 3, atol=0.04)
    assert (post.converged, codes(post)) == (True, [])


def test_a_ridge_as_thin_as_that_of_a_line_on_unix_time():
    time, y = 1.7e9 + 1e4 * X, X + 0.3 * NOISE
    bounds = [(-1e7, 1e7), (-1, 1)]
    post = sample_posterior(ref.line, time, y, bounds=bounds, method="ls", budget=30_000)
    line = stats.linregress(time, y)
    close(post.stderr, np.array([line.intercept_stderr, line.stderr]) * (28 / 26) ** 0.5, 0.07)


@pytest.mark.parametrize("kind", ["wall", "steps"])
def test_densities_that_a_trajectory_cannot_follow(kind):
    def simulator(x, theta):
        if kind == "wall":
            return theta[0].sqrt() * x
        return (x > theta[0]) * (1 + theta[0] / 9)

    y = 0.3 * NOISE + (X > 0.42) * (kind == "steps")
    post = sample_posterior(simulator, X, y, [0.5], bounds=[(-1, 1)], noise_std=0.6, method="ls")
    grid = np.linspace(-1, 1, 20_001)
    values = simulator(torch.tensor(X), torch.tensor(grid)[None, :, None]).numpy()
    chances = special.softmax(np.nan_to_num(-np.square(y - values).sum(1) / 0.72, nan=-np.inf))
    cdf = np.interp(post.theta.flatten(), grid, chances.cumsum())
    assert stats.kstest(cdf, "uniform").statistic < 0.04


def test_a_prior_that_autograd_cannot_follow():
    class InNumPy(Normal):
        def log_prob(self, value):
            return torch.as_tensor(stats.norm.logpdf(value.numpy(), 0, 0.1))

    priors = {"b": InNumPy(0, 0.1)}
    post = sample_posterior(ref.slope, X, X, priors=priors, noise_std=0.3, method="ls")
    precision = X @ X / 0.09 + 100
    close(post.stderr, [precision**-0.5], 0.06)
    close(post.theta.mean(), 1 - 100 / precision, atol=0.01)


def test_priors_of_one_kind_give_together_what_they_give_alone():
    shifted = distributions.TransformedDistribution(
        distributions.Gamma(2.0, 1.0), distributions.AffineTransform(0.0, 2.0)
    )
    kinds = [
        (Normal(1, 2), stats.norm(1, 2)),
        (distributions.Beta(2, 3), stats.beta(2, 3)),
        (Normal(torch.tensor([-1.0]), 0.5), stats.norm(-1, 0.5)),
        (distributions.Beta(0.5, 4), stats.beta(0.5, 4)),
        (distributions.HalfCauchy(2), stats.halfcauchy(0, 2)),
        (distributions.Chi2(3), stats.chi2(3)),
        (distributions.Gamma(3, 2), stats.gamma(3, 0, 0.5)),
        (distributions.StudentT(4, 1, 2), stats.t(4, 1, 2)),
        (distributions.Weibull(2, 3), stats.weibull_min(3, 0, 2)),
        (distributions.InverseGamma(3, 2), stats.invgamma(3, 0, 2)),
        (shifted, stats.gamma(2, 0, 2)),
    ]
    parameters = parse_priors({f"t{j}": prior for j, (prior, _) in enumerate(kinds)}, None, None)
    theta = np.random.default_rng(0).uniform(0.1, 0.9, (5, len(kinds)))
    expected = sum(peer.logpdf(values) for (_, peer), values in zip(kinds, theta.T))
    close(log_prior(parameters, torch.tensor(theta)), expected, 1e-7)


@pytest.mark.parametrize("budget", [9032, 15_000])
def test_the_budget_is_kept_to(targets, budget):
    with pytest.warns(torchko.CalibrationWarning, match="did not converge"):
        post = sample_posterior(
            lambda x, t: t.prod() * x, X, 9 * X + NOISE / 9, bounds=[(0, 50)] * 3, budget=budget
        )
    assert 0.6 * budget < targets[0].evaluations <= budget
    assert len(post.theta) == 4000
    with pytest.raises(ValueError, match="at least 9,032"):
        sample_posterior(lambda x, t: t[0] * x, X, NOISE, bounds=[(0, 5)], budget=9031)


def test_the_summary_says_which_posteriors_are_their_priors():
    def simulator(x, slope, leak, fixed, drift):
        return slope * x + 0.02 * leak * x**2 + fixed + 1e-3 * drift.tanh() * x**3

    theta0 = {"slope": None, "leak": None, "fixed": torchko.Param(0, fixed=True), "drift": None}
    options = {
        "bounds": {"slope": (0, 5), "leak": (0, 1)},
        "priors": {"drift": distributions.LogNormal(0, 2)},
    }
    post = sample_posterior(simulator, X, 2 * X + 0.2 * NOISE, theta0, method="ls", **options)
    assert "next to nothing about leak, drift:" in str(post)
    assert (codes(post)[0], post.warnings) == ("posterior_is_prior", ())


def test_arviz_gets_the_statistics_and_agrees_on_rhat(tmp_path):
    post = sample_posterior(ref.line, X, X + 0.1 * NOISE, bounds=[(-9, 9)] * 2, method="ls")
    post.save(tmp_path / "post")
    trace = torchko.load(tmp_path / "post", ref.line).to_arviz()
    found = {name: values.to_numpy() for name, values in trace.sample_stats.items()}
    assert {name: values.shape for name, values in found.items()} == dict.fromkeys(
        ["lp", "acceptance_rate", "step_size", "n_steps", "diverging"], (4, 1000)
    )
    assert 0.6 < found["acceptance_rate"].mean() < 1
    assert not found["diverging"].any()
    misfit = np.square(X + 0.1 * NOISE - post.theta.numpy() @ [np.ones(30), X]).sum(1)
    assert np.corrcoef(found["lp"].ravel(), np.log(misfit))[0, 1] < -0.999
    close(import_arviz().rhat(trace.posterior["theta_0"].to_numpy()), post.rhat[0], atol=1e-3)


def test_the_bar_knows_what_is_left(monkeypatch):
    bars, progress_bar = [], schedule.progress_bar

    def watched(*arguments, **options):
        bars.append(progress_bar(*arguments, **options))
        return bars[-1]

    monkeypatch.setattr(schedule, "progress_bar", watched)
    sample_posterior(ref.slope, X, NOISE, bounds=[(-9, 9)], method="ls", progress=True)
    assert bars[0].n == bars[0].total > 0


def autoregression(rho, first=1.0):
    """64 chains on a standard normal in 4 dimensions, whose `first` draws have that spread."""
    traces = np.random.default_rng(0).normal(size=(64, 63, 4))
    traces[:, 0] *= first
    for step in range(1, 63):
        traces[:, step] = rho * traces[:, step - 1] + (1 - rho**2) ** 0.5 * traces[:, step]
    return traces


def passes(traces, divergent_share=0.0, is_covered=True):
    return judge(traces[..., :3], traces[..., 3:], 1000, divergent_share, is_covered).converged


def test_chains_that_have_mixed_pass_unless_they_diverge_or_leave_their_grid():
    assert passes(autoregression(0.3))
    assert not passes(autoregression(0.3), divergent_share=0.02)
    assert not passes(autoregression(0.3), is_covered=False)


@pytest.mark.parametrize("column", [0, 3])
@pytest.mark.parametrize("fault", ["slow", "frozen", "stuck", "level", "spread", "scales"])
def test_a_fault_in_any_trace_is_seen(fault, column):
    traces, ramp = autoregression(0.0), np.linspace(0, 1, 63)
    trace = traces[..., column]
    traces[..., column] = {
        "slow": autoregression(0.999, first=0.5)[..., 0],
        "frozen": trace[:, :1],
        "stuck": np.where(np.arange(64)[:, None] % 16, trace, 3.0),
        "level": trace + ramp,
        "spread": trace * (1 + 2 * ramp),
        "scales": trace * np.resize([1, 4], (64, 1)),
    }[fault]
    assert not passes(traces)


class SlowTransient(BatchLikelihood):
    """Three latent coordinates must find a narrow peak, and θ is too high until they have."""

    latent_count = 3
    batch_size = 10_000
    WIDTH = 0.03

    def misfit(self, latent):
        return ((latent - 1) / self.WIDTH).square().mean(1)

    def run(self, thetas, latent):
        misfit = self.misfit(latent)
        return -(3 * misfit + (thetas[:, 0] - misfit.log() / 2).square())[:, None] / 2

    def grams(self, theta, latent):
        return []

    def hyperparameters(self, latent, held):
        self.drawn = latent
        return Hyperparameters(*latent.new_ones(3, len(latent), 1))


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=STUDY) for k in (1, 2, 3))])
def test_a_transient_that_the_first_guess_knows_nothing_of_is_outwaited(monkeypatch, seed):
    transient, x = SlowTransient(), np.arange(1.0, 6)
    monkeypatch.setattr(sampler, "likelihood_of", lambda *_: transient)
    options = {"bounds": [(-10, 10)], "method": "ls", "noise_std": 7, "starts": 1, "seed": seed}
    post = sample_posterior(ref.slope, x, np.sin(x), **options)
    shrinkage = 1 / (1 + transient.WIDTH**2)
    exact = np.random.default_rng(0).normal(shrinkage, transient.WIDTH * shrinkage**0.5, (10**5, 3))
    misfit = transient.misfit(torch.tensor(exact))
    close(post.theta.mean(), misfit.log().mean() / 2, atol=0.1)
    close(transient.misfit(transient.drawn).mean(), misfit.mean(), atol=0.08)


@STUDY
def test_the_spot_welds_against_quadrature(exact):
    from weld_quadrature import BAND, BOUNDS, INPUTS, mass_in_band

    field, runs = ref.field("spotweld"), pd.read_csv(ref.outside("spotweld/simulator.csv"))
    emulator = torchko.emulate(runs[INPUTS], runs[["tuning"]], runs.diameter)
    problem = {"x": field[INPUTS], "y": field.diameter, "bounds": {"tuning": BOUNDS}}
    # One seed leaves the share uncertain by 0.017.
    draws = torch.cat([sample_posterior(emulator, **problem, seed=seed).theta for seed in range(5)])
    inside = (draws > BAND[0]) & (draws < BAND[1])
    close(inside.double().mean(), mass_in_band(emulator, field), atol=0.03)
