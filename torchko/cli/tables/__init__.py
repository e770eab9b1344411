"""Reading columns of numbers from tables as people and instruments save them.

A file is either read right or refused with its cause; what is merely odd gets a diagnostic.
`columns.read_columns` runs the steps in this order:

- `io` gets the bytes, out of any archive, and turns text or a sheet into `rows` of cells.
  In a large file, one row stands for the plain lines that follow it, which NumPy reads later.
  Parquet has no layout to find, so only its wanted columns are read.
- `layout` finds the header and the wanted columns, by their `names` or by number. It drops the
  rows that lack the shape of data, and refuses those that would be misread.
- `values` and `dates` give the cells their meaning, and look for signs that they are not
  measurements after all.
"""
