"""Linear algebra with A = Φ + nλN, the covariance of one output at its distinct inputs.

N is W⁻¹ for independent noise, and any `NoiseMatrix` of `model/noise/correlation.py` in general.

`base` has the interface, and `choice` picks a solver within the `limits`:

    dense        Cholesky, for any kernel
    spectral     one eigendecomposition, for many values of λ
    statespace   O(n) along one input, also with AR(1) noise; built on `kalman` and `scan`
    lowrank      approximate, for large n; `omission` measures its error
    cells        the same for two or three inputs, at a cost that is not n times the rank
    conjugate    conjugate gradients, where no affordable rank is accurate
    diagonal     no discrepancy
    conditioned  constrained discrepancies, on top of another solver
"""
