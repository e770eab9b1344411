"""From a table of runs to an emulator."""

from dataclasses import replace

import torch
from torch import Tensor

from torchko._utils.checks import as_table, check_finite, column_names, pick_device
from torchko._utils.diagnostics import emit
from torchko._utils.pickling import public
from torchko._utils.types import ArrayLike, Device
from torchko.emulation.emulator import Emulator


@public
def emulate(
    x_runs: ArrayLike | None, theta_runs: ArrayLike, y_runs: ArrayLike, *, device: Device = None
) -> Emulator:
    """Build a fast stand-in for a slow simulator, from a table of its runs.

    The stand-in is a Gaussian process. You can pass it wherever a simulator is expected.

    Args:
        x_runs: The inputs of the m runs, `(m,)` or `(m, d)`, or None if the runs have none.
        theta_runs: Their parameters, `(m,)` or `(m, p)`. The columns of a pandas table name them.
        y_runs: Their outputs, `(m,)` or `(m, k)`. A row with NaN or inf is a failed run, and is
            dropped.
        device: Where to compute. By default it is the device of the data.

    Returns:
        An `Emulator`. It brings the names of its parameters, and the range of its runs as their
        default bounds. Its own uncertainty enters the intervals for θ and the predictions.

    Raises:
        TypeError: If a table does not hold real numbers.
        ValueError: If the tables differ in length, `x_runs` or `theta_runs` is not finite, fewer
            than three runs succeeded, or a parameter or the output never varies.

    Example:
        >>> import numpy as np
        >>> import torchko
        >>> x_runs = np.tile([1, 2, 3, 4], 5)
        >>> theta_runs = np.repeat([1, 1.5, 2, 2.5, 3], 4)
        >>> emulator = torchko.emulate(x_runs, theta_runs, theta_runs * x_runs)
        >>> fit = torchko.calibrate(emulator, [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.9])
        >>> round(fit.theta.item(), 1)
        2.0
    """
    # BoTorch changes GPyTorch's settings, so it loads only when it is used.
    from torchko.emulation.construction import check_runs, disagreeing_repeats, fit_surrogate

    with torch.inference_mode(False):
        device = pick_device(device, x_runs, theta_runs, y_runs)
        x, theta, y = _parse_runs(x_runs, theta_runs, y_runs, device)
        names = column_names(theta_runs)
        succeeded = y.isfinite().all(1)
        check_runs(theta[succeeded], names)
        emit(disagreeing_repeats(x, theta, y, succeeded))
        surrogate = fit_surrogate(x[succeeded], theta[succeeded], y[succeeded])
        domain = replace(
            surrogate.domain,
            input_names=column_names(x_runs),
            output_names=column_names(y_runs),
            parameter_names=names,
        )
        return Emulator(replace(surrogate, domain=domain, dropped=int((~succeeded).sum())))


def _parse_runs(
    x_runs: ArrayLike | None, theta_runs: ArrayLike, y_runs: ArrayLike, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """The same three, as matrices with a row for each run. Without inputs, x has no columns."""
    theta = _as_matrix(theta_runs, "theta_runs", device)
    y = _as_matrix(y_runs, "y_runs", device)
    lengths = {"theta_runs": len(theta), "y_runs": len(y)}
    if x_runs is None:
        x = theta[:, :0]
    else:
        x = _as_matrix(x_runs, "x_runs", device)
        lengths["x_runs"] = len(x)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Each table needs one row for each run, but {listed}.")
    check_finite(x, "x_runs")
    check_finite(theta, "theta_runs")
    return x, theta, y


def _as_matrix(value: ArrayLike, name: str, device: torch.device) -> Tensor:
    table = as_table(value, name, device)
    return table.reshape(len(table), -1)
