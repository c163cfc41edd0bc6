"""The box, the mesh and the bins of a survey's spectrum.

The box decides which modes there are, and the default bins. So it never follows from the voxel: that is fitted to it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len

from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, local_voxels
from mak_mpi.mesh.spectra import Shells, wavenumber_shells
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.survey.geometry import SurveyBox, SurveyBoxOptions, as_triple, box_around, padded_box
from mak_mpi.survey.spectra.normalisation import BYTES_PER_GALAXY
from mak_mpi.survey.spectra.points import SurveyPoints

BYTES_PER_VOXEL = 170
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


def _default_box(points: SurveyPoints) -> SurveyBox:
    """Its size follows the unshifted randoms, so that the bins are the same before and after a reconstruction."""
    around_all = padded_box(points.bounds, DEFAULT_CELL)
    size = padded_box(points.randoms.bounds, DEFAULT_CELL).size
    margins_of_randoms = size - np.ptp(points.randoms.bounds, axis=0)
    margins_of_all = size - np.ptp(points.bounds, axis=0)
    if np.any(margins_of_all < margins_of_randoms / 2):
        return around_all
    return replace(around_all, size=size)


def power_box(points: SurveyPoints, options: SurveyBoxOptions) -> SurveyBox:
    """The box that the options ask for. Unless they give the mesh, its voxels are no larger than their `cellsize`."""
    if options.nmesh is not None:
        return box_around(points.bounds, options, DEFAULT_CELL, BOX_REMEDY)
    cell = as_triple(DEFAULT_CELL if options.cellsize is None else options.cellsize, "cellsize", positive=True)
    if options.boxsize is not None:
        box = box_around(points.bounds, replace(options, cellsize=None, nmesh=2), DEFAULT_CELL, BOX_REMEDY)
    elif options.shapes_box:
        box = box_around(points.bounds, replace(options, cellsize=None), DEFAULT_CELL, BOX_REMEDY)
    else:
        box = _default_box(points)

    halves = [max(2, int(np.ceil(cells / 2 - CELL_SLACK))) for cells in box.size / cell]
    if not options.shapes_box:
        halves = [next_fast_len(half, real=True) for half in halves]
    return replace(box, nmesh=tuple(2 * half for half in halves))


def power_grid(box: SurveyBox, galaxy_count: int, comm: Comm, fft: str = DEFAULT_BACKEND) -> Grid:
    """Collective. The mesh to measure on, if there is memory for it and for the normalisation."""
    needed = BYTES_PER_VOXEL * local_voxels(box.nmesh, comm, fft) + BYTES_PER_GALAXY * galaxy_count / comm.size
    require_memory(needed, comm, "larger voxels")
    return Grid(Mesh(box.nmesh, box.size, comm, fft), box.offset, "tsc")
