"""The stored form of a result: tensors and plain values, with nothing left to optimise.

`packing.py` defines the present format and `unpacking.py` reads only that. To change what is
stored, raise `VERSION`, add a step to `upgrade` in `versions.py`, and add files of the new
version to `tests/contracts/formats`.
"""

from torchko.results.storage.archive import read, write
from torchko.results.storage.packing import pack_fit, pack_posterior, pickle_state
from torchko.results.storage.unpacking import Simulators, unpack_fit, unpack_posterior
from torchko.results.storage.versions import VERSION, Stored, upgrade

__all__ = [
    "VERSION",
    "Simulators",
    "Stored",
    "pack_fit",
    "pack_posterior",
    "pickle_state",
    "read",
    "unpack_fit",
    "unpack_posterior",
    "upgrade",
    "write",
]
