"""Simulators that torchko builds from NumPy code, modules and series."""
