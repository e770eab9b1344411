"""What a fit and a posterior both say of all p parameters: correlations, and a data frame."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchko._utils.threads import taking_turns
from torchko.model.parameters import ParameterSet

if TYPE_CHECKING:
    from pandas import DataFrame


def correlations(parameters: ParameterSet, cov: Tensor) -> Tensor:
    """`(p, p)`, from the covariance of the free parameters. A fixed one correlates with none."""
    std = cov.diagonal().sqrt()
    free = (cov / std / std[:, None]).clamp(-1, 1).fill_diagonal_(1)
    places = torch.tensor(parameters.places, dtype=torch.long, device=cov.device)
    corr = torch.eye(len(parameters.names), dtype=cov.dtype, device=cov.device)
    corr[places[:, None], places] = free
    return corr


def sample_correlations(parameters: ParameterSet, draws: Tensor) -> Tensor:
    """`(p, p)`, from draws of the physical values, `(draws, p)`."""
    return correlations(parameters, torch.atleast_2d(draws[:, parameters.places].T.cov()))


@taking_turns()  # pandas swaps the warning filters
def parameter_frame(
    parameters: ParameterSet,
    estimate: Tensor,
    stderr: Tensor,
    interval: Tensor,
    further: Mapping[str, Tensor] | None = None,
) -> "DataFrame":
    """A row for each parameter, with any `further` columns before the last, `fixed`."""
    import pandas as pd  # slow to import

    lower, upper = interval.unbind(-1)
    columns = {"estimate": estimate, "stderr": stderr, "lower": lower, "upper": upper}
    columns.update(further or {})
    index = pd.Index(parameters.names, name="parameter")
    frame = pd.DataFrame({name: values.tolist() for name, values in columns.items()}, index)
    return frame.assign(fixed=[name in parameters.fixed for name in parameters.names])
