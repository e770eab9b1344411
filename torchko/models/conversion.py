"""A finished estimate as a `KOModel`."""

from dataclasses import replace

from torchko.estimation.estimate import Estimate
from torchko.estimation.settings import Settings
from torchko.models.ko_model import KOModel


def model_from_estimate(estimate: Estimate, settings: Settings) -> KOModel:
    study, covariance = estimate.problem.studies[0], estimate.blocks[0].covariance
    table, parameters = study.table, estimate.problem.parameters
    if settings.method != "ko" or len(estimate.blocks) > 1 or table.weight is not None:
        raise ValueError('fit.model needs method="ko" with one output and equal noise; use fit.predict.')
    model = KOModel(
        table.x[:, 0] if table.flat else table.x,
        table.y,
        study.simulator.function,
        dict(zip(parameters.names, estimate.theta)),
        bounds=list(zip(parameters.lower, parameters.upper)),
        nu=settings.nu,
        lengthscale=covariance.lengthscale,
        lam=covariance.nugget / len(table.x),
    )
    model._settings, model.theta = replace(settings, solver="auto"), estimate.theta
    return model.eval()
