"""Whatever watches or patches another library."""
