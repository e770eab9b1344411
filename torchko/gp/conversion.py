"""A finished solution as a `KOModel`."""

from dataclasses import replace
from typing import Any

from torchko.gp.arguments import as_theta0
from torchko.gp.covariance import known_likelihood, weighted_likelihood
from torchko.gp.fitting import covariance_of
from torchko.gp.kernel import assign_lengthscale
from torchko.gp.ko_model import KOModel, adopt_settings
from torchko.gp.pieces import Pieces
from torchko.gp.rules import Choice
from torchko.gp.training_data import TrainingData, by_output
from torchko.inference.experiment import PreparedExperiment
from torchko.inference.settings import KO, Settings
from torchko.inference.solution import Solution
from torchko.model.data.dataset import Dataset
from torchko.model.kernels.base import ModuleKernel
from torchko.model.kernels.options import active_columns


def model_from_solution(solution: Solution, settings: Settings) -> KOModel:
    """A model in eval mode with the θ̂, Φ and λ of `solution`. New data will follow `settings`."""
    _check_convertible(solution, settings)
    problem = solution.problem
    experiment = problem.experiments[0]
    dataset = experiment.dataset
    covariance = solution.outputs[0].covariance
    kernel = covariance.kernel
    # ℓ and λ go in as numbers, so that whatever the data chose is not chosen again.
    lam = covariance.nugget / len(dataset.x) / problem.data[0].noise.mean_weight
    shape: dict[str, Any] = {"lengthscale": kernel.lengthscale}
    if isinstance(kernel, ModuleKernel):
        shape = {"covar_module": kernel.module}
    data: Any = TrainingData(dataset.x, dataset.y, dataset.flat, pieces=_pieces_of(dataset))
    model = KOModel(
        data,
        dataset.y,
        experiment.function,
        as_theta0(problem.parameters, solution.theta),
        nu=settings.nu,
        lam=lam,
        **shape,
    )
    adopt_settings(model, _model_settings(settings, dataset))
    _adopt_noise(model, experiment)
    covariances = [output.covariance for output in solution.outputs]
    choice = Choice.of(covariances, model.train_targets.shape[:-1])
    tied = covariance_of(model)
    tied.assign(tied.scale, choice.nugget)
    if not isinstance(kernel, ModuleKernel):
        assign_lengthscale(tied.kernel.base_kernel, choice.lengthscale[..., None, :])
    # As a start, θ was moved off any bound.
    model.theta = problem.parameters.to_physical(problem.tensor(solution.theta))
    model.eval()._is_fitted = True  # noqa: SLF001
    return model


def _pieces_of(dataset: Dataset) -> Pieces:
    if dataset.series is None:
        return Pieces()
    count = len(dataset.x)
    return Pieces((count,), None if count == len(dataset.series.x) else dataset.series)


def _adopt_noise(model: KOModel, experiment: PreparedExperiment) -> None:
    noise = experiment.noise
    weight = noise.row_weights(experiment.dataset)
    if noise.variance is not None:
        likelihood = known_likelihood(by_output(noise.variance / weight))
    elif noise.weight is not None:
        likelihood = weighted_likelihood(by_output(weight))
    else:
        return
    del model.likelihood  # a model refuses to exchange one kind for another
    model.likelihood = likelihood


def _check_convertible(solution: Solution, settings: Settings) -> None:
    experiment = solution.problem.experiments[0]
    if not experiment.noise.is_plain:
        raise ValueError(f"fit.model cannot hold {experiment.noise}; use fit.predict.")
    if experiment.dataset.is_log:
        raise ValueError('fit.model cannot hold transform="log"; use fit.predict.')
    if settings.method is not KO:
        raise ValueError('fit.model needs method="ko"; use fit.predict.')
    if experiment.dataset.y.isnan().any():
        raise ValueError("fit.model cannot hold outputs with gaps; use fit.predict.")
    dataset = experiment.dataset
    is_grouped = dataset.rows is not None or None not in (dataset.sharing, dataset.series)
    if solution.problem.parameters.penalty is not None or is_grouped:
        raise ValueError("fit.model can hold neither priors nor groups; use fit.predict.")
    if len(solution.problem.experiments) > 1:
        raise ValueError("fit.model cannot hold several experiments; use fit.predict.")


def _model_settings(settings: Settings, dataset: Dataset) -> Settings:
    """A model knows its columns by number."""
    if settings.active_dims is not None:
        columns = active_columns(settings.active_dims, dataset.x.shape[1], dataset.input_names)
        settings = replace(settings, active_dims=tuple(columns))
    return replace(settings, solver="auto", kernel=None)
