"""The options that every example takes."""

import argparse
import io
import sys
from collections.abc import Callable
from pathlib import Path

import torch


def options(
    description: str | None,
    quick: bool = False,
    extend: Callable[[argparse.ArgumentParser], None] | None = None,
) -> argparse.Namespace:
    """`extend` adds an example's own options."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack Greek letters
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the plots")
    if quick:
        parser.add_argument(
            "--quick", action="store_true", help="small sizes, only to see that it runs"
        )
    if extend is not None:
        extend(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments
