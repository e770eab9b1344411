"""`Fit`, the public face of a `Solution`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchko._utils.checks import as_flag
from torchko._utils.diagnostics import Diagnostic, emit, warning_messages
from torchko._utils.pickling import Versioned
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike, FilePath
from torchko.emulation.emulator import Emulator, Runs, runs_of
from torchko.inference.diagnostics.notes import notes
from torchko.inference.groups import Subject, find_subject
from torchko.inference.settings import Settings
from torchko.inference.solution import Solution
from torchko.results import goodness, storage
from torchko.results.derived import Derived, Quantity, derive_from_solution
from torchko.results.estimates import Estimates, interval_of, parameter_frame
from torchko.results.next_inputs import NextInputs, next_inputs
from torchko.results.population import Population, population_of
from torchko.results.predicting import (
    joint_for_design,
    leave_one_out,
    predict_reality,
    predict_simulator,
    unadapted,
)
from torchko.results.prediction import Prediction
from torchko.results.summary import Summary, emulator_of, notebook_html, summarise_fit
from torchko.results.validation import Validation, validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from torchko.gp.ko_model import KOModel


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Versioned):
    """What `calibrate` returns: θ, its uncertainty, and predictions of reality.

    `print(fit)` gives a summary. Shapes are for p parameters, k outputs and d inputs.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
        >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
        >>> round(fit.params["slope"], 1), fit.converged
        (2.0, True)
    """

    _solution: Solution
    _settings: Settings

    @property
    def theta(self) -> Tensor:
        """The estimate, `(p,)`."""
        return Estimates(self._solution).theta

    @property
    def params(self) -> dict[str, float]:
        """The estimate by name."""
        return Estimates(self._solution).params

    @property
    def cov(self) -> Tensor:
        """The covariance of the estimate, `(p, p)`.

        It counts the noise, the discrepancy, any prior and any emulator's error. Where a rule chose
        λ, it also counts that the rule may be wrong; that is worked out on first use.
        """
        return Estimates(self._solution).cov

    @property
    def nominal_cov(self) -> Tensor:
        """The paper's covariance σ̂²(J′A⁻¹J)⁻¹, which trusts the fit's own λ and ℓ, `(p, p)`."""
        return Estimates(self._solution).nominal_cov

    @property
    def sampling_cov(self) -> Tensor:
        """The covariance of the estimate if only the noise were drawn again, `(p, p)`."""
        return Estimates(self._solution).sampling_cov

    @property
    def stderr(self) -> Tensor:
        """Standard errors from `cov`, `(p,)`."""
        return Estimates(self._solution).stderr

    @property
    def corr(self) -> Tensor:
        """The correlations in `cov`, `(p, p)`.

        They are 0 for a fixed parameter, and NaN for one that the data cannot determine.
        """
        return Estimates(self._solution).corr

    def interval(self, level: float = 0.95, kind: str = "linear") -> Tensor:
        """Intervals for θ.

        Args:
            level: The probability of each interval.
            kind: "linear" gives Student t intervals from `stderr`, on the log scale for a parameter
                with `log=True`, and not cut to the bounds. "profile" follows the likelihood, with
                its curvature and the bounds. "limit" aims at the value that θ̂ tends to as the data
                grow, and need not contain θ̂. The last two run the simulator again.

        Returns:
            Lower and upper limits, `(p, 2)`.

        Raises:
            ValueError: If `level` is not between 0 and 1, or `kind` does not apply to this fit.

        Warns:
            CalibrationWarning: If a profile finds a better optimum or cannot be followed.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> [round(limit, 1) for limit in fit.interval(0.95)[0].tolist()]
            [1.9, 2.1]
        """
        limits, diagnostics = interval_of(self._solution, self._settings, level, kind)
        emit(diagnostics)
        return limits

    def derive(self, function: Quantity) -> Derived:
        """A function of θ, such as a half-life or a ratio, with its error.

        The error is that of the delta method, if 64 draws of θ show the function to be nearly
        linear. Otherwise it comes from 4,096 draws, which keep to the bounds and to log scales.

        Args:
            function: From a tensor like `theta` to a number or an array. One without a positional
                argument, such as `lambda *, rate: 1 / rate`, gets parameters by name. It may use
                `math` or NumPy, and is only called within the bounds.

        Returns:
            A `Derived`, with `mean`, `std` and `interval(level)`.

        Raises:
            TypeError: If `function` is not a function, or does not give real numbers.
            ValueError: If it is not finite at and around the estimate.

        Example:
            >>> import math
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> angle = fit.derive(lambda theta: math.degrees(math.atan(theta[0])))
            >>> round(angle.mean.item()), angle.std.item() < 1
            (63, True)
        """
        derived, diagnostics = derive_from_solution(self._solution, function)
        emit(diagnostics)
        return derived

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The table of parameters, for pandas.

        Args:
            level: The probability of each interval.

        Returns:
            A row for each parameter, by name, with the columns `estimate`, `stderr`, `lower`,
            `upper` and `fixed`.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> print(fit.to_frame().loc["slope", "estimate"].round(1))
            2.0
        """
        parameters = self._solution.problem.parameters
        return parameter_frame(parameters, self.theta, self.stderr, self.interval(level))

    @property
    def residuals(self) -> Tensor | dict[str, Tensor]:
        """y − simulator, unweighted and with the discrepancy left in: `(n,)`, or `(n, k)`.

        The rows are in the order given, also after `groups`. Rows that were omitted whole are left
        out, and other gaps are NaN. After `calibrate_joint` of several experiments it is a dict,
        with such a tensor under the name of each.
        """
        tables = goodness.residual_tables(self._solution)
        if len(tables) == 1:
            return tables[0].residuals.squeeze(1)
        return {str(table.name): table.residuals.squeeze(1) for table in tables}

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached an optimum."""
        return self._solution.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `CalibrationWarning` that was raised while fitting.

        Those that `predict`, `interval` or `plot` raise later are not kept.
        """
        return warning_messages(self._solution.diagnostics)

    @cached_property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings and then the notes, each with a `code`, a `severity` and a `message`.

        The notes are worked out on first use, so that `calibrate` does not pay for them.
        """
        found = [*self._solution.diagnostics, *notes(self._solution, self._settings)]
        return tuple(sorted(found, key=lambda diagnostic: diagnostic.severity == "note"))

    @property
    def method(self) -> str:
        """The `method` that the fit was made with."""
        return self._settings.method.name

    @property
    def solver(self) -> str:
        """The solver that ran; several are joined by "+" when the outputs differ."""
        return "+".join(dict.fromkeys(output.solver.name for output in self._solution.outputs))

    @property
    def lam(self) -> float | Tensor | None:
        """The noise ratio λ: a number, `(k,)` for k outputs, or None without a discrepancy."""
        if not self._settings.method.has_discrepancy:
            return None
        outputs = self._solution.outputs
        return self._by_output([output.nugget / output.data.count for output in outputs])

    @property
    def lengthscale(self) -> Tensor | list[Tensor] | None:
        """The lengthscale in the units of x, `(d,)`; None with `kernel` or without a discrepancy.

        It is infinite for a constant input, and for one outside `active_dims`. With k outputs it
        is `(k, d)`, or a list if experiments differ in d.
        """
        if not self._settings.method.has_discrepancy or self._settings.kernel is not None:
            return None
        lengthscales = [output.covariance.kernel.lengthscale for output in self._solution.outputs]
        if len(set(map(len, lengthscales))) > 1:
            return [values.clone() for values in lengthscales]
        return torch.stack(lengthscales).squeeze(0)

    @property
    def noise_std(self) -> float | Tensor:
        """The noise's standard deviation at weight 1: a number, or `(k,)`.

        For known noise it is the root mean square of what was given, or of that of counts. After
        `transform="log"` it is that of log y.
        """
        return self._by_output(goodness.noise_stds(self._solution))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all the data, with its constants and without any prior."""
        return goodness.log_likelihood(self._solution)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2K − 2 `log_likelihood`. Lower is better, on the same data.

        K counts the free parameters, and each noise level, noise shape, λ and lengthscale that was
        learnt. Under `priors` a parameter counts by the share that the data determine.
        """
        return goodness.aic(self._solution, self._settings)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, K log n − 2 `log_likelihood`, with the K of `aic` and n values."""
        return goodness.bic(self._solution, self._settings)

    @property
    def emulator(self) -> Emulator | None:
        """The `Emulator` that stood in for the simulator, or None."""
        return emulator_of(self._solution.problem.experiments[0])

    @property
    def runs(self) -> Runs | None:
        """After `calibrate_expensive`, its `Runs`; else None."""
        return None if self.emulator is None else runs_of(self.emulator)

    @cached_property
    def model(self) -> "KOModel":
        """This fit as a `KOModel` in eval mode, built on first use.

        Raises:
            ValueError: If `method` is not "ko", or the fit has several experiments, `groups`,
                `priors`, a `transform`, correlations in `noise_cov`, a `noise` other than "normal",
                or gaps in one of several outputs.
        """
        # Importing BoTorch changes GPyTorch's settings.
        from torchko.gp.conversion import model_from_solution

        return model_from_solution(self._solution, self._settings)

    def predict(
        self,
        x_new: ArrayLike | None,
        observation_noise: bool = False,
        *,
        experiment: Hashable = None,
        adaptive: bool = False,
    ) -> Prediction:
        """Predict reality, counting the uncertainty of θ.

        Where a rule chose λ, `std` also counts that the rule may be wrong, and so the bias of
        smoothing.

        Args:
            x_new: `(m,)` or `(m, d)`, like x; None if x was. After `from_series` it is a new
                series, run from its first row.
            observation_noise: Predict a new measurement instead, by adding the noise.
            experiment: After `calibrate_joint`, the name or number of the experiment. After
                `groups`, the label of the group. None is a new group, where the groups differ only
                in random parameters, or in none under a shared discrepancy. It takes up to 1,056
                runs, for members of the population.
            adaptive: Hold θ̂, and average the discrepancy over ℓ and λ. The mean is then usually
                much closer to reality. The first such call pays for the average.

        Returns:
            A `Prediction` at the m inputs.

        Raises:
            ValueError: If `x_new` is not finite or not like x, or there is no such experiment.

        Warns:
            CalibrationWarning: If the simulator is not finite at `x_new`, an emulator is used
                outside its runs, or the noise at weight 1 is unlike that of the data.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> round(fit.predict([2.5]).mean.item(), 1)
            5.0
        """
        subject = find_subject(self._solution, experiment)
        has_noise = as_flag(observation_noise, "observation_noise")
        prediction, diagnostics = predict_reality(
            subject, self._settings, x_new, has_noise, adaptive
        )
        emit(diagnostics)
        return prediction

    def loo(self, *, experiment: Hashable = None, adaptive: bool = False) -> Prediction:
        """Predict each measurement from all the others, with θ held.

        Args:
            experiment: After `calibrate_joint`, the name or number of the experiment. After
                `groups`, the label of the group.
            adaptive: As in `predict`.

        Returns:
            A `Prediction` for each row, whose `std` includes the noise. Rows that were omitted
            whole are left out; other gaps are NaN.

        Raises:
            ValueError: If there is no such experiment.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> [round(value) for value in fit.loo().mean.tolist()]
            [2, 4, 6, 8]
        """
        dataset = self._solution.problem.experiments[0].dataset
        is_whole = dataset.sharing is not None and experiment is None
        subject = Subject(self._solution) if is_whole else find_subject(self._solution, experiment)
        if subject.is_new:
            raise ValueError("loo needs the label of a group, as experiment.")
        prediction = leave_one_out(self._solution, self._settings, subject.index, adaptive)
        if adaptive:
            emit(unadapted(self._solution, subject.index))
        if subject.experiment.group is None:
            return prediction
        rows = dataset.rows_of_group(subject.experiment.group)
        parts = ("simulator", "discrepancy", "std")
        return replace(prediction, **{name: getattr(prediction, name)[rows] for name in parts})

    def validate(
        self,
        x: ArrayLike | None,
        y: ArrayLike,
        *,
        noise_std: ArrayLike | None = None,
        experiment: Hashable = None,
        adaptive: bool = False,
    ) -> Validation:
        """Score the prediction, and the simulator alone, on measurements that were not fitted.

        Args:
            x: Their inputs, as in `predict`.
            y: Their values. NaN is a gap; in a series, such rows only warm it up.
            noise_std: Their noise, as in `calibrate`. By default it is that of the fitted data.
            experiment: As in `predict`.
            adaptive: As in `predict`.

        Returns:
            A `Validation`, with `rmse`, `coverage`, `scores`, `simulator_rmse` and `plot()`.

        Raises:
            ValueError: As in `predict`, or if `y` does not fit `x` and the fit's outputs.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> round(fit.validate([1.5, 2.5], [3.1, 4.9]).rmse, 1)
            0.1
        """
        subject = find_subject(self._solution, experiment)

        return validate(
            subject.experiment,
            x,
            y,
            noise_std,
            partial(predict_reality, subject, self._settings, x, adaptive=adaptive),
            partial(predict_simulator, subject, self._settings, x),
        )

    def next_inputs(
        self,
        candidates: ArrayLike,
        count: int = 1,
        goal: str = "parameters",
        *,
        experiment: Hashable = None,
    ) -> NextInputs:
        """Choose what to measure next, one input after another.

        Each choice counts the discrepancy, the noise, the data and the earlier choices.

        Args:
            candidates: The inputs that could be measured, as in `predict`.
            count: How many to choose. One may be chosen again, as a replicate.
            goal: "parameters", for the most information on θ, or "predictions", for the greatest
                fall in the mean variance of the predictions at the candidates.
            experiment: As in `predict`.

        Returns:
            A `NextInputs`, with `index`, `x`, `gain` and `plot()`.

        Raises:
            ValueError: If an argument is invalid, or the prediction is not finite at a candidate.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> fit.next_inputs([0.5, 9, 2.5]).index.tolist()
            [1]
        """
        subject = find_subject(self._solution, experiment)
        joint_at = partial(joint_for_design, subject, self._settings)
        return next_inputs(subject.experiment, candidates, count, goal, joint_at)

    @cached_property
    def population(self) -> Population:
        """By name, the `mean` and `std` of the population of each `Param` that is `random`."""
        return population_of(self._solution, self.theta, self.interval())

    def plot(
        self, x: ArrayLike | None = None, observation_noise: bool = False, *, adaptive: bool = False
    ) -> "Figure":
        """Draw the data, the calibrated simulator, the prediction and the discrepancy, with bands.

        Known noise is drawn as error bars, and an input that spans decades gets a log axis. With
        several inputs, each measurement is drawn against its prediction from all the others.

        Args:
            x: Further inputs at which to draw the prediction, also beyond the data. Those that do
                not lie along the axis of the data get panels of their own.
            observation_noise: Draw the band of a new measurement.
            adaptive: As in `predict`.

        Returns:
            A Matplotlib figure, with panels for each output of each experiment.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> [axes.get_ylabel() for axes in fit.plot().axes]
            ['y', 'discrepancy in y']
        """
        from torchko.results.plots import Drawing, plot_result  # matplotlib is slow to import

        solution, settings = self._solution, self._settings
        has_noise = as_flag(observation_noise, "observation_noise")
        drawing = Drawing(
            lambda subject, at: predict_reality(subject, settings, at, has_noise, adaptive),
            lambda subject: leave_one_out(subject.result, settings, subject.index, adaptive),
            # Even least squares has a discrepancy in an adaptive prediction.
            as_flag(adaptive, "adaptive") or settings.method.has_discrepancy,
            x,
            has_noise,
        )
        figure, diagnostics = plot_result(solution, drawing)
        emit(diagnostics)
        return figure

    def save(self, path: FilePath) -> None:
        """Write one file for `torchko.load`, with the data but without the simulator's code.

        Args:
            path: The file. An interrupted save leaves any older one whole.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> import tempfile
            >>> import torchko
            >>> x, y = [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9]
            >>> fit = torchko.calibrate(lambda x, theta: theta[0] * x, x, y, {"slope": 1})
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/line.torchko")
        """
        storage.write(storage.pack_fit(self._solution, self._settings), path)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return notebook_html(self._summary())

    def __getstate__(self) -> dict[str, Any]:
        stored = storage.pack_fit(self._solution, self._settings)
        return storage.pickle_state(stored, self._solution.problem, self._settings.kernel)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 hold no state: they call `restore`.
        kernel = state.get("kernel")
        solution, settings = storage.unpack_fit(state["stored"], state["simulators"], kernel)
        Fit.__init__(self, solution, settings)

    def _summary(self) -> Summary:
        return summarise_fit(self._solution, self._settings, self.diagnostics)

    def _by_output(self, values: list[float]) -> float | Tensor:
        """A single output has no axis."""
        return float(values[0]) if len(values) == 1 else self._solution.problem.tensor(values)


def solution_of(fit: Fit) -> Solution:
    return fit._solution  # noqa: SLF001


def settings_of(fit: Fit) -> Settings:
    return fit._settings  # noqa: SLF001
