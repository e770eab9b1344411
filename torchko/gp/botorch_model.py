"""What BoTorch asks of a model: posteriors, conditioning, and arguments from a data set.

BoTorch builds the posterior of several outputs from independent parts, so what θ's uncertainty adds
to it, which joins them, is added afterwards.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils import add_output_dim, gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.priors import Prior
from torch import Tensor

from torchko._utils.diagnostics import emit
from torchko._utils.threads import taking_turns
from torchko.gp import arguments
from torchko.gp.compat.workarounds import restoring_data, without_noise_floor
from torchko.gp.covariance import weighted_likelihood
from torchko.gp.distributions import Normal
from torchko.gp.exact import SimulatorGP
from torchko.gp.fitting import covariance_of
from torchko.gp.simulator_mean import theta_detached
from torchko.gp.solved.access import store_of
from torchko.gp.solved.operators import Deferred
from torchko.gp.tied import CustomFitGP
from torchko.gp.training_data import by_row


class BoTorchGP(CustomFitGP, BatchedMultiOutputGPyTorchModel, FantasizeMixin):  # type: ignore[misc]
    """Several outputs are independent members of a batch, as in `SingleTaskGP`."""

    _num_outputs = 1  # also for a pickle of 0.1.0, which does not say

    @property
    def _input_batch_shape(self) -> torch.Size:
        shape = self.train_targets.shape[:-1]
        return shape if self._num_outputs == 1 else shape[:-1]

    @_input_batch_shape.setter
    def _input_batch_shape(self, _: torch.Size) -> None:
        """BoTorch assigns this after conditioning, but it follows the data by itself."""

    @property
    def _aug_batch_shape(self) -> torch.Size:
        """BoTorch's optimiser fits these members apart, which outputs that share θ must not be."""
        return self._input_batch_shape if self._num_outputs == 1 else torch.Size()

    @_aug_batch_shape.setter
    def _aug_batch_shape(self, _: torch.Size) -> None:
        """Likewise."""

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments, from a BoTorch data set. Ax builds its models by this.

        Args:
            training_data: x and y in physical units, and perhaps the variances of y.
            **options: The other arguments, such as `simulator` and `theta0`.

        Raises:
            ValueError: If y has been standardised, as Ax does by default.
        """
        inputs = super().construct_inputs(training_data)
        for diagnostic in arguments.standardised(training_data.Y):
            raise ValueError(diagnostic.message)
        return inputs | options

    @taking_turns()
    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        output_indices: list[int] | None = None,
        **kwargs: Any,
    ) -> Posterior:
        """The posterior of reality at `X`, `(..., q, d)`, with a mean of shape `(..., q, k)`.

        Args:
            X: The inputs.
            observation_noise: Whether to add the noise of a new measurement, or a tensor of the
                variances to add. A new measurement has a weight of 1. With known noise, its
                variance is the mean of `train_Yvar`.
            posterior_transform: As in BoTorch.
            output_indices: The outputs wanted, by default all.
            **kwargs: Any other option has no effect, and brings a warning.

        Raises:
            TypeError: If `X` is not a tensor, or `observation_noise` neither a flag nor a tensor.
            ValueError: If `X` has other columns than `train_X`, or an output does not exist.
        """
        emit(arguments.unknown_options("posterior", kwargs))
        X = arguments.as_new_inputs(X, self.train_inputs[0].shape[-1])
        observation_noise = arguments.as_observation_noise(observation_noise)
        if observation_noise is True and covariance_of(self.eval()).weighted:
            observation_noise = self._unit_noise()
        outputs = list(range(self.num_outputs) if output_indices is None else output_indices)
        if not outputs or not set(outputs) <= set(range(self.num_outputs)):
            raise ValueError(f"output_indices is {outputs}, for {self.num_outputs} outputs.")
        # BoTorch cannot join fewer than two outputs.
        joined = outputs * 2 if len(outputs) == 1 else outputs
        posterior: Any = super().posterior(X, joined, observation_noise)
        if self.num_outputs > 1:
            if len(outputs) > 1:
                posterior = coupled(self, posterior, X, outputs)
            posterior = GPyTorchPosterior(_without_floor(posterior.distribution, len(outputs)))
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _unit_noise(self) -> Tensor:
        return by_row(self.likelihood.unit_noise, self.num_outputs)

    @taking_turns()
    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """As in BoTorch. Among weighted data, a new measurement has a weight of 1."""
        if observation_noise is None and covariance_of(self.eval()).weighted:
            observation_noise = self._unit_noise()
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    @taking_turns()
    def get_fantasy_model(
        self, inputs: Tensor | list[Tensor], targets: Tensor, **kwargs: Any
    ) -> Self:
        """Condition on more data. θ, σ² and the noise stay as they are until the next training.

        Args:
            inputs: `(..., m, d)`, with an axis before m for several outputs.
            targets: `(..., m)`, likewise.
            **kwargs: `noise=` gives the variances of `targets`. A model with `train_Yvar` needs it.
                Any other option brings a warning.

        Returns:
            A new model, which shares this one's simulator.

        Raises:
            ValueError: If the data are not finite, or `noise=` does not suit the model.
        """
        if isinstance(inputs, list):
            inputs = inputs[0]
        covariance = covariance_of(self.eval())
        noise = kwargs.pop("noise", None)
        emit(arguments.unknown_options("Conditioning", kwargs))
        arguments.check_new_observations(inputs, targets, noise, covariance)
        fill_cache(self)
        if noise is not None and not covariance.by_row:
            return self._with_noise_by_row().get_fantasy_model(inputs, targets, noise=noise)
        like = self.train_targets
        options = {}
        if covariance.by_row:
            noise = self.likelihood.unit_noise if noise is None else noise.to(like)
            batch = torch.broadcast_shapes(noise.shape[:-1], self.likelihood.noise.shape[:-1])
            options["noise"] = noise.expand(*batch, targets.shape[-1])
        with (
            restoring_data(self),
            theta_detached(self.mean_module),
            without_noise_floor(),
            # GPyTorch would drop the gradient of the new model's variance in these inputs.
            gpytorch.settings.detach_test_caches(not inputs.requires_grad),
        ):
            model = super().get_fantasy_model(inputs.to(like), targets.to(like), **options)
        model.conditioned = torch.ones_like(self.count)
        model._take_snapshot()  # noqa: SLF001
        return model

    def _with_noise_by_row(self) -> Self:
        """The same model with a weight of 1 for each row, so that new rows can have others."""
        model = copy.deepcopy(
            self, {id(one): one for one in (*self.train_inputs, self.train_targets)}
        )
        del model.likelihood  # a model refuses to exchange one kind for another
        weight = torch.ones_like(self.train_targets)
        model.likelihood = weighted_likelihood(weight).eval()
        covariance_of(model).assign_weighted(weight, self.likelihood.noise.detach())
        model.conditioned = torch.ones_like(self.count)  # σ² stays as it is
        model._graphs = self._graphs  # noqa: SLF001
        store_of(model).update(store_of(self))
        return model

    def named_priors(self) -> Iterator[tuple[Any, ...]]:
        """As in GPyTorch. The loss has a term for each output, and they share a prior on θ."""
        for name, module, prior, *closures in super().named_priors():
            is_shared = self.num_outputs > 1 and module in (self, self.mean_module)
            counted = (
                _SharedPrior(prior, self.batch_shape, self.num_outputs) if is_shared else prior
            )
            yield name, module, counted, *closures


@torch.no_grad()
def fill_cache(model: BoTorchGP) -> None:
    """Bring σ² and the prediction strategy up to date, by predicting at training inputs."""
    pieces = model._pieces  # noqa: SLF001
    x = model.train_inputs[0].flatten(0, -2)[: pieces.lengths[0] if pieces else 1]
    model.posterior(x if pieces.whole is None else pieces.whole.x.to(x))


class _SharedPrior:
    """A prior whose log density is divided among the outputs, so that it counts once in all."""

    def __init__(self, prior: Prior, batch_shape: torch.Size, outputs: int) -> None:
        self._prior = prior
        self._batch_shape = batch_shape
        self._outputs = outputs

    def log_prob(self, value: Tensor) -> Tensor:
        terms = self._prior.log_prob(value).reshape(*self._batch_shape, 1, -1)
        return terms / self._outputs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._prior, name)


class _MultitaskNormal(MultitaskMultivariateNormal):
    """Holds one output after another, without GPyTorch's floor of 1e-10 on the variance."""

    @property
    def variance(self) -> Tensor:
        if self._interleaved:
            return super().variance
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        by_output = diagonal.unflatten(-1, (self.num_tasks, -1))
        return by_output.mT.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.mean.shape)


def _without_floor(joint: MultitaskMultivariateNormal, outputs: int) -> MultivariateNormal:
    """The first `outputs` of `joint`, which are either all of them or one."""
    covariance = joint.lazy_covariance_matrix
    if outputs > 1:
        return _MultitaskNormal(joint.mean, covariance, interleaved=joint._interleaved)  # noqa: SLF001
    return Normal(joint.mean[..., 0], covariance.base_linear_op[..., 0, :, :])


def coupled(
    model: SimulatorGP, posterior: GPyTorchPosterior, x: Tensor, output_indices: Sequence[int]
) -> GPyTorchPosterior:
    """`posterior` at `x`, `(..., m, d)`, made joint over the outputs under `theta_uncertainty`."""
    apart = posterior.distribution
    if not (model.theta_uncertainty and isinstance(apart, MultitaskMultivariateNormal)):
        return posterior
    with gpt_posterior_settings():
        effects = model(add_output_dim(x, model.train_targets.shape[:-2])[0]).theta_effects
    if effects is None:
        return posterior
    effects = effects[..., list(output_indices), :, :]
    count, outputs = apart.event_shape
    output = torch.arange(outputs, device=x.device)[:, None].expand(-1, count)
    interleaved = apart._interleaved  # noqa: SLF001
    if interleaved:
        effects = effects.transpose(-3, -2)
        output = output.T
    effects = effects.flatten(-3, -2)
    output = output.flatten()
    within = apart.lazy_covariance_matrix

    def matrix() -> Tensor:
        return within.to_dense() + (effects @ effects.mT) * (output[:, None] != output)

    covariance = Deferred(apart.loc, matrix, within.diagonal)
    joint = MultitaskMultivariateNormal(apart.mean, covariance, interleaved=interleaved)
    return GPyTorchPosterior(joint)
