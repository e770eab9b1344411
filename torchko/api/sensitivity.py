"""Which parameters matter: Sobol' indices of a simulator's outputs."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy
import torch
from torch import Tensor

from torchko._utils.checks import as_count, as_table, check_finite, column_names, pick_device
from torchko._utils.designs import sobol
from torchko._utils.diagnostics import emit
from torchko._utils.pickling import public
from torchko._utils.progress import progress_bar
from torchko._utils.types import ArrayLike, Bounds, Device, SimulatorFunction
from torchko.emulation.emulator import Emulator, takes_inputs
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import distinct_rows
from torchko.model.param import Starts
from torchko.model.parameters.distributions import draws_within
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.priors import ENOUGH_DRAWS, Priors, parse_priors
from torchko.results.table import Table, frame
from torchko.simulators.base import Adapter, defaults_of, is_series, on_device
from torchko.simulators.simulator import Simulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A bootstrap would take quasi-random points for independent ones, and overstate the errors.
_REPLICATES = 8
_LEAST_POINTS = 8  # in each


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Table):
    """What `sensitivity` returns. Each tensor is `(m, p)`, or `(m, k, p)` for k outputs.

    Attributes:
        first: The share of an output's variance that a parameter explains on its own.
        total: That in which it has a part, together with others. Near 0, it can be fixed.
        first_error: The Monte Carlo standard error of `first`.
        total_error: That of `total`.
        names: Those of the parameters. A fixed one has indices of 0.

    Example:
        >>> import torchko
        >>> found = torchko.sensitivity(lambda x, a, b: a + b * x, [0, 2], bounds=[(0, 1), (0, 1)])
        >>> found.total.round(decimals=1).tolist()
        [[1.0, 0.0], [0.2, 0.8]]
    """

    first: Tensor
    total: Tensor
    first_error: Tensor
    total_error: Tensor
    names: tuple[str, ...]
    _variance: Tensor  # (m, k)
    _x: Tensor
    _input_labels: tuple[str, ...]

    def to_frame(self) -> "DataFrame":
        """All the indices, for pandas. Printing shows their means over the rows of x instead.

        Returns:
            A row for each `row` of x, `output` if there are several, and `parameter`, with the
            columns `first`, `first_error`, `total` and `total_error`.

        Example:
            >>> import torchko
            >>> found = torchko.sensitivity(lambda x, a, b: a * b * x, [2], bounds=[(0, 1), (0, 1)])
            >>> found.to_frame().shape
            (2, 4)
        """
        return frame(self._columns, row=range(len(self._x)), **self._levels)

    def plot(self) -> "Figure":
        """Draw the indices along x if one input varies, and otherwise their means as bars.

        Returns:
            A Matplotlib figure, with a panel for each output.

        Example:
            >>> import torchko
            >>> found = torchko.sensitivity(lambda x, a, b: a * b * x, [2], bounds=[(0, 1), (0, 1)])
            >>> len(found.plot().axes)
            1
        """
        from torchko.results import charts, panels  # matplotlib is slow to import

        varying = panels.varying_columns(self._x)
        if len(varying) != 1:
            return charts.plot_index_bars(self._means, self.names)
        varies = self._variance[..., None] > 0
        indices = {
            name: values.reshape(*varies.shape[:2], -1).where(varies, np.nan)
            for name, values in self._columns.items()
        }
        x, label = self._x[:, varying[0]], self._input_labels[varying[0]]
        return charts.plot_index_curves(x, indices, self.names, label)

    @property
    def _columns(self) -> dict[str, Tensor]:
        names = ("first", "first_error", "total", "total_error")
        return {name: getattr(self, name) for name in names}

    @property
    def _levels(self) -> dict[str, range | tuple[str, ...]]:
        outputs = self._variance.shape[1]
        of_outputs = {"output": range(outputs)} if outputs > 1 else {}
        return {**of_outputs, "parameter": self.names}

    @property
    def _means(self) -> dict[str, Tensor]:
        """Over the rows of x, which count by their variance: `(k, p)`."""
        shares = (self._variance / self._variance.sum(0)).nan_to_num()[..., None]
        columns = self._columns.items()
        return {name: (shares * one.reshape(*shares.shape[:2], -1)).sum(0) for name, one in columns}

    @property
    def _title(self) -> str:
        over = f", averaged over {len(self._x):,} inputs by their variance"
        return f"Sobol' indices{over if len(self._x) > 1 else ''}"

    def _shown(self) -> "DataFrame":
        return frame(self._means, **self._levels).round(4)


@public
def sensitivity(
    simulator: SimulatorFunction,
    x: ArrayLike | None,
    bounds: Bounds = None,
    priors: Priors = None,
    *,
    theta0: Starts = None,
    draws: int = 8192,
    seed: int = 0,
    device: Device = None,
    progress: bool | None = None,
) -> Sensitivity:
    """Find which parameters matter: the share of each output's variance that is due to each.

    The parameters vary independently, each by its prior or else evenly within its bounds. The
    indices are SciPy's `sobol_indices`, and their errors come from eight independent designs.

    Args:
        simulator: Any that `calibrate` takes, or an emulator, whose mean is used.
        x: The inputs, `(m,)` or `(m, d)`. None for an emulator whose runs had none.
        bounds: As in `calibrate`. They must be finite for a parameter without a prior.
        priors: `{name: torch distribution}`. Each is cut to its bounds.
        theta0: Only for its names and each `Param`: one may be fixed, or even on the log scale.
        draws: Rounded up to a power of 2. With p free parameters, there are `draws` · (p + 2) runs.
        seed: Seeds the designs.
        device: Where to compute; by default where x is.
        progress: Show a bar; by default only for long work on a terminal.

    Returns:
        A `Sensitivity`. Where an output does not vary, its indices are 0.

    Raises:
        ValueError: If a parameter has neither finite bounds nor a prior, `priors` is one joint
            distribution, or the simulator is not finite at some of the draws.
        TypeError: If an argument has the wrong type.

    Example:
        >>> import torchko
        >>> bounds = {"a": (0, 1), "b": (0, 1)}
        >>> found = torchko.sensitivity(lambda x, a, b: a + b * x, [2], bounds=bounds)
        >>> found.first.round(decimals=1).tolist()
        [[0.2, 0.8]]
    """
    with torch.inference_mode(False):
        draws = as_count(draws, "draws", least=_REPLICATES * _LEAST_POINTS)
        seed = as_count(seed, "seed", least=0)
        parameters = _parse_parameters(simulator, theta0, bounds, priors)
        dataset = _parse_inputs(simulator, x, pick_device(device, x))
        runner = _runner(on_device(simulator, dataset.x.device), parameters, dataset)
        points = 2 ** (draws - 1).bit_length() // _REPLICATES
        seeds = np.random.SeedSequence(seed).generate_state(_REPLICATES).tolist()
        designs = [_design(parameters, points, one) for one in seeds]
        if runner.error is not None:
            emit(runner.error.extrapolation(dataset.x, dataset.x.new_tensor(designs[0][0])))
        bar = progress_bar(progress, "designs", designs)
        found, variances = zip(*(_indices(runner, dataset.x, design) for design in bar))

        indices = dataset.x.new_zeros(_REPLICATES, 2, *variances[0].shape, len(parameters.names))
        indices[..., parameters.places] = dataset.x.new_tensor(np.array(found))
        first, total = indices.mean(0).squeeze(2)
        first_error, total_error = indices.std(0).squeeze(2) / _REPLICATES**0.5
        variance = torch.stack(variances).mean(0)
        described = parameters.names, variance, dataset.x, tuple(dataset.input_labels)
        return Sensitivity(first, total, first_error, total_error, *described)


def _parse_parameters(
    simulator: SimulatorFunction, theta0: Starts, bounds: Bounds, priors: Priors
) -> ParameterSet:
    if isinstance(priors, torch.distributions.Distribution):
        raise ValueError(
            "Sobol' indices need independent parameters, so give priors as {name: distribution}."
        )
    parameters = parse_priors(priors, theta0, bounds, defaults_of(simulator))
    box = parameters.free
    if not len(box):
        raise ValueError("Every parameter is fixed, so nothing varies. Free one.")
    is_open = np.isinf(box.width) & [name not in parameters.priors for name in box.names]
    if is_open.any():
        raise ValueError(f"Give {box.names_where(is_open)} finite bounds or a prior to vary by.")
    emit(parameters.diagnostics)
    return parameters


def _parse_inputs(
    simulator: SimulatorFunction, x: ArrayLike | None, device: torch.device
) -> Dataset:
    if x is None and isinstance(simulator, Emulator) and not takes_inputs(simulator):
        x = [0.0]
    table = as_table(x, "x", device)
    check_finite(table, "x")
    rows = table.reshape(len(table), -1)
    dataset = Dataset(rows, rows[:, :1], table.ndim == 1, column_names(x))
    if isinstance(simulator, Adapter):
        simulator.check_dataset(dataset)
    return dataset


@torch.no_grad()
def _runner(simulator: SimulatorFunction, parameters: ParameterSet, dataset: Dataset) -> Simulator:
    """There is no y, so a first run tells how many outputs there are."""
    runner = Simulator(simulator, parameters, dataset.flat)
    x = dataset.x
    if not is_series(simulator):
        x = distinct_rows(x)[0]
    start = parameters.to_physical(x.new_tensor(parameters.free.start))
    value = runner.caller(x[:, 0] if dataset.flat else x, start)
    outputs = value.shape[1] if isinstance(value, Tensor) and value.ndim == 2 else 1
    return replace(runner, outputs=outputs)


def _design(parameters: ParameterSet, count: int, seed: int) -> np.ndarray:
    """Two independent sets of θ, in the free coordinates: `(2, count, p)`."""
    box = parameters.free
    shares = sobol(count, 2 * len(box), seed).reshape(count, 2, -1).swapaxes(0, 1)
    design = np.empty_like(shares)
    for j, (name, low, high) in enumerate(zip(box.names, *parameters.physical_bounds)):
        prior = parameters.priors.get(name)
        if prior is None or (isinstance(prior, torch.distributions.Uniform) and not box.log[j]):
            design[..., j] = box.lower[j] + box.width[j] * shares[..., j]
            continue
        values = draws_within(prior, low, high)
        if len(values) <= ENOUGH_DRAWS:
            raise ValueError(f"The prior of {name} has hardly any mass within its bounds.")
        values = np.quantile(values, shares[..., j])
        design[..., j] = np.log(values) if box.log[j] else values
    return design


def _indices(runner: Simulator, x: Tensor, design: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """The first and the total ones, `(2, m, k, p)`, and the outputs' variances, `(m, k)`."""
    one, other = design
    count, size = one.shape
    mixed = [np.where(chosen, other, one) for chosen in np.eye(size, dtype=bool)]
    thetas = np.concatenate([one, other, *mixed])
    values = runner.at_many(x)(x.new_tensor(thetas))
    failed = ~values.flatten(1).isfinite().all(1).cpu().numpy()
    if failed.any():
        raise ValueError(
            f"The simulator fails or is not finite at {failed.mean():.1%} of the draws, such as "
            f"{runner.parameters.free.describe(thetas[failed][0])}. Narrow bounds."
        )
    values = values - values[0]  # an output that does not vary is then exactly 0
    table = values.flatten(1).unflatten(0, (-1, count)).mT.cpu().numpy()
    # SciPy drops an axis of length 1, and then fails, so each axis gets a spare entry.
    table = np.pad(table, ((0, 1), (0, 1), (0, 0)), mode="edge")
    with np.errstate(invalid="ignore", divide="ignore"):
        evaluations = {"f_A": table[0], "f_B": table[1], "f_AB": table[2:]}
        result = scipy.stats.sobol_indices(func=evaluations, n=count)
    indices = np.stack([result.first_order, result.total_order])[:, :-1, :-1]
    return indices.reshape(2, *values.shape[1:], size), values[: 2 * count].var(0)
