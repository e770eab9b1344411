"""The `torchko` command as a process of its own."""

import gc
import sys

from torchko.cli.main import main

_OBJECTS_PER_COLLECTION = 50_000


def run() -> None:
    """Run the command and exit.

    Importing torch makes very many objects that live to the end. Searching them for garbage, over
    and over and several times at exit, would take longer than most fits.
    """
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    status = main()
    gc.collect()  # closes any file that a simulator left open
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
