"""Mercury's heat of vaporisation, from its vapour pressure.

The Clausius-Clapeyron law takes the heat as constant, which is not quite true over 360 degrees.
Data: R. C. Weast (ed.), Handbook of Chemistry and Physics, CRC Press, 1973, as `pressure` in R's
datasets.
"""

import math

import numpy as np
import pandas as pd
from common import options

import torchko

GAS_CONSTANT = 8.314462618e-3  # kJ / (mol K)
MM_HG = [
    0.0002,
    0.0012,
    0.006,
    0.03,
    0.09,
    0.27,
    0.75,
    1.85,
    4.2,
    8.8,
    17.3,
    32.1,
    57,
    96,
    157,
    247,
    376,
    558,
    806,
]


def log_pressure(celsius, theta):
    heat, boiling_point = theta
    return math.log(760) - heat / GAS_CONSTANT * (
        1 / (celsius + 273.15) - 1 / (boiling_point + 273.15)
    )


if __name__ == "__main__":
    arguments = options(__doc__)
    x = pd.Series(np.arange(0, 361, 20), name="temperature (°C)")
    y = pd.Series(np.log(MM_HG), name="log pressure (mm Hg)")
    bounds = {"heat (kJ/mol)": (20, 100), "boiling point (C)": (200, 500)}

    # The table rounds the lowest pressures to a digit or two, which makes outliers of some.
    fit = torchko.calibrate(
        log_pressure, x, y, bounds=bounds, noise="student", device=arguments.device
    )

    print(fit)
    low, high = fit.predict([150], adaptive=True).interval(0.95).exp()[0].tolist()
    print(f"\nAt 150 C the pressure is {low:.2f} to {high:.2f} mm Hg (95%).")
    fit.plot(adaptive=True).savefig(arguments.out / "quickstart.png", dpi=110)
    print("Wrote", arguments.out / "quickstart.png")
