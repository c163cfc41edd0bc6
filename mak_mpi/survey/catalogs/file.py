"""A survey's catalogue file as checked positions and weights, one batch per rank at a time, and its shifted copy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.precision import ImpreciseColumn
from mak_mpi.io.tables.table import Batch, ColumnValues, CopyPlan
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root, reduce_array
from mak_mpi.points.sky import rotated
from mak_mpi.survey.catalogs.opening import CatalogLayout, SkyReadOptions, find_layouts
from mak_mpi.survey.geometry import Bounds
from mak_mpi.survey.selection.census import Census

ANGLE_ROUNDING = 1e-5  # by which an angle in single precision may pass its limit
POLE = 90 + ANGLE_ROUNDING
HOURS = 24


@dataclass
class SkyRows:
    """The rows of one batch that are in the range of redshift. A rank whose turn has no batch gets none."""

    positions: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # their numbers in the file
    plain: np.ndarray  # the coordinates in degrees, z or Mpc/h
    keep: np.ndarray  # for every row of the batch
    batch: Batch | None
    carried: np.ndarray | None = None  # the column that the options name so


class ValueRange(NamedTuple):
    least: float
    greatest: float

    @property
    def width(self) -> float:
        return self.greatest - self.least

    def lies_within(self, low: float, high: float, rounding: float = 0.0) -> bool:
        return self.least >= low - rounding and self.greatest <= high + rounding


@dataclass
class CatalogSummary:
    """The same on every rank. The ranges are those of the kept rows; of Cartesian files, the plain ones are x, y, z."""

    rows: int
    kept: int
    bounds: Bounds
    longitude: ValueRange
    latitude: ValueRange
    radial: ValueRange
    weight: ValueRange
    imprecise: list[ImpreciseColumn]  # the coordinates whose type may not hold a shift, with their stored values


class _Extremes:
    """The least and the greatest value so far in each of some columns."""

    def __init__(self, columns: int) -> None:
        self._low = np.full(columns, np.inf)
        self._high = np.full(columns, -np.inf)

    def add(self, columns: Sequence[np.ndarray]) -> None:
        self._low = np.minimum(self._low, [column.min(initial=np.inf) for column in columns])
        self._high = np.maximum(self._high, [column.max(initial=-np.inf) for column in columns])

    def total(self, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
        """Collective. The least and the greatest on any rank."""
        return reduce_array(comm, self._low, MPI.MIN), reduce_array(comm, self._high, MPI.MAX)


class SkyCatalog:
    """One catalogue of a survey, read as positions and weights. Making one is collective, like its public methods.

    Attributes
    ----------
    label
        What messages and the record call the file.
    frame
        That of the positions which it gives. It starts as the file's own.
    warnings
        Doubts about how the file is understood, for the caller to show. `scan` may add to them.
    """

    def __init__(self, path: Path, options: SkyReadOptions, comm: Comm, layout: CatalogLayout | None = None) -> None:
        self.path = path
        self.label = str(path)
        self._options = options
        self._comm = comm
        if layout is None:
            (layout,) = find_layouts([(path, options)], comm)
        self.table, self.spans, self.coordinates, self.weights, self.carried_column = layout
        self.warnings = [*self.coordinates.warnings, *self.weights.warnings]
        self._column_numbers = self.coordinates.numbers + self.weights.numbers
        if self.carried_column is not None and self.carried_column not in self._column_numbers:
            self._column_numbers.append(self.carried_column)
        self._own_frame = "galactic" if self.coordinates.kind == "galactic" else "equatorial"
        self.frame = self._own_frame

    def _require(self, good: np.ndarray, rows: np.ndarray, values: np.ndarray, fault: str, remedy: str) -> None:
        if not good.all():
            bad = int(np.argmin(good))
            raise InputError(f"row {rows[bad]} (counted from 0) of {self.path} has {fault}: {values[bad]}. {remedy}.")

    def _check_coordinates(self, plain: np.ndarray, rows: np.ndarray) -> None:
        if not np.isfinite(plain).all():
            is_finite = np.isfinite(plain).all(axis=1)
            self._require(is_finite, rows, plain, "a NaN or an infinity", "Correct or remove that row")
        if self.coordinates.kind != "cartesian":
            _, latitude, _ = plain.T
            is_possible = (latitude >= -POLE) & (latitude <= POLE)
            remedy = "RA and Dec may be swapped: check --columns and the units"
            self._require(is_possible, rows, latitude, "a latitude beyond 90 degrees", remedy)

    def _check_redshifts(self, z: np.ndarray, rows: np.ndarray) -> None:
        self._require(z > 0, rows, z, "a redshift z <= 0", "Cut such rows with --zrange, or check for swapped columns")
        lowest, highest = self._options.distances.redshift_range
        remedy = "Cut such rows with --zrange, or check --columns; for cz or distances, give --radial"
        self._require((lowest <= z) & (z <= highest), rows, z, f"a redshift outside {lowest:g} to {highest:g}", remedy)

    def _checked_weights(self, values: ColumnValues, rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            weights = self.weights.of(values, len(rows))
        self._require(np.isfinite(weights), rows, weights, "a weight that is NaN or infinite", "Correct that row")
        terms = [values[number] for number in self.weights.numbers]  # two negative ones would hide each other
        for column in [weights, *terms]:
            self._require(column >= 0, rows, column, "a negative weight", "Correct that row, or check --weights")
        return weights

    def _is_in_range(self, z: np.ndarray) -> np.ndarray:
        if self._options.zrange is None:
            return np.ones(len(z), bool)
        nearest, farthest = self._options.zrange
        return (nearest <= z) & (z <= farthest) & (z > 0)

    def _checked(self, batch: Batch | None, first_row: int) -> SkyRows:
        distances = self._options.distances
        values = dict.fromkeys(self._column_numbers, np.empty(0)) if batch is None else batch.values
        plain = self.coordinates.plain(values)
        rows = np.arange(first_row, first_row + len(plain))
        self._check_coordinates(plain, rows)

        z = self.coordinates.redshifts(plain, distances)
        keep = self._is_in_range(z)
        carried = None if self.carried_column is None else values[self.carried_column][keep]
        if not keep.all():
            places = np.flatnonzero(keep)  # taking these is several times faster than indexing with `keep`
            plain = plain.T.take(places, axis=1).T
            rows = first_row + places
            z = z.take(places)
            values = {number: values[number].take(places) for number in self.weights.numbers}
        self._check_redshifts(z, rows)
        weights = self._checked_weights(values, rows)
        positions = rotated(self.coordinates.positions(plain, distances), self._own_frame, self.frame)
        return SkyRows(positions, weights, rows, plain, keep, batch, carried)

    def batches(self) -> Iterator[SkyRows]:
        """As many on every rank. The ranks' batches of one round follow each other in the file."""
        comm = self._comm
        rows_before = 0
        with ExitStack() as files:
            with fail_together(comm), parsing(self.path):
                read = files.enter_context(self.table.reader(self._column_numbers))
            for round_start in range(0, len(self.spans), comm.size):
                own_number = round_start + comm.rank
                with fail_together(comm), parsing(self.path):
                    batch = read(self.spans[own_number]) if own_number < len(self.spans) else None
                count = 0 if batch is None else len(batch.values[self._column_numbers[0]])
                offset, rows_of_round = offset_and_total(count, comm)
                with fail_together(comm):
                    sky_rows = self._checked(batch, rows_before + offset)
                rows_before += rows_of_round
                yield sky_rows

    def _check_angle_unit(self, longitude: ValueRange, latitude: ValueRange) -> None:
        """Where nothing states that the angles are degrees, their ranges must not suggest otherwise."""
        ranges = (
            f"its longitudes run from {longitude.least:.4g} to {longitude.greatest:.4g} "
            f"and its latitudes from {latitude.least:.4g} to {latitude.greatest:.4g}"
        )
        longitudes_fit_radians = longitude.lies_within(-np.pi, 2 * np.pi, ANGLE_ROUNDING)
        if longitudes_fit_radians and latitude.lies_within(-np.pi / 2, np.pi / 2, ANGLE_ROUNDING):
            raise InputError(f"the angles of {self.path} look like radians: {ranges}. Give --angle-unit rad, or deg.")
        if longitude.lies_within(0, HOURS):
            message = f"the RA of {self.path} may be in hours: {ranges}. Give --angle-unit hour, or deg."
            is_narrow_in_degrees = latitude.width > 2 * longitude.width
            fills_the_day = longitude.least < 1 and longitude.greatest > HOURS - 1
            if is_narrow_in_degrees or fills_the_day:
                raise InputError(message)
            if message not in self.warnings:
                self.warnings.append(message)

    def scan(self, census: Census) -> CatalogSummary:
        """Check every row, and add the kept ones to the census."""
        positions = _Extremes(3)
        others = _Extremes(4)  # the plain coordinates and the weight
        imprecise = self.table.imprecise_columns(self.coordinates.numbers)
        rows_here = 0
        kept_here = 0
        for batch in self.batches():
            census.add(batch.positions, batch.weights)
            positions.add(list(batch.positions.T))
            others.add([*batch.plain.T, batch.weights])
            for number, column in imprecise.items():
                if batch.batch is not None:
                    column.add(batch.batch.values[number][batch.keep])
            rows_here += len(batch.keep)
            kept_here += len(batch.rows)
        rows = self._comm.allreduce(rows_here)
        kept = self._comm.allreduce(kept_here)
        if not kept:
            cause = f"none of the {rows} rows of {self.path} is within --zrange" if rows else f"{self.path} has no rows"
            raise InputError(f"{cause}. Check the file, and which columns were used.")

        low, high = others.total(self._comm)
        longitude, latitude, radial, weight = map(ValueRange, low, high)
        if not self.coordinates.has_angle_unit:
            self._check_angle_unit(longitude, latitude)
        for column in imprecise.values():
            for share in self._comm.allgather(column):
                column.add_column(share)
        bounds = positions.total(self._comm)
        return CatalogSummary(rows, kept, bounds, longitude, latitude, radial, weight, list(imprecise.values()))

    def _copy_plan(self, summary: CatalogSummary) -> CopyPlan:
        return CopyPlan(summary.kept, drops_rows=summary.kept < summary.rows, replaced=self.coordinates.numbers)

    def require_rewritable(self, summary: CatalogSummary) -> None:
        """Raise now, if `write_moved` would not be able to make its copy."""
        on_root(self._comm, lambda: self.table.require_rewritable(self._copy_plan(summary), summary.imprecise))

    def write_moved(
        self, destination: Destination, summary: CatalogSummary, move: Callable[[SkyRows], np.ndarray]
    ) -> None:
        """Write a copy of the kept rows, at the positions that the collective `move` gives."""
        is_signed = summary.longitude.least < 0

        def encoded_batches() -> Iterator[Any]:
            for sky_rows in self.batches():
                positions = rotated(move(sky_rows), self.frame, self._own_frame)
                new_values = self.coordinates.stored(positions, self._options.distances, is_signed)
                with fail_together(self._comm), parsing(self.path):
                    encoded = None if sky_rows.batch is None else sky_rows.batch.encode(sky_rows.keep, new_values)
                yield encoded

        self.table.write_copy(destination, self._copy_plan(summary), encoded_batches(), self._comm)
