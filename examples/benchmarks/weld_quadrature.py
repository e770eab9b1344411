"""The spot welds' posterior by quadrature, from the priors in the manual and the emulator alone."""

from itertools import pairwise

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist

INPUTS = ["load", "current", "thickness"]
BOUNDS = (0.8, 8)
BAND = (1.5, 4.5)


def mass_in_band(emulator, field, fineness=1, device="cpu"):
    """The posterior probability that `tuning` lies in `BAND`."""
    nodes, weights = special.roots_legendre(12 * fineness)
    edges = [BOUNDS[0], *BAND, BOUNDS[1]]
    log_masses = []
    for low, high in pairwise(edges):
        tunings = low + (high - low) * (nodes + 1) / 2
        log_densities = [log_density(emulator, field, t, fineness, device) for t in tunings]
        log_masses.append(special.logsumexp(log_densities, b=(high - low) * weights))
    return special.softmax(log_masses)[1]


def log_density(emulator, field, tuning, fineness, device):
    """Summed over ℓ, the nugget η and the noise variance v, up to a constant.

    The means of the replicates have the covariance E + vA, where E is the emulator's and
    A = Φ/η + 1/replicates. The scatter around those means tells of v alone.
    """
    welds = field.groupby(INPUTS).diameter
    x = welds.mean().index.to_frame().to_numpy(float)
    scatter = np.square(field.diameter - welds.transform("mean")).sum()
    inputs, theta = (torch.tensor(values, device=device) for values in (x, np.array([tuning])))
    residuals = welds.mean().to_numpy() - emulator(inputs, theta).cpu().numpy()
    error = emulator.covariance(inputs, inputs, theta)[:, 0, :, 0].cpu().numpy()

    z_length, z_nugget, z_noise = (midpoints(count * fineness) for count in (14, 28, 175))
    scaled = x / (np.ptp(x, axis=0) / 2)
    distance = 5**0.5 * cdist(scaled, scaled) / np.exp(z_length)[:, None, None, None]
    phi = (1 + distance + distance**2 / 3) * np.exp(-distance)
    nugget = 0.01 * np.exp(4 * z_nugget)[:, None, None]
    noise = 0.01 * field.diameter.var(ddof=0) * np.exp(4 * z_noise)

    # In the basis that makes A the identity and E diagonal, every v is cheap.
    whitener = np.linalg.inv(np.linalg.cholesky(phi / nugget + np.diag(1 / welds.size())))
    values, vectors = np.linalg.eigh(whitener @ error @ whitener.swapaxes(2, 3))
    rotated = np.einsum("abi,abij->abj", whitener @ residuals, vectors)
    variances = values.clip(0)[..., None] + noise
    deviance = (np.log(variances) + rotated[..., None] ** 2 / variances).sum(2)
    deviance -= 2 * np.linalg.slogdet(whitener)[1][..., None]
    deviance += (len(field) - len(x)) * np.log(noise) + scatter / noise
    deviance += z_length[:, None, None] ** 2 + z_nugget[:, None] ** 2 + z_noise**2
    return special.logsumexp(-deviance / 2)


def midpoints(count):
    """Of equal cells from −3.5 to 3.5."""
    return 7 * (np.arange(count) + 0.5) / count - 3.5
