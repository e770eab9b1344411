"""`Posterior`, the public face of a `PosteriorSample`."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_flag
from torchko._utils.diagnostics import Diagnostic, emit, warning_messages
from torchko._utils.pickling import Versioned
from torchko._utils.repeatable import median
from torchko._utils.threads import cached_property
from torchko._utils.types import ArrayLike, FilePath
from torchko.inference.covariances import initial_covariance
from torchko.inference.groups import Subject, find_subject
from torchko.inference.settings import Settings
from torchko.results import storage
from torchko.results.derived import Derived, Quantity, derive_from_sample
from torchko.results.estimates import correlations, parameter_frame
from torchko.results.next_inputs import NextInputs, next_inputs
from torchko.results.population import Population, population_of
from torchko.results.posterior_prediction import (
    PosteriorPrediction,
    equal_tails,
    predict_from_draws,
)
from torchko.results.prediction import dropped_gradient
from torchko.results.summary import (
    Summary,
    describe_convergence,
    describe_emulators,
    describe_groups,
    describe_parameters,
    notebook_html,
    parameter_rows,
    to_error,
)
from torchko.results.validation import Validation, validate
from torchko.sampling.convergence import as_arviz
from torchko.sampling.diagnostics import all_diagnostics
from torchko.sampling.predictive import Predictive
from torchko.sampling.sample import RUNS, Hyperparameters, PosteriorSample

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_LEAST_DIGITS = 4  # further ones are Monte Carlo error


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Versioned):
    """What `sample_posterior` returns: draws of θ, and predictions of reality.

    `print(posterior)` gives a summary. Shapes are for p parameters, k outputs and d inputs.
    With groups, k counts the outputs of one group after another.

    Example:
        >>> import torchko
        >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
        >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
        >>> tuple(post.theta.shape), post.converged
        ((4000, 1), True)
    """

    _sample: PosteriorSample
    _settings: Settings

    @property
    def theta(self) -> Tensor:
        """The draws, `(draws, p)`, run after run."""
        return self._sample.physical_theta

    @property
    def params(self) -> dict[str, float]:
        """The posterior means by name."""
        return dict(zip(self._sample.problem.parameters.names, self._mean.tolist()))

    @property
    def stderr(self) -> Tensor:
        """The posterior standard deviations, `(p,)`."""
        return self.theta.std(0)

    def interval(self, level: float = 0.95) -> Tensor:
        """Equal-tailed credible intervals for θ.

        Args:
            level: The probability of each interval.

        Returns:
            Lower and upper limits, `(p, 2)`.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> low, high = post.interval(0.9)[0].tolist()
            >>> low < 2 < high
            True
        """
        return self.theta.quantile(self.theta.new_tensor(equal_tails(level)), dim=0).T

    @property
    def corr(self) -> Tensor:
        """The correlations of the draws, `(p, p)`; 0 with a fixed parameter."""
        parameters = self._sample.problem.parameters
        return correlations(parameters, torch.atleast_2d(self.theta[:, parameters.places].T.cov()))

    def derive(self, function: Quantity) -> Derived:
        """A function of θ, such as a half-life or a ratio, worked out at every draw.

        Args:
            function: From one draw, `(p,)`, to a number or an array, or by name as in
                `Fit.derive`. It may use `math` or NumPy.

        Returns:
            A `Derived`, with `mean`, `std` and `interval(level)`.

        Raises:
            TypeError: If `function` is not a function, or does not give real numbers.
            ValueError: If it is not finite at some draw.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> round(post.derive(lambda theta: 1 / theta[0]).mean.item(), 1)
            0.5
        """
        derived, diagnostics = derive_from_sample(self._sample, function)
        emit(diagnostics)
        return derived

    def to_frame(self, level: float = 0.95) -> "DataFrame":
        """The table of parameters, for pandas.

        Args:
            level: The probability of each interval.

        Returns:
            A row for each parameter, by name, with the columns `estimate` (the mean), `stderr`,
            `lower`, `upper`, `median`, `ess`, `rhat` and `fixed`.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> print(post.to_frame().loc["a", "estimate"].round(1))
            2.0
        """
        parameters = self._sample.problem.parameters
        further = {"median": median(self.theta), "ess": self.ess, "rhat": self.rhat}
        return parameter_frame(parameters, self._mean, self.stderr, self.interval(level), further)

    @property
    def ess(self) -> Tensor:
        """The bulk effective sample size, `(p,)`; the number of draws for a fixed parameter."""
        return self._with_fixed(self._sample.ess, len(self._sample.theta))

    @property
    def rhat(self) -> Tensor:
        """The rank-normalised and folded split R-hat over four runs, `(p,)`; 1 if fixed."""
        return self._with_fixed(self._sample.rhat, 1)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective size and the count of divergences passed within budget."""
        return self._sample.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `CalibrationWarning` that sampling raised."""
        return warning_messages(self._sample.diagnostics)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings and then the notes, each with a `code`, a `severity` and a `message`."""
        return all_diagnostics(self._sample)

    @property
    def method(self) -> str:
        """The covariance of the discrepancy."""
        return self._settings.method.name

    @property
    def noise_std(self) -> Tensor:
        """Draws of the noise's standard deviation at weight 1, `(draws,)` or `(draws, k)`."""
        return self._hyperparameters.noise_variance.sqrt().squeeze(1)

    @property
    def lam(self) -> Tensor | None:
        """Draws of λ, `(draws,)` or `(draws, k)`; None without a discrepancy."""
        if not self._settings.method.has_discrepancy:
            return None
        problem = self._sample.problem
        counts = problem.tensor([data.count for data in problem.data])
        return (self._hyperparameters.nugget / counts).squeeze(1)

    @property
    def lengthscale(self) -> Tensor | None:
        """Draws of ℓ, `(draws, d)` or `(draws, k, d)`.

        It is None without a discrepancy or with `kernel`, and infinite outside `active_dims`.
        """
        settings = self._settings
        if not settings.method.has_discrepancy or settings.kernel is not None:
            return None
        covariances = [initial_covariance(settings, data) for data in self._sample.problem.data]
        initial = torch.stack([covariance.kernel.lengthscale for covariance in covariances])
        return (self._hyperparameters.lengthscale_factor[..., None] * initial).squeeze(1)

    def predict(
        self,
        x_new: ArrayLike | None,
        observation_noise: bool = False,
        *,
        experiment: Hashable = None,
    ) -> PosteriorPrediction:
        """Predict reality, averaging over up to 1,000 of the draws.

        Args:
            x_new: `(m,)` or `(m, d)`, like x; None if x was.
            observation_noise: Predict a new measurement instead.
            experiment: With `groups`, the label of the group, or None as in `Fit.predict`.

        Returns:
            A `PosteriorPrediction` at the m inputs.

        Raises:
            ValueError: If `x_new` is not finite or not like x, or there is no such group.

        Warns:
            CalibrationWarning: For the same reasons as `Fit.predict`.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> [round(value) for value in post.predict([1.5, 2.5]).mean.tolist()]
            [3, 5]
        """
        subject = find_subject(self._sample, experiment)
        has_noise = as_flag(observation_noise, "observation_noise")
        prediction, diagnostics = self._predict(subject, x_new, has_noise)
        emit(diagnostics)
        return prediction

    def validate(
        self,
        x: ArrayLike | None,
        y: ArrayLike,
        *,
        noise_std: ArrayLike | None = None,
        experiment: Hashable = None,
    ) -> Validation:
        """Score the prediction, and the simulator alone, on measurements that were not fitted.

        Args:
            x: Their inputs, as in `predict`.
            y: Their values. NaN is a gap; in a series, such rows only warm it up.
            noise_std: Their noise, as in `calibrate`. By default it is that of the fitted data.
            experiment: As in `predict`.

        Returns:
            A `Validation`, with `rmse`, `coverage`, `scores`, `simulator_rmse` and `plot()`.

        Raises:
            ValueError: As in `predict`, or if `y` does not fit `x` and the fit's outputs.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> round(post.validate([1.5, 2.5], [3.1, 4.9]).rmse, 1)
            0.1
        """
        subject = find_subject(self._sample, experiment)

        predict = partial(self._predict, subject, x)
        return validate(
            subject.experiment,
            x,
            y,
            noise_std,
            predict,
            lambda noise: predict(noise, alone=True)[0],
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
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> post.next_inputs([0.5, 9, 2.5]).index.tolist()
            [1]
        """
        subject = find_subject(self._sample, experiment)
        return next_inputs(
            subject.experiment,
            candidates,
            count,
            goal,
            lambda x: self._predictive(subject).joint(x),
        )

    @cached_property
    def population(self) -> Population:
        """By name, the `mean` and `std` of the population of each `Param` that is `random`."""
        return population_of(self._sample, self._mean, self.interval())

    def plot(self, x: ArrayLike | None = None, observation_noise: bool = False) -> "Figure":
        """Draw the data, the simulator, the prediction and the discrepancy, as `Fit.plot` does.

        Args:
            x: Further inputs at which to draw the prediction, also beyond the data. Those that do
                not lie along the axis of the data get panels of their own.
            observation_noise: Draw the band of a new measurement.

        Returns:
            A Matplotlib figure, with panels for each output of each group.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> [axes.get_ylabel() for axes in post.plot().axes]
            ['y', 'discrepancy in y']
        """
        from torchko.results.plots import Drawing, plot_result  # matplotlib is slow to import

        has_noise = as_flag(observation_noise, "observation_noise")
        predictor = partial(self._predict, observation_noise=has_noise)
        drawing = Drawing(predictor, None, self._settings.method.has_discrepancy, x, has_noise)
        figure, diagnostics = plot_result(self._sample, drawing)
        emit(diagnostics)
        return figure

    def plot_pairs(self) -> "Figure":
        """Draw each parameter's posterior against its prior, and each pair of parameters.

        Returns:
            A Matplotlib figure, with a triangle of p (p + 1) / 2 panels for p free parameters.
            One with `log=True` has logarithmic axes.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> [axes.get_xlabel() for axes in post.plot_pairs().axes]
            ['a']
        """
        from torchko.results.panels import plot_pairs  # matplotlib is slow to import

        return plot_pairs(self._sample)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with one chain for each run.

        Returns:
            An `arviz.InferenceData`, or from ArviZ 1 an `xarray.DataTree`, whose posterior has θ by
            name and the hyperparameters. Its `sample_stats` are `lp`, `acceptance_rate`,
            `step_size`, `n_steps` and `diverging`; a posterior from release 0.2.0 has none.

        Raises:
            ImportError: Without the extra `bayes`.

        Example:
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> post.to_arviz().posterior["a"].shape
            (4, 1000)
        """
        named = {"noise_std": self.noise_std, "lam": self.lam, "lengthscale": self.lengthscale}
        named |= dict(zip(self.params, self.theta.T))
        length = len(self.theta) // RUNS

        def by_run(arrays: Mapping[str, Tensor | None]) -> dict[str, np.ndarray]:
            return {
                name: draws[: RUNS * length].unflatten(0, (RUNS, length)).cpu().numpy()
                for name, draws in arrays.items()
                if draws is not None
            }

        statistics = by_run(self._sample.statistics)
        return as_arviz({"posterior": by_run(named), "sample_stats": statistics})

    def save(self, path: FilePath) -> None:
        """Write one file for `torchko.load`, with the data but without the simulator's code.

        Args:
            path: The file. An interrupted save leaves any older one whole.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> import tempfile
            >>> import torchko
            >>> x, y = [1, 2, 3, 4, 5], [2.1, 3.9, 6.1, 7.9, 10.0]
            >>> post = torchko.sample_posterior(lambda x, t: t[0] * x, x, y, bounds={"a": (0, 5)})
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     post.save(f"{folder}/line.torchko")
        """
        storage.write(storage.pack_posterior(self._sample, self._settings), path)

    def __repr__(self) -> str:
        return str(summarise_posterior(self))

    def _repr_html_(self) -> str:
        return notebook_html(summarise_posterior(self))

    def __getstate__(self) -> dict[str, Any]:
        stored = storage.pack_posterior(self._sample, self._settings)
        return storage.pickle_state(stored, self._sample.problem, self._settings.kernel)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 hold no state: they call `restore`.
        kernel = state.get("kernel")
        sample, settings = storage.unpack_posterior(state["stored"], state["simulators"], kernel)
        Posterior.__init__(self, sample, settings)

    @property
    def _mean(self) -> Tensor:
        """`(p,)`. Summing the draws would round a fixed value."""
        theta = self.theta
        return theta.mean(0).where((theta != theta[0]).any(0), theta[0])

    @property
    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters.from_stacked(self._sample.hyperparameters)

    def _with_fixed(self, free: Tensor, if_fixed: float) -> Tensor:
        """A value for each of the p parameters, from those of the `free` ones."""
        parameters = self._sample.problem.parameters
        values = free.new_full((len(parameters.names),), if_fixed)
        values[parameters.places] = free
        return values

    @cached_property
    def _predictives(self) -> dict[Hashable, Predictive]:
        """Those of the experiments that have been asked for, since each is costly."""
        return {}

    def _predictive(self, subject: Subject[PosteriorSample]) -> Predictive:
        key = subject.index, subject.is_new, subject.experiment.group
        if key not in self._predictives:
            self._predictives[key] = Predictive(subject, self._settings)
        return self._predictives[key]

    def _predict(
        self,
        subject: Subject[PosteriorSample],
        x_new: ArrayLike | None,
        observation_noise: bool | Tensor = False,
        alone: bool = False,
    ) -> tuple[PosteriorPrediction, list[Diagnostic]]:
        dropped = dropped_gradient(x_new)
        with torch.inference_mode(False):
            x = subject.experiment.dataset.new_inputs(x_new)
            predictive = self._predictive(subject)
            prediction, found = predict_from_draws(predictive, x, observation_noise, alone)
        return prediction, [*dropped, *found]


def sample_of(posterior: Posterior) -> PosteriorSample:
    return posterior._sample  # noqa: SLF001


def settings_of(posterior: Posterior) -> Settings:
    return posterior._settings  # noqa: SLF001


def summarise_posterior(posterior: Posterior) -> Summary:
    sample = sample_of(posterior)
    problem = sample.problem
    method = settings_of(posterior).method
    convergence = describe_convergence(sample.converged)
    if "diverging" in sample.statistics and (count := int(sample.statistics["diverging"].sum())):
        convergence += f"; divergences: {count:,}"
    return Summary(
        title=f"{method.title} posterior from {problem.count:,} observations",
        rows=_table(posterior),
        details=[
            *describe_parameters(problem.parameters, posterior.corr),
            *describe_groups(sample),
            *_describe_outputs(posterior, problem.labels),
            *describe_emulators(problem),
            f"{len(sample.theta):,} draws from {RUNS} runs; {convergence}",
        ],
        diagnostics=posterior.diagnostics,
    )


def _table(posterior: Posterior) -> list[list[str]]:
    fixed = sample_of(posterior).problem.parameters.fixed
    params = posterior.params
    std = posterior.stderr
    medians = median(posterior.theta)
    moments = parameter_rows(params, std, posterior.interval(), _LEAST_DIGITS, fixed)
    rows = [["parameter", "mean", "std. dev.", "95% interval", "median", "ESS", "R-hat"]]
    columns = zip(params, moments, medians, std, posterior.ess, posterior.rhat)
    for name, cells, centre, error, ess, rhat in columns:
        if name in fixed:
            rows.append([*cells, "", "", ""])
        else:
            middle = to_error(centre.item(), error.item(), _LEAST_DIGITS)
            rows.append([*cells, middle, f"{ess:.0f}", f"{rhat:.3f}"])
    return rows


def _describe_outputs(posterior: Posterior, labels: list[str]) -> list[str]:
    """A line for each output, with the medians of its hyperparameters."""
    hyperparameters = {
        "noise std": posterior.noise_std,
        "lengthscale": posterior.lengthscale,
        "lam": posterior.lam,
    }
    lines = []
    for k, label in enumerate(labels):
        prefix = f"{label}: " if len(labels) > 1 else ""
        medians = [
            f"{name} {_describe_median(draws[:, k] if len(labels) > 1 else draws)}"
            for name, draws in hyperparameters.items()
            if draws is not None
        ]
        lines.append(f"{prefix}median {'; '.join(medians)}")
    return lines


def _describe_median(draws: Tensor) -> str:
    """Inputs that the discrepancy does not depend on have an infinite ℓ, which is left out."""
    medians = median(draws).flatten()
    finite = medians[medians.isfinite()]
    return ", ".join(f"{value:.3g}" for value in (finite if len(finite) else medians).tolist())
