"""Ways to provide A = Φ + nλW⁻¹, behind the interface in `base`."""
