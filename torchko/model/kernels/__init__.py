"""The kernel Φ of the discrepancy."""
