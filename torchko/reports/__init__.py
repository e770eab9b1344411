"""Results as people read and keep them: text, plots and files."""
