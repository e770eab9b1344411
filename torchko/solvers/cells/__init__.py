"""The low-rank solver for two or three inputs, where the rank does not multiply n.

tree      sorts the inputs once, and cuts their box into cells
basis     interpolates by polynomials within each cell
features  the Nyström features at the cells' nodes, for every nugget
solver    the solver itself, and its error
reuse     keeps all of these for as long as their data live
"""
