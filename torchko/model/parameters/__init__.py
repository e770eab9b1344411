"""The simulator's parameters: their bounds, coordinates and priors."""
