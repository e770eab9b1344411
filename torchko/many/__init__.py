"""Many data sets, each with a θ of its own, fitted in batches."""
