"""Records of a fixed size, as C writes a struct: a file's header, or each of its rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

READ_BYTES = 1 << 24


def record_dtype(record_bytes: int, **fields: tuple[int, str]) -> np.dtype:
    """The type of a record of which only some fields matter. Each is given as its offset in bytes and its type."""
    layout: Any = {
        "names": list(fields),
        "offsets": [offset for offset, _ in fields.values()],
        "formats": [dtype for _, dtype in fields.values()],
        "itemsize": record_bytes,
    }
    return np.dtype(layout)


def read_records(path: Path, offset: int, record: np.dtype, start: int, stop: int) -> Iterator[dict[str, np.ndarray]]:
    """The fields of the records in [start, stop), by name and in batches. Record 0 begins at `offset`."""
    records_per_read = max(1, READ_BYTES // record.itemsize)
    for first in range(start, stop, records_per_read):
        count = min(records_per_read, stop - first)
        rows = np.fromfile(path, record, count, offset=offset + first * record.itemsize)
        if len(rows) < count:
            raise EOFError("it has shrunk")
        yield {name: rows[name].copy() for name in record.names or ()}  # a view would keep the whole record alive
