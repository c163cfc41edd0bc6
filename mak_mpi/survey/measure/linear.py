"""The spectrum of a survey's linear field, from the catalogue that survey/job/linear_catalog.py describes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_number
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.sets import CatalogSet, open_catalogs, scan_catalogs
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.job.linear_catalog import DELTA, WEIGHT
from mak_mpi.survey.job.request import LINEAR_CATALOG
from mak_mpi.survey.spectra.box import BinOptions, power_box, power_grid
from mak_mpi.survey.spectra.fkp import FkpField, InterlacedPainting
from mak_mpi.survey.spectra.normalisation import normalisation_of
from mak_mpi.survey.spectra.points import PointBatch, PointSet, SurveyPoints


def _half(catalogs: CatalogSet, parity: int) -> PointSet:
    """Every other row, with twice its weight."""

    def batches() -> Iterator[PointBatch]:
        for batch in catalogs.batches():
            is_chosen = batch.rows % 2 == parity
            yield PointBatch(batch.positions[is_chosen], 2 * batch.weights[is_chosen])

    return PointSet(batches, catalogs.kept // 2, catalogs.bounds)


def measure_linear_field(
    folder: Path, distances: Distances, box_options: SurveyBoxOptions, bins: BinOptions, fft: str, comm: Comm
) -> PowerSpectrum:
    """Collective. It subtracts the noise of sampling the field at the randoms, and not the field's own noise."""
    path = folder / LINEAR_CATALOG
    if not on_root(comm, path.exists):
        raise InputError(f"{folder} holds no {LINEAR_CATALOG}. Run survey with --estimator calibrated.")
    options = SkyReadOptions(distances, weights=[WEIGHT], is_randoms=True, carried=DELTA)
    catalogs = scan_catalogs(open_catalogs([path], options, None, comm), "the linear field at the randoms", comm)
    halves = SurveyPoints(_half(catalogs, 0), _half(catalogs, 1))  # two, so that no point meets itself
    box = power_box(halves, box_options, bins)
    grid = power_grid(box, comm, fft)
    normalisation = normalisation_of(halves.galaxies, halves.randoms, grid.mesh)

    painting = InterlacedPainting.empty(grid)
    for batch in catalogs.batches():
        painting.add(batch.positions, batch.weights * batch.carried)
    if not np.isfinite(reduce_number(comm, painting.squared_weight)):
        raise InputError(f"a value of {DELTA} in {path} is not a finite number. Run survey again.")
    return FkpField.of_signed(painting).spectrum(normalisation, bins.shells_in(box))
