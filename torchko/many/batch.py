"""The estimator for a batch of data sets, on the one descent.

Most members converge in a few steps on their normal equations, which are cheap. The slow and the
nearly collinear ones go on with QR triangles and secants, as a single fit does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchko._utils.linalg import sweep
from torchko._utils.numerics import HUGE_ROOT, TINY
from torchko._utils.threads import cached_property
from torchko.inference.noise.poisson import LEAST_EXCESS, LEAST_MEAN
from torchko.inference.optimise import descent
from torchko.inference.optimise.descent import Limits, Points, Status
from torchko.inference.optimise.quadratics import Dense, Normal
from torchko.inference.optimise.starts import default_starts, screened_points
from torchko.inference.settings import Settings
from torchko.inference.tuning.hyperparameters import LARGEST_LAM
from torchko.inference.uncertainty.nodes import FIRST_NUGGET, NUGGET_STEP
from torchko.many.covariances import Design, Whitening
from torchko.many.data import of_members
from torchko.many.runs import Runs
from torchko.model.parameters.parameter_set import Box


@dataclass(frozen=True)
class Policy:
    """The thresholds of a batch.

    Attributes:
        tolerance: On the offset. One more step follows, which needs no run.
        settled: In standard errors: a step this short counts as convergence.
        quick_budget: Of evaluations on the normal equations.
        most_inflation: Of all the variances together by collinearity, for those equations to do.
        tie: A relative difference of residual norms that the tolerance can explain.
        roundings: Of y: what a simulator's own rounding may come to.
        nugget_rounds: The most turns between θ and the nugget, under known noise.
        nugget_change: In its logarithm: a smaller one ends those turns.
        zooms: Each narrows the nugget's grid to the two steps around its best node.
    """

    tolerance: float = 1e-4
    settled: float = 1e-2
    quick_budget: int = 20
    budget: int = 600
    most_inflation: float = 1e6
    tie: float = 1e-6
    roundings: float = 100.0
    nugget_rounds: int = 20
    nugget_change: float = 5e-3
    zooms: int = 3
    zoom_nodes: int = 17


@dataclass(frozen=True, eq=False)
class Batch:
    """Data sets of one padded length.

    Attributes:
        y: `(B, n)`, with 0 where a value is missing.
        nugget: η of each member, or 1 without a discrepancy.
        precision: The relative error of the simulator's values.
        at_once: How many members a pass of the simulator takes.
    """

    runs: Runs
    settings: Settings
    design: Design
    y: Tensor
    nugget: Tensor
    are_counts: bool
    precision: float
    at_once: int
    policy: Policy = Policy()

    def __len__(self) -> int:
        return len(self.y)

    @property
    def box(self) -> Box:
        return self.runs.simulator.parameters.free

    @cached_property
    def limits(self) -> Limits:
        lower, upper = map(self.y.new_tensor, (self.box.lower, self.box.upper))
        return Limits(lower, upper, self.policy.tolerance, self.policy.budget)

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening.of(self.design, self.settings, self.nugget)

    @cached_property
    def rounding(self) -> Tensor:
        """What the simulator's precision leaves of the norm of whitened residuals."""
        squares = self.y if self.are_counts else self.y.square() * self.design.weight
        return self.precision * (squares.sum(1) / self.nugget).sqrt()

    def take(self, members: Tensor | slice) -> Self:
        design = self.design.take(members)
        return replace(self, design=design, y=self.y[members], nugget=self.nugget[members])

    def parts(self, size: int) -> Iterator[slice]:
        return (slice(first, first + size) for first in range(0, len(self), size))

    def columns(self, members: Tensor | slice, theta: Tensor, jacobian: bool = True) -> Tensor:
        """[r J] of some members as `(B, 1 + p, n)`, with 0 in the missing rows."""
        x = of_members(self.design.x, members)
        if jacobian:
            columns = self.runs.linearise(x, theta)
        else:
            columns = self.runs.values(x, theta)[:, None].clone()
        columns[:, 0].neg_().add_(self.y[members])
        if self._has_gaps:
            columns.masked_fill_(of_members(self.design.weight, members)[:, None] == 0, 0.0)
        return columns

    @cached_property
    def _has_gaps(self) -> bool:
        return bool((self.design.weight == 0).any())

    def whitened(self, members: Tensor | slice, columns: Tensor) -> Tensor:
        """Under the weights that give θ̂ its covariance."""
        if self.are_counts:
            return (
                columns * (self.y[members] - columns[:, 0]).clamp_min(LEAST_MEAN).rsqrt()[:, None]
            )
        return self.whitening.take(members)(columns)

    def _objective(self, members: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """What is minimised, and whitened columns that have its slope and about its curvature."""
        if not self.are_counts:
            whitened = self.whitened(members, columns)
            return whitened[:, 0].square().sum(1), whitened
        # As in `PoissonNoise`: Newton's weights, and a wall that holds the means above 0.
        y = self.y[members]
        signal = y - columns[:, 0]
        mean = signal.clamp_min(LEAST_MEAN)
        excess = (y / mean).clamp_min(LEAST_EXCESS)
        deviance = 2 * (torch.xlogy(y, y / mean) - y + mean) + excess / mean * (mean - signal) ** 2
        columns[:, 0] = mean - signal + (y - mean) / excess
        return deviance.sum(1).clamp_min(0), columns * (excess / mean).sqrt()[:, None]

    def norms(self, theta: Tensor) -> Tensor:
        """Those of the residuals of all members, without a Jacobian."""
        parts = zip(self._members.split(self.at_once), theta.split(self.at_once))
        squares = [self._objective(one, self.columns(one, at, False))[0] for one, at in parts]
        return torch.cat(squares).sqrt().nan_to_num(math.inf, math.inf)

    @cached_property
    def _members(self) -> Tensor:
        return torch.arange(len(self), device=self.y.device)

    def _points(self, members: Tensor, theta: Tensor, is_quick: bool) -> Points:
        squares, matrices = [], []
        for part, at in zip(members.split(self.at_once), theta.split(self.at_once)):
            square, whitened = self._objective(part, self.columns(part, at))
            squares.append(square)
            matrices.append(whitened @ whitened.mT if is_quick else triangles(whitened))
        matrix = torch.cat(matrices)
        is_finite = matrix.sum((1, 2)).abs() < HUGE_ROOT
        if not is_finite.all():
            matrix[~is_finite] = 0.0
        norm = torch.cat(squares).sqrt().where(is_finite, math.inf).nan_to_num(math.inf, math.inf)
        share = self.rounding[members] / (norm + TINY)
        level = self.policy.roundings * share
        floor = (2 * share).sqrt().clamp_max(self.y.shape[1] ** -0.5)
        model = Normal.of(matrix) if is_quick else Dense.of(matrix)
        return Points(theta, model, norm, norm, level, floor, share >= 1)

    def descend(self, start: Tensor) -> "Optima":
        """From a start for each member."""
        policy = self.policy
        found = self._descend(self._members, start, True, policy.quick_budget)
        is_hard = found.norm.isfinite() & ~found.converged
        if is_hard.any():
            members = is_hard.nonzero()[:, 0]
            found.put(members, self._descend(members, found.theta[members], False, policy.budget))
        return found

    def _descend(self, members: Tensor, start: Tensor, is_quick: bool, budget: int) -> "Optima":
        points = self._points(members, start.T.contiguous().T, is_quick)
        found = Optima(
            start.clone(), points.norm.clone(), torch.zeros_like(members, dtype=torch.bool)
        )
        running = points.norm.isfinite().nonzero()[:, 0]
        if not len(running):
            return found
        points = descent.taken(points, running)
        scale = points.reach.minimum(self._scale(points.theta))
        state = descent.init(points, replace(self.limits, budget=budget), scale)
        while True:
            is_running = state.is_running
            if not is_running.all():
                ended = (~is_running).nonzero()[:, 0]
                count = of_members(self.design.count, members[running[ended]])
                found.put(running[ended], self._ends(descent.taken(state, ended), count))
                going = is_running.nonzero()[:, 0]
                if not len(going):
                    return found
                running = running[going]
                state = descent.taken(state, going)
            state = descent.step(state, self._points(members[running], state.trial, is_quick))

    def _scale(self, start: Tensor) -> Tensor:
        """What counts as a large change of each parameter, as in `Box.scale`."""
        box = self.box
        has_size = (start != 0) & ~torch.as_tensor(box.log, device=start.device)
        size = start.abs().where(has_size, start.new_tensor(box.scale))
        return size.minimum(start.new_tensor(box.width))

    def _ends(self, state: descent.State, count: Tensor) -> "Optima":
        policy = self.policy
        best = state.best
        is_flat = (state.status == Status.FLAT.value) & ~best.is_exact
        theta = self.limits.clip(best.theta + state.newton.step).where(is_flat[:, None], best.theta)
        enough = best.floor.maximum(policy.settled / count.sqrt())
        converged = is_flat | (state.newton.offset <= enough) | (best.level >= 1)
        if isinstance(best.model, Normal):
            converged &= state.status != Status.EXHAUSTED.value
            converged &= best.model.inflation < policy.most_inflation
        return Optima(theta, best.norm, converged)

    def search(self, start: Tensor) -> "Optima":
        """The best optimum from `start` and from the further starts that `calibrate` would take."""
        best = self.descend(start)
        for other in map(self.descend, self._further_starts(start)):
            margin = self.policy.roundings * self.rounding
            is_better = other.norm < best.norm * (1 - self.policy.tie) - margin
            members = is_better.nonzero()[:, 0]
            best.put(members, other.take(members))
        return best

    def _further_starts(self, start: Tensor) -> Iterator[Tensor]:
        """By turns the lowest of the screened points, and the farthest from all earlier starts."""
        count = self.settings.starts or default_starts(self.box, self.settings.search)
        if count == 1:
            return
        closed, points = screened_points(
            self.box, self.box.start, self.box.scale, count, self.settings
        )
        is_open = start.new_tensor(self.box.width).isinf()
        shift = (start - start.new_tensor(self.box.start)) * is_open
        thetas = start.new_tensor(points)
        width = start.new_tensor(closed.width)
        norms = torch.stack([self.norms(self.limits.clip(theta + shift)) for theta in thetas], 1)
        is_unused = norms.isfinite()
        distances = torch.full_like(norms, math.inf)
        last = start - shift
        for turn in range(count - 1):
            from_last = torch.stack([((one - last) / width).norm(dim=1) for one in thetas], 1)
            distances = distances.minimum(from_last)
            index = (distances if turn % 2 else -norms).where(is_unused, -math.inf).argmax(1)
            is_unused[self._members, index] = False
            last = thetas[index]
            yield self.limits.clip(last + shift)

    def tune(self, optima: "Optima") -> tuple[Self, "Optima"]:
        """Under known noise: θ and the nugget by turns, until both maximise the likelihood."""
        nugget = self.nugget.clone()
        members = optima.norm.isfinite().nonzero()[:, 0]
        for _ in range(self.policy.nugget_rounds):
            if not len(members):
                break
            best = self.take(members)._best_nuggets(optima.theta[members])  # noqa: SLF001
            has_moved = (best / nugget[members]).log().abs() > self.policy.nugget_change
            members = members[has_moved]
            nugget[members] = best[has_moved]
            if len(members):
                moved = replace(self, nugget=nugget).take(members)
                optima.put(members, moved.descend(optima.theta[members]))
        optima.converged[members] = False
        return replace(self, nugget=nugget), optima

    def _best_nuggets(self, theta: Tensor) -> Tensor:
        """For the simulator's tangent at `theta`, in the parameters that no bound holds."""
        policy = self.policy
        shared = self.design.spectrum(self.settings) if self.design.is_shared else None
        is_free = (self.limits.lower < theta) & (theta < self.limits.upper)
        nuggets = []
        for part in self.parts(max(self.at_once // policy.zoom_nodes, 1)):
            design = self.design.take(part)
            spectrum = shared or design.spectrum(self.settings)
            columns = self.columns(part, theta[part])
            columns[:, 1:] *= is_free[part, :, None]
            least = (FIRST_NUGGET * design.mean_weight).log()[:, None]
            most = (LARGEST_LAM * design.mean_weight * design.count).log()[:, None]
            low, high = least, most
            nodes = math.ceil((most - least).max().item() / NUGGET_STEP)
            for _ in range(1 + policy.zooms):
                logs = low + (high - low) * torch.linspace(0, 1, nodes).to(low)
                variances = 1 + spectrum.values[..., None] * (-logs).exp()[:, None]
                swept, _ = sweep(spectrum.grams(columns, 1 / variances), 1)
                deviance = (swept[0, 0] + variances.log().sum(1)).nan_to_num(math.inf)
                best = logs.expand_as(deviance).gather(1, deviance.argmin(1, keepdim=True))
                step = (high - low) / (nodes - 1)
                low, high = (best - step).maximum(least), (best + step).minimum(most)
                nodes = policy.zoom_nodes
            nuggets.append(best[:, 0].exp())
        return torch.cat(nuggets)


def triangles(whitened: Tensor) -> Tensor:
    """The R of each member's QR decomposition, `(B, 1 + p, 1 + p)`, from `(B, 1 + p, n)`."""
    shortfall = max(whitened.shape[1] - whitened.shape[2], 0)
    return torch.linalg.qr(torch.nn.functional.pad(whitened, (0, shortfall)).mT, mode="r").R


@dataclass(frozen=True, eq=False)
class Optima:
    """Where each member's descent ended. The `norm` is infinite if it could not begin."""

    theta: Tensor
    norm: Tensor
    converged: Tensor

    def take(self, members: Tensor) -> "Optima":
        return Optima(self.theta[members], self.norm[members], self.converged[members])

    def put(self, members: Tensor, other: "Optima") -> None:
        self.theta[members] = other.theta
        self.norm[members] = other.norm
        self.converged[members] = other.converged
