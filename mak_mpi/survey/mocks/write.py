"""Writing a mock survey as two FITS catalogues, which are the same from any number of ranks."""

from collections.abc import Iterator

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.io.tables.fits import NamedColumns
from mak_mpi.io.tables.table import BATCH_ROWS, row_ranges
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.catalogs.drawn import BYTES_PER_RANDOM, NewSkyCatalog, NumberedBatch, write_randoms
from mak_mpi.survey.mocks.observe import MockPlan, MockSurvey, selection_of_mock
from mak_mpi.survey.mocks.sizing import BYTES_PER_SORTED_GALAXY, FEWER_GALAXIES, FEWER_RANDOMS, require_mock_memory

GALAXIES = "galaxies.fits"
RANDOMS = "randoms.fits"
STORED_BYTES_PER_GALAXY = 48  # a random's columns, the ID and the true redshift
PROBES_PER_RANK = 1000  # randoms whose distances share the galaxies out


def require_room_to_write(plan: MockPlan, factor: float, folder: OutputFolder, comm: Comm) -> None:
    """Collective. Refuse a mock, with `factor` randoms per galaxy, for which the memory or the disk is too small."""
    galaxies = plan.selection.expected_count
    require_mock_memory(len(plan.simulation.ids), galaxies, 0, comm, BYTES_PER_SORTED_GALAXY)
    for_galaxies = STORED_BYTES_PER_GALAXY * galaxies
    for_randoms = BYTES_PER_RANDOM * factor * galaxies
    remedy = FEWER_RANDOMS if for_randoms > for_galaxies else FEWER_GALAXIES
    require_disk_space({folder.path / GALAXIES: for_galaxies, folder.path / RANDOMS: for_randoms}, comm, remedy)


def _new_catalog(folder: OutputFolder, name: str, distances: Distances) -> NewSkyCatalog:
    return NewSkyCatalog(folder.destination(name), "equatorial", distances)


def _in_order_of_distance(mock: MockSurvey, comm: Comm) -> list[np.ndarray]:
    """Collective. The positions, weights, IDs, true distances and any proxy. Each rank gets an equal shell."""
    probes = selection_of_mock(mock).draw(0, 0, PROBES_PER_RANK * comm.size)
    shell_edges = np.sort(distance_of(probes))[PROBES_PER_RANK::PROBES_PER_RANK]
    distance = distance_of(mock.data_positions)
    route = Route(comm, np.searchsorted(shell_edges, distance))
    order = np.argsort(route.forward(distance), kind="stable")
    del distance
    unsorted = [mock.data_positions, mock.data_weights, mock.ids, distance_of(mock.real_positions)]
    if mock.mass_proxy is not None:
        unsorted.append(mock.mass_proxy)
    return [np.take(route.forward(rows), order, axis=0) for rows in unsorted]


def write_mock_galaxies(mock: MockSurvey, folder: OutputFolder, distances: Distances, comm: Comm) -> int:
    """Collective. Write them in order of distance, and return their number."""
    positions, weights, ids, true_distance, *proxy = _in_order_of_distance(mock, comm)
    catalog = _new_catalog(folder, GALAXIES, distances)
    counts = comm.allgather(len(ids))

    def columns(start: int, stop: int) -> NamedColumns:
        others = {
            "WEIGHT_FKP": weights[start:stop],
            "ID": ids[start:stop].astype(np.int64),
            "Z_COSMO": distances.redshift(true_distance[start:stop]),
        }
        if proxy:
            others["MASS_PROXY"] = proxy[0][start:stop]
        return catalog.columns(positions[start:stop], others)

    def own_batches() -> Iterator[NumberedBatch]:
        """The ranks' shells follow each other in the file. A rank with a smaller shell ends with empty batches."""
        rows_on_lower_ranks = sum(counts[: comm.rank])
        for start, stop in row_ranges(max(counts), BATCH_ROWS):
            yield rows_on_lower_ranks + start, columns(start, stop)

    catalog.write(own_batches(), columns(0, 0), sum(counts), comm)
    return sum(counts)


def write_mock_randoms(
    mock: MockSurvey, folder: OutputFolder, distances: Distances, factor: float, seed: int, comm: Comm
) -> int:
    """Collective. Write `factor` randoms per expected galaxy as they are drawn, and return their number."""
    selection = selection_of_mock(mock)
    count = max(1, round(factor * selection.expected_count))
    write_randoms(_new_catalog(folder, RANDOMS, distances), selection, count, seed, "WEIGHT_FKP", comm)
    return count
