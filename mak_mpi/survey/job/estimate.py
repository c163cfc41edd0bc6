"""What a survey's job will need, from its catalogues or from their sizes, for any number of ranks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from mak_mpi.box.resources import SECONDS_PER_HOP, network_hops
from mak_mpi.checks import require_number
from mak_mpi.cosmology.distances import Distances
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.registry import files_of
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import LIBRARY_BYTES_PER_NODE, LIBRARY_BYTES_PER_RANK
from mak_mpi.points.sky import SQUARE_DEGREES_PER_STERADIAN
from mak_mpi.survey.catalogs.drawn import BYTES_PER_RANDOM
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.outliers import without_outliers
from mak_mpi.survey.catalogs.sets import scan_catalogs
from mak_mpi.survey.geometry import Bounds, SurveyBox
from mak_mpi.survey.job.space import displacements_bytes
from mak_mpi.survey.recon.settings import TransportSettings
from mak_mpi.survey.recon.sizing import SurveySize, expected_cell_count, survey_bytes

WHOLE_SKY = 4 * math.pi * SQUARE_DEGREES_PER_STERADIAN
CHECKPOINT_BYTES_PER_CELL = 8

# On one core of a Zen 3, for catalogues that are not compressed. benchmarks/survey_files.py measures the phases.
SECONDS_TO_START = 3.0
SECONDS_PER_ROW = {"standard": 0.5e-6, "mak": 0.7e-6}  # to check, paint and shift it
SECONDS_PER_BYTE = 1.5e-9  # to read, write and sum it, if the file system keeps up
SECONDS_PER_VOXEL = 0.4e-6
SECONDS_PER_CELL = 12e-6


@dataclass(frozen=True)
class SurveyOutline:
    """All that the needs depend on. `rows` and `copy_bytes` count the galaxies and the randoms that will be written."""

    size: SurveySize
    bounds: Bounds
    rows: float
    copy_bytes: float


class SurveyNeeds(NamedTuple):
    """`cells` are the galaxies and the dust, of which the standard method has none."""

    cells: int
    bytes_per_rank: float
    disk_bytes: float
    seconds: float


class _FirstOfRanks(NamedTuple):
    """Stands for the communicator of a job that has not started. Its first rank has a full share of every mesh."""

    size: int
    rank: int = 0


def _stored_bytes(catalog: SkyCatalog) -> int:
    with parsing(catalog.path):
        return sum(file.stat().st_size for file in files_of(catalog.path))


def _rows_and_bytes(catalog: SkyCatalog) -> tuple[float, int]:
    """For one rank. The rows of a text file are reckoned from the length of its first ones."""
    table = catalog.table
    with parsing(catalog.path), table.reader(catalog.coordinates.numbers[:1]) as read:
        length = sum(span.stop - span.start for span in catalog.spans)
        if not length:
            return 0, _stored_bytes(catalog)
        first = table.first_span()
        (values,) = read(first).values.values()
    return length * len(values) / (first.stop - first.start), _stored_bytes(catalog)


def outline_of_catalogs(
    galaxy_catalogs: Sequence[SkyCatalog], random_catalogs: Sequence[SkyCatalog], randoms_factor: float, comm: Comm
) -> SurveyOutline:
    """Collective. Only the galaxies are read through. Without files of randoms, that many per galaxy are drawn."""
    galaxies = without_outliers(scan_catalogs(galaxy_catalogs, "galaxies", comm), comm)
    kept_share = galaxies.kept / sum(summary.rows for summary in galaxies.summaries)
    copy_bytes = kept_share * on_root(comm, lambda: sum(map(_stored_bytes, galaxy_catalogs)))
    if random_catalogs:
        in_files = on_root(comm, lambda: np.sum([_rows_and_bytes(catalog) for catalog in random_catalogs], axis=0))
        randoms, random_bytes = kept_share * in_files
    else:
        randoms = randoms_factor * galaxies.census.count
        random_bytes = 2 * BYTES_PER_RANDOM * randoms  # before their shift, and after it
    size = SurveySize.of(galaxies.census.count, galaxies.census)
    return SurveyOutline(size, galaxies.counted_bounds, galaxies.kept + randoms, copy_bytes + random_bytes)


def _bounds_of_cap(area: float, near: float, far: float) -> Bounds:
    """Of a round footprint about the diagonal of the axes, which needs about as large a box as real ones do."""
    radius = math.acos(1 - 2 * area / WHOLE_SKY)
    from_axes = math.acos(1 / math.sqrt(3))
    least_cosine = math.cos(min(from_axes + radius, math.pi))
    greatest_cosine = math.cos(max(from_axes - radius, 0))
    low = min(near * least_cosine, far * least_cosine)
    return np.full(3, low), np.full(3, far * greatest_cosine)


def outline_of_sizes(
    galaxies: int,
    area: float,
    zrange: tuple[float, float],
    randoms_factor: float,
    row_bytes: float,
    distances: Distances,
) -> SurveyOutline:
    """`area` is in square degrees. The galaxies are taken to fill the volume evenly."""
    require_number("--area", area, above=0, most=math.ceil(WHOLE_SKY))
    require_number("--row-bytes", row_bytes, above=0)
    require_number("the greater redshift", zrange[1], most=distances.redshift_range[1])
    area = min(area, WHOLE_SKY)
    near, far = distances.distance(np.array(zrange)).tolist()
    volume = area / SQUARE_DEGREES_PER_STERADIAN * (far**3 - near**3) / 3
    rows = galaxies * (1 + randoms_factor)
    size = SurveySize(galaxies, volume, typical_spacing=(volume / galaxies) ** (1 / 3))
    return SurveyOutline(size, _bounds_of_cap(area, near, far), rows, rows * row_bytes)


def survey_needs(
    outline: SurveyOutline, box: SurveyBox, transport: TransportSettings | None, velocities: bool, ranks: int
) -> SurveyNeeds:
    """`transport` is None for the standard method."""
    job = cast(Comm, _FirstOfRanks(ranks))
    for_libraries = LIBRARY_BYTES_PER_RANK + LIBRARY_BYTES_PER_NODE / ranks
    memory = for_libraries + survey_bytes(outline.size, box, transport, job, DEFAULT_BACKEND, velocities)
    cells = 0 if transport is None else expected_cell_count(outline.size, box, transport)
    for_galaxies = displacements_bytes(outline.size.galaxies, velocities)
    disk = outline.copy_bytes + for_galaxies + CHECKPOINT_BYTES_PER_CELL * cells

    method = "standard" if transport is None else "mak"
    for_catalogs = SECONDS_PER_ROW[method] * outline.rows + SECONDS_PER_BYTE * outline.copy_bytes
    core_seconds = for_catalogs + SECONDS_PER_VOXEL * math.prod(box.nmesh) + SECONDS_PER_CELL * cells
    waiting = SECONDS_PER_HOP * network_hops(cells, ranks) if cells else 0
    return SurveyNeeds(cells, memory, disk, SECONDS_TO_START + core_seconds / ranks + waiting)
