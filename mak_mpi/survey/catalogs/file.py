"""A survey's catalogue file as checked positions and weights, one batch per rank at a time, and its shifted copy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.choice import MissingTable, announce_choice
from mak_mpi.io.tables.registry import open_table
from mak_mpi.io.tables.table import Batch, ColumnValues, CopyPlan, Span, Table, TableQuery
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root, reduce_array
from mak_mpi.points.sky import rotated
from mak_mpi.survey.catalogs.columns import ColumnChoices, Coordinates, choose_coordinates, has_usual_columns
from mak_mpi.survey.catalogs.radial import RadialContext
from mak_mpi.survey.catalogs.weights import choose_weights
from mak_mpi.survey.geometry import Bounds
from mak_mpi.survey.selection.census import Census

ANGLE_ROUNDING = 1e-5  # by which an angle in single precision may pass its limit
HOURS = 24


class PartnerFiles(NamedTuple):
    """The randoms that go with some galaxies, or the galaxies that go with some randoms, and their --columns."""

    paths: Sequence[Path] = ()
    columns: Sequence[str] | None = None


@dataclass(frozen=True)
class SkyReadOptions:
    """How to read a file.

    Attributes
    ----------
    partners
        They help to tell one survey's rule for weights from another's.
    asks_for_radial
        Whether to refuse a file with two plausible radial columns. This is for files that no run has read yet.
    """

    distances: Distances
    choices: ColumnChoices = field(default_factory=ColumnChoices)
    weights: Sequence[str] | None = None
    dataset: str | None = None
    zrange: tuple[float, float] | None = None
    is_randoms: bool = False
    partners: PartnerFiles = field(default_factory=PartnerFiles)
    asks_for_radial: bool = False


@dataclass
class SkyRows:
    """The rows of one batch that are in the range of redshift. A rank whose turn has no batch gets none."""

    positions: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # their numbers in the file
    plain: np.ndarray  # the coordinates in degrees, z or Mpc/h
    keep: np.ndarray  # for every row of the batch
    batch: Batch | None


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


def open_sky_table(path: Path, dataset: str | None, columns: Sequence[str] | None = None) -> Table:
    """For one rank. The table that a survey would read, given this --dataset and these --columns."""
    query = TableQuery(is_survey=True, has_usual_names=has_usual_columns, dataset=dataset, columns=columns)
    return open_table(path, query)


def _open_for_role(path: Path, dataset: str | None, columns: Sequence[str] | None, is_randoms: bool) -> Table:
    """One --dataset serves all files, so randoms that lack that table are read if they leave no choice."""
    try:
        return open_sky_table(path, dataset, columns)
    except MissingTable:
        if not is_randoms:
            raise
        with suppress(InputError):
            table = open_sky_table(path, None, columns)
            if not table.choice_note:
                table.choice_note = f"{path} has no table {dataset}, so its only table of coordinates is read."
                return table
        raise


def _partner_tables(options: SkyReadOptions) -> Iterator[Table]:
    for path in options.partners.paths:
        with suppress(InputError):  # it is reported when that file's own turn comes
            yield _open_for_role(path, options.dataset, options.partners.columns, not options.is_randoms)


def _table_and_spans(path: Path, options: SkyReadOptions, ranks: int) -> tuple[Table, list[Span]]:
    table = _open_for_role(path, options.dataset, options.choices.columns, options.is_randoms)
    announce_choice(table)
    with parsing(path):
        return table, table.spans(ranks)


def _coordinates_of(table: Table, options: SkyReadOptions) -> Coordinates:
    context = RadialContext(options.distances, options.zrange, options.is_randoms, options.asks_for_radial)
    return choose_coordinates(table, options.choices, context)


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

    def __init__(self, path: Path, options: SkyReadOptions, comm: Comm) -> None:
        self.path = path
        self.label = str(path)
        self._options = options
        self._comm = comm
        self.table, self._spans = on_root(comm, lambda: _table_and_spans(path, options, comm.size))
        self.coordinates = on_root(comm, lambda: _coordinates_of(self.table, options))
        partners = partial(_partner_tables, options)
        self.weights = on_root(comm, lambda: choose_weights(self.table, options.weights, options.is_randoms, partners))
        self.warnings = [*self.coordinates.warnings, *self.weights.warnings]
        self._column_numbers = self.coordinates.numbers + self.weights.numbers
        self._own_frame = "galactic" if self.coordinates.kind == "galactic" else "equatorial"
        self.frame = self._own_frame

    def _require(self, good: np.ndarray, rows: np.ndarray, values: np.ndarray, fault: str, remedy: str) -> None:
        if not good.all():
            bad = int(np.argmin(good))
            raise InputError(f"row {rows[bad]} (counted from 0) of {self.path} has {fault}: {values[bad]}. {remedy}.")

    def _check_coordinates(self, plain: np.ndarray, rows: np.ndarray) -> None:
        self._require(np.isfinite(plain).all(axis=1), rows, plain, "a NaN or an infinity", "Correct or remove that row")
        if self.coordinates.kind != "cartesian":
            _, latitude, _ = plain.T
            is_possible = np.abs(latitude) <= 90 + ANGLE_ROUNDING
            remedy = "RA and Dec may be swapped: check --columns and the units"
            self._require(is_possible, rows, latitude, "a latitude beyond 90 degrees", remedy)

    def _check_redshifts(self, z: np.ndarray, rows: np.ndarray) -> None:
        self._require(z > 0, rows, z, "a redshift z <= 0", "Cut such rows with --zrange, or check for swapped columns")
        lowest, highest = self._options.distances.redshift_range
        remedy = "Cut such rows with --zrange, or check --columns; for cz or distances, give --radial"
        self._require((lowest <= z) & (z <= highest), rows, z, f"a redshift outside {lowest:g} to {highest:g}", remedy)

    def _checked_weights(self, values: ColumnValues, keep: np.ndarray, kept_rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            weights = self.weights.of(values, len(keep))[keep]
        self._require(np.isfinite(weights), kept_rows, weights, "a weight that is NaN or infinite", "Correct that row")
        terms = [values[number][keep] for number in self.weights.numbers]  # two negative ones would hide each other
        for column in [weights, *terms]:
            self._require(column >= 0, kept_rows, column, "a negative weight", "Correct that row, or check --weights")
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
        rows = first_row + np.arange(len(plain))
        self._check_coordinates(plain, rows)

        z = self.coordinates.redshifts(plain, distances)
        keep = self._is_in_range(z)
        plain = plain[keep]
        rows = rows[keep]
        self._check_redshifts(z[keep], rows)
        weights = self._checked_weights(values, keep, rows)
        positions = rotated(self.coordinates.positions(plain, distances), self._own_frame, self.frame)
        return SkyRows(positions, weights, rows, plain, keep, batch)

    def batches(self) -> Iterator[SkyRows]:
        """As many on every rank. The ranks' batches of one round follow each other in the file."""
        comm = self._comm
        rows_before = 0
        with ExitStack() as files:
            with fail_together(comm), parsing(self.path):
                read = files.enter_context(self.table.reader(self._column_numbers))
            for round_start in range(0, len(self._spans), comm.size):
                own_number = round_start + comm.rank
                with fail_together(comm), parsing(self.path):
                    batch = read(self._spans[own_number]) if own_number < len(self._spans) else None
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
        rows_here = 0
        kept_here = 0
        for batch in self.batches():
            census.add(batch.positions, batch.weights)
            positions.add(list(batch.positions.T))
            others.add([*batch.plain.T, batch.weights])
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
        return CatalogSummary(rows, kept, positions.total(self._comm), longitude, latitude, radial, weight)

    def _copy_plan(self, summary: CatalogSummary) -> CopyPlan:
        return CopyPlan(summary.kept, drops_rows=summary.kept < summary.rows, replaced=self.coordinates.numbers)

    def require_rewritable(self, summary: CatalogSummary) -> None:
        """Raise now, if `write_moved` would not be able to make its copy."""
        on_root(self._comm, lambda: self.table.require_rewritable(self._copy_plan(summary)))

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
