"""Text catalogues: plain, CSV, ECSV, and the lists of Rockstar, consistent-trees and AHF."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.columns import TABLE_OPTIONS, Columns
from mak_mpi.io.catalogs.source import Chunk, Piece, Selection, Source
from mak_mpi.io.labels import POSITIONS, split_label
from mak_mpi.io.text.table import TextTable
from mak_mpi.io.units import UNITS, unit_from_text

_FINDERS = {"id descid": "Rockstar", "scale id": "consistent-trees", "id hosthalo": "AHF"}
_ROCKSTAR_FIXED_COLUMNS = 18  # ID to Spin are the same in every version
_VALUE = r"\s*[=:]\s*([-+]?[\d.]+(?:e[-+]?\d+)?)"


def _column_labels(table: TextTable) -> tuple[list[str], str]:
    """The labels, and the halo finder that they point to."""
    lines = [(line, table.labels_of(line)) for line in table.header]
    for _, labels in reversed(lines):
        labels = labels[: table.width] if not any(labels[table.width :]) else labels  # a trailing delimiter
        names = [split_label(label)[0] for label in labels]
        finder = _FINDERS.get(" ".join(names[:2]), "")
        if not any(set(triple) <= set(names) for triple in POSITIONS):
            continue
        if len(labels) == table.width:
            return labels, finder
        if finder == "Rockstar" and table.width > _ROCKSTAR_FIXED_COLUMNS:
            known = labels[:_ROCKSTAR_FIXED_COLUMNS] + [""] * (table.width - _ROCKSTAR_FIXED_COLUMNS)
            return [*known[:-1], "PID" if names[-1] == "pid" else ""], finder
        if len(labels) < table.width and not any(field for row in table.sample for field in row[len(labels) :]):
            return labels + [""] * (table.width - len(labels)), finder
        if table.width > 3:
            return [f"unclear{number}" for number in range(table.width)], finder
    for line, labels in reversed(lines):
        # Over three columns, a comment of three words is more likely prose than names.
        if len(labels) == table.width and (table.width > 3 or not line.lstrip().startswith("#")):
            return labels, ""
    return [""] * table.width, ""


def _header_value(header: str, *names: str) -> float | None:
    found = re.search(rf"(?i)(?:^|[#;,{{])\s*(?:{'|'.join(names)}){_VALUE}", header, re.MULTILINE)
    return float(found[1]) if found else None


def _describe_header(source: Source, table: TextTable, columns: Columns, finder: str) -> None:
    header = "\n".join(table.header)
    source.omega_m, source.hubble = _header_value(header, "Om", "Omega_M"), _header_value(header, "h", "h0")
    scale, source.redshift = _header_value(header, "a") if finder else None, _header_value(header, "redshift")
    if finder == "consistent-trees":
        if len({row[0] for row in table.sample}) > 1:
            raise InputError(f"{table.path} is a merger tree, with halos of many epochs. Give an hlist file of one.")
        scale = float(table.sample[0][0])
    if scale:
        source.redshift = 1 / scale - 1
    if finder:
        source.unit, source.unit_reason = UNITS["kpc/h" if finder == "AHF" else "Mpc/h"], f"{finder}'s convention"
    if stated := re.search(r"(?i)Units: Positions in (.*)", header):
        source.unit, source.unit_reason = unit_from_text(stated[1]), "stated in the header"
    units = {name.lower(): unit for name, unit in table.stated_units().items()}
    columns.describe(source, [units.get(name, "") for name in columns.names])
    if box := re.search(rf"(?i)box[ _]?size{_VALUE}[ \t]*([a-z /]*)", header):
        stated_unit, unit = unit_from_text(box[2]), source.unit or UNITS["Mpc/h"]
        if stated_unit is None or stated_unit.per_h == unit.per_h:
            source.boxsize = np.full(3, float(box[1]) * (stated_unit.mpc / unit.mpc if stated_unit else 1))


def _column_kinds(table: TextTable, columns: Columns) -> dict[int, str]:
    kinds = {}
    if "id" in columns.chosen:
        (number,) = columns.chosen["id"]
        values = [row[number] for row in table.sample if len(row) > number]
        if all(re.fullmatch(r"[-+]?\d+", value) for value in values):
            kinds[number] = "u8" if max(map(int, values)) >= 2**62 else "i8"
        elif not all(re.fullmatch(r"[-+\d.,eEdD]+", value) for value in values):
            del columns.chosen["id"]  # names, not numbers
    return {number: kinds.get(number, "f8") for numbers in columns.chosen.values() for number in numbers}


def _read(table: TextTable, columns: Columns, kinds: dict[int, str], start: int, stop: int) -> Iterator[Chunk]:
    return map(columns.chunk, table.rows(kinds, start, stop))


def describe(path: Path, selection: Selection) -> Source:
    table = TextTable(path)
    labels, finder = _column_labels(table)
    if "unclear0" in labels and selection.columns is None:
        raise InputError(f"the header of {path} does not match its {table.width} columns. Give --columns by number.")
    columns = Columns(path, labels, selection)
    if finder == "AHF" and table.sample[0][1] == "0":  # the first halo is a host; versions mark them -1 or 0
        columns.host_marker = 0
    read = partial(_read, table, columns, _column_kinds(table, columns))
    name = finder or ("ECSV" if any("%ECSV" in line for line in table.header) else "plain")
    source = Source(f"text ({name})", [Piece(path, table.file.size() - table.start, read)], TABLE_OPTIONS, False)
    _describe_header(source, table, columns, finder)
    return source
