"""From a path to the bytes of its table, out of any gz or zip around them.

The kind of a file is told by its first bytes, since its suffix is often wrong. Parquet becomes the
same table as text, so that every rule for text holds for it too.
"""

import gzip
import io
import lzma
import sys
import zipfile
import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING

from torchko._utils.diagnostics import require

STANDARD_INPUT = "-"
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # the second is that of an empty archive

_GZIP_SIGNATURE = b"\x1f\x8b"
_MOST_LAYERS = 3  # an archive can hold itself
_MOST_MEMBERS_SHOWN = 20  # keeps a message short
_BLOCK_BYTES = 2**22
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "META-INF/manifest.xml"}
# zipfile raises a RuntimeError for a password, and for a method that it lacks.
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)

if TYPE_CHECKING:
    import pyarrow

PARQUET_SIGNATURE = b"PAR1"
_BATCH_CELLS = 2**16  # unpacked at once, so that the size is checked before it is too late


@dataclass(frozen=True)
class Unpacked:
    """The bytes of a table, and the name that it has in a zip archive, if it came from one."""

    content: bytes
    member: str | None = None


def read_source(path: str, member: str | None, most_bytes: int) -> Unpacked:
    """Read a local file, or standard input for "-". `member` chooses among the files of a zip."""
    source = Unpacked(_read_path(path, most_bytes))
    for _ in range(_MOST_LAYERS + 1):
        if source.content.startswith(_GZIP_SIGNATURE):
            source = Unpacked(_unpack_gzip(source.content, most_bytes), source.member)
        elif source.content.startswith(ZIP_SIGNATURES) and not _is_workbook(source.content):
            source = _unpack_zip(source.content, None if source.member else member, most_bytes)
        elif member is not None and source.member is None:
            raise ValueError("--member applies to zip archives only.")
        else:
            return source
    raise ValueError(f"the table is packed more than {_MOST_LAYERS} times; unpack it first.")


def check_size(size: int, most_bytes: int, subject: str) -> None:
    """Refuse a table of `size` bytes if that is too many."""
    if size > most_bytes:
        raise ValueError(
            f"{subject} is larger than the limit of {most_bytes // 2**20} MiB; "
            "read it in Python instead."
        )


def _read_path(path: str, most_bytes: int) -> bytes:
    if path == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError("nothing is piped to standard input.")
        return _read_once(sys.stdin.buffer, most_bytes)
    with open(path, "rb") as file:
        if file.seekable():
            check_size(file.seek(0, io.SEEK_END), most_bytes, "the file")
            file.seek(0)
        return _read_bounded(file, most_bytes, "the file")


@lru_cache(maxsize=1)
def _read_once(stream: IO[bytes], most_bytes: int) -> bytes:
    """A pipe gives its bytes only once, and a command may need its table twice."""
    return _read_bounded(stream, most_bytes, "the input")


def _read_bounded(stream: IO[bytes] | gzip.GzipFile, most_bytes: int, subject: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        content.write(block)
        check_size(content.tell(), most_bytes, subject)
    return content.getvalue()


def _unpack_gzip(content: bytes, most_bytes: int) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            return _read_bounded(file, most_bytes, "unpacked, the file")
    except _DAMAGE as error:
        raise ValueError(f"this is not a readable gz file ({error}).") from None


def open_zip(content: bytes) -> zipfile.ZipFile:
    """The archive, or a `ValueError` if it is damaged."""
    try:
        return zipfile.ZipFile(io.BytesIO(content))
    except _DAMAGE as error:
        raise ValueError(f"this is not a readable xlsx, ods or zip file ({error}).") from None


def _is_workbook(content: bytes) -> bool:
    return not _WORKBOOK_MEMBERS.isdisjoint(open_zip(content).namelist())


def _unpack_zip(content: bytes, member: str | None, most_bytes: int) -> Unpacked:
    archive = open_zip(content)
    name = _choose_member(archive.namelist(), member)
    subject = f"unpacked, {name}"
    check_size(archive.getinfo(name).file_size, most_bytes, subject)
    try:
        with archive.open(name) as file:
            return Unpacked(_read_bounded(file, most_bytes, subject), name)
    except _DAMAGE as error:
        raise ValueError(f"{name} cannot be unpacked ({error}).") from None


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
    found = files
    if wanted is not None:
        found = [name for name in files if name == wanted]
        found = found or [name for name in files if PurePosixPath(name).name == wanted]
    if not found:
        raise ValueError(
            f"the archive has no file {wanted!r}; "
            f"give one of {files[:_MOST_MEMBERS_SHOWN]} to --member."
        )
    if len(found) > 1:
        raise ValueError(
            f"the archive holds {len(found)} files; "
            f"choose one of {found[:_MOST_MEMBERS_SHOWN]} with --member."
        )
    return found[0]


def parquet_as_csv(content: bytes, most_bytes: int) -> bytes:
    """The names are line 1. Each number has the shortest digits that give it back."""
    arrow = require("pyarrow", "tables")
    from pyarrow import csv, parquet

    text = io.BytesIO()
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        batch_rows = max(_BATCH_CELLS // max(file.metadata.num_columns, 1), 1)
        for batch in file.iter_batches(batch_rows, use_threads=False):
            table = arrow.table(list(map(_writable, batch.columns)), names=batch.schema.names)
            csv.write_csv(table, text, csv.WriteOptions(include_header=text.tell() == 0))
            check_size(text.tell(), most_bytes, "as text, the table")
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"this is not a readable parquet file ({error}).") from None
    return text.getvalue()


def _writable(column: "pyarrow.Array") -> "pyarrow.Array":
    """Numbers as they are, and anything else as pandas prints it, on one line."""
    import pyarrow

    if pyarrow.types.is_integer(column.type) or pyarrow.types.is_floating(column.type):
        return column
    values = column.to_pandas()
    texts = values.astype(str).str.replace(r"[\r\n]", " ", regex=True).astype(object)
    return pyarrow.array(texts.where(values.notna(), None), pyarrow.string())
