"""Files in which each row is one record of a fixed size."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mak_mpi.io.simulations.source import Chunk

RUN_BYTES = 1 << 24


def read_records(path: Path, offset: int, record: np.dtype, start: int, stop: int) -> Iterator[Chunk]:
    """The record's fields are named as the keys of a Chunk."""
    step = max(1, RUN_BYTES // record.itemsize)
    for first in range(start, stop, step):
        count = min(step, stop - first)
        rows = np.fromfile(path, record, count, offset=offset + first * record.itemsize)
        if len(rows) < count:
            raise EOFError("it has shrunk")
        yield {name: rows[name].copy() for name in record.names or ()}  # a view would keep the whole record alive
