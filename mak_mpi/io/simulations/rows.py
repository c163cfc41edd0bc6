"""Reads each rank's share of a source in chunks, checking and thinning the rows on the way."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.source import Chunk, ReadOptions, Source
from mak_mpi.io.tables.npy_arrays import NPY_MAGIC, npy_array
from mak_mpi.parallel.collective import Comm, even_share, fail_together, offset_and_total
from mak_mpi.points import seeded

_VECTORS = ("position", "velocity")
_MASS_COLUMN_REMEDY = "correct that row, or use --mass-column or --equal-masses"
_MASS_FILE_REMEDY = "correct that row, or leave out --masses"


@dataclass(frozen=True)
class Subsample:
    """A random share of the rows. They are chosen by ID, so that paired simulations keep the same particles."""

    fraction: float
    seed: int

    def keeps(self, ids: np.ndarray) -> np.ndarray:
        return seeded.uniform(self.seed, "subsample", ids) < self.fraction


@dataclass
class RowTally:
    """Counts of the rows that may call for a warning, before any subsample is taken."""

    hosts: int = 0
    subhalos: int = 0
    massless: int = 0
    rounded_ids: int = 0

    def __add__(self, other: "RowTally") -> "RowTally":
        return RowTally(
            self.hosts + other.hosts,
            self.subhalos + other.subhalos,
            self.massless + other.massless,
            self.rounded_ids + other.rounded_ids,
        )


class _FileChunk(NamedTuple):
    """A chunk with its file, and its first row in that file where that is known."""

    path: Path
    row_in_file: int | None
    chunk: Chunk


def _chunks(source: Source, start: int, stop: int) -> Iterator[_FileChunk]:
    """Those in [start, stop) of the source's pieces, laid end to end."""
    size_before = 0
    for piece in source.pieces:
        first = max(start - size_before, 0)
        last = min(stop - size_before, piece.size)
        if first < last:
            with parsing(piece.path), np.errstate(all="ignore"):
                for chunk in piece.read(first, last):
                    row_in_file = first if source.sized_in_rows else None
                    yield _FileChunk(piece.path, row_in_file, chunk)
                    first += len(chunk["position"])
        size_before += piece.size


def _share_of(source: Source, comm: Comm) -> tuple[Iterable[_FileChunk], int, int]:
    """Collective. This rank's chunks, the number of its first row, and the number of rows on all ranks.

    Where the pieces' sizes are not in rows, as for text, the rows can only be counted by reading them all first.
    """
    size = sum(piece.size for piece in source.pieces)
    start, stop = even_share(size, comm)
    if source.sized_in_rows:
        return _chunks(source, start, stop), start, size
    with fail_together(comm):
        chunks = list(_chunks(source, start, stop))
    own_rows = sum(len(each.chunk["position"]) for each in chunks)
    first_row, total_rows = offset_and_total(own_rows, comm)
    return chunks, first_row, total_rows


def _masses_from(path: Path, start: int, stop: int, total_rows: int) -> np.ndarray:
    with parsing(path), open(path, "rb") as stream:
        if stream.read(len(NPY_MAGIC)) != NPY_MAGIC:
            raise InputError(f"{path} is not a .npy file. Save the masses with numpy.save, or use --mass-column.")
        stream.seek(0)
        array = npy_array(path, stream, path.stat().st_size)
        if array.shape not in ((total_rows,), (total_rows, 1)) or array.dtype.kind not in "fiu":
            raise InputError(
                f"{path} holds {array.dtype} of shape {array.shape}. Give one mass for each of {total_rows} rows."
            )
        return array.rows(start, stop).ravel()


def _take_marks(chunk: Chunk, source: Source, hosts_only: bool, tally: RowTally) -> np.ndarray:
    """Which rows to keep. The chunk loses its columns `keep` and `is_host`, and the tally gains its counts."""
    count = len(chunk["position"])
    if any(len(values) != count for values in chunk.values()):
        raise ValueError("its columns differ in length")
    keep = chunk.pop("keep", np.ones(count, bool))
    if source.holds == "halos" and "mass" in chunk:
        is_massless = chunk["mass"] == 0  # a halo that never reaches an overdensity has no mass within it
        is_wanted = keep & chunk.get("is_host", True) if hosts_only else keep
        tally.massless += int(np.count_nonzero(is_wanted & is_massless))
        keep &= ~is_massless
    if "is_host" in chunk:
        is_host = chunk.pop("is_host")
        tally.hosts += int(np.count_nonzero(keep & is_host))
        tally.subhalos += int(np.count_nonzero(keep & ~is_host))
        if hosts_only:
            keep &= is_host
    if "id" in chunk and chunk["id"].dtype.kind == "f":
        largest_exact = 2.0 ** (np.finfo(chunk["id"].dtype).nmant + 1)
        tally.rounded_ids += int(np.count_nonzero(np.abs(chunk["id"]) > largest_exact))
    return keep


def _require_valid(
    key: str, values: np.ndarray, keep: np.ndarray, path: Path, first_row: int, mass_remedy: str = _MASS_COLUMN_REMEDY
) -> None:
    """Name the first of the kept rows whose value in this column cannot be used."""
    is_valid = np.isfinite(values)
    remedy = "Correct or remove that row"
    if key == "mass":
        is_valid &= values > 0
        remedy = f"Masses must be positive: {mass_remedy}"
    elif key == "id" and values.dtype.kind == "f":
        is_valid &= (values == np.rint(values)) & (np.abs(values) < 2.0**63)
        remedy = "Write IDs as whole numbers below 2^63, or rename that column"
    if is_valid.all():
        return
    row_is_valid = is_valid.reshape(len(keep), -1).all(axis=1)
    bad_rows = np.flatnonzero(keep & ~row_is_valid)
    if len(bad_rows):
        row = bad_rows[0]
        raise InputError(f"row {first_row + row} (counted from 0) of {path} has the {key} {values[row]}. {remedy}.")


def _joined(chunks: list[Chunk], path: Path, comm: Comm) -> Chunk:
    """Collective. One array per column, with the same keys and types on every rank, even on one that has no rows.

    The chunks are emptied on the way, so that only one column is ever held twice.
    """
    key_sets = comm.allreduce({frozenset(chunk) for chunk in chunks}, MPI.BOR)  # the union of the ranks' sets
    if len(key_sets) > 1:
        partial_key = min(frozenset.union(*key_sets) - frozenset.intersection(*key_sets))
        remedy = "Read one type at a time with --types, or write the files again with the same columns"
        if partial_key == "mass":
            remedy = "Name the column with --mass-column, or give --equal-masses"
        raise InputError(f"only some of the files or particle types of {path} have the {partial_key}. {remedy}.")
    keys = key_sets.pop() if key_sets else ("position", "id")
    has_unsigned_ids = any(chunk["id"].dtype.kind == "u" and chunk["id"].itemsize == 8 for chunk in chunks)
    id_dtype = np.uint64 if comm.allreduce(has_unsigned_ids) else np.int64
    rows = {}
    for key in sorted(keys):
        dtype = id_dtype if key == "id" else np.float64
        parts = [np.empty((0, 3) if key in _VECTORS else 0, dtype)]
        parts += [chunk.pop(key) for chunk in chunks]
        rows[key] = np.concatenate(parts, dtype=dtype, casting="unsafe")
    return rows


def read_rows(
    source: Source, options: ReadOptions, mass_file: Path | None, subsample: Subsample, comm: Comm
) -> tuple[Chunk, RowTally]:
    """Collective. This rank's rows, in the files' order and units, and the tally of all ranks.

    Where a file has no IDs, they are the row numbers.
    """
    unwanted = set()
    if options.equal_masses or mass_file is not None:
        unwanted.add("mass")
    if not options.velocities:
        unwanted.add("velocity")

    chunks, row, total_rows = _share_of(source, comm)
    kept = []
    tally = RowTally()
    with fail_together(comm):
        for path, row_in_file, chunk in chunks:
            count = len(chunk["position"])
            chunk = {key: values for key, values in chunk.items() if key not in unwanted}
            with parsing(path):
                keep = _take_marks(chunk, source, options.hosts_only, tally)

            first_row = row if row_in_file is None else row_in_file
            for key in [key for key in chunk if key != "proxy"]:  # which may be missing
                _require_valid(key, chunk[key], keep, path, first_row)
            if mass_file is not None:
                chunk["mass"] = _masses_from(mass_file, row, row + count, total_rows)
                _require_valid("mass", chunk["mass"], keep, mass_file, row, _MASS_FILE_REMEDY)

            if "id" not in chunk:
                chunk["id"] = np.arange(row, row + count)
            if subsample.fraction < 1:
                keep &= subsample.keeps(chunk["id"])
            if not keep.all():
                chunk = {key: values[keep] for key, values in chunk.items()}
            kept.append(chunk)
            row += count
    rows = _joined(kept, source.pieces[0].path, comm)
    return rows, comm.allreduce(tally)
