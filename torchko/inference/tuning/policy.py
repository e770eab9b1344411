"""The tuned thresholds of the search for λ and ℓ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TuningPolicy:
    """The sizes, in distinct inputs, at which the search and the average change their means.

    Attributes:
        small: Up to here a factorisation or an eigendecomposition costs next to nothing.
        pilot: On these a plain discrepancy already shows its ℓ and λ.
        most_spectral: Up to here one eigendecomposition costs less than a few Cholesky factors.
        most_filtered: The most on which the state-space solver runs through a whole grid.
        large: Beyond this a pass over the data is worth saving.
    """

    small: int = 300
    pilot: int = 200
    most_spectral: int = 1500
    most_filtered: int = 10_000
    large: int = 20_000
