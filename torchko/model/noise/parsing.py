"""What the user says of the noise, and the checks of `noise` and `noise_cov`."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchko._utils.checks import as_choice, as_tensor
from torchko.model.data.dataset import Dataset
from torchko.model.noise.base import Noise

KINDS = ("normal", "student", "ar1", "proportional")

_ASYMMETRY = 1e-6  # in correlation: more than rounding to single precision leaves
_LEAST_OWN_SHARE = 1e-12  # of a row's variance, given the rows before it; less is only rounding


@dataclass(frozen=True, eq=False)
class NoiseOptions:
    """The arguments `noise` and `noise_cov`, as the user gave them."""

    kind: Any = "normal"
    cov: Any = None

    def checked_kind(self, weights: Any, noise_std: Any) -> str:
        """The kind, once it is known to go with the other arguments."""
        if not isinstance(self.kind, str):
            raise TypeError(
                f"noise names a kind of noise, one of {list(KINDS)}, but is of type "
                f"{type(self.kind).__name__}. Give its known size as noise_std or noise_cov."
            )
        kind = str(as_choice(self.kind, "noise", KINDS))
        if self.cov is not None:
            given = {"weights": weights, "noise_std": noise_std}
            others = [name for name, value in given.items() if value is not None]
            if kind != "normal":
                others.append(f'noise="{kind}"')
            if others:
                raise ValueError(f"noise_cov says all about the noise; leave {others[0]} out.")
        if kind == "proportional" and noise_std is not None:
            raise ValueError(
                'noise_std already gives the spread of each value; leave noise="proportional" out.'
            )
        return kind


def as_covariance(value: Any, dataset: Dataset) -> Tensor:
    """`noise_cov` as a matrix over all the rows that were given."""
    rows, outputs = dataset.y.shape
    if outputs > 1:
        raise ValueError(
            f"noise_cov is for one output, but y has {outputs}. Give calibrate_joint an Experiment "
            "for each output, with its own noise_cov."
        )
    matrix = as_tensor(value, "noise_cov", dataset.y.device)
    if matrix.shape != (rows, rows):
        raise ValueError(
            f"noise_cov must have shape ({rows}, {rows}), with a row and a column for each row of "
            f"y, but has shape {tuple(matrix.shape)}. For independent errors, give noise_std."
        )
    return matrix


def with_correlation(noise: Noise, covariance: Tensor, dataset: Dataset) -> Noise:
    """`noise`, which holds the diagonal of `covariance` at the dataset's rows, with the rest."""
    covariance = covariance[dataset.row_numbers][:, dataset.row_numbers]
    if not covariance.isfinite().all():
        raise ValueError(
            f"noise_cov has NaN or inf in {dataset.describe_rows(~covariance.isfinite().all(1))}. "
            'nan_policy="omit" drops only the rows whose own variance is NaN.'
        )
    # The checks are on the correlation, so that they hold in any units.
    std = covariance.diagonal().sqrt()
    correlation = covariance / std / std[:, None]
    asymmetric = (correlation - correlation.T).abs() > _ASYMMETRY
    if asymmetric.any():
        rows = dataset.describe_rows(asymmetric.any(1))
        raise ValueError(
            f"noise_cov must be symmetric, but is not in {rows}. "
            "If it is a Cholesky factor L, give L @ L.T."
        )
    correlation = ((correlation + correlation.T) / 2).fill_diagonal_(1.0)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if failed or factor.diagonal().square().min() < _LEAST_OWN_SHARE:
        raise ValueError(
            "noise_cov must be positive definite, but gives some combination of the rows a "
            "variance of 0 or less. Add the independent part of the noise to its diagonal."
        )
    if correlation.count_nonzero() == len(correlation):
        return noise
    return replace(noise, correlation=correlation)
