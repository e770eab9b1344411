"""The families of noise. A new one is a subclass of `LearntNoise` in a file, and an entry here."""

from typing import Any

from torchko.inference.noise.poisson import PoissonNoise
from torchko.inference.noise.proportional import ProportionalNoise
from torchko.inference.noise.serial import SerialNoise
from torchko.inference.noise.student import StudentNoise
from torchko.model.noise.base import NoiseFamily, NormalNoise

FAMILIES: dict[str, type[NoiseFamily]] = {
    family.kind: family
    for family in (NormalNoise, StudentNoise, SerialNoise, ProportionalNoise, PoissonNoise)
}


def noise_from_state(stored: dict[str, Any], pooled: bool) -> NoiseFamily:
    """The noise whose `state` was `stored`."""
    kind = stored.get("kind", NormalNoise.kind)
    if kind not in FAMILIES:
        raise ValueError(f'The stored result has noise="{kind}"; upgrade torchko to read it.')
    return FAMILIES[kind].from_state(stored, pooled)
