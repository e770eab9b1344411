"""What a learnt noise has to tell the user."""

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.problem import PreparedExperiment, Problem
from torchko.model.noise.learnt import StudentNoise

NOISE_CODES = ("noise_not_settled", "outliers_discounted", "many_outliers", "noise_wanders")

_MOST_OUTLIERS = 0.2  # of the values; at a quarter, the t gives way to them
_FEW_OUTLIERS = 2  # so few are no pattern, whatever their share
_WANDERING = 10  # n(1 − rho)/rho under which the noise forgets its past only a few times


def noise_findings(problem: Problem, settled: bool) -> list[Diagnostic]:
    found = [] if settled else [_not_settled()]
    for (experiment, column), label in zip(problem.columns, problem.labels):
        found += _discounted(experiment, column, label)
        found += _wandering(problem, experiment, column, label)
    return found


def _not_settled() -> Diagnostic:
    message = (
        "The shape of the noise and theta kept changing each other, so the fit is the last of "
        "several that are about as good. Leave noise out and give weights, or add data."
    )
    return Diagnostic.warning("noise_not_settled", message)


def _discounted(experiment: PreparedExperiment, column: int, label: str) -> list[Diagnostic]:
    noise = experiment.noise
    if not isinstance(noise, StudentNoise) or not noise.outliers[:, column].any():
        return []
    outliers = noise.outliers[:, column]
    count = int(outliers.sum())
    total = experiment.outputs[column].data.count
    finding = (
        f'noise="student" discounted {count} of the {total} values of {label} as outliers: '
        f"{experiment.dataset.describe_rows(outliers)}."
    )
    if count <= max(_MOST_OUTLIERS * total, _FEW_OUTLIERS):
        return [Diagnostic.note("outliers_discounted", finding)]
    message = (
        f"{finding} So many are more likely a part of the data that the simulator misses, or a "
        "spread that varies. Look at them, and at the residuals."
    )
    return [Diagnostic.warning("many_outliers", message)]


def _wandering(
    problem: Problem, experiment: PreparedExperiment, column: int, label: str
) -> list[Diagnostic]:
    rho = experiment.noise.rho
    if rho is None:
        return []
    groups = problem.experiments if experiment.noise.pooled else [experiment]
    sharing = [
        group for group in groups if group.noise.rho and group.noise.rho[column] == rho[column]
    ]
    if experiment is not sharing[0]:
        return []  # the first of the groups speaks for all
    count = sum(group.outputs[column].data.count for group in sharing)
    if count * (1 - rho[column]) >= _WANDERING * rho[column]:
        return []
    message = (
        f"With rho = {rho[column]:.3g}, the {count} values of {label} are too few to tell the "
        "noise from a drift or a wrong simulator, so the intervals may be too narrow. Use a longer "
        "record, or give noise_cov."
    )
    return [Diagnostic.warning("noise_wanders", message)]
