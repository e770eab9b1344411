"""The posterior: priors, densities, chains and predictions."""
