"""A survey's catalogue file as checked positions and weights, a piece a rank at a time, and its shifted copy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.base import Piece, write_in_turn
from mak_mpi.io.tables.detect import open_table
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root, reduce_array
from mak_mpi.parallel.report import warn
from mak_mpi.points.sky import rotated
from mak_mpi.survey.catalogs.columns import ColumnChoices, choose_coordinates, usual_columns
from mak_mpi.survey.catalogs.weights import choose_weights
from mak_mpi.survey.geometry import Bounds
from mak_mpi.survey.selection.census import Census


@dataclass(frozen=True)
class SkyReadOptions:
    """How to read a file."""

    distances: Distances
    choices: ColumnChoices = field(default_factory=ColumnChoices)
    weights: Sequence[str] | None = None
    dataset: str | None = None
    zrange: tuple[float, float] | None = None
    is_randoms: bool = False


@dataclass
class SkyRows:
    """The rows of one piece that are in the range of redshift. A rank whose turn has no piece gets none."""

    positions: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # their numbers in the file
    plain: np.ndarray  # the coordinates in degrees, z or Mpc/h
    keep: np.ndarray  # for every row of the piece
    piece: Piece | None


@dataclass
class CatalogSummary:
    """The same on every rank. `low` and `high` bound x, y, z, the three plain coordinates, and the weight."""

    rows: int
    kept: int
    low: np.ndarray
    high: np.ndarray

    @property
    def bounds(self) -> Bounds:
        return self.low[:3], self.high[:3]


def _could_be_catalogue(labels: list[str]) -> bool:
    return usual_columns(labels) is not None


class SkyCatalog:
    """All methods are collective. Positions are in `frame`, which starts as the file's own."""

    def __init__(self, path: Path, reading: SkyReadOptions, comm: Comm) -> None:
        self.path, self._reading, self._comm = path, reading, comm
        self.label = str(path)
        self.table = on_root(comm, lambda: open_table(path, reading.dataset, comm.size, _could_be_catalogue))
        self.coordinates = choose_coordinates(self.table, reading.choices)
        self.weights = choose_weights(self.table, reading.weights, reading.is_randoms)
        self._own_frame = self.frame = "galactic" if self.coordinates.kind == "galactic" else "equatorial"

    def _require(self, good: np.ndarray, rows: np.ndarray, values: np.ndarray, fault: str, remedy: str) -> None:
        if not good.all():
            bad = int(np.argmin(good))
            raise InputError(f"row {rows[bad]} (counted from 0) of {self.path} has {fault}: {values[bad]}. {remedy}.")

    def _checked(self, piece: Piece | None, first_row: int) -> SkyRows:
        numbers = self.coordinates.numbers + self.weights.numbers
        values = dict.fromkeys(numbers, np.empty(0)) if piece is None else piece.values
        plain, distances, zrange = self.coordinates.plain(values), self._reading.distances, self._reading.zrange
        rows = first_row + np.arange(len(plain))
        self._require(np.isfinite(plain).all(axis=1), rows, plain, "a NaN or an infinity", "Correct or remove that row")
        if self.coordinates.kind != "cartesian":
            fault, swapped = "a latitude beyond 90 degrees", "RA and Dec may be swapped: check --columns and the units"
            self._require(np.abs(plain[:, 1]) <= 90 + 1e-5, rows, plain[:, 1], fault, swapped)
        z = self.coordinates.redshifts(plain, distances)
        keep = np.ones(len(z), bool) if zrange is None else (zrange[0] <= z) & (z <= zrange[1]) & (z > 0)
        with np.errstate(invalid="ignore", over="ignore"):
            weights = self.weights.of(values, len(z))[keep]
        plain, rows, z = plain[keep], rows[keep], z[keep]
        self._require(z > 0, rows, z, "a redshift z <= 0", "Cut such rows with --zrange, or check for swapped columns")
        remedy = "Check for swapped columns or give --columns; for cz or distances, give --radial"
        lowest, highest = distances.redshift_range
        self._require((lowest <= z) & (z <= highest), rows, z, f"a redshift outside {lowest:g} to {highest:g}", remedy)
        self._require(np.isfinite(weights), rows, weights, "a weight that is NaN or infinite", "Correct that row")
        for column in (weights, *(values[number][keep] for number in self.weights.numbers)):
            self._require(column >= 0, rows, column, "a negative weight", "Correct that row, or check --weights")
        positions = rotated(self.coordinates.positions(plain, distances), self._own_frame, self.frame)
        return SkyRows(positions, weights, rows, plain, keep, piece)

    def batches(self) -> Iterator[SkyRows]:
        """As many on every rank. The ranks' chunks of one round follow each other in the file."""
        comm, spans, rows_before = self._comm, self.table.spans, 0
        with ExitStack() as files:
            with fail_together(comm), parsing(self.path):
                read = files.enter_context(self.table.reader(self.coordinates.numbers + self.weights.numbers))
            for first in range(0, len(spans), comm.size):
                with fail_together(comm), parsing(self.path):
                    piece = read(spans[first + comm.rank]) if first + comm.rank < len(spans) else None
                count = 0 if piece is None else len(piece.values[self.coordinates.numbers[0]])
                offset, total = offset_and_total(count, comm)
                with fail_together(comm):
                    chunk = self._checked(piece, rows_before + offset)
                rows_before += total
                yield chunk

    def _check_angles(self, low: np.ndarray, high: np.ndarray) -> None:
        """From their ranges, where nothing states their unit."""
        if self.coordinates.has_angle_unit:
            return
        longitudes, latitudes = (f"from {least:.4g} to {most:.4g}" for least, most in zip(low, high, strict=True))
        ranges = f"its longitudes run {longitudes} and its latitudes {latitudes}"
        if low[0] >= -np.pi - 1e-5 and high[0] <= 2 * np.pi + 1e-5 and max(-low[1], high[1]) <= np.pi / 2 + 1e-5:
            raise InputError(f"the angles of {self.path} look like radians: {ranges}. Give --angle-unit rad, or deg.")
        if low[0] >= 0 and high[0] <= 24:
            message = f"the RA of {self.path} may be in hours: {ranges}. Give --angle-unit hour, or deg."
            if high[1] - low[1] > 2 * (high[0] - low[0]) or (low[0] < 1 and high[0] > 23):
                raise InputError(message)
            warn(self._comm, message)

    def scan(self, census: Census) -> CatalogSummary:
        """Check every row, and add the kept ones to the census."""
        low, high, counts = np.full(7, np.inf), np.full(7, -np.inf), np.zeros(2, np.int64)
        for chunk in self.batches():
            census.add(chunk.positions, chunk.weights)
            columns = [*chunk.positions.T, *chunk.plain.T, chunk.weights]
            low = np.minimum(low, [column.min(initial=np.inf) for column in columns])
            high = np.maximum(high, [column.max(initial=-np.inf) for column in columns])
            counts += len(chunk.keep), len(chunk.rows)
        rows, kept = reduce_array(self._comm, counts).tolist()
        if not kept:
            cause = f"none of the {rows} rows of {self.path} is within --zrange" if rows else f"{self.path} has no rows"
            raise InputError(f"{cause}. Check the file, and which columns were used.")
        summary = CatalogSummary(
            rows, kept, reduce_array(self._comm, low, MPI.MIN), reduce_array(self._comm, high, MPI.MAX)
        )
        self._check_angles(summary.low[3:5], summary.high[3:5])
        return summary

    def write_moved(
        self, path: Path, name: Path, summary: CatalogSummary, move: Callable[[SkyRows], np.ndarray]
    ) -> None:
        """A copy at `path`, to be called `name`, of the kept rows at the positions that the collective `move` gives."""

        def pieces() -> Iterator[Any]:
            for chunk in self.batches():
                positions = rotated(move(chunk), self.frame, self._own_frame)
                values = self.coordinates.stored(positions, self._reading.distances, is_signed=summary.low[3] < 0)
                with fail_together(self._comm), parsing(self.path):
                    rewritten = chunk.piece and chunk.piece.rewritten(chunk.keep, values)
                yield rewritten

        write_in_turn(name, lambda: self.table.writer(path, summary.kept), pieces(), self._comm)
