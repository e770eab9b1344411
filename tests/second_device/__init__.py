"""A second device for the tests. `backend.cpp` is the device, and `check_*.py` the tests on it.

Registering a backend cannot be undone, so pytest runs these files only under `--device`, and then
no others. That is `second` for this device, or a real one such as `cuda`.
"""
