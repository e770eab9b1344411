"""Finding the header and the body of a table among the rows."""
