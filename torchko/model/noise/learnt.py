"""The methods of `NoiseFamily`, as functions."""

from importlib import import_module
from typing import Any


def working_values(noise: Any, dataset: Any) -> Any:
    return noise.working_values(dataset)


def held_out_excess(noise: Any, dataset: Any) -> Any:
    return noise.held_out_excess(dataset)


def noise_state(noise: Any) -> Any:
    return noise.state()


def noise_from_state(stored: Any, pooled: bool) -> Any:
    return import_module("torchko.inference.noise").noise_from_state(stored, pooled)
