"""GPyTorch's own tests of a model, run on KOModel.

`BaseModelTestCase` ships with GPyTorch. Its `TestExactGP` does not, so the same situations are
written anew here, with values where it checks shapes. Three cannot apply as they stand:

- One backpropagates from a prediction. Ours carry a gradient in θ only on request, so we ask.
- One builds a model without data. KOModel takes ℓ, λ and σ² from its data, so its prior is compared
  with dense algebra instead.
- One needs Apple's MPS device, which has no float64.
"""

import unittest

import gpytorch
import numpy as np
import pytest
import reference as ref
import torch
from gpytorch import settings
from gpytorch.test.model_test_case import BaseModelTestCase
from reference import close

from torchko import KOModel

pytestmark = ref.UNREVIEWED

ROWS = 30


def line(x, theta):
    return theta[0] + theta[1] * x[:, 0]


def dense_prediction(x, y, new):
    """At the start θ = (2, 0.5), under the default rules."""
    x, y, new = (values.double().numpy() for values in (x[:, 0], y, new[:, 0]))
    ell = np.ptp(x) / 2
    inverse = np.linalg.inv(ref.matern(x, x, 2.5, ell) + len(x) ** (7 / 13) * np.eye(len(x)))
    r = y - 2 - 0.5 * x
    k = ref.matern(new, x, 2.5, ell)
    covariance = ref.matern(new, new, 2.5, ell) - k @ inverse @ k.T
    return 2 + 0.5 * new + k @ inverse @ r, r @ inverse @ r / len(x) * covariance


# The base class predicts at the training inputs, of which GPyTorch warns for any exact GP.
@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
class TestKOModel(BaseModelTestCase, unittest.TestCase):
    def setUp(self):
        self.generator = torch.Generator().manual_seed(0)

    def create_model(self, train_x, train_y, likelihood):
        return KOModel(train_x, train_y, line, [2.0, 0.5])

    def create_test_data(self):
        return self.create_batch_test_data(())

    def create_likelihood_and_labels(self):
        return self.create_batch_likelihood_and_labels(())

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, ROWS, 1, generator=self.generator)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        return None, 2 + torch.randn(*batch_shape, ROWS, generator=self.generator)

    def predicting(self, batch_shape):
        x = self.create_batch_test_data(batch_shape)
        _, y = self.create_batch_likelihood_and_labels(batch_shape)
        return self.create_model(x, y, None).eval(), x, y

    def check(self, model, x, y, new):
        prediction = model(new)
        batch = torch.broadcast_shapes(x.shape[:-2], new.shape[:-2])
        assert prediction.lazy_covariance_matrix.shape == (*batch, ROWS, ROWS)
        for index in np.ndindex(*batch):
            parts = (x.expand(*batch, -1, -1), y.expand(*batch, -1), new.expand(*batch, -1, -1))
            mean, covariance = dense_prediction(*(part[index] for part in parts))
            close(prediction.mean[index], mean, 1e-8)
            close(prediction.covariance_matrix[index], covariance, 1e-7, atol=1e-12)
        return prediction

    def check_with_fast_settings(self, batch_shape):
        model, x, y = self.predicting(batch_shape)
        with settings.max_eager_kernel_size(1), settings.fast_pred_var(True):
            self.check(model, x, y, self.create_batch_test_data(batch_shape))

    def test_fast_settings(self):
        self.check_with_fast_settings(())

    def test_fast_settings_in_a_batch(self):
        self.check_with_fast_settings((3,))

    def test_fast_settings_with_two_batch_axes(self):
        self.check_with_fast_settings((2, 3))

    def test_a_batch_of_models_takes_inputs_with_and_without_a_batch(self):
        model, x, y = self.predicting((3,))
        for batch_shape in [(3,), ()]:
            model.zero_grad()
            with settings.detach_test_caches(False):
                new = self.create_batch_test_data(batch_shape)
                self.check(model, x, y, new).mean.sum().backward()
            assert model.mean_module.raw_theta.grad.all()

    def test_one_model_takes_batches_of_changing_size(self):
        model, x, y = self.predicting(())
        for size in (3, 2, 3, 1):
            self.check(model, x, y, self.create_batch_test_data((size,)))

    def test_prior_mode(self):
        model, x, _ = self.predicting(())
        new = self.create_test_data().double()
        with gpytorch.settings.prior_mode(True):
            prior = model(new)
        phi = ref.matern(new[:, 0].numpy(), new[:, 0].numpy(), 2.5, np.ptp(x.double().numpy()) / 2)
        close(prior.mean, 2 + 0.5 * new[:, 0])
        close(prior.covariance_matrix, model.outputscale.item() * phi)

    def test_conditioning_past_the_size_at_which_gpytorch_takes_lanczos(self):
        model, x, y = self.predicting(())
        new = self.create_test_data().double()
        with settings.max_cholesky_size(10):
            mean = model.get_fantasy_model(new[:2], y[:2] + 1)(new).mean
        inputs = torch.cat([x, new[:2]])
        residual = torch.cat([y, y[:2] + 1]) - line(inputs, [2, 0.5])
        noise = model.likelihood.noise * torch.eye(ROWS + 2).double()
        weights = torch.linalg.solve(model.covar_module(inputs).to_dense() + noise, residual)
        close(mean, line(new, [2, 0.5]) + model.covar_module(new, inputs).to_dense() @ weights)
