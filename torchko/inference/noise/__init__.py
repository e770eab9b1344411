"""The kinds of noise whose shape is learnt from the data: "student", "ar1" and "proportional"."""

from torchko.inference.noise.consequences import describe_noise, new_noise

__all__ = ["describe_noise", "new_noise"]
