"""Reading a saved result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from torchko._utils.checks import pick_device
from torchko._utils.pickling import public
from torchko._utils.types import Device, FilePath, SimulatorFunction
from torchko.results import storage
from torchko.results.export import restore
from torchko.results.fit import Fit
from torchko.results.fits import Fits, restore_fits
from torchko.results.posterior import Posterior

if TYPE_CHECKING:
    from gpytorch.kernels import Kernel


@public
def load(
    path: FilePath,
    simulator: SimulatorFunction | Sequence[SimulatorFunction | None] | None = None,
    *,
    device: Device = None,
    kernel: "Kernel | None" = None,
) -> Fit | Fits | Posterior:
    """Read what `save` wrote, in this release or an earlier one.

    No code in the file runs, and nothing is optimised again.

    Args:
        path: The file.
        simulator: The simulator of the fit, or a list with one for each experiment. It is checked
            against stored outputs, and a different one is refused. An emulator is in the file,
            and needs only None.
        device: Where the tensors go; by default the CPU.
        kernel: The `kernel` of the fit, if it was given one. It is checked like the simulator.

    Returns:
        The `Fit`, the `Fits` or the `Posterior` that was saved.

    Raises:
        ValueError: If the file is foreign, damaged or from a newer release, or the simulator or
            the kernel is missing or different.
        OSError: If the file cannot be read.

    Example:
        >>> import tempfile
        >>> import torchko
        >>> def line(x, theta):
        ...     return theta[0] * x
        >>> fit = torchko.calibrate(line, [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9], {"slope": 1})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/line.torchko")
        ...     loaded = torchko.load(f"{folder}/line.torchko", line)
        >>> loaded.params == fit.params
        True
    """
    with torch.inference_mode(False):
        stored = storage.read(path, pick_device(device))
        if "many" in stored:
            return restore_fits(stored, simulator)
        return restore(stored, simulator, kernel)
