"""Writing a file so that it is either the old one or the new one, whatever interrupts."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from torchko._utils.types import FilePath


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write a draft beside `path`, rename it over `path`, and flush both steps to the disk.

    Raises:
        OSError: If `path` cannot be written. The message names it.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    if is_read_only(target):  # a rename would replace it all the same
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    sync_folder(target.parent)


def is_read_only(path: Path) -> bool:
    return path.exists() and not os.access(path, os.W_OK)


def sync_folder(folder: Path) -> None:
    """Flush the names in `folder` to the disk, or a power cut may undo a new file or a rename."""
    with suppress(OSError):  # Windows cannot open a folder, and some file systems cannot sync one
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
