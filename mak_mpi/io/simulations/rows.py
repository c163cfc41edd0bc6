"""Reads each rank's share of a source in chunks, checking and thinning the rows on the way."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.formats.numpy_files import NPY_MAGIC, npy_array
from mak_mpi.io.simulations.source import Chunk, ReadOptions, Source
from mak_mpi.parallel.collective import Comm, even_share, fail_together, offset_and_total
from mak_mpi.points import seeded


def _chunks(source: Source, start: int, stop: int) -> Iterator[tuple[Path, int | None, Chunk]]:
    """With each chunk, its file and, where that is known, its first row in that file."""
    for piece in source.pieces:
        first, last = max(start, 0), min(stop, piece.size)
        if first < last:
            with parsing(piece.path), np.errstate(all="ignore"):
                for chunk in piece.read(first, last):
                    yield piece.path, first if source.sized_in_rows else None, chunk
                    first += len(chunk["position"])
        start, stop = start - piece.size, stop - piece.size


def _masses_from(path: Path, start: int, stop: int, total: int) -> np.ndarray:
    with parsing(path), open(path, "rb") as stream:
        if stream.read(6) != NPY_MAGIC:
            raise InputError(f"{path} is not a .npy file. Save the masses with numpy.save, or use --mass-column.")
        stream.seek(0)
        array = npy_array(path, stream, path.stat().st_size)
        if array.shape not in ((total,), (total, 1)) or array.dtype.kind not in "fiu":
            raise InputError(
                f"{path} holds {array.dtype} of shape {array.shape}. Give one mass for each of {total} rows."
            )
        return array.rows(start, stop).ravel()


def _require_valid(chunk: Chunk, keep: np.ndarray, first_row: int, path: Path, mass_path: Path) -> None:
    for key, values in chunk.items():
        good, remedy = np.isfinite(values), "Correct or remove that row"
        if key == "mass":
            good &= values > 0
            remedy = "Masses must be positive: correct that row, or use --mass-column or --equal-masses"
        elif key == "id" and values.dtype.kind == "f":
            good &= (values == np.rint(values)) & (np.abs(values) < 2.0**63)
            remedy = "Write IDs as whole numbers below 2^63, or rename that column"
        if not good.all() and len(bad := np.flatnonzero(keep & ~good.reshape(len(keep), -1).all(axis=1))):
            where = f"row {first_row + bad[0]} (counted from 0) of {mass_path if key == 'mass' else path}"
            raise InputError(f"{where} has the {key} {values[bad[0]]}. {remedy}.")


def _joined(kept: list[Chunk], comm: Comm, path: Path) -> Chunk:
    """The same keys and types on every rank, also on one that has no rows."""
    layouts = comm.allreduce({frozenset(chunk) for chunk in kept}, MPI.BOR)
    if len(layouts) > 1:
        raise InputError(f"only some of the files or particle types of {path} have masses, IDs or velocities.")
    unsigned = comm.allreduce(any(chunk["id"].dtype.kind == "u" and chunk["id"].itemsize == 8 for chunk in kept))
    rows = {}
    for key in sorted(layouts.pop() if layouts else ("position", "id")):
        dtype = (np.uint64 if unsigned else np.int64) if key == "id" else np.float64
        empty = np.empty((0, 3) if key in ("position", "velocity") else 0, dtype)
        rows[key] = np.concatenate([empty, *(chunk.pop(key) for chunk in kept)], dtype=dtype, casting="unsafe")
    return rows


def _kept_rows(chunk: Chunk, source: Source, selection: ReadOptions, tally: Counter[str]) -> np.ndarray:
    """Takes the marks out of the chunk."""
    keep = chunk.pop("keep", np.ones(len(chunk["position"]), bool))
    if source.holds == "halos" and "mass" in chunk:  # a halo that never reaches an overdensity has no mass within it
        is_massless = chunk["mass"] == 0
        tally["massless"] += int(np.count_nonzero(keep & is_massless))
        keep &= ~is_massless
    if (is_host := chunk.pop("is_host", None)) is not None:
        tally["hosts"] += int(np.count_nonzero(keep & is_host))
        tally["subhalos"] += int(np.count_nonzero(keep & ~is_host))
        keep &= is_host | (not selection.hosts_only)
    if "id" in chunk and chunk["id"].dtype.kind == "f":
        largest_exact = 2.0 ** (np.finfo(chunk["id"].dtype).nmant + 1)
        tally["rounded IDs"] += int(np.count_nonzero(np.abs(chunk["id"]) > largest_exact))
    return keep


def read_rows(
    source: Source, selection: ReadOptions, masses: Path | None, subsample: float, seed: int, comm: Comm
) -> tuple[Chunk, Counter[str]]:
    """Collective. The rows in the files' order, and counts of what was seen on all ranks before subsampling.

    Where a file has no IDs, they are the row numbers.
    """
    total = sum(piece.size for piece in source.pieces)
    row, stop = even_share(total, comm)
    chunks: Iterable[tuple[Path, int | None, Chunk]] = _chunks(source, row, stop)
    if not source.sized_in_rows:
        with fail_together(comm):
            chunks = list(chunks)
        row, total = offset_and_total(sum(len(chunk["position"]) for _, _, chunk in chunks), comm)
    unwanted = {"mass": selection.equal_masses or masses is not None, "velocity": not selection.velocities}
    kept, tally = [], Counter[str]()
    with fail_together(comm):
        for path, row_in_file, chunk in chunks:
            count = len(chunk["position"])
            chunk = {key: values for key, values in chunk.items() if not unwanted.get(key)}
            with parsing(path):
                if any(len(values) != count for values in chunk.values()):
                    raise ValueError("its columns differ in length")
                keep = _kept_rows(chunk, source, selection, tally)
            if masses is not None:
                chunk["mass"] = _masses_from(masses, row, row + count, total)
            _require_valid(chunk, keep, row if row_in_file is None else row_in_file, path, masses or path)
            chunk.setdefault("id", np.arange(row, row + count))
            if subsample < 1:  # by ID, so that paired simulations keep the same particles
                keep &= seeded.uniform(seed, "subsample", chunk["id"]) < subsample
            kept.append(chunk if keep.all() else {key: values[keep] for key, values in chunk.items()})
            row += count
    return _joined(kept, comm, source.pieces[0].path), comm.allreduce(tally)
