"""A second device for the tests. `backend.cpp` is the device, and `check_*.py` the tests on it.

Registering a backend cannot be undone, so `test_devices.py` runs the checks in a process of their
own.
"""
