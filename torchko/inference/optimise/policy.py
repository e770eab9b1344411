"""The tuned thresholds of the search for θ̂."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPolicy:
    """The tuned thresholds of the search for θ̂."""
