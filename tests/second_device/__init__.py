"""A second device for the tests. `backend.cpp` is the device, and `check_*.py` the tests on it.

Registering a backend cannot be undone, so pytest does not find these files by itself, and
`.ci/run` gives them a process of their own.
"""
