"""Posteriors under an emulator: groups that share its error, and its memory."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import special, stats

import torchko
from torchko import Param, sample_posterior
from torchko._utils.memory import PeakMemory
from torchko.emulation.emulator import emulator_state
from torchko.simulators.base import moments_of

NODES = np.linspace(0, 3, 6)


def build(form):
    rng = np.random.default_rng(0)
    theta = rng.uniform(1, 2, (12, 1))
    if form == "no inputs":
        return torchko.emulate(
            None, theta, np.c_[np.sin(9 * theta), theta + rng.normal(size=(12, 1))]
        )
    x, theta = (
        (rng.uniform(0, 3, 12), theta)
        if form == "scattered"
        else (np.tile(NODES, 12), theta.repeat(6, 0))
    )
    y = np.sin(theta[:, 0] * x)
    return torchko.emulate(x, theta, y if form == "scattered" else np.c_[y, y**2 + x])


@pytest.fixture(scope="module")
def scattered():
    return build("scattered")


@pytest.mark.parametrize("form", ["scattered", "gridded", "no inputs"])
def test_moments_in_a_batch_are_those_of_each_theta(form):
    emulator = build(form)
    left, right = (torch.tensor(x).double()[:, None] for x in ([0.0, 0.7], [0.6, 0.7, 3.0]))
    thetas = torch.tensor([[[1.2], [1.2]], [[1.3], [1.8]]]).double()
    mean, covariance = moments_of(emulator, [left, right])(thetas)
    whole = torch.cat([left, right])
    close(covariance[0], emulator.covariance(whole, whole, thetas[0, 0]), atol=1e-10)
    for x, rows, theta in zip((left, right), (slice(2), slice(2, 5)), thetas[1]):
        close(mean[1, rows].squeeze(1), emulator.evaluate(x, theta), atol=1e-9)
        close(covariance[1, rows, :, rows], emulator.covariance(x, x, theta), atol=1e-10)


def kriged(emulator, points):
    """The mean and the covariance at rows of (x, θ), by dense algebra."""
    state = emulator_state(emulator)
    scores = {name: value.numpy() for name, value in state["scores"].items()}
    runs, loading = scores["inputs"], state["loadings"].item()

    def kernel(left, right):
        prior = ref.matern(left / scores["lengthscale"], right / scores["lengthscale"], 2.5, 1)
        return scores["scale"] * prior + scores["noise"] * (left[:, None] == right).all(2)

    weights = np.linalg.solve(kernel(runs, runs), kernel(runs, points))
    mean = scores["level"] + (scores["targets"][0] - scores["level"]) @ weights
    covariance = kernel(points, points) - kernel(points, runs) @ weights
    inflation = state["inflation"].item()
    return state["offset"].item() + loading * mean, loading**2 * inflation * covariance


def test_groups_with_their_own_parameters_share_the_error(scattered, tmp_path):
    x, labels = np.array([1.0, 2.5, 1.0, 2.4]), np.array([0, 0, 1, 1])
    y = np.sin((1.4 + 0.1 * labels) * x)
    theta0 = {"b": Param(bounds=(1.1, 1.8), per_experiment=True)}
    post = sample_posterior(scattered, x, y, theta0, groups=labels, noise_std=0.03, method="ls")
    axis = np.linspace(1.1, 1.8, 71)[:-1] + 0.005
    grid = np.stack(np.meshgrid(axis, axis + 1e-9), -1).reshape(-1, 2)
    log_density = []
    for theta in grid:
        mean, covariance = kriged(scattered, np.c_[x, theta[labels]])
        log_density.append(stats.multivariate_normal.logpdf(y, mean, covariance + 9e-4 * np.eye(4)))
    expected = np.cov(grid.T, aweights=special.softmax(log_density), ddof=0)
    close(post.stderr, expected.diagonal() ** 0.5, 0.08)
    close(post.corr[0, 1], expected[0, 1] / expected.diagonal().prod() ** 0.5, atol=0.08)
    post.save(tmp_path / "post")
    loaded = torchko.load(tmp_path / "post")
    assert torch.equal(*(one.predict([2.0], experiment=1).std for one in (post, loaded)))


def test_groups_that_share_everything_are_one_table(scattered):
    x = np.linspace(0.5, 2.5, 8)
    y = np.sin(1.4 * x) + 0.1 * np.random.default_rng(0).normal(size=8)
    options = {"bounds": [(1.1, 1.8)], "method": "ls"}
    whole = sample_posterior(scattered, x, y, **options)
    split = sample_posterior(scattered, x, y, groups=np.arange(8) % 2, **options)
    assert torch.equal(*split.noise_std.T)
    assert stats.ks_2samp(whole.theta[:, 0], split.theta[:, 0]).statistic < 0.06
    assert stats.ks_2samp(whole.noise_std, split.noise_std[:, 0]).statistic < 0.06


def test_a_batch_takes_no_copies_of_the_matrices():
    theta = np.random.default_rng(0).random((300, 1))
    moments = moments_of(torchko.emulate(None, theta, np.sin(3 * theta)), [torch.zeros(1, 1)])
    thetas = torch.linspace(0, 1, 64).double()[:, None, None].requires_grad_()
    moments(thetas)
    with PeakMemory() as memory:
        sum(part.sum() for part in moments(thetas)).backward()
    assert 0 < memory.peak < 8 * 300**2 * 8
