"""The results of `calibrate_many`."""

# ruff: noqa: SLF001  # `Predictions` is a part of `Fits`

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchko._utils.checks import as_flag, as_level, as_table, check_finite, column_names
from torchko._utils.diagnostics import Diagnostic, warning_messages
from torchko._utils.pickling import Versioned
from torchko._utils.progress import progress_bar
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike, FilePath
from torchko.inference.groups import Subject
from torchko.inference.solution import Solution
from torchko.inference.uncertainty.error import error_cov
from torchko.many.batch import Batch
from torchko.many.covariances import times
from torchko.many.data import DataSets
from torchko.many.errors import Spectra, averaged_variances
from torchko.many.plan import Outcome, Plan, Results, rmse_at
from torchko.results import storage
from torchko.results.fit import Fit
from torchko.results.predicting import predict_reality
from torchko.results.prediction import Prediction
from torchko.results.storage.many import pack_fits, unpack_fits

if TYPE_CHECKING:
    import pandas as pd

_STATUSES = np.array([outcome.name.lower() for outcome in Outcome])
_FAULTS = {
    Outcome.NOT_CONVERGED: "did not converge",
    Outcome.UNIDENTIFIABLE: "cannot determine all the parameters",
    Outcome.EMPTY: "had no values",
    Outcome.INVALID: "had a value or a start that cannot be used",
    Outcome.FAILED: "made the simulator fail",
}
_SAME_OUTPUT = 1e-5  # of the size of y: float32 or an ODE solver may differ a little less
_CHECKED = 3  # data sets, on loading


class Fits(Versioned):
    """The estimates of B data sets. Tensors have a row for each, which is NaN if it has none.

    `fits[i]` is the ordinary `Fit` of the data set at the position i, and `fits["a"]` of that with
    the label "a". It has the full summary and warnings, or raises the reason why there is no fit.

    Example:
        >>> import torchko
        >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
        >>> fits = torchko.calibrate_many(lambda x, theta: theta[0] * x, [1, 2, 3, 4], y, [1])
        >>> len(fits), round(fits[1].theta.item())
        (2, 3)
    """

    def __init__(
        self,
        plan: Plan,
        data: DataSets,
        results: Results,
        notes: Sequence[Diagnostic],
        averaged: Tensor | None = None,
    ) -> None:
        self._plan = plan
        self._data = data
        self._results = results
        self._notes = tuple(notes)
        self._averaged = averaged

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Iterator[Fit]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: SupportsIndex | str) -> Fit:
        if isinstance(key, str):
            labels = self._data.labels or []
            if key not in labels:
                raise KeyError(f"No data set has the label {key!r}.")
            key = labels.index(key)
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(f"A number is a position, below {len(self)}. Give a label as text.")
        return Fit(self._solution(operator.index(key) % len(self)), self._plan.settings)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters."""
        return self._plan.parameters.names

    @property
    def theta(self) -> Tensor:
        """The estimates, `(B, p)`."""
        physical = self._plan.parameters.to_physical(self._results.theta)
        return physical.where(self._has_estimate[:, None], math.nan)

    @property
    def stderr(self) -> Tensor:
        """Their standard errors, `(B, p)`. Under a rule for λ they come on first use."""
        theta = self._results.theta
        is_log = torch.as_tensor(self._plan.parameters.free.log, device=theta.device)
        errors = torch.zeros_like(self.theta)
        errors[:, self._plan.parameters.places] = (
            self._variance.sqrt() * theta.where(is_log, 0).exp()
        )
        return errors.where(self._has_estimate[:, None], math.nan)

    @property
    def status(self) -> np.ndarray:
        """One word for each: converged, not_converged, unidentifiable, empty, invalid or failed."""
        return _STATUSES[self._results.outcome.cpu().numpy()]

    @property
    def converged(self) -> Tensor:
        """Whether the status is "converged", `(B,)`."""
        return self._results.outcome == Outcome.CONVERGED.value

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings and notes on the data sets as a whole."""
        found = list(self._notes)
        outcomes = self._results.outcome.cpu().numpy()
        faults = [
            f"{len(numbers):,} {fault} (the first is {self._data.name(numbers[0])})"
            for outcome, fault in _FAULTS.items()
            if len(numbers := np.flatnonzero(outcomes == outcome))
        ]
        if faults:
            message = (
                f"Of {len(self):,} data sets, {', and '.join(faults)}. Their status says which, "
                "and the fit of one alone says why."
            )
            found.append(Diagnostic.warning("some_not_fitted", message))
        if count := int(self._is_on_bound.sum()):
            message = (
                f"In {count:,} of the data sets the estimate is on a bound, where standard errors "
                "do not hold. The column on_bound says which."
            )
            found.append(Diagnostic.note("some_on_bound", message))
        if self._plan.way and (count := int(self._results.is_alone.sum())):
            message = (
                f"{count:,} of the data sets were fitted one at a time, which is far slower: they "
                "are long, their parameters are all but collinear, or their batch failed."
            )
            found.append(Diagnostic.note("not_batched", message))
        return tuple(found)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the warnings among `diagnostics`."""
        return warning_messages(self.diagnostics)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each data set, under its label if it has one.

        Returns:
            Each parameter and its `_stderr`. Then `status`, `on_bound`, the `count` of values, and
            the `rmse` of the simulator alone.

        Example:
            >>> import torchko
            >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
            >>> fits = torchko.calibrate_many(lambda x, t: t[0] * x, [1, 2, 3, 4], y, {"a": 1})
            >>> list(fits.to_frame())
            ['a', 'a_stderr', 'status', 'on_bound', 'count', 'rmse']
        """
        import pandas as pd

        theta, stderr = (one.cpu().numpy().T for one in (self.theta, self.stderr))
        columns = {}

        def add(name: str, values: Tensor | np.ndarray) -> None:
            while name in columns or name in self.names:
                name += "_"
            columns[name] = values.cpu().numpy() if isinstance(values, Tensor) else values

        for name, estimates, errors in zip(self.names, theta, stderr):
            columns[name] = estimates
            add(f"{name}_stderr", errors)
        add("status", self.status)
        add("on_bound", self._is_on_bound)
        add("count", self._results.count)
        add("rmse", self._results.rmse)
        return pd.DataFrame(columns, index=self._data.labels)

    def predict(
        self, x_new: ArrayLike, *, observation_noise: bool = False, adaptive: bool = False
    ) -> "Predictions":
        """Reality in each data set, at the same new inputs.

        Args:
            x_new: `(m,)` or `(m, d)`.
            observation_noise: As in `Fit.predict`.
            adaptive: Likewise. Each data set is then predicted alone, which is slow.

        Returns:
            `Predictions`, whose tensors are `(B, m)`.

        Raises:
            ValueError: If `x_new` is not finite, or has other columns than x.

        Example:
            >>> import torchko
            >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
            >>> fits = torchko.calibrate_many(lambda x, t: t[0] * x, [1, 2, 3, 4], y, [1])
            >>> fits.predict([2, 3]).mean.round().tolist()
            [[4.0, 6.0], [6.0, 9.0]]
        """
        x = as_table(x_new, "x_new", self._plan.device)
        check_finite(x, "x_new")
        x = x.reshape(len(x), -1)
        width = self._data.columns["x"].shape[-1]
        names, known = column_names(x_new), self._data.input_names
        if x.shape[1] != width or (width > 1 and names and known and names != known):
            raise ValueError(
                f"x_new must have the {width} columns of x, in their order, but has "
                f"{names or x.shape[1]}."
            )
        as_flag(observation_noise, "observation_noise")
        return Predictions(self, x, observation_noise, as_flag(adaptive, "adaptive"))

    def save(self, path: FilePath) -> None:
        """Write one file for `torchko.load`, with the data but without the simulator's code.

        Args:
            path: The file. An interrupted save leaves any older one whole.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> import tempfile
            >>> import torchko
            >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
            >>> fits = torchko.calibrate_many(lambda x, t: t[0] * x, [1, 2, 3, 4], y, [1])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fits.save(f"{folder}/lines.torchko")
        """
        storage.write(self._stored(), path)

    def __repr__(self) -> str:
        title = self._plan.settings.method.title
        lines = [
            f"{title} calibration of {len(self):,} data sets: {self.converged.sum():,} converged"
        ]
        theta = self.theta[self.converged].cpu().numpy()
        for name, values in zip(self.names, theta.T if len(theta) else ()):
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
            lines.append(f"{name}: median {median:.4g}, with 90% from {low:.4g} to {high:.4g}")
        lines += [f"{found.severity.title()}: {found.message}" for found in self.diagnostics]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {"stored": self._stored(), "simulator": self._plan.function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fits.__init__(self, *unpack_fits(storage.upgrade(state["stored"]), state["simulator"]))

    def _stored(self) -> storage.Stored:
        self._check_some()
        return pack_fits(self._plan, self._data, self._results, self._notes, self._averaged)

    @property
    def _has_estimate(self) -> Tensor:
        return self._results.outcome <= Outcome.UNIDENTIFIABLE.value

    @property
    def _is_on_bound(self) -> Tensor:
        theta = self._results.theta
        box = self._plan.parameters.free
        return (
            (theta == theta.new_tensor(box.lower)) | (theta == theta.new_tensor(box.upper))
        ).any(1)

    @property
    def _variance(self) -> Tensor:
        if not self._plan.settings.follows_rule:
            return self._results.variance
        if self._averaged is None:
            variance = self._results.variance.clone()
            spectra: Spectra = {}
            with torch.inference_mode(False), torch.no_grad():
                for numbers, batch in self._visit("errors"):
                    if batch is None:
                        cov = error_cov(self._solution(int(numbers)))
                        variance[numbers] = variance.new_tensor(cov.diagonal().tolist())
                    else:
                        theta = self._results.theta[numbers]
                        variance[numbers] = averaged_variances(
                            batch, theta, variance[numbers], spectra
                        )
            self._averaged = variance
        return self._averaged

    def _visit(self, task: str, alone: bool = False) -> Iterator[tuple[Tensor, Batch | None]]:
        """The numbers of all the data sets that have an estimate: of a batch, or of one alone."""
        plan = self._plan
        results = self._results
        is_alone = self._has_estimate & (results.is_alone | alone)
        is_batched = self._has_estimate & ~is_alone
        total = int(self._has_estimate.sum())
        with progress_bar(plan.settings.progress, task, total=total) as bar:
            for numbers in plan.blocks(self._data) if is_batched.any() else ():
                block = self._data.block(numbers, plan.device)
                places = torch.as_tensor(numbers, device=plan.device)
                is_left = is_batched[places]
                for members, batch in plan.batches(block, is_left.clone()):
                    chosen = places[members]
                    batch = replace(batch, nugget=results.nugget[chosen])
                    self._check_batch(chosen, batch)
                    yield chosen, batch
                    is_left[members] = False
                    bar.update(len(chosen))
                is_alone[places[is_left]] = True
            for number in is_alone.nonzero()[:, 0]:
                yield number, None
                bar.update()

    def _solution(self, number: int) -> Solution:
        """That of one data set, fitted again from its estimate."""
        plan = self._plan
        columns = self._data.block(np.array([number]), plan.device).one(0)
        theta = self._results.theta[number]
        with torch.inference_mode(False):
            if not self._has_estimate[number]:
                plan.solve(columns, theta.new_tensor(plan.parameters.free.start))
                raise ValueError(f"Data set {self._data.name(number)} has no usable start.")
            solution = plan.solve(columns, theta)
        size = columns["y"].nan_to_num(0, 0, 0).abs().max()
        self._check(number, theta.new_tensor(rmse_at(solution.problem, theta)), size)
        return solution

    def _check_batch(self, numbers: Tensor, batch: Batch) -> None:
        theta = self._results.theta[numbers]
        parts = batch.parts(batch.at_once)
        squares = [batch.columns(one, theta[one], False).square().sum((1, 2)) for one in parts]
        rmse = (torch.cat(squares) / batch.design.count).sqrt()
        self._check(numbers, rmse, batch.y.abs().amax(1))

    def _check(self, numbers: Tensor | int, rmse: Tensor, size: Tensor) -> None:
        fitted = self._results.rmse[numbers]
        tolerance = _SAME_OUTPUT * size.maximum(fitted)
        if not ((rmse - fitted).abs() <= tolerance).all():
            raise ValueError(
                "The simulator or the data are no longer those that were fitted. calibrate_many "
                "does not copy large arrays, so leave them unchanged, or pass copies."
            )

    def _check_some(self) -> None:
        numbers = self.converged.nonzero()[:, 0].tolist()
        for number in numbers[:: max(math.ceil(len(numbers) / _CHECKED), 1)]:
            self._solution(number)


def restore_fits(stored: storage.Stored, simulator: Any) -> Fits:
    """What `save` wrote, once the `simulator` has reproduced some of the fits."""
    fits = Fits(*unpack_fits(stored, simulator))
    fits._check_some()
    return fits


class Predictions:
    """Reality in B data sets at m inputs. Each tensor is `(B, m)`, as that of a `Prediction`.

    The means come from batches. `std` and `interval` are computed on first use, and fit each data
    set again alone, so they take as long as a loop over `calibrate`.

    Example:
        >>> import torchko
        >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
        >>> fits = torchko.calibrate_many(lambda x, t: t[0] * x, [1, 2, 3, 4], y, [1])
        >>> tuple(fits.predict([2, 3, 4]).interval().shape)
        (2, 3, 2)
    """

    def __init__(self, fits: Fits, x: Tensor, observation_noise: bool, adaptive: bool) -> None:
        self._fits = fits
        self._x = x
        self._options = observation_noise, adaptive
        self._parts = x.new_full((2, len(fits), len(x)), math.nan)
        self._spread = x.new_full((len(fits), 1 + len(x)), math.nan)  # dof, and then std
        with torch.inference_mode(False), torch.no_grad():
            for numbers, batch in fits._visit("predictions", alone=adaptive):
                if batch is None:
                    found = self._alone(int(numbers))
                    self._parts[:, numbers] = torch.stack([found.simulator, found.discrepancy])
                else:
                    for part in batch.parts(
                        max(batch.at_once * batch.y.shape[1] // len(x) // 8, 1)
                    ):
                        self._parts[:, numbers[part]] = self._batched(batch, part, numbers[part])

    @property
    def simulator(self) -> Tensor:
        """The calibrated simulator."""
        return self._parts[0]

    @property
    def discrepancy(self) -> Tensor:
        """What the Gaussian process adds to it."""
        return self._parts[1]

    @property
    def mean(self) -> Tensor:
        """`simulator + discrepancy`."""
        return self._parts.sum(0)

    @property
    def std(self) -> Tensor:
        """The standard deviation of `mean`."""
        return self._whole_spread[:, 1:]

    def interval(self, level: float = 0.95) -> Tensor:
        """Student t intervals around `mean`.

        Args:
            level: The probability of each interval.

        Returns:
            Lower and upper limits, `(B, m, 2)`.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
            >>> fits = torchko.calibrate_many(lambda x, t: t[0] * x, [1, 2, 3, 4], y, [1])
            >>> low, high = fits.predict([2.5]).interval(0.9)[0, 0].tolist()
            >>> low < 5 < high
            True
        """
        share = (1 + as_level(level)) / 2
        quantiles = special.stdtrit(self._whole_spread[:, :1].clamp_min(1).cpu().numpy(), share)
        half_width = self.std * self.std.new_tensor(quantiles)
        return torch.stack([self.mean - half_width, self.mean + half_width], -1)

    @cached_property
    def _whole_spread(self) -> Tensor:
        is_missing = self._fits._has_estimate & self._spread[:, 0].isnan()
        numbers = is_missing.nonzero()[:, 0].tolist()
        for number in progress_bar(self._fits._plan.settings.progress, "bands", numbers):
            self._alone(number)
        return self._spread

    def _alone(self, number: int) -> Prediction:
        plan = self._fits._plan
        solution = self._fits._solution(number)
        x = self._x[:, 0] if plan.flat else self._x
        found, _ = predict_reality(Subject(solution), plan.settings, x, *self._options)
        self._spread[number, 0] = solution.dof
        self._spread[number, 1:] = found.std
        return found

    def _batched(self, batch: Batch, part: slice, numbers: Tensor) -> Tensor:
        theta = self._fits._results.theta[numbers]
        values = batch.runs.values(self._x[None], theta)
        if not batch.settings.method.has_discrepancy:
            return torch.stack([values, torch.zeros_like(values)])
        design = batch.design.take(part)
        weights = batch.whitening.take(part).solve(batch.columns(part, theta, False))
        correlations = design.kernel(batch.settings)(design.x, self._x[None])
        return torch.stack([values, times(weights, correlations)[:, 0]])
