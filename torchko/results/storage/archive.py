"""The file that holds a stored result: torch's zip archive, read without running any code.

The archive's own checksums leave out its directory, on which torch relies. So from version 3 a file
also has a checksum of all that it holds, which is compared with what torch has read.
"""

import hashlib
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeGuard

import torch
from torch import Tensor

from torchko._utils.files import write_atomically
from torchko._utils.memory import is_out_of_memory
from torchko._utils.types import FilePath
from torchko.results.storage.versions import FORMAT, VERSION, Stored, upgrade

_ZIP_SIGNATURE = b"PK\x03\x04"
_FOLDER = 0x10  # among the attributes of an entry
_FIRST_CHECKED_VERSION = 3


def write(stored: Stored, path: FilePath) -> None:
    buffer = io.BytesIO()
    torch.save(stored | {"checksum": _checksum(stored)}, buffer)
    write_atomically(path, buffer.getvalue())


def read(path: FilePath, device: torch.device | str = "cpu") -> Stored:
    """The stored result in a file, upgraded to the present version.

    Raises:
        ValueError: If the file is foreign, damaged or from a newer release.
    """
    stored = _parse(Path(path).read_bytes(), device)
    if stored is None:
        raise ValueError(f"{path} is not a file that torchko saved, or it is truncated or damaged.")
    return upgrade(stored, str(path))


def _parse(content: bytes, device: torch.device | str) -> Stored | None:
    """The result in an archive, without its checksum, or None if it is anything else."""
    try:
        if not _is_plain_archive(content):
            return None
        stored = torch.load(io.BytesIO(content), device, weights_only=True)
        if not _is_result(stored):
            return None
        checksum = stored.pop("checksum", None)
        return stored if _is_intact(stored, checksum) else None
    except Exception as error:  # a foreign file can fail anywhere in the unpickler
        if is_out_of_memory(error):
            raise
        return None


def _is_plain_archive(content: bytes) -> bool:
    """Whether torch may be handed the content.

    Older releases of torch ignore `weights_only` for TorchScript and for tar files, and none
    checks the archive's checksums. For an entry that is marked as a folder it reads nothing, and
    leaves the tensor as it found the memory.
    """
    if not content.startswith(_ZIP_SIGNATURE):
        return False
    archive = zipfile.ZipFile(io.BytesIO(content))
    is_torchscript = any("constants.pkl" in name.lower() for name in archive.namelist())
    has_folder = any(entry.external_attr & _FOLDER for entry in archive.infolist())
    return not is_torchscript and not has_folder and archive.testzip() is None


def _is_result(stored: object) -> TypeGuard[Stored]:
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        return False
    version = stored.get("version")
    return isinstance(version, int) and version >= 1


def _is_intact(stored: Stored, checksum: object) -> bool:
    """A checksum counts whatever the version says, so damage cannot make a file an older one."""
    if stored["version"] > VERSION:
        return True  # its checksum may be another, and `upgrade` refuses it
    if checksum is None:
        return bool(stored["version"] < _FIRST_CHECKED_VERSION)
    return checksum == _checksum(stored)


def _checksum(stored: Stored) -> str:
    digest = hashlib.sha256()
    for part in _canonical(stored):
        digest.update(part)
    return digest.hexdigest()


def _canonical(value: object) -> Iterator[bytes | memoryview]:
    """Bytes that say what a value is, whatever its device, its strides or the order of its keys."""
    if isinstance(value, Tensor):
        array = value.detach().cpu().numpy()
        entries = array.ravel().astype(array.dtype.newbyteorder("<"), copy=False)
        yield f"tensor {array.dtype.name} {list(array.shape)}\n".encode()
        yield entries.data
    elif isinstance(value, dict):
        yield f"dict {len(value)}\n".encode()
        for key in sorted(value, key=ascii):
            yield from _canonical(key)
            yield from _canonical(value[key])
    elif isinstance(value, list | tuple):
        yield f"list {len(value)}\n".encode()
        for item in value:
            yield from _canonical(item)
    else:
        yield f"{value!a}\n".encode()
