"""The Jacobian of a simulator: how it is taken, and how it is checked."""
