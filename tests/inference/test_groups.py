"""Random effects, a discrepancy that groups share, and the prediction of a new group."""

import json
import pickle
import shlex

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close
from scipy import stats

import torchko
from torchko import Param, calibrate
from torchko.cli.main import main

# The trunks of five orange trees, in mm, by their age in days (Draper and Smith, 1998).
AGE = np.tile([118, 484, 664, 1004, 1231, 1372, 1582], 5)
TREE = np.repeat([1, 2, 3, 4, 5], 7)
GIRTH = np.ravel(
    [
        [30, 58, 87, 115, 120, 142, 145],
        [33, 69, 111, 156, 172, 203, 203],
        [30, 51, 75, 108, 115, 139, 140],
        [32, 62, 112, 167, 179, 209, 214],
        [30, 49, 81, 125, 142, 174, 177],
    ]
)
ORANGE = {"top": Param(190, random=True), "middle": 700, "width": 350}


def logistic(age, top, middle, width):
    return top / (1 + torch.exp((middle - age) / width))


def line(x, offset, slope):
    return offset + slope * x


def lines(count, seed=0):
    """Groups of 3 to 8 rows, in no order."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(count), rng.integers(3, 9, count)))
    x = rng.uniform(0, 2, len(group))
    offsets, slopes = rng.normal([1, 2], [0.5, 0.3], (count, 2))[group].T
    return x, offsets + slopes * x + 0.2 * rng.normal(size=len(x)), group


def test_the_orange_trees_against_nlme(tmp_path):
    """The figures are those of Pinheiro and Bates (2000), whose errors have 35/32 in them."""
    fit = calibrate(logistic, AGE, GIRTH, ORANGE, groups=TREE, method="ls")
    top = fit.population["top"]
    close([top.mean, *fit.theta[-2:]], [191.05, 722.56, 344.16], 1e-4)
    close([top.std, fit.noise_std[0], fit.log_likelihood], [31.48, 7.846, -131.585], 3e-4)
    close(
        np.array([top.stderr, *fit.stderr[-2:]]) * (35 / 32) ** 0.5, [16.154, 35.152, 27.148], 1e-3
    )
    close(fit.aic, 273.17, 1e-4)
    assert "population of top: mean 191" in str(fit) and "prior" not in str(fit)
    fit.save(tmp_path / "fit")
    for copy in (torchko.load(tmp_path / "fit", logistic), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        close(copy.predict([900]).interval(), fit.predict([900]).interval())
    close(fit.interval(kind="profile").diff(), fit.interval().diff(), 0.05)
    close(fit.derive(lambda *, top: top.mean()).mean, top.mean)
    assert str(pickle.loads(pickle.dumps(fit.population))) == str(fit.population)
    assert fit.population.plot().axes[0].get_yticklabels()[0].get_text() == "3"


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("count", [12, 60])
@pytest.mark.parametrize("both", [False, True])
def test_lines_against_statsmodels_in_awkward_units(count, both):
    from statsmodels.formula.api import mixedlm

    x, y, group = lines(count)
    table = pd.DataFrame({"x": x, "y": y, "group": group})
    slopes = {"slope": "0 + x"} if both else None
    peer = mixedlm("y ~ x", table, groups="group", re_formula="1", vc_formula=slopes).fit(
        reml=False
    )
    start = {"offset": Param(1e-9, random=True), "slope": Param(1e-15, random=both)}
    fit = calibrate(line, 1e6 * x, 1e-9 * y, start, groups=group, method="ls")
    offset = fit.population["offset"]
    slope = fit.population["slope"].mean if both else fit.params["slope"]
    close([1e9 * offset.mean, 1e15 * slope], peer.fe_params, 1e-4)
    close(
        [1e9 * offset.std, 1e9 * fit.noise_std[0]],
        np.sqrt([peer.cov_re.iloc[0, 0], peer.scale]),
        2e-3,
    )
    close(fit.log_likelihood + len(y) * np.log(1e-9), peer.llf, atol=1e-3)
    close(1e9 * offset.stderr, peer.bse_fe.iloc[0], 0.02)
    own = [peer.fe_params.iloc[0] + peer.random_effects[g].iloc[0] for g in range(count)]
    close(1e9 * fit.theta[:count], own, atol=1e-3)
    if both:
        close(1e15 * fit.population["slope"].std, peer.vcomp[0] ** 0.5, 2e-3)


def test_a_new_group_counts_the_populations_spread():
    x, y, group = lines(12)
    start = {"offset": Param(1, random=True), "slope": 2}
    fit = calibrate(line, x, y, start, groups=group, method="ls")
    spread, design = fit.population["offset"].std, np.c_[x**0, x]
    cov = spread**2 * (group[:, None] == group) + fit.noise_std[0].item() ** 2 * np.eye(len(x))
    of_means = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    new = np.array([[1, 0], [1, 3.0]])
    expected = new @ of_means @ new.T + spread**2
    prediction = fit.predict(new[:, 1])
    close(prediction.mean, new @ of_means @ design.T @ np.linalg.solve(cov, y), 1e-4)
    close(prediction.std**2, expected.diagonal(), 1e-6)
    close(prediction.interval()[:, 1] - prediction.mean, stats.t(11).ppf(0.975) * prediction.std)
    close(torch.cov(prediction.sample(50_000).T) * 9 / 11, expected, 0.05)
    assert (fit.predict(new[:, 1], experiment=3).std < prediction.std / 2).all()
    assert fit.validate([1.0], [3.0]).coverage == 1
    with pytest.raises(ValueError, match="For a new group, give experiment=None"):
        fit.predict([1], experiment=99)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ls", "noise": "proportional"},
        {"method": "ls", "priors": {"height": torch.distributions.Normal(5.0, 0.1)}},
        {"noise_std": 0.05},
        {"discrepancy": "shared"},
    ],
    ids=str,
)
def test_a_rate_on_the_log_scale(options):
    rng = np.random.default_rng(0)
    time, group = np.tile(np.linspace(0.2, 3, 10), 15), np.arange(15).repeat(10)
    logs = rng.normal(np.log(0.8), 0.4, 15)
    y = 5 * np.exp(-np.exp(logs)[group] * time) + 0.05 * rng.normal(size=150)
    start = {"height": 4, "rate": Param(0.3, log=True, random=True)}
    fit = calibrate(
        lambda x, height, rate: height * (-rate * x).exp(), time, y, start, groups=group, **options
    )
    rate = fit.population["rate"]
    close([rate.mean, rate.std / rate.mean], [np.exp(logs.mean()), logs.std()], 0.08)
    close(fit.theta[1:].log(), logs, atol=0.15)
    truths = 5 * np.exp(-np.exp(rng.normal(logs.mean(), logs.std(), 4000)))
    close(fit.predict([1.0]).std, truths.std(), 0.2)


def test_groups_that_do_not_differ_have_no_spread():
    x, noise = np.tile(np.linspace(0, 1, 6), 4), np.tile(0.1 * np.cos(9 * np.arange(6)), 4)
    start = {"offset": Param(1, random=True), "slope": 2}
    fit = calibrate(line, x, 1 + 2 * x + noise, start, groups=np.arange(24) // 6, method="ls")
    assert fit.converged and fit.population["offset"].std < 1e-3
    assert "no_spread" in [found.code for found in fit.diagnostics]


def test_a_posterior_of_random_effects_agrees_with_the_fit_on_many_groups():
    x, y, group = lines(20)
    start = {"offset": Param(1, random=True, bounds=(-9, 9)), "slope": Param(2, bounds=(-9, 9))}
    fit = calibrate(line, x, y, start, groups=group, method="ls")
    post = torchko.sample_posterior(line, x, y, start, groups=group, method="ls")
    close(post.population["offset"], fit.population["offset"], 0.12)
    close(post.predict([1.0]).std, fit.predict([1.0]).std, 0.15)
    close(pickle.loads(pickle.dumps(post)).predict([1.0]).std, post.predict([1.0]).std)


X, _, GROUP = lines(6)
BENT = (
    2 * X + 0.5 * GROUP + 0.4 * np.sin(3 * X) + 0.02 * np.random.default_rng(1).normal(size=len(X))
)
OWN = {"offset": Param(0, per_experiment=True), "slope": 1}


def test_a_shared_discrepancy_against_dense_algebra(tmp_path):
    options = {"groups": GROUP, "discrepancy": "shared", "lam": 1e-3, "lengthscale": 0.7}
    fit = calibrate(line, X, BENT, OWN, **options)
    design = np.c_[np.eye(6)[GROUP], X]
    inverse = np.linalg.inv(ref.matern(X, X, 2.5, 0.7) + 1e-3 * len(X) * np.eye(len(X)))
    cov = np.linalg.inv(design.T @ inverse @ design)
    theta = cov @ design.T @ inverse @ BENT
    r = BENT - design @ theta
    scale = r @ inverse @ r / (len(X) - 7)
    close(fit.theta, theta)
    close(fit.cov, scale * cov, 1e-6)
    new = np.array([1.5, 0.2, 1.5])
    k, rows = ref.matern(X, new, 2.5, 0.7), np.c_[np.eye(6)[[4] * 3], new]
    g = rows - k.T @ inverse @ design
    fit.save(tmp_path / "fit")
    for one in (fit, torchko.load(tmp_path / "fit", line), pickle.loads(pickle.dumps(fit))):
        prediction = one.predict(new, experiment=4)
        close(prediction.mean, rows @ theta + k.T @ inverse @ r)
        close(prediction.std**2, scale * np.diag(1 - k.T @ inverse @ k + g @ cov @ g.T), 1e-6)
    close(fit.residuals, r, atol=1e-8)
    close(fit.loo(experiment=4).mean, fit.loo().mean[GROUP == 4])
    assert fit.plot().axes[8].get_ylabel() == "4: y"
    at = torch.tensor([0.3, 1.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: fit.predict(x, experiment=2).mean, at, atol=1e-4)
    with pytest.raises(ValueError, match="make each parameter that differs between groups random"):
        fit.predict(new)


def test_a_new_load_profile_gets_the_discrepancy_of_the_others():
    def stored(load, theta):
        return theta[0] * load.cumsum(0)

    rng = np.random.default_rng(0)
    loads = rng.uniform(0, 2, (5, 20))
    truth = 0.5 * loads.cumsum(1) + 0.5 * np.sin(3 * loads)
    y = truth + 0.02 * rng.normal(size=loads.shape)
    y[0, :3] = y[3] = np.nan
    # The rows of the profiles alternate.
    table = loads[:4].T.ravel(), y[:4].T.ravel()
    options = {"groups": list("abcd") * 20, "discrepancy": "shared", "nan_policy": "omit"}
    series = torchko.from_series(stored)
    fit = calibrate(series, *table, [1.0], **options)
    post = torchko.sample_posterior(series, *table, bounds=[(0, 2)], **options)
    for found in (fit.validate(loads[4], y[4], adaptive=True), post.validate(loads[4], y[4])):
        assert found.rmse < 0.04 < 0.2 < found.simulator_rmse and found.coverage >= 0.85
    assert len(fit.plot().axes) == 6


def test_groups_with_nothing_of_their_own_share_as_one_table():
    fit = calibrate(line, X, BENT, [0, 1], groups=GROUP, discrepancy="shared")
    plain = calibrate(line, X, BENT, [0, 1])
    for label in (None, 2):
        close(fit.predict([0.5], experiment=label).interval(), plain.predict([0.5]).interval())


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"groups": GROUP % 2}, "at least 3 groups.*there are 2"),
        ({"groups": None}, "at least 3 groups.*there are 0"),
        ({"priors": {"offset": torch.distributions.Normal(0, 1)}}, "all the groups share"),
        ({"method": "l2"}, "does not go with"),
        ({"discrepancy": "joint"}, "discrepancy must be"),
        ({"discrepancy": "shared", "method": "ls"}, "leave discrepancy out"),
        ({"discrepancy": "shared", "groups": None}, "needs groups"),
        ({"discrepancy": "shared", "noise": "ar1"}, "does not go with"),
    ],
)
def test_refusals(options, match):
    start = {"offset": Param(1, random=True), "slope": 2}
    with pytest.raises(ValueError, match=match):
        calibrate(line, X, BENT, start, **{"groups": GROUP} | options)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"age": AGE, "girth": GIRTH, "tree": TREE}).to_csv("trees.csv", index=False)
    flags = (
        "calibrate trees.csv --x age --y girth --group tree "
        "--model top/(1+exp((middle-age)/width)) --param top=190 --param middle=700 "
        "--param width=350 --random top --discrepancy shared --json --save fit --report report.html"
    )
    assert main(shlex.split(flags)) == 0
    fit = calibrate(logistic, AGE, GIRTH, ORANGE, groups=TREE, discrepancy="shared")
    close(
        json.loads(capsys.readouterr().out)["population"]["top"]["std"],
        fit.population["top"].std,
        1e-4,
    )
    page = (tmp_path / "report.html").read_text()
    held_out = (torch.tensor(GIRTH) - fit.loo(adaptive=True).mean).square().mean().sqrt()
    assert f"{held_out:.4g}" in page and "give --adaptive" in page and "Figure 2." in page
    for flag, label in [("--new-group", None), ("", 5)]:
        assert main(shlex.split(f"predict fit trees.csv --above 180 --json {flag}")) == 0
        expected = fit.predict([1582], experiment=label).probability(above=180)
        close(json.loads(capsys.readouterr().out)["probability"][-1], expected, 1e-3)


def eliminating(rate, groups=30, scatter=1e-3, **options):
    rng = np.random.default_rng(0)
    hours, subject = np.tile([1.0, 2, 4, 8, 12, 24], groups), np.repeat(range(groups), 6)
    rates = 0.15 * np.exp(0.4 * rng.normal(size=groups))
    y = 10 * np.exp(-rates[subject] * hours) * (1 + scatter * rng.normal(size=len(hours)))
    simulator = options.pop("simulator", lambda t, dose, rate: dose * torch.exp(-rate * t))
    return calibrate(simulator, hours, y, {"dose": 10, "rate": rate}, groups=subject, **options)


@pytest.mark.parametrize(
    "options",
    [{"method": "ls"}, {"method": "ls", "transform": "log"}, {"discrepancy": "shared", "lam": 1.0}],
)
def test_a_new_group_follows_a_simulator_that_is_far_from_linear(options):
    """The level falls with the rate, so its quantiles are those of a new rate."""
    fit = eliminating(Param(0.1, log=True, random=True), **options)
    median, std, _ = fit.population["rate"]
    log_rate = stats.t(29, np.log(median), std / median * (1 + 1 / 30) ** 0.5)
    dose = fit.params["dose"]
    prediction = fit.predict([8.0, 24.0])

    rates = -(prediction.interval() / dose).log()[0] / 8
    close(rates, np.exp(log_rate.ppf([0.975, 0.025])), 0.01)
    chance = log_rate.cdf(np.log(np.log(dose / 1.5) / 24))
    assert chance > 0.03  # a band around the typical group gives 0.002
    assert prediction.probability(above=1.5)[1] == pytest.approx(chance, abs=0.002)
    close(prediction.mean[0], dose * np.exp(-8 * median), 1e-3)

    draws = prediction.sample(20_000)
    assert (draws[:, 1] > 1.5).double().mean() == pytest.approx(chance, abs=0.005)
    assert stats.spearmanr(*draws.T.numpy()).statistic > 0.99
    close(pickle.loads(pickle.dumps(prediction)).interval(), prediction.interval())


def test_a_new_measurement_in_a_new_group_has_the_noise_of_its_own_signal():
    rate = Param(0.1, log=True, random=True)
    fit = eliminating(rate, scatter=0.1, method="ls", noise="proportional")
    assert fit.predict([24.0], observation_noise=True).probability(below=0) < 0.02


def test_a_population_that_the_simulator_fails_on_is_named():
    def simulator(t, dose, rate):
        return dose * torch.exp(-(rate.sqrt() ** 2) * t)

    fit = eliminating(Param(0.1, random=True), groups=4, simulator=simulator, method="ls")
    with pytest.warns(torchko.CalibrationWarning, match=r"fails for \d.*% of the population"):
        assert fit.predict([8.0]).interval().isfinite().all()
