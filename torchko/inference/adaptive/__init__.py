"""The adaptive predictor: at θ̂, the discrepancy averaged over ℓ and λ, with J as a trend.

The paper's λ is chosen to estimate θ. It smooths too much to predict, and its band knows nothing of
that. Here θ̂ is held, and the residuals are modelled anew, with ℓ and λ integrated out on a grid.

    slices     the algebra with A at the nodes of the grid
    trend      the trend Jβ, σ² and the deviance at each node
    search     which nodes carry weight
    average    the mixture over them, for one output
    reality    its predictions for the experiments of a solution
"""

from torchko.inference.adaptive.average import Average
from torchko.inference.adaptive.reality import average_of

__all__ = ["Average", "average_of"]
