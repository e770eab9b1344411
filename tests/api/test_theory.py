"""The limit θ′ and the quality of designs, against closed forms and quadrature."""

import numpy as np
import pytest
import reference as ref
import torch
from reference import close
from scipy import integrate

import torchko
from torchko.theory import design_quality, limit_theta


@pytest.mark.parametrize(("norm", "printed"), [("rkhs", -2.3533692447), ("l2", -2.6348608122)])
def test_the_papers_limits(norm, printed):
    def smoothed(power, x):
        return integrate.quad(lambda t: np.exp(-abs(x - t)) * t**power, -1, 1, points=[x])[0]

    # The RKHS product of Φ * t² with a function is the L2 product of t² with it.
    def product(power):
        return integrate.quad(
            lambda x: (x**2 if norm == "rkhs" else smoothed(2, x)) * smoothed(power, x), -1, 1
        )[0]

    exact = -0.8 * product(0) / product(2)
    close(exact, printed, 1e-9)
    limit = limit_theta(
        ref.paper_simulator, ref.paper_truth, [(-1, 1)], [0.0], nu=0.5, lengthscale=1, norm=norm
    )
    assert abs(limit.theta.item() - exact) <= limit.error.item() < 1e-5


@pytest.mark.parametrize("d", [1, 2, 3])
def test_kernel_sections_in_several_dimensions(d):
    def section(centre):
        def function(x):
            z = 5**0.5 * (x.reshape(len(x), -1) - centre).norm(dim=1) / 0.5
            return (1 + z + z**2 / 3) * torch.exp(-z)

        return function

    limit = limit_theta(lambda x, t: t[0] * section(0.3)(x), section(0.6), [(0, 1)] * d, [0.0])
    exact = ref.matern([[0.3] * d], [[0.6] * d], 2.5, 0.5).item()
    assert abs(limit.theta.item() - exact) <= limit.error.item() < 5e-3


def test_l2_in_three_dimensions():
    limit = limit_theta(
        lambda x, t: t[0] * x[:, 0], lambda x: x.prod(1), [(0, 1)] * 3, [1], norm="l2"
    )
    close(limit.theta, 0.25, 1e-4)


def test_a_discrepancy_without_a_norm_warns():
    with pytest.warns(torchko.CalibrationWarning, match="does not settle"):
        limit_theta(lambda x, t: t[0] * x, lambda x: (x - 0.1).abs(), [(-1, 1)], [0.0])


def test_design_quality():
    quality = design_quality([0.1, 0.2, 0.9], [(0, 1)])
    close([quality.fill_distance, quality.separation, quality.mesh_ratio], [0.35, 0.1, 3.5])
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 3), -1).reshape(-1, 3)
    close(design_quality(grid, [(0, 1)] * 3).fill_distance, 3**0.5 / 6, 1e-5)
    close(
        design_quality([[0.1, 0.1], [0.2, 0.1]], [(0, 1), (0, 2)]).fill_distance, np.hypot(0.8, 1.9)
    )
    assert design_quality([0.5, 0.5], [(0, 1)]).mesh_ratio == np.inf
    with pytest.raises(ValueError, match="outside domain in row 1"):
        design_quality([0.5, 2], [(0, 1)])
