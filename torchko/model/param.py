"""`Param`: how a user states more of a parameter than its start. Pickles name this path."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from torchko._utils.checks import as_flag
from torchko._utils.pickling import Versioned
from torchko._utils.types import ArrayLike


@dataclass(frozen=True)
class Param(Versioned):
    """An entry of `theta0` that says more than a start.

    Args:
        start: The start, or the value of a fixed parameter. Optional between finite bounds.
        bounds: `(low, high)`, where None or inf leaves a side open. Equal bounds fix it.
        fixed: Hold it at `start`. It keeps its place in the results, with an error of 0.
        log: Work with its logarithm: for starts, steps, intervals and the default prior. The
            simulator, the bounds, any prior and the results still have physical values.
        per_experiment: Estimate it anew for each experiment or group, as "name[label]". Under
            that name `theta0` may give a label its own start, which is a plain number.
        random: Likewise, but each group's value is drawn from a normal population, whose mean and
            spread `fit.population` gives. With `log=True` its logarithm is normal.

    Raises:
        TypeError: If a flag is not True or False.
        ValueError: If `fixed` comes with `per_experiment` or `random`.

    Example:
        >>> import torch
        >>> import torchko
        >>> from torchko import Param
        >>> def decay(time, theta):
        ...     return theta[0] * torch.exp(-theta[1] * time)
        >>> theta0 = {"a": Param(2, fixed=True), "k": Param(bounds=(1e-6, 1e3), log=True)}
        >>> fit = torchko.calibrate(decay, [1, 2, 3, 4], [1.22, 0.73, 0.45, 0.27], theta0)
        >>> fit.params["a"], round(fit.params["k"], 2)
        (2.0, 0.5)
    """

    start: float | None = None
    _: KW_ONLY
    bounds: tuple[float | None, float | None] | None = None
    fixed: bool = False
    log: bool = False
    per_experiment: bool = False
    random: bool = False

    def __post_init__(self) -> None:
        as_flag(self.log, "log")
        varies = as_flag(self.per_experiment, "per_experiment") | as_flag(self.random, "random")
        if as_flag(self.fixed, "fixed") and varies:
            raise ValueError(
                "A fixed Param has one value for all experiments; leave out fixed, or "
                "per_experiment and random. Give a known condition of each experiment, such as a "
                "dose, as a column of x."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "start": self.start,
            "bounds": self.bounds,
            "fixed": self.fixed,
            "log": self.log,
            "per_experiment": self.per_experiment,
            "random": self.random,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Param.__init__(
            self,
            state["start"],
            bounds=state["bounds"],
            fixed=state["fixed"],
            log=state["log"],
            per_experiment=state["per_experiment"],
            random=state.get("random", False),
        )


Start: TypeAlias = float | Param | None
Starts: TypeAlias = Mapping[str, Start] | Sequence[Start] | ArrayLike | None
"""`theta0`: a start for each parameter, in order or by name."""
