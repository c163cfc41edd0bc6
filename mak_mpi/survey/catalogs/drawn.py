"""Writing new catalogues: randoms that are drawn from a selection, and the selection that galaxies and a mask imply."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.tables.fits import NamedColumns, write_new_table
from mak_mpi.io.tables.table import row_ranges, rows_per_batch
from mak_mpi.parallel.collective import Comm, reduce_array, reduce_number
from mak_mpi.points.sky import distance_of, to_sky
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.selection.footprint import Footprint
from mak_mpi.survey.selection.function import SelectionFunction

BYTES_PER_RANDOM = 32  # two angles, a redshift and a weight
SHELL_WIDTH = 10.0  # Mpc/h, of the bins of n(z)
WEIGHT_STEPS = 1 << 28  # weights are summed as whole steps of the largest, which gives the same sum in any order
# Weights are taken to undo the completeness if it varies by this much in its logarithm, and they fall this steeply.
LEAST_COMPLETENESS_SPREAD = 0.01
LEAST_COMPLETENESS_POWER = 0.3
ANGLE_LABELS = {"equatorial": ("RA", "DEC"), "galactic": ("GLON", "GLAT")}

NumberedBatch = tuple[int, NamedColumns]  # with the number of its first row


@dataclass(frozen=True)
class NewSkyCatalog:
    """A FITS table of angles, redshifts and further columns."""

    destination: Destination
    frame: str
    distances: Distances

    def columns(self, positions: np.ndarray, others: NamedColumns) -> NamedColumns:
        longitude, latitude, distance = to_sky(positions)
        longitude_label, latitude_label = ANGLE_LABELS[self.frame]
        return {longitude_label: longitude, latitude_label: latitude, "Z": self.distances.redshift(distance), **others}

    def write(self, batches: Iterable[NumberedBatch], empty: NamedColumns, rows: int, comm: Comm) -> None:
        """Collective, with as many batches on every rank. `empty` has the columns' types, and `rows` counts all."""
        units = dict.fromkeys(ANGLE_LABELS[self.frame], "deg")
        write_new_table(self.destination, empty, units, rows, {"MAKFORM": FORMAT_VERSION}, batches, comm)


def write_randoms(
    catalog: NewSkyCatalog, selection: SelectionFunction, count: int, seed: int, weight_name: str, comm: Comm
) -> None:
    """Collective. Draw and write this many. The file is the same on any number of ranks."""

    def drawn(start: int, stop: int) -> NamedColumns:
        positions = selection.draw(seed, start, stop)
        return catalog.columns(positions, {weight_name: selection.weight_at(positions)})

    def own_batches() -> Iterator[NumberedBatch]:
        ranges = row_ranges(count, rows_per_batch(count, BYTES_PER_RANDOM, comm.size))
        for round_start in range(0, len(ranges), comm.size):
            own_number = round_start + comm.rank
            start, stop = ranges[own_number] if own_number < len(ranges) else (0, 0)
            yield start, drawn(start, stop)

    catalog.write(own_batches(), drawn(0, 0), count, comm)


def _shell_edges(distance: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. Shells from the nearest of all ranks' galaxies to the farthest."""
    nearest = reduce_number(comm, distance.min(initial=np.inf), MPI.MIN)
    farthest = reduce_number(comm, distance.max(initial=0), MPI.MAX)
    if not farthest > nearest:
        raise InputError("the galaxies have no spread in distance, so they give no n(z). Check the columns.")
    shells = int(np.ceil((farthest - nearest) / SHELL_WIDTH))
    return np.linspace(nearest, farthest, shells + 1)


def _summed_weights(shell: np.ndarray, weight: np.ndarray, shells: int, comm: Comm) -> np.ndarray:
    """Collective. The weight in each shell, to the same last bit on any number of ranks."""
    heaviest = reduce_number(comm, weight.max(initial=0), MPI.MAX)
    steps = np.zeros(shells, np.int64)
    np.add.at(steps, shell, np.rint(weight / heaviest * WEIGHT_STEPS).astype(np.int64))
    return reduce_array(comm, steps) * (heaviest / WEIGHT_STEPS)


def _completeness_power(completeness: np.ndarray, weight: np.ndarray, comm: Comm) -> float:
    """Collective. The slope of the log of the galaxies' weight with that of the completeness, if it clearly falls."""
    terms = np.array([np.ones(len(weight)), np.log(completeness), np.log(weight)])
    products = reduce_array(comm, terms @ terms.T)
    count = products[0, 0]
    means = products[0, 1:] / count
    (spread, covariance), (_, scatter) = products[1:, 1:] / count - np.outer(means, means)
    if spread < LEAST_COMPLETENESS_SPREAD**2:
        return 0.0
    slope = covariance / spread
    error = np.sqrt(max(scatter / spread - slope**2, 0) / count)
    if slope > -max(LEAST_COMPLETENESS_POWER, 5 * error):
        return 0.0
    return round(float(slope), 2)  # which sums in another order do not change


def selection_of(galaxies: CatalogSet, footprint: Footprint, comm: Comm) -> SelectionFunction:
    """Collective. The mask with the galaxies' own n(z) and mean weights. Those outside it must weigh nothing."""
    parts = []
    for batch in galaxies.batches():
        has_weight = batch.weights > 0
        positions = batch.positions[has_weight]
        parts.append((distance_of(positions), footprint.completeness(positions), batch.weights[has_weight]))
    distance, completeness, weight = map(np.concatenate, zip(*parts, strict=True))
    power = _completeness_power(completeness, weight, comm)

    edges = _shell_edges(distance, comm)
    shells = len(edges) - 1
    shell = np.clip(np.searchsorted(edges, distance) - 1, 0, shells - 1)
    counts = reduce_array(comm, np.bincount(shell, minlength=shells))
    summed = _summed_weights(shell, weight / completeness**power, shells, comm)
    return replace(SelectionFunction.of_counts(footprint, edges, counts, summed), completeness_power=power)
