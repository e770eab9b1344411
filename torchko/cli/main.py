"""The entry point. torch and pandas load only once the flags are read, so that --help is quick."""

import io
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence

from torchko.cli.flags import build_parser, parse_flags

_INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(words: Sequence[str] | None = None) -> int:
    """Run the `torchko` command.

    Args:
        words: What follows `torchko` on the command line; by default, that of this process.

    Returns:
        The exit status. After a mistake it is 1, and one line on standard error gives the cause.

    Raises:
        SystemExit: After --help or --version, and for flags that cannot be parsed.
    """
    return run_command(sys.argv[1:] if words is None else list(words), lambda: None)


def run_command(words: list[str], once_loaded: Callable[[], None]) -> int:
    """As `main`, and call `once_loaded` between the imports and the work."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack a user's letters
    parser = build_parser()
    arguments = parse_flags(parser, words)
    try:
        _run(arguments, shlex.join(["torchko", *words]), parser.flags, once_loaded)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print("torchko: error:", _one_line(error), file=sys.stderr)
        return 1
    except MemoryError:
        print("torchko: error: there is not enough memory; use fewer rows.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _run(
    arguments: Namespace, command: str, flags: Mapping[str, str], once_loaded: Callable[[], None]
) -> None:
    from torchko._utils.wording import options_as_flags

    with options_as_flags(flags):
        if arguments.command == "predict":
            from torchko.cli.predict import predict

            once_loaded()
            predict(arguments)
        else:
            from torchko.cli.estimate import estimate

            once_loaded()
            estimate(arguments, command)


def _one_line(error: Exception) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    return " ".join(text.split())
