"""Each dataset's attribute `crc32` is zlib's CRC-32 of its bytes, in row-major order.

Read bytes as a polynomial over GF(2), and take all products modulo the CRC's own polynomial. Then for bytes A that are
followed by n bytes B,

    crc(A B) = crc(A) x^(8 n) XOR crc(B).

So each run of bytes has a *share* in the checksum: its own CRC, times x to the number of bits that follow it. The
checksum is the XOR of all shares. Ranks can thus take any runs, and the result never depends on their number.
"""

from __future__ import annotations  # so that naming h5py's types does not load it

import math
import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import load_filters, open_hdf5
from mak_mpi.io.parsing import parsing
from mak_mpi.parallel.collective import Comm, even_share, fail_together, on_root, reduce_array

ATTRIBUTE = "crc32"
READ_BYTES = 1 << 24

# Polynomials as zlib holds them: the highest bit stands for x^0, so a shift to the right multiplies by x.
_ONE = 1 << 31
_X_TO_THE_8 = _ONE >> 8
_X_TO_THE_32 = 0xEDB88320  # modulo the CRC's polynomial


class ByteRun(NamedTuple):
    """Consecutive bytes, and the offset of the first in their dataset or file."""

    start: int
    data: np.ndarray


def bytes_of(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _times_x(polynomial: int) -> int:
    overflows = polynomial & 1
    if overflows:
        return (polynomial >> 1) ^ _X_TO_THE_32
    return polynomial >> 1


def _product(first: int, second: int) -> int:
    product = 0
    for power in range(32):
        if first & (_ONE >> power):
            product ^= second
        second = _times_x(second)
    return product


@cache
def _x_to_the_bytes(doublings: int) -> int:
    """x^(8 n) for n = 2^doublings bytes."""
    if doublings == 0:
        return _X_TO_THE_8
    root = _x_to_the_bytes(doublings - 1)
    return _product(root, root)


def _followed_by(crc: int, byte_count: int) -> int:
    """crc x^(8 byte_count)."""
    for bit in range(int(byte_count).bit_length()):
        if crc and byte_count >> bit & 1:
            crc = _product(crc, _x_to_the_bytes(bit))
    return crc


class RunningShare:
    """The share of runs that come in ascending order, in the checksum of bytes whose number is known only later."""

    def __init__(self) -> None:
        self._share = 0
        self._reached = 0

    def add(self, run: ByteRun) -> None:
        self._share = zlib.crc32(run.data.data, _followed_by(self._share, run.start - self._reached))
        self._reached = run.start + len(run.data)

    def of_whole(self, total_bytes: int) -> int:
        return _followed_by(self._share, total_bytes - self._reached)


def share_of_checksum(runs: Iterable[ByteRun], total_bytes: int) -> int:
    """The share of these runs, which are in ascending order, in the checksum of a dataset of `total_bytes`."""
    share = RunningShare()
    for run in runs:
        share.add(run)
    return share.of_whole(total_bytes)


def whole_checksums(shares: list[int], comm: Comm) -> list[int]:
    """Collective. Each dataset's checksum, from every rank's share in it."""
    return reduce_array(comm, np.array(shares, np.int64), MPI.BXOR).tolist()


def _stored_checksums(path: Path) -> dict[str, int]:
    """By the datasets' names. Only a file that mak_mpi wrote has any."""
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


def _stored_runs(dataset: h5py.Dataset, comm: Comm) -> Iterator[ByteRun]:
    """This rank's share of the rows, a batch at a time."""
    row_bytes = dataset.dtype.itemsize * math.prod(dataset.shape[1:])
    start, stop = even_share(len(dataset), comm)
    rows_per_read = max(READ_BYTES // row_bytes, 1)
    for first in range(start, stop, rows_per_read):
        last = min(first + rows_per_read, stop)
        yield ByteRun(first * row_bytes, bytes_of(dataset[first:last]))


def _shares_in_file(path: Path, names: Iterable[str], comm: Comm) -> list[int]:
    """This rank's share of each dataset's checksum, from what the file holds now."""
    with open_hdf5(path) as file:
        datasets = [file[name] for name in names]
        for dataset in datasets:
            load_filters(path, dataset)  # the user may have repacked the file
        return [share_of_checksum(_stored_runs(dataset, comm), dataset.nbytes) for dataset in datasets]


def _raw_runs(file: BinaryIO, offset: int, start: int, stop: int) -> Iterator[ByteRun]:
    file.seek(offset + start)
    for first in range(start, stop, READ_BYTES):
        data = file.read(min(READ_BYTES, stop - first))
        yield ByteRun(first, np.frombuffer(data, np.uint8))


def share_at_offset(file: BinaryIO, offset: int, total_bytes: int, comm: Comm) -> int:
    """This rank's share of the checksum of the file's bytes from `offset` on. It needs no HDF5."""
    start, stop = even_share(total_bytes, comm)
    return share_of_checksum(_raw_runs(file, offset, start, stop), total_bytes)


def require_intact(path: Path, comm: Comm) -> None:
    """Collective. Read every dataset that has a checksum, and compare. Files and datasets without one pass."""
    stored = on_root(comm, lambda: _stored_checksums(path))
    if not stored:
        return
    with fail_together(comm), parsing(path):
        shares = _shares_in_file(path, stored, comm)
    for name, found in zip(stored, whole_checksums(shares, comm), strict=True):
        if found != stored[name]:
            raise InputError(
                f"{path} is damaged: {name} does not match its checksum. Copy it again, or remove it and make it anew. "
                f"If you changed that dataset on purpose, delete its attribute {ATTRIBUTE}."
            )
