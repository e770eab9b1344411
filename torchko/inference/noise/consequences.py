"""What a learnt noise means for new measurements and for the summary."""

from torch import Tensor

from torchko.inference.problem import PreparedExperiment
from torchko.model.noise.learnt import ProportionalNoise, StudentNoise

_NOTICEABLE_FLOOR = 0.01  # of the level


def new_noise(experiment: PreparedExperiment, mean: Tensor, variance: Tensor) -> Tensor:
    """The variance of new measurements with the expected values `mean`, `(..., m, k)`.

    Args:
        experiment: The one that they belong to.
        mean: The signal, which proportional noise follows.
        variance: That of each output at weight 1. It broadcasts against `mean`.
    """
    noise = experiment.noise
    if isinstance(noise, ProportionalNoise):
        return variance * noise.relative_variance(mean)
    if isinstance(noise, StudentNoise):
        variance = variance * noise.variance_ratio
    return variance.expand_as(mean)


def describe_noise(experiment: PreparedExperiment, column: int) -> str:
    """What follows "noise std 0.1" in the summary, with its leading space or comma; or nothing."""
    noise = experiment.noise
    if isinstance(noise, StudentNoise):
        return f", the scale of Student's t with {noise.dof[column]:.3g} degrees of freedom"
    if isinstance(noise, ProportionalNoise):
        level = noise.level[column]
        floor = noise.floor[column]
        text = f" at a signal of {level:.4g}, in proportion to it"
        return f"{text} down to {floor:.2g}" if floor > _NOTICEABLE_FLOOR * level else text
    if noise.rho is not None:
        return f", AR(1) with rho {noise.rho[column]:.3g}"
    return "" if noise.correlation is None else ", correlated"
