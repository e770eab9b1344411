"""One call of the user's simulator, wherever it runs.

The simulator's errors are caught where it runs, and come back as plain values. So they need not
survive pickling, and whatever a future raises is the executor's fault, and not that of θ.
"""

import sys
import uuid
from concurrent.futures import Executor, Future
from functools import partial
from types import FunctionType

import numpy as np

from torchko._utils.types import NumPyFunction

# The name of an error's class, and a built-in error of its kind with its text.
Failure = tuple[str, Exception]
# What the simulator returned, or else why it failed.
Outcome = tuple[object, Failure | None]


def attempt(run: NumPyFunction, x: np.ndarray, theta: np.ndarray, ticket: str = "") -> Outcome:
    """Call `run`. A new `ticket` keeps Dask from answering with an earlier attempt's result.

    This may be sent to a worker without its module, so it must use no global name.
    """
    from concurrent.futures import BrokenExecutor, CancelledError
    from pickle import PicklingError

    try:
        return run(x, theta), None
    except (BrokenExecutor, CancelledError, PicklingError):
        raise  # from an executor inside `run`, and no more the fault of θ than ours
    except Exception as error:
        kinds = (TypeError, IndexError, AttributeError, Exception)  # as `argument_advice` needs
        kind = next(kind for kind in kinds if isinstance(error, kind))
        return None, (type(error).__name__, kind(str(error)))


def submit(
    executor: Executor, run: NumPyFunction, x: np.ndarray, theta: np.ndarray
) -> Future[Outcome]:
    function = attempt
    if type(executor).__module__.startswith("distributed."):
        # Dask sends a copy by value, so its workers need neither torchko nor torch.
        function = FunctionType(attempt.__code__, {"__name__": "__main__"})
    return executor.submit(partial(function, run), x, theta, uuid.uuid4().hex)


def is_lost_worker(error: BaseException) -> bool:
    """Whether Dask gave a run up since its worker died. Unlike a broken pool, it can go on."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)
