"""A whole table format, as an example: a line of column names, and then rows of little-endian float64."""

from contextlib import contextmanager
from functools import partial
from itertools import chain

import numpy as np

from mak_mpi.io.outputs.streams import from_root, write_stream
from mak_mpi.io.tables.arrays import Array, ArrayTable, OpenFile

NAME = "toy"
MAGIC = b"TOY "


def recognises(path, head):
    return head.startswith(MAGIC)


def table_in(path, query):
    return ToyTable(path, query)


class ToyTable(ArrayTable):
    def __init__(self, path, query):
        with open(path, "rb") as file:
            self.header = file.readline()
        self.record = np.dtype([(name, "<f8") for name in self.header.removeprefix(MAGIC).decode().split()])
        super().__init__(path, NAME, query)

    @contextmanager
    def open_file(self, file):
        def records(start, stop):
            return np.fromfile(file, self.record, stop - start, offset=len(self.header) + start * self.record.itemsize)

        def column(name, start, stop):
            return records(start, stop)[name]

        def encode(start, stop, keep, new_values):
            kept = records(start, stop)[keep]
            for replaced, values in new_values.items():
                kept[replaced.array] = values
            return kept.tobytes()

        rows = (file.stat().st_size - len(self.header)) // self.record.itemsize
        arrays = {name: Array((rows,), self.record[name], partial(column, name)) for name in self.record.names}
        yield OpenFile(arrays, encode)

    def write_copy(self, destination, plan, batches, comm):
        write_stream(destination, chain(from_root([self.header], self.path, comm), batches), comm)
