"""Kernels, parameters, simulators, observations and errors."""
