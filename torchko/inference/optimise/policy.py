"""The tuned thresholds of the search for θ̂."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchPolicy:
    """How widely the search looks, and on how much of the data. Distances are in scales.

    Attributes:
        starts_per_parameter: Within finite bounds, between `least_starts` and `most_starts`.
        costly_agreeing: The starts that must agree where Jacobians are costly: the given one, the
            lowest and the farthest.
        screened_per_start: Points evaluated for each start, to find narrow wells.
        open_reach: From the start to where an open side ends, for drawing starts.
        long_descent: Evaluations: a start within a basin needs fewer.
        strayed: From the start, for a parameter that deserves `second_chances`.
        nearby: From the start, within which it starts again.
        pattern: The correlation of neighbouring residuals that noise does not explain.
        seldom: The share of the starts that makes an optimum a lone one.
        coarse_bins: Their optimum is within about 0.1 standard errors of that of all the data.
        fine_bins: Theirs is within about 0.001.
        very_large: Inputs from which fine bins cost less than the pass that they spare.
        uses_bins: Whether bins lead the search where they can, in place of a subsample.
        pilot: The inputs of that subsample.
    """

    starts_per_parameter: int = 4
    least_starts: int = 8
    most_starts: int = 24
    costly_agreeing: int = 3
    screened_per_start: int = 4
    open_reach: float = 5.0
    long_descent: int = 10
    strayed: float = 3.0
    second_chances: int = 2
    nearby: float = 2.0
    pattern: float = 0.5
    seldom: float = 0.1
    coarse_bins: int = 400
    fine_bins: int = 24_000
    very_large: int = 500_000
    uses_bins: bool = True
    pilot: int = 10_000
