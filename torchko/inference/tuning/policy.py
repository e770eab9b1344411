"""The tuned thresholds of the search for λ and ℓ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TuningPolicy:
    """The tuned thresholds of the search for λ and ℓ."""
