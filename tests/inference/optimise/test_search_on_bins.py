"""Large data along one input: bins lead the search, and the full data decide."""

import numpy as np
import pytest
import torch
from scipy import linalg, optimize

import torchko
from torchko.model.data.observations import Observations, OutputNoise, binned, distinct_rows

COUNT = 30_000


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x)


def decay_data(design="uniform", noise=0.3):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, COUNT) if design == "uniform" else rng.lognormal(-1, 1, COUNT)
    return x, 3.5 * np.exp(-1.7 * x) + 1.5 + noise * rng.normal(size=COUNT)


def markov_optimum(x, y, weights, fit, held=()):
    """At ν = 1/2, Φ⁻¹ = B′B for a bidiagonal B, so A⁻¹ = B′(I + BNB′)⁻¹B."""
    order = x.argsort()
    x, y, noise = x[order], y[order], len(x) * fit.lam / weights[order]
    gaps = np.r_[np.inf, np.diff(x)] / fit.lengthscale.item()
    carry = np.exp(-gaps)
    diagonal = -np.expm1(-2 * gaps) + noise + carry**2 * np.roll(noise, 1)
    bands = [diagonal, np.r_[-carry[1:] * noise[:-1], 0]]
    root = linalg.cholesky_banded(bands, lower=True)

    def whitened(values):
        return linalg.solve_banded((1, 0), root, values - carry * np.roll(values, 1))

    def gradient(free):
        theta = [*held, *free]
        shape = np.exp(-theta[1] * x)
        jacobian = np.array([whitened(shape), whitened(-theta[0] * x * shape)])
        return (jacobian @ whitened(y - theta[0] * shape))[len(held) :]

    start = (fit.theta + fit.stderr).numpy()[len(held) :]
    return np.r_[held, optimize.root(gradient, start).x]


def assert_near(fit, theta):
    assert np.all(np.abs(fit.theta.numpy() - theta) < 3e-3 * fit.stderr.numpy())


@pytest.mark.parametrize("design", ["uniform", "lopsided"])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_few_jacobians_of_the_full_data_reach_their_optimum(design, weighted):
    x, y = decay_data(design)
    weights = np.random.default_rng(1).uniform(0.5, 2, COUNT) if weighted else np.ones(COUNT)
    passes = []

    def counted(x, theta):
        passes.append(len(x) == COUNT and theta.requires_grad)
        return decay(x, theta)

    fit = torchko.calibrate(counted, x, y, [5, 1], nu=0.5, weights=weights)
    assert 1 <= sum(passes) <= 3
    assert_near(fit, markov_optimum(x, y, weights, fit))


@pytest.mark.parametrize("options", [{}, {"lam": 1e-9}])
def test_data_without_noise_reach_their_optimum(options):
    x, y = decay_data(noise=0)
    fit = torchko.calibrate(decay, x, y, [5, 1], nu=0.5, **options)
    assert_near(fit, markov_optimum(x, y, np.ones(COUNT), fit))


def test_one_jacobian_of_very_large_data_reaches_their_optimum():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 700_000)
    y = 3.5 * np.exp(-1.7 * x) + 1.5 + 0.3 * rng.normal(size=len(x))
    rows = []

    def counted(x, theta):
        rows.append(len(x) * theta.requires_grad)
        return decay(x, theta)

    fit = torchko.calibrate(counted, x, y, [5, 1], nu=0.5)
    assert len(x) <= sum(rows) < 1.2 * len(x)
    assert_near(fit, markov_optimum(x, y, np.ones(len(x)), fit))


def test_a_saved_fit_reopens_as_it_was(tmp_path):
    fit = torchko.calibrate(decay, *decay_data(), [5, 1], nu=1.5)
    fit.save(tmp_path / "fit")
    again = torchko.load(tmp_path / "fit", decay)
    torch.testing.assert_close(again.cov, fit.cov, rtol=1e-10, atol=0)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-12)


def test_an_output_that_was_seldom_measured_keeps_its_rows():
    x, y = decay_data()
    both = np.column_stack([y, 2 * y])
    both[20:, 1] = np.nan

    def pair(x, theta):
        return torch.stack([decay(x, theta), theta[2] * x], 1)

    fit = torchko.calibrate(pair, x, both, [5, 1, 1], nu=0.5, nan_policy="omit")
    first = torchko.calibrate(decay, x, y, [5, 1], nu=0.5)
    second = torchko.calibrate(lambda x, theta: theta[0] * x, x[:20], both[:20, 1], [1], nu=0.5)
    assert_near(fit, np.r_[first.theta.numpy(), second.theta.numpy()])


def test_a_bound_holds_the_last_step():
    x, y = decay_data()
    with pytest.warns(match="on a bound"):
        fit = torchko.calibrate(decay, x, y, [5, 1], bounds=[(4.9, 6), (0.1, 3)], nu=0.5)
    assert fit.theta[0] == 4.9
    assert_near(fit, markov_optimum(x, y, np.ones(COUNT), fit, held=[4.9]))


@pytest.mark.parametrize("amplitude", [0.04, 1.0])
def test_a_wave_that_is_shorter_than_a_bin_is_found(amplitude):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, COUNT)
    y = x + amplitude * np.sin(5000 * x + 0.7) + 0.3 * rng.normal(size=COUNT)

    def ripple(x, theta):
        return theta[0] * x + theta[1] * torch.sin(5000 * x + theta[2])

    fit = torchko.calibrate(ripple, x, y, [0.5, 0.5, 0.0], method="ls")
    basis = np.column_stack([x, np.sin(5000 * x), np.cos(5000 * x)])
    slope, sine, cosine = np.linalg.lstsq(basis, y, rcond=None)[0]
    found = fit.theta.numpy()
    parts = [found[0], found[1] * np.cos(found[2]), found[1] * np.sin(found[2])]
    np.testing.assert_allclose(parts, [slope, sine, cosine], atol=1e-5)


def observations(x, y, weight):
    return Observations(x[:, None], y, OutputNoise(weight, len(x)))


@pytest.mark.parametrize("origin, unit", [(0, 1), (1.7e9, 1e3), (0, 1e-12)])
def test_bins_keep_the_sum_of_squares_about_any_level(origin, unit):
    rng = np.random.default_rng(0)
    x = torch.tensor(origin + unit * np.sort(rng.lognormal(size=5000)))
    y, weight = torch.tensor(rng.normal(size=5000)), torch.tensor(rng.uniform(1, 2, 5000))
    chosen, bins = binned(observations(x, y, weight), 100)
    assert 50 <= len(bins) <= 100
    assert bool((chosen.diff() > 0).all())
    for level in (0, 3):
        squares = bins.noise.weight @ (bins.y - level).square() + bins.noise.scatter
        torch.testing.assert_close(squares, weight @ (y - level).square())


def test_bins_are_refused_if_they_would_hide_a_pattern():
    x = torch.linspace(0, 1, COUNT, dtype=torch.float64)
    noise = torch.tensor(np.random.default_rng(0).normal(size=COUNT))
    assert binned(observations(x, noise + 0.5 * (5000 * x).sin(), torch.ones_like(x)), 200) is None


def test_distinct_rows_sorts_numbers_of_every_sign_and_size():
    rng = np.random.default_rng(0)
    values = rng.normal(size=40_000) * 10.0 ** rng.integers(-300, 300, 40_000)
    values = np.r_[values, values[:50], 0.0, -0.0, 5e-324, -5e-324]
    x, place = distinct_rows(torch.tensor(values)[:, None])
    np.testing.assert_array_equal(x[:, 0], np.unique(values))
    np.testing.assert_array_equal(x[place, 0], values)
