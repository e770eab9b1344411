"""A GP with a frozen covariance, on the solvers of `calibrate`.

factor       one solver, on rows in the user's order and with gradients
factors      a batch of them, as the covariance Σ = σ²Φ + noise
cache        when a model may keep its factors
access       from a model to its factors, with the error control of the low-rank solver
operators    Σ and the posterior covariance as `LinearOperator`s
regression   prediction, and conditioning on a few more rows
strategy     a model's posterior from these
"""
