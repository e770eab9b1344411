"""What a learnt noise means for new measurements and for the summary."""

from torch import Tensor

from torchko.inference.problem import PreparedExperiment


def new_noise(experiment: PreparedExperiment, mean: Tensor, variance: Tensor) -> Tensor:
    """The variance of new measurements with the expected values `mean`, `(..., m, k)`.

    Args:
        variance: That of each output at weight 1; it broadcasts against `mean`.
    """
    return variance.expand_as(mean)


def describe_noise(experiment: PreparedExperiment, column: int) -> str:
    """What follows "noise std 0.1" in the summary, with its leading space or comma; or nothing."""
    return ""
