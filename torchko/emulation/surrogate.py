"""The statistical model behind an `Emulator`: Gaussian processes on principal components.

    output = offset + Σⱼ scoreⱼ · loadingⱼ

The leading scores are independent Gaussian processes. The others count as white noise of variance
1, so that what is not learnt still enters the error. This follows Higdon, Gattiker, Williams and
Rightley (2008), Computer model calibration using high-dimensional output, JASA 103.

The runs give it one of two forms:

- Scattered runs. The scores depend on (x, θ), and a loading has an entry for each of the k outputs.
- Every θ run at the same n inputs, the nodes. The scores depend on θ alone, and a loading is a
  curve of n · k entries. Further processes in x, the `curves`, interpolate between the nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchko.emulation.domain import Domain
from torchko.emulation.processes import Processes, same_rows
from torchko.simulators.base import Moments


@dataclass(frozen=True, eq=False)
class Surrogate:
    """In its methods `x` is `(N,)` or `(N, d)`, `theta` is `(p,)`, and there are k outputs.

    Attributes:
        scores: The processes of the q leading scores.
        curves: One process for each output, on the nodes; None for scattered runs.
        offset: `(k,)`, or with curves `(n · k,)`, node by node.
        loadings: A row like the offset for each principal component, learnt or not.
        inflation: The factors, `(q,)`, by which cross-validation raised the scores' variances.
        cv_error: The root mean square error of cross-validation: a number, or `(k,)`.
        cv_coverage: The share of its errors within their 95% intervals.
        dropped: How many failed runs were left out.
        logarithmic: The places of the parameters whose logarithm the scores depend on.
    """

    domain: Domain
    scores: Processes
    curves: Processes | None
    offset: Tensor
    loadings: Tensor
    inflation: Tensor
    cv_error: float | Tensor
    cv_coverage: float
    dropped: int = 0
    logarithmic: tuple[int, ...] = ()

    @property
    def outputs(self) -> int:
        """The number of outputs, k."""
        return len(self.offset) if self.curves is None else self.curves.count

    @property
    def learnt_loadings(self) -> Tensor:
        """The loadings of the q scores that have a process."""
        return self.loadings[: self.scores.count]

    def mean(self, x: Tensor, theta: Tensor) -> Tensor:
        """The predicted outputs, `(N, k)`."""
        scores = self.scores.mean(self._score_inputs(x, theta))
        rows = self.offset + scores @ self.learnt_loadings
        if self.curves is None:
            return rows.expand(len(x), -1)
        return self.at_inputs(rows, x)[..., 0]

    def covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """The covariance of the errors at two sets of inputs, `(N, k, M, k)`."""
        scores = self._score_covariance(left, right, theta)
        left_loadings = self.at_inputs(self.loadings, left)
        right_loadings = left_loadings if right is left else self.at_inputs(self.loadings, right)
        total = torch.einsum("akq,qab,blq->akbl", left_loadings, scores, right_loadings)
        return total + self.between_nodes(left, right)

    def between_nodes(self, left: Tensor, right: Tensor) -> Tensor | float:
        """What interpolating in x adds to `covariance`."""
        if self.curves is None:
            return 0.0
        left = self.domain.inputs(left)
        right = self.domain.inputs(right)
        interpolated = _off_nodes(self.curves, left)[:, None] & _off_nodes(self.curves, right)
        by_output = self.curves.covariance(left, right) * interpolated
        return by_output.permute(1, 2, 0).diag_embed().transpose(1, 2)

    def variance(self, x: Tensor, theta: Tensor) -> Tensor:
        """The diagonal of `covariance`, `(N, k)`."""
        count = self.scores.count
        squared_loadings = self.at_inputs(self.loadings, x).square()
        score_variance = self.inflation * self.scores.variance(self._score_inputs(x, theta))
        learnt = (squared_loadings[..., :count] * score_variance[:, None]).sum(2)
        total = learnt + squared_loadings[..., count:].sum(2)
        if self.curves is None:
            return total

        x = self.domain.inputs(x)
        return total + self.curves.variance(x) * _off_nodes(self.curves, x)[:, None]

    def slope_covariance(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """That of the gradient in θ of Σ `weights` · errors, `(p, p)`, for weights `(N, k)`."""
        points = self._score_inputs(x, theta)
        by_score = torch.einsum("ak,akq->qa", weights, self.at_inputs(self.learnt_loadings, x))
        if len(points) == 1:
            by_score = by_score.sum(1, keepdim=True)
        by_score = by_score * self.inflation.sqrt()[:, None]
        covariance = self.scores.slope_covariance(by_score, points, len(theta))
        slopes = (1 / theta).where(self._is_logarithmic, 1.0)
        return covariance * slopes * slopes[:, None]

    def coordinates(self, theta: Tensor) -> Tensor:
        """What the scores depend on, for physical values `(..., p)`."""
        if not self.logarithmic:
            return theta
        return theta.where(self._is_logarithmic, 1.0).log().where(self._is_logarithmic, theta)

    @property
    def _is_logarithmic(self) -> Tensor:
        places = range(self.domain.parameter_count)
        return torch.tensor([j in self.logarithmic for j in places], device=self.offset.device)

    def at_inputs(self, rows: Tensor, x: Tensor) -> Tensor:
        """The values at `x`, `(N, k, r)`, of r `rows` that are laid out like the loadings."""
        if self.curves is None:
            return rows.T.expand(len(x), -1, -1)
        at_nodes = rows.T.unflatten(0, (-1, self.outputs))
        return _interpolate(self.curves, at_nodes, self.domain.inputs(x))

    def _score_inputs(self, x: Tensor, theta: Tensor) -> Tensor:
        """Where the scores are needed: at one point, unless they depend on x."""
        theta = self.coordinates(theta)
        if self.scores.inputs.shape[1] == len(theta):
            return theta[None]
        return torch.cat([self.domain.inputs(x), theta.expand(len(x), -1)], 1)

    def _score_covariance(self, left: Tensor, right: Tensor, theta: Tensor) -> Tensor:
        """The covariance of every score, learnt or not, `(components, N, M)`."""
        left_points = self._score_inputs(left, theta)
        right_points = left_points if right is left else self._score_inputs(right, theta)
        learnt = self.inflation[:, None, None] * self.scores.covariance(left_points, right_points)
        unlearnt_count = len(self.loadings) - self.scores.count
        unlearnt = same_rows(left_points, right_points).expand(unlearnt_count, -1, -1)
        return torch.cat([learnt, unlearnt]).expand(-1, len(left), len(right))


class SurrogateMoments(Moments):
    """All that does not depend on θ is worked out once."""

    def __init__(self, surrogate: Surrogate, inputs: Sequence[Tensor]) -> None:
        self._surrogate = surrogate
        self._scores = scores = surrogate.scores
        x = torch.cat(list(inputs))
        groups = [torch.full((len(own),), g, device=x.device) for g, own in enumerate(inputs)]
        self._groups = torch.cat(groups)
        self._x = surrogate.domain.inputs(x)
        self._is_scattered = surrogate.curves is None and self._x.shape[1] > 0
        self._offset = surrogate.at_inputs(surrogate.offset[None], x)[..., 0]
        self._learnt, unlearnt = surrogate.at_inputs(surrogate.loadings, x).tensor_split(
            [scores.count], 2
        )
        self._unlearnt = torch.einsum("akq,blq->akbl", unlearnt, unlearnt)
        self._between_nodes = surrogate.between_nodes(x, x)
        points = len(x) if self._is_scattered else len(inputs)
        of_kernel = points * len(scores.inputs) * max(scores.lengthscale.shape)
        self.entries = max(of_kernel, len(x) * self._learnt.numel(), self._unlearnt.numel())

    def __call__(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        thetas = self._surrogate.coordinates(thetas)
        if self._is_scattered:
            points = torch.cat([self._x.expand(len(thetas), -1, -1), thetas[:, self._groups]], 2)
            rows = torch.arange(len(self._x), device=thetas.device)
        else:
            points, rows = thetas, self._groups
        scores, covariance = self._scores.moments(points)
        covariance = self._surrogate.inflation[:, None, None] * covariance[..., rows[:, None], rows]
        is_same = same_rows(points, points)[:, rows[:, None], rows]
        mean = self._offset + torch.einsum("akq,saq->sak", self._learnt, scores[:, rows])
        learnt = torch.einsum("akq,sqab,blq->sakbl", self._learnt, covariance, self._learnt)
        unlearnt = self._unlearnt * is_same[:, :, None, :, None]
        return mean, learnt + unlearnt + self._between_nodes


def _off_nodes(curves: Processes, x: Tensor) -> Tensor:
    """For each input, whether the simulator was never run there."""
    return ~same_rows(x, curves.inputs).any(1)


def _interpolate(curves: Processes, at_nodes: Tensor, x: Tensor) -> Tensor:
    """From `(n, k, r)` at the nodes to `(N, k, r)` at `x`. At a node the value is kept exactly."""
    nodes = curves.inputs
    if x.shape == nodes.shape and not x.requires_grad and torch.equal(x, nodes):
        return at_nodes
    level = at_nodes.mean(0)
    weights = curves.solve((at_nodes - level).transpose(0, 1))
    smooth = level + (curves.kernel(x, nodes) @ weights).transpose(0, 1)

    is_node, node_index = same_rows(x, nodes).max(1)
    values = at_nodes[node_index].where(is_node[:, None, None], smooth)
    if x.requires_grad:
        # A value that is looked up has no derivative in x, so it takes that of the smooth curve.
        return smooth + (values - smooth).detach()
    return values
