"""The former path of `torchko.inference.uncertainty.reality`."""

import sys

from torchko.inference.uncertainty import reality
from torchko.inference.uncertainty.average import Average
from torchko.inference.uncertainty.reality import average_of

sys.modules[f"{__name__}.reality"] = reality

__all__ = ["Average", "average_of", "reality"]
