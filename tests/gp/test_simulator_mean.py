"""`SimulatorMean` with a θ for each member of a batch, and with several outputs."""

import copy
import pickle

import botorch
import gpytorch
import numpy as np
import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from reference import close

import torchko
from torchko.gp.batches import mean_values
from torchko.gp.simulator_mean import simulator_of
from torchko.simulators.simulator import Simulator

X = torch.linspace(0.1, 2, 8, dtype=torch.float64)[:, None]
Y = 2 * X + 0.1 * torch.sin(9 * X)


def line(x, theta):
    return theta[0] * x[:, 0] + theta[1]


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0]) + theta[2]


def random(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def decay_mean(batch_shape=(2,)):
    theta0 = {"a": 1.0, "k": torchko.Param(1e-3, log=True), "c": torchko.Param(0.5, fixed=True)}
    return torchko.SimulatorMean(decay, theta0, {"a": (0, 3)}, batch_shape=batch_shape)


@settings(max_examples=40)
@given(mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3))
def test_values_and_gradients_broadcast_as_in_gpytorchs_linear_mean(shapes):
    of_theta, of_x = shapes.input_shapes
    mean = torchko.SimulatorMean(line, [1.0, 1.0], batch_shape=of_theta)
    mean.theta = random(*of_theta, 2)
    peer = gpytorch.means.LinearMean(1, batch_shape=torch.Size(of_theta)).double()
    peer.weights.data = mean.theta.detach()[..., :1, None]
    peer.bias.data = mean.theta.detach()[..., 1:]
    x = random(*of_x, 4, 1).requires_grad_()
    ours, theirs = mean(x), peer(x)
    assert ours.shape == theirs.shape
    close(ours, theirs, 1e-12)
    in_x, in_raw = torch.autograd.grad(ours.square().sum(), [x, mean.raw_theta])
    expected = torch.autograd.grad(theirs.square().sum(), [x, peer.weights, peer.bias])
    close(in_x, expected[0], 1e-12)
    (slope,) = torch.autograd.grad(mean.theta.sum(), mean.raw_theta)
    close(in_raw / slope, torch.cat([expected[1][..., 0], expected[2]], -1), 1e-12)


def test_log_fixed_and_bounded_parameters_survive_storing():
    mean = decay_mean()
    mean.theta = {"a": [1.5, 2.5], "k": [1e-6, 2.0]}
    loaded = decay_mean()
    loaded.load_state_dict(mean.state_dict())
    for same in (mean, loaded, copy.deepcopy(mean), pickle.loads(pickle.dumps(mean))):
        assert same.batch_shape == (2,)
        close(same.theta, [[1.5, 1e-6, 0.5], [2.5, 2.0, 0.5]], 1e-12)
        close(same(X)[1], 2.5 * np.exp(-2 * X[:, 0].numpy()) + 0.5, 1e-12)
    close(simulator_of(mean, (1,)).parameters.free.start, [2.5, np.log(2)])
    with pytest.raises(RuntimeError, match="size mismatch"):
        decay_mean((3,)).load_state_dict(mean.state_dict())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"a": [1.0, 4.0]}, "a"),
        ({"k": [1.0, -1.0]}, "positive"),
        ({"c": [0.5, 0.6]}, "fixed"),
        ({"a": [1.0, 1.0, 1.0]}, "batch shape"),
        ([[1.0, 1.0, 0.5]] * 3, "batch_shape"),
        ([1.0, 1.0], "needs 3 values"),
    ],
)
def test_a_bad_theta_in_any_member_is_refused_and_changes_nothing(value, message):
    mean = decay_mean()
    with pytest.raises(ValueError, match=message):
        mean.theta = value
    close(mean.theta, [[1.0, 1e-3, 0.5]] * 2)


def test_bad_batch_shapes_are_refused():
    with pytest.raises(TypeError, match="batch_shape"):
        decay_mean(3)
    with pytest.raises(ValueError, match="batch_shape"):
        decay_mean((0,))
    with pytest.raises(ValueError, match="does not broadcast"):
        decay_mean()(X.expand(3, -1, -1))


def test_each_member_is_weighed_against_the_prior_once():
    def loss(batch_shape):
        mean = torchko.SimulatorMean(line, [1.0, 0.5], batch_shape=batch_shape)
        mean.register_prior("prior", gpytorch.priors.NormalPrior(0.0, 0.3), "theta")
        x, y = (data.expand(*batch_shape, -1, -1) for data in (X, Y))
        gp = SingleTaskGP(x, y, mean_module=mean, outcome_transform=None)
        return ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(x), y[..., 0])

    with botorch.settings.validate_input_scaling(False):
        close(loss((3,)), loss(()).expand(3))


def cross_validate(mean):
    options = {"mean_module": mean, "outcome_transform": None}
    folds = gen_loo_cv_folds(X, Y)
    with botorch.settings.validate_input_scaling(False), torch.random.fork_rng():
        torch.manual_seed(0)
        return batch_cross_validation(
            SingleTaskGP, ExactMarginalLogLikelihood, folds, model_init_kwargs=options
        ).model


def test_cross_validation_gives_each_fold_its_generalised_least_squares():
    gp = cross_validate(torchko.SimulatorMean(line, [1.0, 0.5], batch_shape=(len(X),)))
    (x,) = gp.train_inputs
    covariance = gp.covar_module(x).to_dense() + gp.likelihood.noise[..., None] * torch.eye(7)
    design = torch.cat([x, torch.ones_like(x)], -1)
    weighted = torch.linalg.solve(covariance, design).mT
    expected = torch.linalg.solve(weighted @ design, weighted @ gp.train_targets[..., None])
    close(gp.mean_module.theta, expected[..., 0], 0, atol=2e-3)
    assert expected[:, 0].std() > 0.01


def test_cross_validation_names_the_batch_shape_that_it_needs():
    with (
        pytest.warns(torchko.CalibrationWarning, match=r"batch_shape=\(8,\)"),
        pytest.raises(RuntimeError),
    ):
        cross_validate(torchko.SimulatorMean(line, [1.0, 0.5]))


def test_other_optimisers_may_share_one_theta_across_a_batch():
    mean = torchko.SimulatorMean(line, [1.0, 0.5])
    x, y = X.expand(2, -1, -1), Y.expand(2, -1, -1)
    with botorch.settings.validate_input_scaling(False), pytest.warns(match="share one theta"):
        gp = SingleTaskGP(x, y, mean_module=mean, outcome_transform=None)
    optimiser = torch.optim.Adam(gp.parameters(), lr=0.1)
    (-ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(x), y[..., 0]).sum()).backward()
    optimiser.step()
    assert mean.theta[0] > 1


@pytest.mark.parametrize("of_x", [(), (1,), (2,), (3, 1), (3, 2), (5, 1, 2)])
@pytest.mark.parametrize("of_theta", [(), (3,)])
def test_several_outputs_share_theta(of_x, of_theta):
    def pair(x, theta):
        return torch.stack([theta[0] * x[:, 0], theta[0] + theta[1] * x[:, 0] ** 2], -1)

    parameters = simulator_of(torchko.SimulatorMean(line, [1.0, 1.0])).parameters
    simulator = Simulator(pair, parameters, flat=False, outputs=2)
    x, theta = random(*of_x, 4, 1), random(*of_theta, 2)
    first, second = (x * x.new_ones(2, 1, 1))[..., 0].unbind(-2)
    a, b = theta[..., :1], theta[..., 1:]
    expected = torch.stack([a * first, a + b * second**2], -2)
    values = mean_values(simulator, x, theta)
    assert values.shape == expected.shape
    close(values, expected, 1e-12)
