"""What follows a fit: other intervals for θ, held-out errors, and the average over ℓ and λ."""
