"""The limit θ′ and the quality of a design."""

from torchko.workflows.theory import design_quality, limit_theta

__all__ = ["design_quality", "limit_theta"]
