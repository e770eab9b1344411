"""The sampled posterior against grids, simulation and published results."""

import json
import pickle

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, decay, line, slope, wave, wave_data
from scipy import special, stats
from torch.distributions import LogNormal, MultivariateNormal, Normal, Poisson

import torchko
from torchko import Param, sample_posterior
from torchko.cli.main import main
from torchko.model.parameters.priors import log_prior, parse_priors
from torchko.sampling.convergence import import_arviz

X, Y = wave_data(8, repeats=2)
FIXED = {"lengthscale": 0.8, "lam": 0.01}
PHI = ref.matern(X, X, 2.5, 0.8)


def rate(x, theta):
    return 2 * torch.sin(theta[0] * x)


def misfits(simulator, grid, A, y=Y):
    residuals = y - simulator(torch.tensor(X), torch.tensor(grid)[None, :, None]).numpy()
    return np.sum(residuals @ np.linalg.inv(A) * residuals, 1)


def distance(draws, grid, log_density):
    """Kolmogorov–Smirnov."""
    chances = special.softmax(log_density)
    return stats.kstest(
        draws.flatten(), lambda v: np.interp(v, grid, chances.cumsum() - chances / 2)
    ).statistic


def test_fixed_hyperparameters_and_a_prior_cut_by_a_bound():
    post = sample_posterior(
        rate, X, Y, bounds={"b": (1.42, None)}, priors={"b": Normal(1.3, 0.1)}, **FIXED
    )
    grid = np.linspace(1.42, 2, 2000)
    exact = -8 * np.log(misfits(rate, grid, PHI + 0.16 * np.eye(16))) + stats.norm.logpdf(
        grid, 1.3, 0.1
    )
    assert distance(post.theta, grid, exact) < 0.04
    assert (post.theta.shape, post.ess.shape, post.converged) == ((4000, 1), (1,), True)


def test_two_modes_get_their_weights():
    def simulator(x, theta):
        return theta[0].square() * torch.sin(1.5 * x) * torch.where(theta[0] > 0, 9.0, 1.0)

    post, grid = (
        sample_posterior(simulator, X, Y, bounds=[(-3, 3)], **FIXED),
        np.linspace(-3, 3, 6000),
    )
    assert (
        distance(post.theta, grid, -8 * np.log(misfits(simulator, grid, PHI + 0.16 * np.eye(16))))
        < 0.04
    )
    close((post.theta > 0).double().mean(), 0.25, atol=0.04)


@pytest.mark.parametrize("case", ["ko", "sgasp", "weights", "known noise"])
def test_free_hyperparameters_against_a_brute_force_grid(case):
    weights = np.linspace(0.5, 3, 16) if case == "weights" else np.ones(16)
    options = {
        "sgasp": {"method": "sgasp"},
        "weights": {"weights": weights},
        "known noise": {"noise_std": 0.05},
    }
    post = sample_posterior(rate, X, Y, bounds=[(1, 2)], **options.get(case, {}))
    grid, zs, table = np.linspace(1, 2, 300), np.linspace(-3.5, 3.5, 50), []
    for a in zs:
        ell = np.ptp(X) / 2 * np.exp(a)
        phi = ref.matern(X, X, 2.5, ell)
        for b in zs:
            nugget, K = 0.01 * weights.mean() * np.exp(4 * b), phi
            if case == "sgasp":
                K = phi - phi @ np.linalg.solve(
                    phi + 16 / np.sqrt(np.ptp(X) / ell * 16 / nugget) * np.eye(16), phi
                )
            A = K + np.diag(nugget / weights)
            A = A * 0.05**2 / nugget if case == "known noise" else A
            Q = misfits(rate, grid, A)
            table.append(
                -(
                    a * a
                    + b * b
                    + np.linalg.slogdet(A)[1]
                    + (Q if case == "known noise" else 16 * np.log(Q))
                )
                / 2
            )
    table = np.reshape(table, (50, 50, -1))
    assert distance(post.theta, grid, special.logsumexp(table, (0, 1))) < 0.04
    close(
        (post.lengthscale / np.ptp(X) * 2).log().mean(),
        special.softmax(special.logsumexp(table, (1, 2))) @ zs,
        atol=0.06,
    )


def test_several_outputs_multiply_their_densities():
    other, grid = 100 * wave_data(8, repeats=2)[1][::-1], np.linspace(1, 2, 1000)
    post = sample_posterior(
        lambda x, t: rate(x, t)[:, None] * x.new_tensor([1, 100]),
        X,
        np.c_[Y, other],
        bounds=[(1, 2)],
        **FIXED,
    )
    exact = sum(
        -8 * np.log(misfits(rate, grid, PHI + 0.16 * np.eye(16), y)) for y in (Y, other / 100)
    )
    assert distance(post.theta, grid, exact) < 0.04
    assert post.predict([1, 2, 3]).interval().shape == (3, 2, 2)


def test_predictions_of_a_linear_model_are_students_t():
    post, fit = (
        task(line, X, Y, bounds=[(-30, 30)] * 2, **FIXED)
        for task in (sample_posterior, torchko.calibrate)
    )
    for noise in (False, True):
        found, exact = post.predict([0.5, 4], noise), fit.predict([0.5, 4], noise)
        close((found.interval(0.9) - exact.interval(0.9)) / exact.std[:, None], 0, atol=0.15)
        close(found.std, exact.std * np.sqrt(14 / 12), 0.06)
    close(
        (post.predict([0]).interval(0.9, "simulator")[0] - fit.interval(0.9)[0]) / fit.stderr[0],
        0,
        atol=0.2,
    )


@pytest.mark.study
def test_simulation_based_calibration():
    rng, ranks, x = np.random.default_rng(0), [], np.linspace(0.1, 3, 10)
    for seed in range(24):
        theta, (a, b) = (
            rng.uniform(0.5, 2),
            stats.truncnorm.rvs(-3.5, 3.5, size=2, random_state=rng),
        )
        A = ref.matern(x, x, 2.5, 1.45 * np.exp(a)) + 0.01 * np.exp(4 * b) * np.eye(10)
        y = 5 * np.exp(-theta * x) + np.linalg.cholesky(
            A * 0.1**2 / (0.01 * np.exp(4 * b))
        ) @ rng.normal(size=10)
        post = sample_posterior(decay, x, y, bounds=[(0.5, 2)], noise_std=0.1, starts=1, seed=seed)
        ranks.append((post.theta < theta).double().mean().item())
    assert stats.kstest(ranks, "uniform").pvalue > 0.05


@pytest.mark.study
def test_bayarri_with_a_constant():
    data = ref.field("bayarri2007")
    post = sample_posterior(
        lambda x, t: decay(x, t) + t[1], data.x, data.y, bounds=[(0, 50), (-10, 10)], method="ls"
    )
    close(post.theta[:, 0].median(), 2.93, atol=0.05)
    close(post.interval()[0], [2.22, 3.95], atol=0.1)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "simulator", "bounds"),
    [("ball", ref.fall, [(6, 14)]), ("bayarri2007", decay, [(0, 50)])],
)
def test_the_defaults_converge(name, simulator, bounds):
    data = ref.field(name)
    post = sample_posterior(simulator, data.iloc[:, 0], data.iloc[:, -1], bounds=bounds)
    summary = import_arviz().summary(post.to_arviz(), round_to=4)
    assert max(post.rhat, summary.r_hat["theta_0"]) < 1.01
    assert min(post.ess, summary.ess_bulk["theta_0"]) >= 1000


def test_seeds_units_devices_and_loops(tmp_path):
    def branching(x, theta):
        return 1e-6 * rate(x / 1e3, theta / 1e9) if theta[0] > 0 else x

    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    post, again = (
        sample_posterior(rate, X, Y, priors={"b": LogNormal(0.4, 0.2)}, draws=400) for _ in range(2)
    )
    prior = LogNormal(0.4 + np.log(1e9), 0.2)
    with torch.device("meta"):
        scaled = sample_posterior(
            branching, 1e3 * X[::-1], 1e-6 * Y[::-1], priors={"b": prior}, draws=400
        )
        mean = scaled.predict([1e3]).mean
    assert torch.equal(post.theta, again.theta)
    close(scaled.interval(0.5) / 1e9, post.interval(0.5), atol=0.3 * post.stderr.item())
    close(mean * 1e6, post.predict([1]).mean, 0.01)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()

    post.save(tmp_path / "post")
    loaded = torchko.load(tmp_path / "post", rate)
    assert torch.equal(loaded.predict([1, 2]).interval(), post.predict([1, 2]).interval())
    assert str(loaded) == str(post)
    grid, prior = loaded.plot_pairs().axes[0].lines[0].get_data()
    close(prior, stats.lognorm.pdf(grid, 0.2, scale=np.exp(0.4)), 1e-5)


def test_a_peak_in_very_wide_bounds_is_found_or_missed_aloud():
    t = np.linspace(0.5, 12, 14)
    y = 10 * np.exp(-0.7 * t) + 0.1 * np.random.default_rng(0).normal(size=14)
    post = sample_posterior(
        lambda x, t: t[0] * (-t[1] * x).exp(), t, y, bounds=[(0, 1e6)] * 2, method="ls"
    )
    close(post.theta.median(0).values, [10, 0.7], 0.03)
    with pytest.warns(torchko.CalibrationWarning, match="say nothing of theta_0"):
        sample_posterior(
            lambda x, t: 9 * (-((t[0] + 5e3 - x) ** 2)).exp(),
            t,
            y,
            bounds=[(-1e9, 1e9)],
            method="ls",
        )


def test_a_prior_outside_its_bounds_warns_and_a_wide_one_does_not():
    options = {"bounds": {"b": (1, 2)}, "method": "ls"}
    with pytest.warns(torchko.CalibrationWarning, match="prior of b lies almost wholly outside"):
        assert "b pile up against a bound" in str(
            sample_posterior(rate, X, Y, priors={"b": Normal(99, 0.1)}, **options)
        )
    assert "pile up" not in str(
        sample_posterior(rate, X, Y, priors={"b": Normal(0, 1e4)}, **options)
    )


def test_a_discrepancy_that_dwarfs_the_known_noise_warns():
    x = np.linspace(0, 3, 12)
    options = {"bounds": [(-5, 9)], "lengthscale": 1.5, "starts": 1}
    with pytest.warns(torchko.CalibrationWarning, match="dwarfs the known noise"):
        capped = sample_posterior(slope, x, 2 * x + np.sin(2 * x), noise_std=1e-6, **options)
    assert [found.code for found in capped.diagnostics] == ["lam_on_edge"]
    # Without the argument, as the warning advises, nothing caps the discrepancy.
    free = sample_posterior(slope, x, 2 * x + np.sin(2 * x), **options)
    assert free.stderr > 10 * capped.stderr


def test_a_spent_budget_warns():
    with pytest.warns(torchko.CalibrationWarning, match="budget of 13,000"):
        post = sample_posterior(
            lambda x, t: t.prod() * x,
            X,
            0.1 * Y + 9 * X,
            bounds=[(0, 50)] * 3,
            method="ls",
            budget=13_000,
        )
    assert "NOT converged" in str(post)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"theta0": [2, 1.5], "bounds": None}, "improper"),
        ({"y": ref.wave_numpy(X, [2, 1.5])}, "improper"),
        ({"priors": {"c": Normal(0, 1)}}, "unknown names"),
        ({"priors": {"a": Poisson(1.0)}}, "discrete"),
        ({"priors": {"a": stats.norm()}}, "torch distribution"),
        ({"priors": {"a": torch.distributions.Uniform(7, 8)}}, "no mass"),
        ({"method": "l2"}, "method must be one of"),
        ({"lam": "gcv"}, "leave lam out"),
    ],
)
def test_bad_input(options, match):
    with pytest.raises((ValueError, TypeError), match=match):
        sample_posterior(
            **{"simulator": wave, "x": X, "y": Y, "bounds": {"a": (0, 5), "b": (1, 2)}} | options
        )


def test_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("data.txt", np.c_[X, Y])
    flags = (
        "--x 1 --y 2 --model 2*sin(b*x) --prior b=normal(1.3,0.1) --lam 0.01 "
        "--json --save post --report page.html"
    )
    assert main(["sample", "data.txt", *flags.split()]) == 0
    expected = sample_posterior(rate, X, Y, priors={"b": Normal(1.3, 0.1)}, lam=0.01)
    close(
        json.loads(capsys.readouterr().out)["params"]["b"],
        expected.params["b"],
        atol=0.1 * expected.stderr.item(),
    )
    assert main(["predict", "post", "data.txt"]) == 0
    assert (tmp_path / "page.html").read_text().count("<img") == 2


@pytest.fixture(scope="module")
def of_a_lambda():
    return sample_posterior(lambda x, t: rate(x, t), X, Y, bounds=[(1, 2)], draws=16, **FIXED)


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("count", [0, 3, 1030])
def test_a_pickled_prediction_keeps_its_intervals_and_needs_no_simulator(of_a_lambda, count, noise):
    prediction = of_a_lambda.predict(np.linspace(0, 3, count), noise)
    copied = pickle.loads(pickle.dumps(prediction))
    assert type(copied) is type(prediction)
    assert torch.equal(copied.mean, prediction.mean)
    assert torch.equal(copied.std, prediction.std)
    for part in ("reality", "simulator", "discrepancy"):
        assert copied.interval(0.8, part).shape == (count, 2)
        assert torch.equal(copied.interval(0.8, part), prediction.interval(0.8, part))


def test_diagnostics_have_codes_point_at_the_call_and_survive_a_pickle():
    y = np.r_[np.nan, Y[1:]]
    options = {"priors": {"b": Normal(99, 0.1)}, "method": "ls", "nan_policy": "omit"}
    with pytest.warns(torchko.CalibrationWarning) as caught:
        post = sample_posterior(rate, X, y, bounds={"b": (1, 2)}, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert type(post) is torchko.Posterior
    assert [(found.code, found.severity) for found in post.diagnostics] == [
        ("prior_outside_bounds", "warning"),
        ("omitted_values", "note"),
        ("piled_on_bound", "note"),
    ]
    assert post.warnings == (post.diagnostics[0].message,)
    post.predict([1])
    copied = pickle.loads(pickle.dumps(post))
    assert copied.diagnostics == post.diagnostics
    assert torch.equal(copied.theta, post.theta)


def test_priors_give_starts_bounds_and_a_density_without_the_sampler():
    priors = {"k": LogNormal(1.0, 0.5)}
    parameters = parse_priors(priors, {"c": 3.0, "k": None}, {"k": (None, 50)})
    box = parameters.free
    assert parameters.priors == priors
    assert (box.lower.tolist(), box.upper.tolist()) == ([-np.inf, 0], [np.inf, 50])
    close(box.start, [3, np.e], 0.02)
    theta = np.array([[-7, 2.0], [1e6, 5.0], [0, -1.0]])
    density = log_prior(parameters, torch.tensor(theta))
    close(density[:2], stats.lognorm.logpdf([2, 5], 0.5, scale=np.e), 1e-6)
    assert density[2] == -np.inf


def assert_normal(draws, design, y, noise_std, prior_mean, prior_cov):
    """Against the closed form of a linear model with known noise and a normal prior."""
    precision = np.linalg.inv(prior_cov)
    cov = np.linalg.inv(precision + design.T @ design / noise_std**2)
    mean = cov @ (precision @ prior_mean + design.T @ y / noise_std**2)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws.numpy() - mean).T)
    close(white.mean(1), np.zeros(len(mean)), atol=0.1)
    close(np.atleast_2d(np.cov(white)), np.eye(len(mean)), atol=0.15)


def test_a_fixed_parameter_keeps_its_place(tmp_path):
    theta0 = {"a": Param(0.1, fixed=True), "b": None}
    post = sample_posterior(
        line, X, Y, theta0, priors={"b": Normal(1, 0.2)}, noise_std=0.5, method="ls"
    )
    assert_normal(post.theta[:, 1:], X.reshape(-1, 1), Y - 0.1, 0.5, [1], [[0.04]])
    post.save(tmp_path / "post")
    for result in (post, torchko.load(tmp_path / "post", line)):
        assert (result.params["a"], result.stderr[0], result.rhat[0]) == (0.1, 0, 1)
        assert result.interval()[0].tolist() == [0.1, 0.1]
        assert result.ess[0] == 4000 != result.ess[1]
        rows = {row.split()[0]: row.split() for row in str(result).splitlines() if row}
        assert rows["a"] == ["a", "0.1", "fixed"]
        assert rows["b"][-2:] == [f"{result.ess[1]:.0f}", f"{result.rhat[1]:.3f}"]
        assert (result.to_arviz().posterior["a"] == 0.1).all()
        assert [axes.get_xlabel() for axes in result.plot_pairs().axes] == ["b"]


@pytest.mark.parametrize("prior", [None, "named", "joint"])
def test_a_log_parameter_against_quadrature(prior):
    x, y, unit = np.array([1.0, 2, 3]), np.array([0.9, 0.4, 2.1]), 1e-9
    lognormal = LogNormal(torch.tensor([np.log(unit)]), 1.0)
    post = sample_posterior(
        lambda x, theta: theta[0] / unit * x,
        x,
        y,
        {"k": Param(bounds=(1e-3 * unit, 1e2 * unit), log=True)},
        priors={None: None, "named": {"k": lognormal}, "joint": lognormal}[prior],
        noise_std=1.5,
        method="ls",
    )
    grid = np.linspace(np.log(1e-3), np.log(1e2), 4000)
    density = stats.norm.pdf if prior else lambda z: np.full_like(z, 1 / np.log(1e5))
    exact = np.log(density(grid)) - np.square(y - np.exp(grid)[:, None] * x).sum(1) / 4.5
    assert distance((post.theta / unit).log(), grid, exact) < 0.04
    (axes,) = post.plot_pairs().axes
    points, curve = axes.lines[0].get_data()
    assert axes.get_xscale() == "log"
    close(curve, density(np.log(points / unit)), atol=0.04 if prior == "joint" else 1e-3)


def test_a_log_parameter_has_its_diagnostics_in_physical_values():
    theta0 = {"b": Param(bounds=(10, 100), log=True)}
    with pytest.warns(torchko.CalibrationWarning, match=r"outside its bounds \[10, 100\]"):
        post = sample_posterior(
            lambda x, t: t[0] * x, X, Y, theta0, priors={"b": LogNormal(-3, 1)}, method="ls"
        )
    assert "piled_on_bound" in [found.code for found in post.diagnostics]


@pytest.mark.parametrize("fixed", [False, True])
def test_one_prior_over_all_of_theta(fixed):
    mean, cov = np.array([1.0, -1]), np.array([[0.04, 0.057], [0.057, 0.09]])
    prior = MultivariateNormal(torch.tensor(mean), torch.tensor(cov))
    theta0 = {"a": Param(2, fixed=True), "b": None} if fixed else None
    post = sample_posterior(line, X, Y, theta0, priors=prior, noise_std=2, method="ls")
    if fixed:
        slope = cov[0, 1] / cov[0, 0]
        variance = cov[1, 1] - slope * cov[0, 1]
        assert_normal(post.theta[:, 1:], X.reshape(-1, 1), Y - 2, 2, [slope - 1], [[variance]])
    else:
        assert_normal(post.theta, np.c_[np.ones(16), X], Y, 2, mean, cov)
    assert len(post.plot_pairs().axes[0].lines) == (0 if fixed else 1)


def grouped_lines():
    """Shuffled rows of two groups that differ in size, offset and noise, with replicates."""
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat([20, 1], [6, 12]))
    x = rng.choice(np.linspace(0, 2, 9), 18)
    return x, (labels == 20) + x + np.where(labels == 20, 0.5, 0.1) * rng.normal(size=18), labels


def test_groups_share_their_noise_without_a_discrepancy(tmp_path):
    x, y, labels = grouped_lines()
    weights = np.linspace(0.5, 2, 18)
    theta0 = {"a": Param(bounds=(-20, 20), per_experiment=True), "b": Param(bounds=(-20, 20))}
    post = sample_posterior(line, x, y, theta0, groups=labels, weights=weights, method="ls")
    design = np.c_[labels == 1, labels == 20, x] * np.sqrt(weights)[:, None]
    best, (squares,), *_ = np.linalg.lstsq(design, y * np.sqrt(weights), rcond=None)
    cov = squares / 15 * np.linalg.inv(design.T @ design)
    assert list(post.params) == ["a[1]", "a[20]", "b"]
    for draws, centre, variance in zip(post.theta.T, best, cov.diagonal()):
        assert stats.kstest(draws, stats.t(15, centre, variance**0.5).cdf).statistic < 0.04
    assert torch.equal(*post.noise_std.T)
    assert stats.kstest(squares / post.noise_std[:, 0] ** 2, stats.chi2(15).cdf).statistic < 0.04

    post.save(tmp_path / "post")
    for result in (post, torchko.load(tmp_path / "post", line), pickle.loads(pickle.dumps(post))):
        for label, row in {1: np.array([1, 0, 3]), 20: np.array([0, 1, 3])}.items():
            prediction = result.predict([3], experiment=label)
            close(prediction.mean, [row @ best], atol=0.04)
            close(prediction.std, [np.sqrt(row @ cov @ row * 15 / 13)], 0.1)
    assert len(post.plot().axes) == 4
    assert "a[20]" in post.to_arviz().posterior
    for wrong in (None, 0):
        with pytest.raises(ValueError, match="experiment"):
            post.predict([3], experiment=wrong)


def test_groups_with_known_noise_and_a_prior_for_each_label():
    x, y, labels = grouped_lines()
    post = sample_posterior(
        line,
        x,
        y,
        {"a": Param(per_experiment=True), "b": None},
        priors={"a": Normal(0, 0.2), "b": Normal(2, 0.1)},
        groups=labels,
        noise_std=0.4,
        method="ls",
    )
    design = np.c_[labels == 1, labels == 20, x]
    assert_normal(post.theta, design, y, 0.4, [0, 0, 2], np.diag([0.04, 0.04, 0.01]))


def test_groups_each_have_their_own_discrepancy():
    x, y, labels = grouped_lines()
    theta0 = {"a": Param(0.5, fixed=True), "b": Param(bounds=(-3, 5))}
    post = sample_posterior(line, x, y, theta0, groups=labels, **FIXED)
    grid, exact, kriged = np.linspace(-3, 5, 2000), 0, {}
    for label in (1, 20):
        at, measured = x[labels == label], y[labels == label]
        inverse = np.linalg.inv(ref.matern(at, at, 2.5, 0.8) + 0.01 * len(at) * np.eye(len(at)))
        residuals = measured - 0.5 - grid[:, None] * at
        exact = exact - len(at) / 2 * np.log(np.sum(residuals @ inverse * residuals, 1))
        kriged[label] = residuals @ inverse @ ref.matern(at, np.array([1.1]), 2.5, 0.8)
    assert distance(post.theta[:, 1], grid, exact) < 0.04
    for label, discrepancy in kriged.items():
        found = post.predict([1.1], experiment=label).discrepancy
        close(found, special.softmax(exact) @ discrepancy, atol=0.03)
    assert post.noise_std[:, 1].median() > post.noise_std[:, 0].median()


def test_stated_parameters_that_cannot_be_sampled_are_refused():
    class Improper(MultivariateNormal):
        def sample(self, sample_shape):
            raise NotImplementedError

    box = [(0, 1), (0, 1)]
    cases = {
        "improper": {"theta0": {"a": Param(1, bounds=(0, 5), log=True), "b": Param(1, fixed=True)}},
        "cannot be sampled": {"theta0": [1, 1], "priors": Improper(torch.ones(2), torch.eye(2))},
        "fixed": {"bounds": [(1, 1), (2, 2)]},
        "make larger groups": {"bounds": box, "groups": [0] + [1] * 15},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            sample_posterior(line, X, Y, **options)


def test_a_group_of_replicates_at_one_input_is_proper():
    """No θ fits replicates that differ, however few the distinct inputs."""
    first = np.isclose(X, X[0])
    post = sample_posterior(slope, X, Y, bounds=[(-3, 3)], groups=first, starts=1, **FIXED)
    grid = np.linspace(-3, 3, 2000)
    log_density = 0
    for rows in (first, ~first):
        count = rows.sum()
        A = PHI[np.ix_(rows, rows)] + count * FIXED["lam"] * np.eye(count)
        residuals = Y[rows] - grid[:, None] * X[rows]
        log_density -= count / 2 * np.log(np.sum(residuals @ np.linalg.inv(A) * residuals, 1))
    assert distance(post.theta, grid, log_density) < 0.04


def test_an_emulator_takes_fixed_and_log_parameters():
    runs = np.random.default_rng(0).uniform([0, 0, 1], [3, 1, 3], (30, 3))
    emulator = torchko.emulate(runs[:, 0], runs[:, 1:], runs[:, 1] + runs[:, 2] * runs[:, 0])
    x, y = np.array([0.5, 1, 2, 2.5]), np.array([1.6, 2.4, 4.6, 5.4])
    theta0 = {"a": Param(0.5, fixed=True), "b": Param(bounds=(1.5, 2.5), log=True)}
    post = sample_posterior(emulator, x, y, theta0, noise_std=0.2, method="ls")
    grid = np.linspace(1.5, 2.5, 2000)
    exact = -np.log(grid) - np.square(y - 0.5 - grid[:, None] * x).sum(1) / 0.08
    assert distance(post.theta[:, 1], grid, exact) < 0.05


LAGS = np.abs(np.subtract.outer(*[np.random.default_rng(0).permutation(16)] * 2))
NOISE_COV = 0.9**LAGS * np.outer(*[np.linspace(0.1, 0.4, 16)] * 2)


@pytest.mark.parametrize("case", ["ls", "fixed", "free"])
def test_a_known_noise_covariance_against_quadrature(case, tmp_path):
    options = {"ls": {"method": "ls"}, "fixed": {"lengthscale": 0.8}, "free": {}}[case]
    post = sample_posterior(rate, X, Y, bounds=[(1, 2)], noise_cov=NOISE_COV, **options)
    grid, zs, new = np.linspace(1, 2, 1000), np.linspace(-3.5, 3.5, 22), np.array([1.1])
    residuals = Y - 2 * np.sin(grid[:, None] * X)
    # The prior of the nugget is that of the harmonic mean of the noise's variances over σ².
    scales = 1 / np.mean(1 / NOISE_COV.diagonal()) / (0.01 * np.exp(4 * zs)) * (case != "ls")
    table, means, variances = [], [], []
    for a in zs if case == "free" else [0]:
        ell = np.ptp(X) / 2 * np.exp(a) if case == "free" else 0.8
        for b, scale in zip(zs, scales):
            C = scale * ref.matern(X, X, 2.5, ell) + NOISE_COV
            Q = np.sum(residuals @ np.linalg.inv(C) * residuals, 1)
            table.append(-(a * a + b * b + np.linalg.slogdet(C)[1] + Q) / 2)
            cross = scale * ref.matern(X, new, 2.5, ell)[:, 0]
            means.append(2 * np.sin(grid * new) + residuals @ np.linalg.solve(C, cross))
            variances.append([scale - cross @ np.linalg.solve(C, cross)])
    assert distance(post.theta, grid, special.logsumexp(table, 0)) < 0.04
    chances = special.softmax(table)
    mean = np.sum(chances * means)
    std = np.sqrt(np.sum(chances * (variances + (means - mean) ** 2)))
    prediction = post.predict(new)
    close(prediction.mean, [mean], atol=0.1 * std)
    close(prediction.std, [std], 0.07)
    post.save(tmp_path / "post")
    assert torch.equal(torchko.load(tmp_path / "post", rate).predict(new).std, prediction.std)


@pytest.mark.study
def test_a_known_noise_covariance_adds_to_the_error_of_an_emulator():
    runs = np.random.default_rng(0).uniform([X.min(), 0.9], [X.max(), 2.1], (40, 2))
    emulator = torchko.emulate(runs[:, 0], runs[:, 1:], 2 * np.sin(runs.prod(1)))
    post = sample_posterior(emulator, X, Y, bounds=[(1, 2)], noise_cov=NOISE_COV, method="ls")
    grid, x, exact = np.linspace(1, 2, 500), torch.tensor(X)[:, None], []
    for theta in torch.tensor(grid)[:, None]:
        cov = emulator.covariance(x, x, theta)[:, 0, :, 0].numpy() + NOISE_COV
        exact.append(stats.multivariate_normal.logpdf(Y, emulator(x, theta), cov))
    assert distance(post.theta, grid, exact) < 0.04


def test_a_known_noise_covariance_holds_within_groups_and_is_refused_across_them():
    labels = np.arange(16) % 2
    options = {"groups": labels, "method": "ls", "bounds": [(-9, 9)] * 2}
    within = NOISE_COV * (labels[:, None] == labels)
    post = sample_posterior(line, X, Y, noise_cov=within, **options)
    whitener = np.linalg.inv(np.linalg.cholesky(within))
    design = whitener @ np.c_[np.ones(16), X]
    assert_normal(post.theta, design, whitener @ Y, 1, [0, 0], 1e12 * np.eye(2))
    with pytest.raises(ValueError, match="noise_cov"):
        sample_posterior(line, X, Y, noise_cov=NOISE_COV, **options)
