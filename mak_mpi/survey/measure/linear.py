"""Measuring a survey's linear field: its meshes, or the catalogue that survey/job/linear_catalog.py describes."""

from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.reading import open_stored, read_field
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_number
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.sets import open_catalogs, scan_catalogs
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.job.linear_catalog import DELTA, NORMALISATION, WEIGHT
from mak_mpi.survey.job.request import LINEAR, LINEAR_CATALOG, WINDOW
from mak_mpi.survey.measure.runs import SurveyRun
from mak_mpi.survey.spectra.box import BinOptions, power_box, power_grid
from mak_mpi.survey.spectra.clustering import USUAL_REACH, Clustering, clustering_of_field
from mak_mpi.survey.spectra.fkp import FkpField, InterlacedPainting


def measure_linear_field(
    folder: Path, distances: Distances, box_options: SurveyBoxOptions, bins: BinOptions, fft: str, comm: Comm
) -> PowerSpectrum:
    """Collective. It subtracts the noise of sampling the field at the randoms, and not the field's own noise."""
    path = folder / LINEAR_CATALOG
    if not on_root(comm, path.exists):
        raise InputError(f"{folder} holds no {LINEAR_CATALOG}. Run survey with --estimator calibrated.")
    options = SkyReadOptions(distances, weights=[WEIGHT], is_randoms=True, carried=DELTA)
    catalogs = scan_catalogs(open_catalogs([path], options, None, comm), "the linear field at the randoms", comm)
    box = power_box(catalogs.bounds, catalogs.bounds, box_options, bins)
    grid = power_grid(box, comm, fft)

    painting = InterlacedPainting.empty(grid)
    for batch in catalogs.batches():
        painting.add(batch.positions, batch.weights * batch.carried)
    if not np.isfinite(reduce_number(comm, painting.squared_weight)):
        raise InputError(f"a value of {DELTA} in {path} is not a finite number. Run survey again.")
    return FkpField.of_signed(painting).spectrum(NORMALISATION, bins.shells_in(box))


def clustering_of_linear_field(run: SurveyRun, fft: str, comm: Comm, reach: float = USUAL_REACH) -> Clustering:
    """Collective. From the meshes, which have no noise of sampling."""
    paths = [run.folder / name for name in (LINEAR, WINDOW)]
    for path in paths:
        if not on_root(comm, path.exists):
            raise InputError(f"{run.folder} holds no {path.name}. Run survey with --estimator calibrated.")
    linear, window = (read_field(path, fft=fft, mpicomm=comm) for path in paths)
    if linear.nmesh != window.nmesh or not np.allclose(linear.boxsize, window.boxsize):
        raise InputError(f"{LINEAR} and {WINDOW} in {run.folder} are of different runs. Run survey again.")

    def stored_offset() -> np.ndarray:
        with open_stored(paths[0], "survey mesh") as file:
            return np.array(file.attrs["offset"], np.float64)

    return clustering_of_field(linear, window, on_root(comm, stored_offset), run.dust_spacing, reach)
