"""The limits of float64."""

import sys

EPSILON = sys.float_info.epsilon

TINY = 1e-300
"""Stands in for 0 in a divisor or a logarithm."""

TINY_ROOT = 1e-140
HUGE_ROOT = 1e140
"""Numbers between these two can be squared and summed without underflow or overflow."""
