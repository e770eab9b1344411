"""Choosing λ and ℓ from the data.

hypergrid        the algebra with A on a grid of (ℓ, λ), which the average and the sampler share
criteria         the linearised model on such a grid, and maximum likelihood, REML and GCV
hyperparameters  the coordinates and ranges of the search
surface          a criterion as a function of the coordinates, on an expansion of the simulator
scan             its minima on a grid
tuner            descent from those minima
search           `choose`: the whole search, from few inputs to all, and the edges of the ranges
"""
