"""Covariance matrices as `LinearOperator`s that are built only if nothing cheaper will do."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from torchko._utils.threads import cached_property, taking_turns
from torchko.gp.solved.factors import Factors

Source = Callable[[], Tensor]


class Deferred(LinearOperator):
    """A symmetric matrix whose diagonal costs far less than the whole.

    Like GPyTorch's lazy kernels, it stands for its dense form in every other operation.

    Args:
        like: Has the shape, the dtype and the device of the diagonal.
        matrix: Gives the matrix, or one that broadcasts to it.
        diagonal: Gives its diagonal likewise.
    """

    def __init__(self, like: Tensor, matrix: Source, diagonal: Source) -> None:
        super().__init__(like.detach())
        self._like = like.detach()
        self._matrix_source = matrix
        self._diagonal_source = diagonal
        self._has_graph = torch.is_grad_enabled()  # the mode of the call, not that of the first use

    @cached_property
    def _dense(self) -> LinearOperator:
        return to_linear_operator(self._evaluate(self._matrix_source, self.shape))

    def _evaluate(self, source: Source, shape: torch.Size) -> Tensor:
        with taking_turns(), torch.set_grad_enabled(self._has_graph):
            return source().to(self._like.dtype).expand(shape)

    def _size(self) -> torch.Size:
        return self._like.shape + self._like.shape[-1:]

    def _diagonal(self) -> Tensor:
        return self._evaluate(self._diagonal_source, self._like.shape)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not all(isinstance(one, slice) and one == slice(None) for one in (row_index, col_index)):
            return to_linear_operator(self.to_dense()[(*batch_indices, row_index, col_index)])
        return Deferred(
            self._like[batch_indices],
            lambda: self.to_dense()[batch_indices],
            lambda: self._diagonal()[batch_indices],
        )

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return Deferred(self._like.expand(*batch_shape, -1), self.to_dense, self._diagonal)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return Deferred(
            self._like.unsqueeze(dim),
            lambda: self.to_dense().unsqueeze(dim),
            lambda: self._diagonal().unsqueeze(dim),
        )

    def __add__(self, other: Any) -> LinearOperator:
        if not isinstance(other, DiagLinearOperator):
            return self._dense + other
        added = other.diagonal()
        return Deferred(
            self._like.expand(torch.broadcast_shapes(self._like.shape, added.shape)),
            lambda: self.to_dense() + added.diag_embed(),
            lambda: self._diagonal() + added,
        )

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return to_linear_operator, (self.to_dense(),)

    @property
    def requires_grad(self) -> bool:
        return self._has_graph and self._diagonal().requires_grad

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return to_linear_operator(self.to_dense().permute(*dims, -2, -1))

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> tuple[Tensor]:
        return (left_vecs @ right_vecs.mT,)

    def to_dense(self) -> Tensor:
        return self._dense.to_dense()

    def representation(self) -> tuple[Tensor, ...]:
        return self._dense.representation()

    def representation_tree(self) -> Any:
        return self._dense.representation_tree()

    def clone(self) -> LinearOperator:
        return self._dense.clone()

    def detach(self) -> LinearOperator:
        return self._dense.detach()

    def cpu(self) -> LinearOperator:
        return self._dense.cpu()

    def cuda(self, device_id: str | None = None) -> LinearOperator:
        return self._dense.cuda(device_id)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return self._dense.to(*args, **kwargs)

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self._dense.type(dtype)


class TrainingPrior(Deferred):
    """σ²Φ at the training inputs. Adding the model's own noise gives a `Solved`.

    Args:
        like: As for `Deferred`.
        kernel: Gives GPyTorch's form of σ²Φ.
        factors_with: Gives the factors for a noise diagonal, or None if that is not the model's.
    """

    def __init__(
        self,
        like: Tensor,
        kernel: Callable[[], LinearOperator],
        factors_with: Callable[[Tensor], Factors | None],
    ) -> None:
        super().__init__(like, lambda: kernel().to_dense(), lambda: kernel().diagonal())
        self._factors_with = factors_with

    def __add__(self, other: Any) -> LinearOperator:
        total = super().__add__(other)
        if not isinstance(other, DiagLinearOperator) or other.requires_grad:
            return total
        factors = self._factors_with(other.diagonal())
        return total if factors is None else Solved(total, factors)


class Solved(Deferred):
    """Σ = σ²Φ + noise at the training inputs, which solves through its factors."""

    def __init__(self, matrix: LinearOperator, factors: Factors) -> None:
        like = factors.scale.new_zeros((), dtype=matrix.dtype).expand(matrix.shape[:-1])
        super().__init__(like, matrix.to_dense, matrix.diagonal)
        self._factors = factors

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self._dense.cholesky(upper)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        is_vector = right_tensor.ndim == 1
        solved = self._factors.solve(self._columns(right_tensor)).to(self.dtype)
        if left_tensor is not None:
            solved = left_tensor @ solved
        return solved[..., 0] if is_vector else solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        alone = self._columns(inv_quad_rhs).movedim(-1, 0)[..., None]
        squares = self._factors.gram(alone)[..., 0, 0].movedim(0, -1).to(self.dtype)
        return squares.sum(-1) if reduce_inv_quad else squares

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        squares = None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)
        if not logdet:
            return squares, None
        return squares, self.logdet()

    def logdet(self) -> Tensor:
        return self._factors.log_det().to(self.dtype).expand(self.batch_shape)

    def _columns(self, tensor: Tensor) -> Tensor:
        columns = tensor[:, None] if tensor.ndim == 1 else tensor
        if columns.shape[-2] != self.shape[-1]:
            raise ValueError(
                f"The covariance has {self.shape[-1]} rows, but was given {columns.shape[-2]}."
            )
        batch = torch.broadcast_shapes(self.batch_shape, columns.shape[:-2])
        return columns.double().expand(*batch, -1, -1)
