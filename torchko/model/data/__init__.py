"""The measurements, as the user gave them and as the likelihood sees them."""
