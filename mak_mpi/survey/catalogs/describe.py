"""What `info` says of a survey's catalogue."""

from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import MakError
from mak_mpi.io.labels import has_positions
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import warn
from mak_mpi.survey.catalogs.columns import ColumnChoices, has_usual_columns
from mak_mpi.survey.catalogs.file import SkyCatalog, SkyReadOptions, ValueRange, open_sky_table
from mak_mpi.survey.selection.census import Census

SQUARE_DEGREES_OF_SKY = 4 * np.pi * np.degrees(1) ** 2


def _has_only_sky_coordinates(path: Path, dataset: str | None) -> bool:
    try:
        labels = open_sky_table(path, dataset).labels
    except MakError:  # the readers of boxes will say what is wrong
        return False
    return has_usual_columns(labels) and not has_positions(labels)


def is_survey(path: Path, dataset: str | None, comm: Comm) -> bool:
    """Collective. Whether the file has angles on the sky, and no Cartesian positions."""
    return on_root(comm, lambda: _has_only_sky_coordinates(path, dataset))


def _text_of(values: ValueRange) -> str:
    return f"{values.least:.6g} to {values.greatest:.6g}"


def describe_survey(
    path: Path,
    comm: Comm,
    omega_m: float = PLANCK15_OMEGA_M,
    hubble: float | None = None,
    length_unit: str | None = None,
    dataset: str | None = None,
) -> dict[str, str]:
    """Collective. Read the whole catalogue, and give the lines to show by their headings."""
    distances = Distances.flat(Background(omega_m))
    choices = ColumnChoices(hubble=hubble, length_unit=None if length_unit == "box" else length_unit)
    catalog = SkyCatalog(
        path, SkyReadOptions(distances, choices, dataset=dataset, zrange=(0, np.inf), asks_for_radial=True), comm
    )
    census = Census()
    summary = catalog.scan(census)
    total = census.total(comm)
    for message in catalog.warnings:
        warn(comm, message)

    facts = {
        "format": f"{catalog.table.format}: a survey, for the survey command",
        "rows": str(summary.rows),
        "read": catalog.coordinates.description,
        "longitude": f"{_text_of(summary.longitude)} deg",
        "latitude": f"{_text_of(summary.latitude)} deg",
    }
    if catalog.coordinates.radial == "distance":
        facts["distance"] = f"{_text_of(summary.radial)} Mpc/h"
    else:
        facts["redshift"] = _text_of(summary.radial)
    facts["z <= 0"] = f"{summary.rows - summary.kept} rows"
    facts["weights"] = f"{catalog.weights.description}; {_text_of(summary.weight)}; {summary.kept - total.count} are 0"
    if total.count:
        facts["area"] = f"at most about {total.sky_fraction() * SQUARE_DEGREES_OF_SKY:.0f} square degrees"
        facts["mean distance"] = f"{total.mean_distance():.5g} Mpc/h, for Omega_m {omega_m:.6g}"
    return facts
