"""Each dataset's attribute `crc32` is zlib's CRC-32 of its bytes, in row-major order.

A CRC is linear: that of the whole is the XOR of its runs' own, each multiplied by x to the number of bits that follow
it. So ranks can take any runs, and the result never depends on their number.
"""

import math
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.parsing import parsing
from mak_mpi.parallel.collective import Comm, even_share, fail_together, on_root, reduce_array

ATTRIBUTE = "crc32"
READ_BYTES = 1 << 24
# Polynomials over GF(2) as zlib holds them: the highest bit stands for x^0.
_MODULUS, _ONE = 0xEDB88320, 1 << 31

Run = tuple[int, np.ndarray]  # where it starts, in bytes, and its bytes


def bytes_of(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _product(first: int, second: int) -> int:
    product = 0
    for bit in reversed(range(32)):
        if first >> bit & 1:
            product ^= second
        second = (second >> 1) ^ (_MODULUS if second & 1 else 0)
    return product


def _followed_by(crc: int, byte_count: int) -> int:
    factor = _ONE >> 8
    while byte_count and crc:
        if byte_count & 1:
            crc = _product(crc, factor)
        factor = _product(factor, factor)
        byte_count >>= 1
    return crc


def share_of_checksum(runs: Iterable[Run], total_bytes: int) -> int:
    """What these runs, in ascending order, contribute."""
    share, reached = 0, 0
    for start, data in runs:
        share = zlib.crc32(data.data, _followed_by(share, start - reached))
        reached = start + len(data)
    return _followed_by(share, total_bytes - reached)


def whole_checksums(shares: list[int], comm: Comm) -> list[int]:
    """Collective."""
    return reduce_array(comm, np.array(shares, np.int64), MPI.BXOR).tolist()


def _stored_checksums(path: Path) -> dict[str, int]:
    found: dict[str, int] = {}

    def note(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and ATTRIBUTE in node.attrs:
            found[name] = int(node.attrs[ATTRIBUTE])

    with parsing(path):
        if path.is_file() and h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                if "mak_mpi_version" in file.attrs:
                    file.visititems(note)
    return found


def _stored_runs(dataset: h5py.Dataset, comm: Comm) -> Iterator[Run]:
    row_bytes = dataset.dtype.itemsize * math.prod(dataset.shape[1:])
    start, stop = even_share(len(dataset), comm)
    step = max(READ_BYTES // row_bytes, 1)
    for first in range(start, stop, step):
        yield first * row_bytes, bytes_of(dataset[first : min(first + step, stop)])


def shares_in_file(path: Path, names: Iterable[str], comm: Comm) -> list[int]:
    """This rank's share of each dataset's checksum, from what the file holds now."""
    with open_hdf5(path) as file:
        return [share_of_checksum(_stored_runs(file[name], comm), file[name].nbytes) for name in names]


def require_intact(path: Path, comm: Comm) -> None:
    """Collective. Files and datasets without checksums pass."""
    stored = on_root(comm, lambda: _stored_checksums(path))
    if not stored:
        return
    with fail_together(comm), parsing(path):
        shares = shares_in_file(path, stored, comm)
    for name, found in zip(stored, whole_checksums(shares, comm), strict=True):
        if found != stored[name]:
            raise InputError(
                f"{path} is damaged: {name} does not match its checksum. Copy it again, or remove it and make it anew. "
                f"If you changed that dataset on purpose, delete its attribute {ATTRIBUTE}."
            )
