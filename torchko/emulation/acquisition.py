"""Where to run next: the expected improvement of the likelihood, under a model of the outputs.

The likelihood is sharply peaked in θ, while the simulator's outputs are smooth. So the processes
model the outputs' scores, and the likelihood is worked out for draws of those: a composite
objective, as in Astudillo and Frazier (2019), Bayesian optimization of composite functions, ICML.
The improvement is taken on the log scale, by BoTorch's `qLogExpectedImprovement`.

This module imports BoTorch, which changes GPyTorch's settings, so import it only when needed.
"""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, qLogExpectedImprovement
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from torchko._utils.threads import ignoring, running_botorch
from torchko.emulation.construction import FittedSurrogate
from torchko.emulation.surrogate import Surrogate
from torchko.inference.likelihood import Likelihood

# A proposal needs only to be good, so the search for it is kept short.
_SCORE_DRAWS = 64
_CANDIDATES = 128  # batches of each kind that are screened: near the best run, and anywhere
_STARTS = 2  # the best of each kind, from which the optimiser goes on
_MOST_ITERATIONS = 40

# The peak beside the best run is too narrow for uniform candidates to find, and its width is not
# known. So the steps from that run range over these powers of ten, as shares of the bounds.
_LOG_STEP_RANGE = (-3, -0.5)

_FAILURE_ONSET = 0.4  # a little below 1/2, where a failed run becomes the nearest
_FAILURE_PENALTY = 1e3  # steep enough to outweigh the logarithm of any improvement


class _ScoreLogLikelihood(MCAcquisitionObjective):
    """The log-likelihood of the data, if the simulator's q leading scores had given values.

    The residual is linear in the scores s: r = r₀ + Gs. With R the R factor of [r₀ G], the misfit
    is ‖R (1, s)‖², which costs the same however many data there are.
    """

    def __init__(self, likelihood: Likelihood, surrogate: Surrogate) -> None:
        super().__init__()
        self.likelihood = likelihood
        (experiment,) = likelihood.problem.experiments
        offset_and_loadings = torch.cat([surrogate.offset[None], surrogate.learnt_loadings])
        basis = surrogate.at_inputs(offset_and_loadings, experiment.x)
        self.r_factors = []
        for k, output in enumerate(experiment.outputs):
            augmented = -basis[output.inputs, k]
            augmented[:, 0] += output.data.y
            r_factor = likelihood.outputs[k].r_factor(augmented)
            self.r_factors.append(likelihood.problem.tensor(r_factor))

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """From scores `(..., q)` to `(...)`. BoTorch also passes their θ as `X`."""
        misfits = []
        for output, r_factor in zip(self.likelihood.outputs, self.r_factors):
            whitened = r_factor[:, 0] + samples @ r_factor[:, 1:].T
            misfits.append(whitened.square().sum(-1) + output.rounding)
        return -self.likelihood.deviance(misfits) / 2


class _AvoidingFailures(AcquisitionFunction):
    """An acquisition function that is far lower wherever the nearest run is one that failed.

    Its argument and the runs, `(runs, p)`, are in the unit cube of the bounds.
    """

    def __init__(self, improvement: AcquisitionFunction, succeeded: Tensor, failed: Tensor) -> None:
        super().__init__(improvement.model)
        self.improvement = improvement
        self.succeeded = succeeded
        self.failed = failed

    def forward(self, X: Tensor) -> Tensor:
        """From batches `(..., count, p)` to `(...)`."""
        # The model's unit cube is the box around the runs that it has seen.
        low, high = self.succeeded.aminmax(dim=0)
        value = self.improvement((X - low) / (high - low))
        if not len(self.failed):
            return value
        to_success = _least_squared_distance(X, self.succeeded)
        to_failure = _least_squared_distance(X, self.failed)
        nearness = to_success / (to_success + to_failure)  # 0 at a success, and 1 at a failure
        return value - _FAILURE_PENALTY * (nearness - _FAILURE_ONSET).clamp_min(0).sum(-1)


def propose(
    fitted: FittedSurrogate, likelihood: Likelihood, failed: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Choose `count` new values of θ together, `(count, p)`.

    Args:
        fitted: The model of the runs that succeeded, whose scores depend on θ alone.
        likelihood: That of one experiment. Its simulator is not run.
        failed: The θ of the other runs, `(runs, p)`.
    """
    problem = likelihood.problem
    box = problem.box
    lower = problem.tensor(box.lower)
    width = problem.tensor(box.width)
    scores = fitted.surrogate.scores
    unit_succeeded = (scores.inputs - lower) / width
    unit_failed = (problem.tensor(failed).reshape(-1, len(box)) - lower) / width

    objective = _ScoreLogLikelihood(likelihood, fitted.surrogate)
    achieved = objective.forward(scores.targets.T)
    with torch.device(lower.device), torch.enable_grad(), running_botorch(), ignoring():
        sampler = SobolQMCNormalSampler(torch.Size([_SCORE_DRAWS]), seed=seed)
        improvement = qLogExpectedImprovement(
            fitted.score_model, achieved.max(), sampler, objective
        )
        acquisition = _AvoidingFailures(improvement, unit_succeeded, unit_failed)
        starts = _screen_starts(acquisition, unit_succeeded[achieved.argmax()], count, seed)
        unit_batch = _maximise(acquisition, starts)
    return box.clip((lower + width * unit_batch).cpu().numpy())


def _least_squared_distance(points: Tensor, runs: Tensor) -> Tensor:
    return (points[..., None, :] - runs).square().sum(-1).amin(-1)


def _screen_starts(
    acquisition: AcquisitionFunction, best_run: Tensor, count: int, seed: int
) -> Tensor:
    """The most promising of some random batches, `(starts, count, p)`."""
    rng = np.random.default_rng(seed)
    shape = (_CANDIDATES, count, len(best_run))
    directions = rng.normal(size=shape)
    lengths = 10 ** rng.uniform(*_LOG_STEP_RANGE, size=(_CANDIDATES, 1, 1))
    nearby = (best_run + best_run.new_tensor(directions * lengths)).clamp(0, 1)
    anywhere = best_run.new_tensor(rng.random(shape))

    starts = []
    with torch.no_grad():
        for candidates in (nearby, anywhere):
            best = acquisition(candidates).topk(_STARTS).indices
            starts.append(candidates[best])
    return torch.cat(starts)


def _maximise(acquisition: AcquisitionFunction, starts: Tensor) -> Tensor:
    """The best batch in the unit cube, `(count, p)`."""
    restarts, count, size = starts.shape
    unit_cube = torch.stack([starts.new_zeros(size), starts.new_ones(size)])
    batch, _ = optimize_acqf(
        acquisition,
        unit_cube,
        q=count,
        num_restarts=restarts,
        batch_initial_conditions=starts,
        options={"maxiter": _MOST_ITERATIONS},
        retry_on_optimization_warning=False,
    )
    return batch.detach()
