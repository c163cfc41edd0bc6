"""Writing new catalogues: randoms that are drawn from a selection, and the selection that galaxies and a mask imply."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import FORMAT_VERSION
from mak_mpi.io.tables.base import row_spans, write_in_turn
from mak_mpi.io.tables.fits import as_fits_rows, new_fits_table
from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import distance_of, to_sky
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.selection.footprint import Footprint
from mak_mpi.survey.selection.function import SelectionFunction

SHELL_WIDTH = 10.0  # Mpc/h, of the bins of n(z)
WEIGHT_STEPS = 1 << 28  # weights are summed as whole steps of the largest, which gives the same sum in any order
Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class NewSkyCatalog:
    """A FITS table of angles, redshifts and further columns."""

    path: Path
    name: Path  # what the file will be called
    frame: str
    distances: Distances

    def columns(self, positions: np.ndarray, others: Columns) -> Columns:
        longitude, latitude, distance = to_sky(positions)
        first, second = ("GLON", "GLAT") if self.frame == "galactic" else ("RA", "DEC")
        return {first: longitude, second: latitude, "Z": self.distances.redshift(distance), **others}

    def write(self, pieces: Iterable[Columns], empty: Columns, rows: int, comm: Comm) -> None:
        """Collective, with as many pieces on every rank."""
        units, cards = dict.fromkeys(list(empty)[:2], "deg"), {"MAKFORM": FORMAT_VERSION}
        encoded = map(as_fits_rows, pieces)
        write_in_turn(self.name, lambda: new_fits_table(self.path, empty, units, rows, cards), encoded, comm)


def write_randoms(
    file: NewSkyCatalog, selection: SelectionFunction, count: int, seed: int, weight_name: str, comm: Comm
) -> None:
    """Collective. The file is the same on any number of ranks."""

    def drawn(start: int, stop: int) -> Columns:
        positions = selection.draw(seed, start, stop)
        return file.columns(positions, {weight_name: selection.weight_at(positions)})

    def pieces() -> Iterator[Columns]:
        spans = row_spans(count, 32, comm.size)
        for first in range(comm.rank, len(spans) + comm.rank, comm.size):
            yield drawn(*(spans[first] if first < len(spans) else (0, 0)))

    file.write(pieces(), drawn(0, 0), count, comm)


def selection_of(galaxies: Sequence[SkyCatalog], footprint: Footprint, comm: Comm) -> tuple[SelectionFunction, int]:
    """Collective. The mask with the galaxies' own n(z) and mean weights, and how many galaxies lie outside it."""
    distances, weights, outside = [], [], 0
    for chunk in (chunk for catalogue in galaxies for chunk in catalogue.batches()):
        positions = chunk.positions[chunk.weights > 0]
        distances.append(distance_of(positions))
        weights.append(chunk.weights[chunk.weights > 0])
        outside += int(np.count_nonzero(footprint.completeness(positions) == 0))
    distance, weight = np.concatenate(distances), np.concatenate(weights)
    extremes = np.array(comm.allgather([distance.min(initial=np.inf), distance.max(initial=0), weight.max(initial=0)]))
    nearest, farthest, heaviest = extremes[:, 0].min(), extremes[:, 1].max(), extremes[:, 2].max()
    if not farthest > nearest:
        raise InputError("the galaxies have no spread in distance, so they give no n(z). Check the columns.")
    edges = np.linspace(nearest, farthest, int(np.ceil((farthest - nearest) / SHELL_WIDTH)) + 1)
    shell = np.clip(np.searchsorted(edges, distance) - 1, 0, len(edges) - 2)
    steps = np.zeros(len(edges) - 1, np.int64)
    np.add.at(steps, shell, np.rint(weight / heaviest * WEIGHT_STEPS).astype(np.int64))
    counts = reduce_array(comm, np.bincount(shell, minlength=len(steps)))
    summed = reduce_array(comm, steps) * (heaviest / WEIGHT_STEPS)
    return SelectionFunction.of_counts(footprint, edges, counts, summed), comm.allreduce(outside)
