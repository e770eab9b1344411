"""The former way into the search, beside `search.tune`."""

from torchko._utils.diagnostics import Diagnostic
from torchko.inference.linearisation import Linearisation
from torchko.inference.tuning.search import _try_edges
from torchko.inference.tuning.tuner import Tuner


def try_edges(tuner: Tuner, point: Linearisation) -> tuple[Linearisation, list[Diagnostic]]:
    warnings = getattr(point, "warnings", None)
    if warnings is None:
        vars(tuner).update(optima=())
        return _try_edges(tuner, point)
    return point, list(warnings)
