"""What a table offers, whatever its format.

A table is read in batches, each by one rank. To rewrite it, that rank encodes the batch's kept rows with their new
values, and writes them to their place in the copy. So no rank ever holds a whole table.
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError, MakError
from mak_mpi.io.labels import find_triple
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.notes import announce
from mak_mpi.io.tables.precision import ImpreciseColumn, is_imprecise, require_headroom, rounding_note
from mak_mpi.parallel.collective import Comm

BATCH_BYTES = 1 << 24
BATCH_ROWS = 1 << 18
# What the formats' libraries raise on a type or a layout that they cannot write.
_UNSUPPORTED = (TypeError, ValueError, LookupError, RuntimeError, pickle.PicklingError)

ColumnValues = dict[int, np.ndarray]  # by the column's number


@dataclass(frozen=True)
class TableQuery:
    """What is wanted of a file.

    Attributes
    ----------
    is_survey
        A survey's table may be rewritten, so its columns must all have one length. A box only reads those it needs.
    has_usual_names
        Tells from a table's labels whether it has the coordinates under usual names.
    dataset, columns
        What the user gave as --dataset and --columns.
    """

    is_survey: bool
    has_usual_names: Callable[[Sequence[str]], bool]
    dataset: str | None = None
    columns: Sequence[str | int] | None = None

    def is_served_by(self, labels: Sequence[str]) -> bool:
        """Whether a table has the columns that the user gave or, if none were given, coordinates of usual names."""
        if not self.columns:
            return self.has_usual_names(labels)
        try:
            find_triple(Path(), labels, self.columns)
        except InputError:
            return False
        return True


class Span(NamedTuple):
    """Where a batch lies in one of a table's files: in rows or, for text, in bytes."""

    file: Path
    start: int
    stop: int


@dataclass
class Batch:
    """Consecutive rows of a table.

    Attributes
    ----------
    values
        The columns that were asked for, as float64. What the file marks as missing is NaN.
    encode
        `encode(keep, new_values)` gives what the table's `write_copy` takes: the rows for which `keep` is true, with
        the columns of `new_values` replaced. It must be called before the next batch is read.
    """

    values: ColumnValues
    encode: Callable[[np.ndarray, ColumnValues], Any]


@dataclass(frozen=True)
class CopyPlan:
    """How many rows a copy will have, whether the table has more, and the numbers of the columns to replace."""

    rows: int
    drops_rows: bool
    replaced: Sequence[int]


class Table(ABC):
    """One table of a file or a folder. One rank finds it and hands it out, so it must pickle and holds no file open.

    Attributes
    ----------
    format
        How results record the format.
    labels, units
        Those of the numeric columns, with "" where the file gives none. A column of vectors counts as name[0], ...
    choice_note
        What to tell the user, if other tables of the file could have served too.
    """

    path: Path
    format: str
    labels: list[str]
    units: list[str]
    choice_note: str = ""

    def allow_missing(self, number: int) -> None:  # noqa: B027
        """Read the empty fields of this column as NaN. Only a text table would refuse them."""

    @abstractmethod
    def spans(self, ranks: int) -> list[Span]:
        """The batches in their order: small enough for memory, and for that many ranks to have one each."""

    @abstractmethod
    def reader(self, numbers: Sequence[int]) -> AbstractContextManager[Callable[[Span], Batch]]:
        """A function that reads these columns of a span. It is called with spans in rising order."""

    @abstractmethod
    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        """Collective. Write a copy with these rows. All else in the file is copied as it is.

        In every round each rank has an encoded batch, or None, and they follow each other in the order of the ranks.
        """

    @abstractmethod
    def stored_type(self, number: int) -> np.dtype:
        """The type in which a copy holds that column's new values."""

    def require_copyable(self, plan: CopyPlan) -> None:  # noqa: B027 (many formats can write any copy)
        """Raise an InputError if the format cannot make this copy of this file."""

    def try_writer(self, encoded: Any, plan: CopyPlan) -> None:  # noqa: B027 (many writers only append bytes)
        """Write one encoded batch to a copy in memory, which leaves out the bulk of the file."""

    def imprecise_columns(self, numbers: Sequence[int]) -> dict[int, ImpreciseColumn]:
        """Those among these whose type may not hold a shift. The values of the rows to copy are still to be added."""
        return {
            number: ImpreciseColumn(self.labels[number] or f"column {number}", self.stored_type(number))
            for number in numbers
            if is_imprecise(self.stored_type(number))
        }

    def _check_precision(self, plan: CopyPlan, columns: Collection[ImpreciseColumn]) -> None:
        # Unsigned distances and longitudes stay positive, but Cartesian positions need not.
        are_all_unsigned = all(self.stored_type(number).kind == "u" for number in plan.replaced)
        require_headroom(self.path, columns, may_turn_negative=are_all_unsigned)
        announce(rounding_note(self.path, columns))

    @abstractmethod
    def first_span(self) -> Span:
        """A few rows at the start of a table that has some."""

    def _try_rewriting(self, plan: CopyPlan) -> None:
        """The first rows go the way of all batches, with their own coordinates as the new ones."""
        with self.reader(plan.replaced) as read:
            batch = read(self.first_span())
            keep = np.all([np.isfinite(values) for values in batch.values.values()], axis=0)
            if plan.drops_rows:
                keep[1::2] = False
            encoded = batch.encode(keep, {number: values[keep] for number, values in batch.values.items()})
        arrived = pickle.loads(pickle.dumps(encoded))
        if keep.any():
            self.try_writer(arrived, replace(plan, rows=int(keep.sum())))

    def require_rewritable(self, plan: CopyPlan, imprecise: Collection[ImpreciseColumn]) -> None:
        """For one rank, before the long work starts. Raise an InputError if no sound copy can be made."""
        with parsing(self.path):
            self.require_copyable(plan)
            self._check_precision(plan, imprecise)
            try:
                self._try_rewriting(plan)
            except MakError:
                raise
            except _UNSUPPORTED as error:
                raise InputError(
                    f"{self.path} can be read, but no shifted copy of it can be written ({error}). "
                    "Save it with fewer columns, or in another format."
                ) from error


def rows_per_batch(rows: int, row_bytes: int, ranks: int) -> int:
    fitting_in_memory = BATCH_BYTES // max(row_bytes, 1)
    share_of_a_rank = -(-rows // ranks)
    return max(1, min(BATCH_ROWS, fitting_in_memory, share_of_a_rank))


def row_ranges(rows: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]
