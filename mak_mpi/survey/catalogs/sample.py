"""Some rows of a table, whose values help to choose among its columns. They are the same on any number of ranks."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.table import ColumnValues, Span, Table

SAMPLED_BATCHES = 8
ROWS_PER_SAMPLED_BATCH = 4096


def _sampled_rows(count: int) -> np.ndarray:
    """Seeded, and with no fixed stride that could fall in step with a pattern in the rows."""
    return np.random.default_rng(0).choice(count, min(count, ROWS_PER_SAMPLED_BATCH), replace=False)


class RowSample:
    """For one rank. A column that cannot be read is left out: it may hold text, and matters only if it is chosen."""

    def __init__(self, table: Table) -> None:
        self._table = table

    @cached_property
    def _spans(self) -> list[Span]:
        with parsing(self._table.path):
            return self._table.spans(ranks=1)

    def _read_together(self, numbers: Sequence[int], spans: Sequence[Span]) -> ColumnValues:
        parts = {number: [np.empty(0)] for number in numbers}
        with parsing(self._table.path), self._table.reader(numbers) as read:
            for span in spans:
                for number, values in read(span).values.items():
                    parts[number].append(values[_sampled_rows(len(values))])
        return {number: np.concatenate(arrays) for number, arrays in parts.items()}

    def _read(self, numbers: Sequence[int], spans: Sequence[Span]) -> ColumnValues:
        try:
            return self._read_together(numbers, spans)
        except InputError:
            if len(numbers) == 1:
                return {}
        values: ColumnValues = {}
        for number in numbers:
            values |= self._read([number], spans)
        return values

    def from_top(self, numbers: Sequence[int]) -> ColumnValues:
        """Rows of the first batch. They are quick to reach even in a gzipped file, but a sorted file biases them."""
        return self._read(numbers, self._spans[:1])

    def from_all_over(self, numbers: Sequence[int]) -> ColumnValues:
        """Rows of batches that are spread evenly through the table."""
        count = min(len(self._spans), SAMPLED_BATCHES)
        places = np.linspace(0, len(self._spans) - 1, count).round().astype(int)
        return self._read(numbers, [self._spans[place] for place in places])
