"""A `cached_property` that takes no lock."""

import functools
import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11 has one lock for all instances, which could deadlock with `taking_turns`."""

        def __init__(self, function):
            super().__init__(function)
            self.lock = nullcontext()
