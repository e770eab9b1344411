"""The low-rank solver for two or three inputs, where the rank does not multiply n.

tree      sorts the inputs once, and cuts their box into cells
basis     interpolates by polynomials within each cell
features  the Nyström features at the cells' nodes, for every nugget
solver    the solver itself, and its error
reuse     keeps all of these for as long as their data live

The features are cubic within each cell, so all the data of a cell reduce to one small matrix. There
is no exact diagonal, and in return another nugget costs one Cholesky factor of the size of the
rank. The measured error covers the rank, that diagonal and the interpolation, by polynomials of
degree five. Correlated noise and a user's kernel do not use cells.
"""
