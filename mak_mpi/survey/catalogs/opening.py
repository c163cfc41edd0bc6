"""Opening a survey's catalogues: which table each file has, and which columns hold its coordinates and weights."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.labels import find_column, find_proxy_column
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.choice import MissingTable, announce_choice
from mak_mpi.io.tables.registry import open_table
from mak_mpi.io.tables.table import Span, Table, TableQuery
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.errands import dealt_out
from mak_mpi.survey.catalogs.columns import ColumnChoices, Coordinates, choose_coordinates, has_usual_columns
from mak_mpi.survey.catalogs.radial import RadialContext
from mak_mpi.survey.catalogs.weights import Weights, choose_weights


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
    carried
        A further column to read as it is, such as a mass proxy.
    may_lack_carried
        Whether a file without that column is read all the same.
    """

    distances: Distances
    choices: ColumnChoices = field(default_factory=ColumnChoices)
    weights: Sequence[str] | None = None
    dataset: str | None = None
    zrange: tuple[float, float] | None = None
    is_randoms: bool = False
    partners: PartnerFiles = field(default_factory=PartnerFiles)
    asks_for_radial: bool = False
    carried: str | None = None
    may_lack_carried: bool = False


class CatalogLayout(NamedTuple):
    table: Table
    spans: list[Span]
    coordinates: Coordinates
    weights: Weights
    carried: int | None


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
    with parsing(path):
        return table, table.spans(ranks)


def _carried_column(table: Table, options: SkyReadOptions) -> int | None:
    if options.carried is None:
        return None
    if options.may_lack_carried:
        try:
            find_column(table.path, table.labels, options.carried, "--mass-proxy")
        except InputError:
            return None
    number = find_proxy_column(table.path, table.labels, options.carried)
    table.allow_missing(number)
    return number


def _layout_of(table: Table, spans: list[Span], options: SkyReadOptions) -> CatalogLayout:
    context = RadialContext(options.distances, options.zrange, options.is_randoms, options.asks_for_radial)
    coordinates = choose_coordinates(table, options.choices, context)
    weights = choose_weights(table, options.weights, options.is_randoms, partial(_partner_tables, options))
    return CatalogLayout(table, spans, coordinates, weights, _carried_column(table, options))


def find_layouts(files: Sequence[tuple[Path, SkyReadOptions]], comm: Comm) -> list[CatalogLayout]:
    """Collective. Each file is looked into by one rank, which for a gzipped file means reading it through."""
    tables = dealt_out([partial(_table_and_spans, path, options, comm.size) for path, options in files], comm)
    for table, _ in tables:
        on_root(comm, partial(announce_choice, table))
    errands = [partial(_layout_of, *opened, options) for opened, (_, options) in zip(tables, files, strict=True)]
    return dealt_out(errands, comm)
