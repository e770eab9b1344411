"""Noise whose shape was learnt from the data. `inference/noise` learns it."""

from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import Output
from torchko.model.noise.base import Noise


class _LearntNoise(Noise):
    @classmethod
    def of(cls, given: Noise, **learnt: Any) -> Self:
        """With what the user said in `given`."""
        return cls(given.weight, given.variance, given.pooled, kind=given.kind, **learnt)


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentNoise(_LearntNoise):
    """Student's t, as the normal noise around pseudo-data that gives the same fit and information.

    The variance at weight 1 is the square of the t's scale.

    Attributes:
        pseudo: What the likelihood sees in place of y, `(n, k)`.
        outliers: The values that count for little, `(n, k)`.
        dof: The degrees of freedom of each output.
        gain: For each output, the deviance of the pseudo-data less that of the data.
    """

    pseudo: Tensor
    outliers: Tensor
    dof: tuple[float, ...]
    gain: tuple[float, ...]

    def take(self, rows: Tensor) -> Self:
        return replace(super().take(rows), pseudo=self.pseudo[rows], outliers=self.outliers[rows])

    def observe(self, dataset: Dataset) -> tuple[Tensor, tuple[Output, ...]]:
        inputs, outputs = super().observe(replace(dataset, y=self.pseudo))
        return inputs, tuple(map(_with_gain, outputs, self.gain))

    @property
    def variance_ratio(self) -> Tensor:
        """Each output's variance over the square of its scale, `(k,)`."""
        dof = self.pseudo.new_tensor(self.dof)
        return dof / (dof - 2)


def _with_gain(output: Output, gain: float) -> Output:
    """`log_weight` reaches only the deviance's constant, which so becomes that of the t."""
    noise = replace(output.data.noise, log_weight=output.data.noise.log_weight + gain)
    return replace(output, data=replace(output.data, noise=noise))


@dataclass(frozen=True, eq=False, kw_only=True)
class ProportionalNoise(_LearntNoise):
    """The variance is that at weight 1 times (signal² + floor²) / level².

    Attributes:
        floor: For each output, the signal below which the noise stops shrinking.
        level: For each output, the root mean square of √(signal² + floor²) over the data.
    """

    floor: tuple[float, ...]
    level: tuple[float, ...]

    def relative_variance(self, signal: Tensor) -> Tensor:
        """At a `signal` of shape `(..., k)`."""
        spread = signal.hypot(signal.new_tensor(self.floor))
        return (spread / signal.new_tensor(self.level)).square()


def as_given(noise: Noise) -> Noise:
    """What the user said of the noise, without anything learnt."""
    return Noise(
        noise.weight,
        noise.variance,
        noise.pooled,
        kind=noise.kind,
        correlation=noise.correlation,
        steps=noise.steps,
    )


def working_values(noise: Noise, dataset: Dataset) -> Tensor:
    """The y that the likelihood sees, `(n, k)`."""
    return noise.pseudo if isinstance(noise, StudentNoise) else dataset.y


def held_out_excess(noise: Noise, dataset: Dataset) -> Tensor:
    """A measurement's variance less that of its working value, over that at weight 1: `(n, k)`."""
    if not isinstance(noise, StudentNoise):
        return dataset.y.new_zeros(dataset.y.shape)
    measured = noise.variance_ratio / as_given(noise).row_weights(dataset)
    return measured - 1 / noise.row_weights(dataset)


def noise_state(noise: Noise) -> dict[str, Any]:
    """Independent normal noise has only the first two keys."""
    stored: dict[str, Any] = {"weight": _copy(noise.weight), "variance": _copy(noise.variance)}
    if noise.kind == "normal" and noise.correlation is None:
        return stored
    stored |= {
        "kind": noise.kind,
        "rho": _floats(noise.rho),
        "steps": _copy(noise.steps),
        "correlation": _copy(noise.correlation),
        "learnt": _copy(noise.learnt),
    }
    if isinstance(noise, StudentNoise):
        stored["student"] = {
            "pseudo": _copy(noise.pseudo),
            "outliers": _copy(noise.outliers),
            "dof": _floats(noise.dof),
            "gain": _floats(noise.gain),
        }
    if isinstance(noise, ProportionalNoise):
        stored["proportional"] = {"floor": _floats(noise.floor), "level": _floats(noise.level)}
    return stored


def _floats(values: tuple[float, ...] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(map(float, values))


def noise_from_state(stored: dict[str, Any], pooled: bool) -> Noise:
    given = Noise(stored["weight"], stored["variance"], pooled, kind=stored.get("kind", "normal"))
    if student := stored.get("student"):
        return StudentNoise.of(
            given,
            learnt=stored["learnt"],
            pseudo=student["pseudo"],
            outliers=student["outliers"],
            dof=student["dof"],
            gain=student["gain"],
        )
    if spread := stored.get("proportional"):
        return ProportionalNoise.of(
            given, learnt=stored["learnt"], floor=spread["floor"], level=spread["level"]
        )
    return replace(
        given,
        rho=stored.get("rho"),
        steps=stored.get("steps"),
        correlation=stored.get("correlation"),
    )


def _copy(tensor: Tensor | None) -> Tensor | None:
    """A view would bring the whole of its storage into the file."""
    return None if tensor is None else tensor.detach().clone()
