"""What `info` says of a survey's catalogue."""

from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import MakError
from mak_mpi.io.labels import POSITIONS, names_of
from mak_mpi.io.tables.detect import open_table
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.survey.catalogs.columns import ColumnChoices, usual_columns
from mak_mpi.survey.catalogs.file import SkyCatalog, SkyReadOptions
from mak_mpi.survey.selection.census import Census


def _has_sky_coordinates(labels: list[str]) -> bool:
    is_cartesian = any(set(triple) <= set(names_of(labels)) for triple in POSITIONS)
    return usual_columns(labels) is not None and not is_cartesian


def is_survey(path: Path, dataset: str | None, comm: Comm) -> bool:
    """Collective. Whether the file has angles on the sky, and no Cartesian positions."""

    def look() -> bool:
        try:
            return _has_sky_coordinates(open_table(path, dataset, 1, _has_sky_coordinates).labels)
        except MakError:  # the readers of boxes will say what is wrong
            return False

    return on_root(comm, look)


def describe_survey(
    path: Path,
    comm: Comm,
    omega_m: float = PLANCK15_OMEGA_M,
    hubble: float | None = None,
    length_unit: str | None = None,
    dataset: str | None = None,
) -> dict[str, str]:
    """Collective."""
    distances, census = Distances.flat(Background(omega_m)), Census()
    choices = ColumnChoices(hubble=hubble, length_unit=None if length_unit == "box" else length_unit)
    catalogue = SkyCatalog(path, SkyReadOptions(distances, choices, dataset=dataset, zrange=(0, np.inf)), comm)
    summary, total = catalogue.scan(census), census.total(comm)
    longitude, latitude, radial, weight = (
        f"{low:.6g} to {high:.6g}" for low, high in zip(summary.low[3:], summary.high[3:], strict=True)
    )
    is_distance = catalogue.coordinates.radial == "distance"
    facts = {
        "format": f"{catalogue.table.format}: a survey, for the survey command",
        "rows": str(summary.rows),
        "read": catalogue.coordinates.description,
        "longitude": f"{longitude} deg",
        "latitude": f"{latitude} deg",
        "distance" if is_distance else "redshift": radial + " Mpc/h" * is_distance,
        "z <= 0": f"{summary.rows - summary.kept} rows",
        "weights": f"{catalogue.weights.description}; {weight}; {summary.kept - total.count} are 0",
    }
    if total.count:
        facts["area"] = f"at most about {total.sky_fraction() * 4 * np.pi * np.degrees(1) ** 2:.0f} square degrees"
        facts["mean distance"] = f"{total.mean_distance():.5g} Mpc/h, for Omega_m {omega_m:.6g}"
    return facts
