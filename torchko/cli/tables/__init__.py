"""Reading columns of numbers from tables as people and instruments save them.

A file is either read right or refused with its cause; what is merely odd gets a diagnostic.
`columns.read_columns` runs the steps in this order:

- `unpacking` gets the bytes from a file or standard input, out of any gz or zip.
- `files`, by way of `text`, `sheets` or `parquet`, turns them into `rows` of cells. In a large
  file, `thinning` lets one row stand for the plain lines that follow it.
- `header` finds the header and the wanted columns: `search` by their `names`, `start` by number.
- `body` drops the rows that lack the `shape` of data, and refuses those that would be misread.
- NumPy reads the wanted cells of the plain lines, which completes the `table`.
- `interpretation` turns the cells into `numbers`, `times` and `labels`.
- `diagnostics` looks for signs that they are not measurements after all.
"""
