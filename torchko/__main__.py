"""The `torchko` command as a process of its own."""

import gc
import sys

from torchko.cli.main import run_command

_OBJECTS_PER_COLLECTION = 50_000


def run() -> None:
    """Run the command and exit.

    Importing torch makes very many objects that live to the end. Searching them for garbage, over
    and over and several times at exit, would take longer than most fits.
    """
    gc.disable()
    status = run_command(sys.argv[1:], _collect_only_new_objects)
    gc.collect()  # closes any file that a simulator left open
    gc.freeze()
    sys.exit(status)


def _collect_only_new_objects() -> None:
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    gc.enable()


if __name__ == "__main__":
    run()
