"""Linear algebra with A = Φ + nλN, the covariance of one output at its distinct inputs.

N is W⁻¹ for independent noise, and any `NoiseMatrix` of `model/noise/correlation.py` in general.

`base` has the interface, and `choice` picks a solver:

    dense        Cholesky, for any kernel
    spectral     one eigendecomposition, for many values of λ
    statespace   O(n) along one input; built on `kalman` and `scan`
    serial       the same with AR(1) noise
    lowrank      approximate, for large n; built on `centres` and `omission`
    cells        the same for two or three inputs, at a cost that is not n times the rank
    conjugate    conjugate gradients, where no affordable rank is accurate
    diagonal     no discrepancy
    conditioned  constrained discrepancies, on top of another solver
"""
