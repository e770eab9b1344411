"""Many data sets in one call."""

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_choice, as_tensor, pick_device
from torchko._utils.diagnostics import Diagnostic, emit
from torchko._utils.memory import is_out_of_memory
from torchko._utils.pickling import public
from torchko._utils.progress import progress_bar
from torchko._utils.threads import one_torch_thread
from torchko._utils.types import ArrayLike, Bounds, Device, Labels, Lengthscale, SimulatorFunction
from torchko._utils.wording import option
from torchko.api.experiment import Experiment, has_known_noise
from torchko.inference.settings import parse_settings
from torchko.many.data import Block, DataSets, parse_data_sets
from torchko.many.plan import Plan, Results
from torchko.model.param import Param, Starts
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import parse_parameters
from torchko.results.fits import Fits
from torchko.simulators.base import defaults_of

_PILOTS = 8  # data sets that may fail before the fault is taken for the simulator's
_SHARED_BLOCKS = 32  # the least number that an executor is given, and the most at a time


@public
def calibrate_many(
    simulator: SimulatorFunction,
    x: ArrayLike,
    y: ArrayLike,
    theta0: Starts = None,
    *,
    bounds: Bounds = None,
    method: str = "ko",
    nu: float = 2.5,
    lengthscale: Lengthscale = None,
    lam: float | str | None = None,
    weights: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    noise: str = "normal",
    nan_policy: str = "raise",
    groups: Labels = None,
    starts: int | None = 1,
    seed: int = 0,
    device: Device = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Fits:
    """Estimate a θ for each of B data sets, as `calibrate` would, but in batches.

    A data set that cannot be fitted gets its own `status`, and never stops the others.

    Args:
        simulator: Written for one data set with one output, as in `calibrate`.
        x: `(n,)` or `(n, d)` for all the data sets, or `(B, n)` or `(B, n, d)` for each.
        y: `(B, n)`, which may be a memory map. A large one is not copied.
            If their lengths differ, x and y are lists of arrays, or the columns of one long
            table with `groups`.
        theta0: As in `calibrate`. For a start in each data set, give an array `(B, p)`, or `(B,)`
            in place of a number, also within a `Param`.
        bounds: As in `calibrate`, for all the data sets.
        method: "ko" or "ls".
        nu: As in `calibrate`.
        lengthscale: Likewise.
        lam: Likewise.
        weights: Relative precisions: a number, `(n,)`, `(B, 1)`, or in the form of y.
        noise_std: Known standard deviations of the noise, likewise.
        noise: As in `calibrate`.
        nan_policy: "raise", or "omit" to drop missing values.
        groups: A label for each row of a long table. Results are in the order of the labels.
        starts: How many starts to try in each data set.
        seed: Seeds the starts.
        device: Where to compute; by default where the data are.
        progress: Show a bar; by default only for long work on a terminal.
        executor: Any `concurrent.futures.Executor`, over which the blocks are spread.

    Returns:
        `Fits`, with a row for each data set.

    Raises:
        ValueError: If the shapes, the starts, the bounds or the options are not valid or conflict,
            or the simulator fails its checks.
        TypeError: If an argument has the wrong type.

    Warns:
        CalibrationWarning: Once, with the number of data sets that have no sound estimate.

    Example:
        >>> import torchko
        >>> y = [[2.1, 3.9, 6.1, 7.9], [2.9, 6.1, 8.9, 12.1]]
        >>> fits = torchko.calibrate_many(lambda x, theta: theta[0] * x, [1, 2, 3, 4], y, [1])
        >>> fits.theta.round().tolist()
        [[2.0], [3.0]]
    """
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or None, but is {executor!r}. For "
            "Dask, pass client.get_executor()."
        )
    as_choice(method, "method", ("ko", "ls"))
    as_choice(nan_policy, "nan_policy", ("raise", "omit"))
    is_known = has_known_noise(Experiment(simulator, x, y, noise_std=noise_std, noise=noise))
    options = {"method": method, "nu": nu, "lengthscale": lengthscale, "lam": lam}
    settings = parse_settings(is_known, **options, starts=starts, seed=seed, progress=progress)
    of_noise = {"weights": weights, "noise_std": noise_std}
    given = {"x": x, "y": y} | {name: one for name, one in of_noise.items() if one is not None}
    with torch.inference_mode(False), torch.no_grad():
        device = pick_device(device, x, y)
        data = parse_data_sets(given, groups, device)
        parameters, start = _parse_starts(theta0, bounds, simulator, data, device)
        plan = Plan(
            simulator, parameters, settings, noise, is_known, data.flat, data.input_names, device
        )
        if nan_policy == "raise":
            _refuse_gaps(plan, data)
        plan, notes = _after_pilot(plan, data, start)
        fits = Fits(plan, data, _fit_all(plan, data, start, executor), notes)
    emit(fits.diagnostics)
    return fits


def _parse_starts(
    theta0: Any, bounds: Bounds, simulator: SimulatorFunction, data: DataSets, device: torch.device
) -> tuple[ParameterSet, dict[int, Tensor]]:
    """The parameters, and by free coordinate the starts that differ between the data sets."""
    if hasattr(theta0, "columns"):
        theta0 = {str(name): theta0[name] for name in theta0.columns}
    elif _is_table(theta0, len(data)):
        theta0 = list(as_tensor(theta0, "theta0").T)
    is_named = isinstance(theta0, Mapping)
    if not is_named and not isinstance(theta0, list | tuple):
        return parse_parameters(theta0, bounds, defaults_of(simulator)), {}

    entries: dict[Any, Any] = dict(theta0) if is_named else dict(enumerate(theta0))
    own: dict[Any, Tensor] = {}
    for key, entry in entries.items():
        value = entry.start if isinstance(entry, Param) else entry
        if _is_array(value):
            own[key] = values = as_tensor(value, "theta0", device)
            if values.shape != (len(data),) or not values.isfinite().any():
                raise ValueError(
                    f"{option('theta0')} needs a start for each of the {len(data)} data sets, but "
                    f"has shape {tuple(values.shape)} for {key!r}, or no finite value."
                )
            typical = values[values.isfinite()].median().item()
            entries[key] = replace(entry, start=typical) if isinstance(entry, Param) else typical
    stated = entries if is_named else list(entries.values())
    parameters = parse_parameters(stated, bounds, defaults_of(simulator))
    named = {key if is_named else parameters.names[key]: values for key, values in own.items()}
    return parameters, dict(_coordinate(parameters, data, *pair) for pair in named.items())


def _is_table(theta0: Any, count: int) -> bool:
    """Whether it has a row of starts for each of `count` data sets."""
    if isinstance(theta0, list | tuple):
        return len(theta0) == count and all(map(_is_array, theta0))
    return getattr(theta0, "ndim", 0) == 2


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _coordinate(
    parameters: ParameterSet, data: DataSets, name: str, values: Tensor
) -> tuple[int, Tensor]:
    box = parameters.free
    if name not in box.names:
        raise ValueError(
            f"{name} is fixed, so it has one value for all the data sets. Give a known condition "
            "of each as a column of x."
        )
    place = box.names.index(name)
    low, high = float(box.lower[place]), float(box.upper[place])
    coordinates = values.log().where(~(values <= 0), -torch.inf) if box.log[place] else values
    inside = coordinates.clamp(low, high)
    # The bounds of a logarithm lie a rounding inside those of its value.
    is_inside = coordinates.isclose(inside, atol=1e-12 * box.log[place], rtol=0) & inside.isfinite()
    outside = (~is_inside & ~values.isnan()).nonzero()[:, 0].tolist()
    if outside:
        raise ValueError(
            f"{option('theta0')} has {name} = {values[outside[0]]:.12g} for data set "
            f"{data.name(outside[0])}, outside its bounds."
        )
    return place, inside


def _starts_of(plan: Plan, own: dict[int, Tensor], numbers: np.ndarray) -> Tensor:
    start = torch.as_tensor(plan.parameters.free.start, device=plan.device).repeat(len(numbers), 1)
    for place, values in own.items():
        start[:, place] = values[numbers]
    return start


def _refuse_gaps(plan: Plan, data: DataSets) -> None:
    for numbers in replace(plan, way="rows").blocks(data):
        block = data.block(numbers, plan.device)
        (members,) = (block.count < block.lengths).nonzero().T.tolist()
        if members:
            names = [name for name, one in block.one(members[0]).items() if one.isnan().any()]
            raise ValueError(
                f"{option(names[0])} has NaN in data set {data.name(numbers[members[0]])}. Pass "
                f"{option('nan_policy', 'omit')} to leave missing values out."
            )


def _after_pilot(
    plan: Plan, data: DataSets, own: dict[int, Tensor]
) -> tuple[Plan, list[Diagnostic]]:
    """Fit one data set alone. What fails on several is raised, as no fault of any one of them."""
    errors = []
    for columns, start in _pilots(plan, data, own):
        try:
            pilot = plan.solve(columns, start)
        except Exception as error:  # whatever the simulator raises for this data set
            if is_out_of_memory(error):
                raise
            errors.append(error)
            continue
        x = columns["x"][columns["x"].isfinite().all(1)]
        plan, notes = plan.after(pilot, x, is_ragged=bool(np.ptp(data.lengths)))
        of_counts = [found for found in pilot.diagnostics if found.code == "not_counts"]
        return plan, [*plan.settings.diagnostics, *pilot.problem.diagnostics, *of_counts, *notes]
    if errors:
        raise errors[0]
    return plan, []


def _pilots(
    plan: Plan, data: DataSets, own: dict[int, Tensor]
) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
    """The fullest usable data set in each of a few parts of them all, with its start."""
    blocks = replace(plan, way="rows").blocks(data, _PILOTS)[::-1]
    stride = max(len(blocks) // _PILOTS, 1)
    found = 0
    for numbers in (one for first in range(stride) for one in blocks[first::stride]):
        block = data.block(numbers, plan.device)
        start = _starts_of(plan, own, numbers)
        count = block.count * (plan.is_usable(block) & start.isfinite().all(1))
        if count.any():
            member = int(count.argmax())
            yield block.one(member), start[member]
            found += 1
        if found == _PILOTS:
            return


def _fit_all(
    plan: Plan, data: DataSets, own: dict[int, Tensor], executor: Executor | None
) -> Results:
    results = Results.blank(len(data), len(plan.parameters.free), plan.device)
    waiting: deque[tuple[np.ndarray, Future[Results]]] = deque()
    with progress_bar(plan.settings.progress, "data sets", total=len(data)) as bar:

        def record(numbers: np.ndarray, found: Results) -> None:
            results.put(numbers, found)
            bar.update(len(numbers))

        def collect(most: int) -> None:
            while len(waiting) > most:
                numbers, future = waiting.popleft()
                record(numbers, future.result())

        try:
            for numbers in plan.blocks(data, 1 if executor is None else _SHARED_BLOCKS):
                work = data.block(numbers, plan.device), _starts_of(plan, own, numbers)
                if executor is None:
                    record(numbers, plan.fit(*work))
                else:
                    waiting.append((numbers, executor.submit(partial(_in_worker, plan, *work))))
                    collect(_SHARED_BLOCKS)
            collect(0)
        finally:
            for _, future in waiting:
                future.cancel()
    return results


def _in_worker(plan: Plan, block: Block, start: Tensor) -> Results:
    with one_torch_thread(), torch.no_grad():  # the workers are the threads
        return plan.fit(block, start)
