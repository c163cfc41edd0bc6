"""What `info` says of a survey's catalogue, and of its mask."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mak_mpi.errors import MakError
from mak_mpi.io.labels import find_triple, has_positions, names_of, sky_names
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import warn
from mak_mpi.survey.catalogs.columns import has_usual_columns
from mak_mpi.survey.catalogs.file import SkyCatalog, ValueRange
from mak_mpi.survey.catalogs.opening import SkyReadOptions, open_sky_table
from mak_mpi.survey.catalogs.radial import radial_numbers
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.healpix_file import is_healpix_file, read_healpix_map
from mak_mpi.survey.selection.mask import map_description, map_warnings

SQUARE_DEGREES_OF_SKY = 4 * np.pi * np.degrees(1) ** 2


def _labels_to_read(path: Path, dataset: str | None, columns: Sequence[str] | None) -> list[str]:
    try:
        labels = open_sky_table(path, dataset, columns).labels
        return [labels[number] for number in find_triple(path, labels, columns)] if columns else labels
    except MakError:  # the reader that is chosen will say what is wrong
        return []


def _kind_of_file(path: Path, dataset: str | None, columns: Sequence[str] | None) -> str:
    labels = _labels_to_read(path, dataset, columns)
    if has_positions(labels):
        return "box"
    if not columns and not has_usual_columns(labels) and is_healpix_file(path):
        return "mask"
    names = names_of(labels)
    ends_in_radial = bool(columns) and bool(radial_numbers(labels[2:])) and names[2] != "z"
    return "survey" if sky_names(names) or ends_in_radial else "box"


def kind_of_file(path: Path, dataset: str | None, columns: Sequence[str] | None, comm: Comm) -> str:
    """Collective. "survey" for angles on the sky without Cartesian positions, "mask" for a map, and else "box"."""
    return on_root(comm, lambda: _kind_of_file(path, dataset, columns))


def _mask_facts(path: Path, comm: Comm) -> dict[str, str]:
    stored = read_healpix_map(path)
    for message in map_warnings(stored, path):
        warn(comm, message)
    return {
        "format": "HEALPix map: a mask, for --mask of the survey and mock commands",
        "read": map_description(stored, assumed_frame="the galaxies' frame"),
        "pixels": f"{len(stored.pixels)} of {12 * stored.nside**2} are above 0",
        "values": _text_of(ValueRange(stored.values.min(), stored.values.max())),
    }


def describe_mask(path: Path, comm: Comm) -> dict[str, str]:
    """Collective. Read the map on one rank, and give the lines to show by their headings."""
    return on_root(comm, lambda: _mask_facts(path, comm))


def _text_of(values: ValueRange) -> str:
    return f"{values.least:.6g} to {values.greatest:.6g}"


def describe_survey(path: Path, options: SkyReadOptions, distances_account: str, comm: Comm) -> dict[str, str]:
    """Collective. Read the whole catalogue, and give the lines to show by their headings."""
    catalog = SkyCatalog(path, replace(options, zrange=options.zrange or (0, np.inf)), comm)
    census = Census()
    summary = catalog.scan(census)
    total = census.total(comm)
    for message in catalog.warnings:
        warn(comm, message)

    facts = {
        "format": f"{catalog.table.format}: a survey, for the survey command",
        "rows": str(summary.rows),
        "read": catalog.coordinates.description,
    }
    ranges = (summary.longitude, summary.latitude, summary.radial)
    if catalog.coordinates.kind == "cartesian":
        facts |= {f"{axis} range": f"{_text_of(values)} Mpc/h" for axis, values in zip("xyz", ranges, strict=True)}
    else:
        facts["longitude"] = f"{_text_of(summary.longitude)} deg"
        facts["latitude"] = f"{_text_of(summary.latitude)} deg"
        if catalog.coordinates.radial == "distance":
            facts["distance"] = f"{_text_of(summary.radial)} Mpc/h"
        else:
            facts["redshift"] = _text_of(summary.radial)
    facts["outside --zrange" if options.zrange else "z <= 0"] = f"{summary.rows - summary.kept} rows"
    facts["weights"] = f"{catalog.weights.description}; {_text_of(summary.weight)}; {summary.kept - total.count} are 0"
    if total.count:
        facts["area"] = f"at most about {total.sky_fraction() * SQUARE_DEGREES_OF_SKY:.0f} square degrees"
        facts["mean distance"] = f"{total.mean_distance():.5g} Mpc/h, {distances_account}"
    return facts
