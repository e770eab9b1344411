"""GPyTorch and BoTorch models."""
