"""The box, the mesh and the bins of a survey's spectrum.

The box decides which modes there are, and the default bins. So it never follows from the voxel: that is fitted to it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, local_voxels
from mak_mpi.mesh.spectra import Shells, wavenumber_shells
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.survey.geometry import Bounds, SurveyBox, SurveyBoxOptions, as_triple, box_around, padded_box

BYTES_PER_VOXEL = 160  # measured: 120 on one rank, 145 in slabs and 157 in pencils
DEFAULT_CELL = 8.0  # Mpc/h, which reaches k = 0.39 h/Mpc
CELL_SLACK = 1e-9  # a side that is a whole number of voxels but for rounding gets no more
BOX_REMEDY = "Enlarge it, or leave it to the default"


@dataclass(frozen=True)
class BinOptions:
    """What the user has said of the bins, in h/Mpc. None leaves a choice open."""

    kmin: float | None = None
    kmax: float | None = None
    dk: float | None = None

    def shells_in(self, box: SurveyBox) -> Shells:
        nyquist = np.pi / box.cell.max()
        return wavenumber_shells(box.size, nyquist, self.kmin, self.kmax, self.dk)


def _default_size(randoms: Bounds, points: Bounds) -> np.ndarray:
    """It follows the unshifted randoms, so that the bins are the same before and after a reconstruction."""
    size = padded_box(randoms, DEFAULT_CELL).size
    margins_of_randoms = size - np.ptp(randoms, axis=0)
    margins_of_all = size - np.ptp(points, axis=0)
    if np.any(margins_of_all < margins_of_randoms / 2):
        return padded_box(points, DEFAULT_CELL).size
    return size


def _box_of_mesh(randoms: Bounds, points: Bounds, options: SurveyBoxOptions, bins: BinOptions) -> SurveyBox:
    """For a given mesh alone. If that cannot reach the bins in the default box, it gets one with narrow margins."""
    try:
        box = box_around(points, replace(options, boxsize=_default_size(randoms, points)), DEFAULT_CELL, BOX_REMEDY)
        bins.shells_in(box)
    except InputError:
        return box_around(points, options, DEFAULT_CELL, BOX_REMEDY)
    return box


def _box_of_voxel(randoms: Bounds, points: Bounds, options: SurveyBoxOptions) -> SurveyBox:
    """Its voxels are no larger than `cellsize`. In the default box, their number is one that transforms quickly."""
    cell = as_triple(DEFAULT_CELL if options.cellsize is None else options.cellsize, "cellsize", positive=True)
    size = _default_size(randoms, points) if options.boxsize is None else as_boxsize(options.boxsize)
    halves = [max(2, int(np.ceil(cells / 2 - CELL_SLACK))) for cells in size / cell]
    if options.boxsize is None:
        halves = [next_fast_len(half, real=True) for half in halves]
    fitted = SurveyBoxOptions(nmesh=2 * np.array(halves), boxsize=size, boxcenter=options.boxcenter)
    return box_around(points, fitted, DEFAULT_CELL, BOX_REMEDY)


def power_box(randoms: Bounds, points: Bounds, options: SurveyBoxOptions, bins: BinOptions) -> SurveyBox:
    """The box and the mesh that the options ask for, given the bounds of the unshifted randoms and of all points."""
    if options.nmesh is None:
        return _box_of_voxel(randoms, points, options)
    if options.boxsize is None and options.cellsize is None:
        return _box_of_mesh(randoms, points, options, bins)
    return box_around(points, options, DEFAULT_CELL, BOX_REMEDY)


def require_power_memory(box: SurveyBox, comm: Comm, fft: str, dtype: str) -> None:
    """Collective."""
    bytes_per_voxel = BYTES_PER_VOXEL * np.dtype(dtype).itemsize / 8
    require_memory(bytes_per_voxel * local_voxels(box.nmesh, comm, fft), comm, "larger voxels")


def power_grid(box: SurveyBox, comm: Comm, fft: str = DEFAULT_BACKEND, dtype: str = "f8") -> Grid:
    """Collective. The mesh to measure on, if there is memory for it."""
    require_power_memory(box, comm, fft, dtype)
    return Grid(Mesh(box.nmesh, box.size, comm, fft, dtype), box.offset, "tsc")
