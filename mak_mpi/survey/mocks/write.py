"""Writing a mock survey as two FITS catalogues, which are the same from any number of ranks."""

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.rows import in_index_order
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.catalogs.drawn import NewSkyCatalog, write_randoms
from mak_mpi.survey.mocks.observe import MockSurvey, selection_of_mock

GALAXIES = "galaxies.fits"
RANDOMS = "randoms.fits"
DISTANCE_STEPS = 2**60  # distances are sorted as whole numbers of this many steps to the survey's far edge
ROUNDING_STEPS = 2**20


def _new_catalog(folder: OutputFolder, name: str, distances: Distances) -> NewSkyCatalog:
    return NewSkyCatalog(folder.partial[name], folder.path / name, "equatorial", distances)


def write_mock_galaxies(mock: MockSurvey, folder: OutputFolder, distances: Distances, comm: Comm) -> int:
    """Collective. Write them in order of distance, and return their number."""
    far_edge = selection_of_mock(mock).edges[-1]
    steps = (distance_of(mock.data_positions) / far_edge * float(DISTANCE_STEPS)).astype(np.int64)
    unsorted = [mock.data_positions, mock.data_weights, mock.ids.astype(np.int64), distance_of(mock.real_positions)]
    positions, weights, ids, true_distance = in_index_order(unsorted, steps, DISTANCE_STEPS + ROUNDING_STEPS, comm)

    catalog = _new_catalog(folder, GALAXIES, distances)
    others = {"WEIGHT_FKP": weights, "ID": ids, "Z_COSMO": distances.redshift(true_distance)}
    columns = catalog.columns(positions, others)
    no_rows = {name: values[:0] for name, values in columns.items()}
    count = comm.allreduce(len(ids))
    catalog.write([columns], no_rows, count, comm)
    return count


def write_mock_randoms(
    mock: MockSurvey, folder: OutputFolder, distances: Distances, factor: float, seed: int, comm: Comm
) -> int:
    """Collective. Write `factor` randoms per expected galaxy as they are drawn, and return their number."""
    selection = selection_of_mock(mock)
    count = max(1, round(factor * selection.expected_count))
    write_randoms(_new_catalog(folder, RANDOMS, distances), selection, count, seed, "WEIGHT_FKP", comm)
    return count
