"""The command line, and the tables and formulas that it reads."""
