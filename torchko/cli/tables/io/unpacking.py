"""From a path to the bytes of its table, out of any compression or zip archive around them.

The kind of a file is told by its contents, since its suffix is often wrong.
"""

import io
import sys
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePosixPath
from typing import IO

from xopen import xopen

STANDARD_INPUT = "-"
ZIP_SIGNATURE = (b"PK\x03\x04", b"PK\x05\x06")  # the second is that of an empty archive

_MOST_LAYERS = 3  # an archive can hold itself
_MOST_MEMBERS_SHOWN = 20  # keeps a message short
_BLOCK_BYTES = 2**22
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "META-INF/manifest.xml"}


@dataclass(frozen=True)
class Unpacked:
    """The bytes of a table, and the name that it has in a zip archive, if it came from one."""

    content: bytes
    member: str | None = None


def read_source(path: str, member: str | None, most_bytes: int) -> Unpacked:
    """Read a local file, or standard input for "-". `member` chooses among the files of a zip."""
    content = _read_path(path, most_bytes)
    name = None
    for _ in range(_MOST_LAYERS + 1):
        try:
            inner = _unpack(content, None if name else member, most_bytes)
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # each method of packing has errors of its own
            raise ValueError(
                f"this is not a readable xlsx, ods, gz or zip file ({error})."
            ) from None
        if inner.content == content:
            if member is not None and name is None:
                raise ValueError("--member applies to zip archives only.")
            return Unpacked(content, name)
        content, name = inner.content, inner.member or name
    raise ValueError(f"the table is packed more than {_MOST_LAYERS} times; unpack it first.")


def _unpack(content: bytes, member: str | None, most_bytes: int) -> Unpacked:
    """Without one layer of packing, if it has any."""
    if not content.startswith(ZIP_SIGNATURE):
        with xopen(io.BytesIO(content), "rb", threads=0) as file:
            return Unpacked(_read_bounded(file, most_bytes, "unpacked, the file"))
    archive = zipfile.ZipFile(io.BytesIO(content))
    if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
        return Unpacked(content)
    name = _choose_member(archive.namelist(), member)
    with archive.open(name) as file:
        return Unpacked(_read_bounded(file, most_bytes, f"unpacked, {name}"), name)


def _read_path(path: str, most_bytes: int) -> bytes:
    if path == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input.")
        return _read_once(sys.stdin.buffer, most_bytes)
    with open(path, "rb") as file:
        return _read_bounded(file, most_bytes, "the file")


@lru_cache(maxsize=1)
def _read_once(stream: IO[bytes], most_bytes: int) -> bytes:
    """A pipe gives its bytes only once, and a command may need its table twice."""
    return _read_bounded(stream, most_bytes, "the input")


def _read_bounded(stream: IO[bytes], most_bytes: int, subject: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        content.write(block)
        if content.tell() > most_bytes:
            raise ValueError(
                f"{subject} is larger than the limit of {most_bytes // 2**20} MiB; "
                "read it in Python instead."
            )
    return content.getvalue()


def _choose_member(names: list[str], wanted: str | None) -> str:
    """The file that is named, with or without its folder, or else the only one."""
    # Hidden files are those that an operating system adds, such as .DS_Store.
    files = [
        name
        for name in names
        if name == wanted or not (name.endswith("/") or PurePosixPath(name).name.startswith("."))
    ]
    if not files:
        raise ValueError("the archive holds no file.")
    found = [name for name in files if wanted in (None, name)]
    found = found or [name for name in files if PurePosixPath(name).name == wanted]
    if len(found) != 1:
        cause = f"holds {len(found)} files" if found else f"has no file {wanted!r}"
        choices = (found or files)[:_MOST_MEMBERS_SHOWN]
        raise ValueError(f"the archive {cause}; choose one of {choices} with --member.")
    return found[0]
