"""Finding θ̂ with the covariances held: one descent, from one start or several."""
