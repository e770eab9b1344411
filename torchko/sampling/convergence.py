"""Whether the runs agree, by ArviZ. Draws are `(RUNS, draws, p)`, and results are `(p,)`.

The statistics are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
Rank-normalization, folding, and localization: an improved R-hat.
"""

from typing import Literal

import numpy as np

from torchko._utils.threads import taking_turns
from torchko.sampling.arviz_versions import import_arviz

GOOD_RHAT = 1.01
"""The limit that those authors recommend."""

_TAILS = (0.05, 0.95)  # theirs too; ArviZ 1 has no such default


def split_rhat(theta: np.ndarray) -> np.ndarray:
    arviz = import_arviz()
    return np.array([arviz.rhat(values) for values in np.moveaxis(theta, 2, 0)])


@taking_turns()  # ArviZ swaps the warning filters
def effective_draws(theta: np.ndarray, method: Literal["bulk", "tail"] = "bulk") -> np.ndarray:
    arviz = import_arviz()
    options = {"prob": _TAILS} if method == "tail" else {}
    columns = np.moveaxis(theta, 2, 0)
    return np.array([arviz.ess(values, method=method, **options) for values in columns])
