"""The warnings and notes on a solution."""
