"""Running the user's slow simulator at several θ, in turn or on an executor.

The simulator's errors are caught where it runs, and come back as plain values. So they need not
survive pickling, and whatever a future raises is the executor's fault, and not that of θ.
"""

import sys
import uuid
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from dataclasses import dataclass
from functools import partial
from types import FunctionType

import numpy as np
import torch
from torch import Tensor

from torchko._utils.checks import as_tensor
from torchko._utils.errors import RunFailed
from torchko._utils.types import NumPyFunction
from torchko.emulation.run_log import Record, RunLog
from torchko.model.data.dataset import Dataset
from torchko.model.data.observations import distinct_rows
from torchko.simulators.adapters.command import check_row_count
from torchko.simulators.signatures import argument_advice

# The name of an error's class, and a built-in error of its kind with its text.
Failure = tuple[str, Exception]
# What the simulator returned, or else why it failed.
Outcome = tuple[object, Failure | None]

# A worker takes its queue with it, and may die of anything. Only a run that is lost this often
# with no other beside it is taken to be the cause.
_LONE_ATTEMPTS = 2

Jobs = Mapping[int, np.ndarray]  # each run's θ, by its number

_INCOMPLETE = "The executor did not complete the run"
_PICKLE_ADVICE = (
    "A process pool must be able to pickle run and its output, so define run at the top level of a "
    "module."
)
_BROKEN_ADVICE = (
    "A worker that starts afresh imports your script, so put the work under if __name__ == "
    '"__main__":, and define run in a file and not in a notebook. If the simulator can crash its '
    "process, let run start it as a subprocess."
)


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


@dataclass(frozen=True, eq=False)
class BatchRunner:
    """Calls `run(x, theta)` at all the rows of the `dataset`, and adds each run to the `log`.

    An external program gives `program_rows` rows instead: also those that the dataset omits.
    """

    run: NumPyFunction
    dataset: Dataset
    executor: Executor | None
    log: RunLog
    program_rows: int | None = None

    def execute(self, jobs: Jobs) -> None:
        """Run each θ in `jobs`. A fault of the executor is raised, and not recorded against θ."""
        self.log.check_writable()
        if self.executor is None:
            self._execute_in_turn(jobs)
        else:
            lost = self._execute_in_parallel(jobs, self.executor)
            self._repeat_alone({index: jobs[index] for index in sorted(lost)}, self.executor)

    def _execute_in_turn(self, jobs: Jobs) -> None:
        for index, theta in jobs.items():
            outcome = attempt(self.run, self._copy_of_x(), theta.copy())
            self.log.add(self._record(index, theta, outcome))
            self.log.flush()

    def _execute_in_parallel(self, jobs: Jobs, executor: Executor) -> list[int]:
        """Record each run as it ends, and return the numbers of those whose worker was lost."""
        indices: dict[Future[Outcome], int] = {}
        errors: dict[int, BaseException] = {}

        def collect(future: Future[Outcome]) -> None:
            index = indices[future]
            if not future.cancelled() and (fault := future.exception()) is not None:
                errors[index] = self._explain(fault, jobs[index])
                return
            try:
                self.log.add(self._record(index, jobs[index], future.result()))
            except Exception as error:
                errors[index] = error  # the rest of the batch is still worth recording

        try:
            for index, theta in jobs.items():
                try:
                    indices[submit(executor, self.run, self._copy_of_x(), theta.copy())] = index
                except Exception as error:
                    errors[index] = self._explain(error, theta)
                    break
            for future in as_completed(indices):
                collect(future)
        finally:
            # After an interrupt, keep the runs that have ended and call off the others.
            for future, index in indices.items():
                future.cancel()
                if future.done() and index not in self.log and index not in errors:
                    collect(future)
            self.log.flush()
        for fault in errors.values():
            if not is_lost_worker(fault):
                raise fault
        return list(errors)

    def _repeat_alone(self, lost: Jobs, executor: Executor) -> None:
        """Repeat the runs of lost workers one at a time, to tell which of them end a worker."""
        for _ in range(_LONE_ATTEMPTS):
            lost = {
                index: theta
                for index, theta in lost.items()
                if self._execute_in_parallel({index: theta}, executor)
            }
        if lost and not any(record.succeeded for record in self.log.records):
            raise BrokenExecutor(
                "Workers keep dying, and no run has succeeded, so the lost runs are not recorded. "
                "See the workers' logs and memory limit, or try run without an executor."
            )
        for index, theta in lost.items():
            cause = "Its worker died at every attempt, even with no other run beside it."
            self.log.add(Record(index, theta.tolist(), y=None, error=cause))
        self.log.flush()

    @staticmethod
    def _explain(fault: BaseException, theta: np.ndarray) -> BaseException:
        # A broken pool gives one error to all its runs.
        if not any(note.startswith(_INCOMPLETE) for note in getattr(fault, "__notes__", ())):
            advice = _BROKEN_ADVICE if isinstance(fault, BrokenExecutor) else _PICKLE_ADVICE
            fault.add_note(
                f"{_INCOMPLETE} at theta = {theta.tolist()}. It is not recorded, and is made when "
                f"you resume. {advice}"
            )
        return fault

    def _copy_of_x(self) -> np.ndarray:
        """x with as many axes as the user gave it. It is a copy, since `run` may write to it."""
        x = self.dataset.x[:, 0] if self.dataset.flat else self.dataset.x
        return x.cpu().numpy().copy()

    def _of_dataset(self, values: Tensor) -> Tensor:
        """The rows of a program's output that the dataset has."""
        check_row_count(values.shape, self.program_rows)
        values = values[self.dataset.row_numbers.to(values.device)]
        _, place = distinct_rows(self.dataset.x.to(values.device))
        by_input = values.new_empty(values.shape).index_put_((place,), values)
        if not torch.allclose(by_input[place], values, atol=0, equal_nan=True):
            raise ValueError(
                "The program gave different outputs in rows that have the same x. Give x a "
                "column for each thing that tells the rows apart, such as time and position."
            )
        return values

    def _record(self, index: int, theta: np.ndarray, outcome: Outcome) -> Record:
        """If the simulator failed, the record says why."""
        output, failure = outcome
        if failure is not None:
            name, error = failure
            cause = str(error) if name == RunFailed.__name__ else f"{name}: {error}"
            if advice := argument_advice(error):
                cause += f". {advice}"
            return Record(index, theta.tolist(), y=None, error=cause)

        values = as_tensor(output, "The output of run")
        if self.program_rows is not None:
            values = self._of_dataset(values)
        if not values.isfinite().all():
            return Record(index, theta.tolist(), y=None, error="It returned NaN or inf.")
        y = self.dataset.y
        if values.shape not in (y.shape, y.squeeze(1).shape):
            raise ValueError(
                f"run returned shape {tuple(values.shape)}, "
                f"but y has shape {tuple(y.squeeze(1).shape)}."
            )
        return Record(index, theta.tolist(), y=values.reshape(y.shape).tolist(), error=None)
