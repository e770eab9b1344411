"""Refusing a posterior that cannot be sampled, as when it may have no finite integral."""

from torchko.inference.linearisation import Linearisation
from torchko.inference.problem import Problem
from torchko.inference.settings import Settings
from torchko.model.parameters import ParameterSet
from torchko.sampling.theta_prior import joint_draws


def check_samplable(problem: Problem, settings: Settings) -> None:
    """What can be told before any search."""
    if not len(problem.box):
        raise ValueError("Every parameter is fixed, so there is no theta to sample. Free one.")
    _check_joint_prior(problem.parameters)
    has_own_scales = settings.method != "ls" and not problem.experiments[0].noise.known
    if len(problem.experiments) > 1 and has_own_scales:
        _check_group_sizes(problem)


def check_inexact(problem: Problem, best: Linearisation) -> None:
    """Q^(−n/2) has no finite integral around a θ at which Q is 0."""
    first = problem.experiments[0]
    if first.noise.known or first.simulator.error is not None:
        return
    for k, label in enumerate(problem.labels):
        if best.fits_exactly(k):
            raise ValueError(
                f"The simulator fits {label} exactly, so with the prior 1/sigma^2 the posterior "
                "is improper. Give noise_std."
            )


def _check_joint_prior(parameters: ParameterSet) -> None:
    if parameters.joint_prior is None or parameters.free.bounded:
        return
    if not len(joint_draws(parameters)):
        raise ValueError(
            "priors cannot be sampled and a bound is open, so the posterior may be improper. "
            "Give finite bounds, or a distribution that has a sample method."
        )


def _check_group_sizes(problem: Problem) -> None:
    """Some θ fits so small a group exactly, though the other groups keep the search from it."""
    for index in range(len(problem.experiments)):
        used = len(problem.box) - len(problem.parameters.unused_by(index))
        for k in problem.outputs_of(index):
            data = problem.data[k]
            if len(data) <= used and not data.noise.scatter:
                raise ValueError(
                    f"{problem.labels[k]} has {len(data)} distinct inputs for {used} parameters "
                    "and its own variance, so the posterior may be improper. Give noise_std, use "
                    'method="ls", or make larger groups.'
                )
