"""Standard reconstruction of a periodic box (Eisenstein et al. 2007).

Data and randoms move back along the Zel'dovich displacement of the smoothed density contrast,

    Psi(k) = i k / k^2 exp(-k^2 R^2 / 2) delta(k) / (b + f mu^2).

In a box with one line of sight this holds exactly in linear theory. A survey's line of sight is radial, and its
standard method, in survey/recon/linear_flow.py, has to iterate.
"""

import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import axis_of, require_axis, require_choice, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS, LARGEST_GROWTH_RATE
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.mesh import Mesh, default_nmesh, local_voxels
from mak_mpi.mesh.painting import Stencil, density_contrast
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.rows import return_to_root
from mak_mpi.points.boxed import boxed_points

WINDOW = "tsc"  # with which the data read the displacement
# As measured.
BYTES_PER_POINT = 104
BYTES_PER_VOXEL = 110


@dataclass(frozen=True)
class StandardSettings:
    """The choices that `standard_reconstruction` documents. They are checked when they are made."""

    smoothing: float
    bias: float
    growth_rate: float
    los: str
    convention: str

    def __post_init__(self) -> None:
        require_number("the smoothing", self.smoothing, above=0)
        require_number("the bias", self.bias, above=0)
        require_number("the growth rate", self.growth_rate, least=0, most=LARGEST_GROWTH_RATE)
        require_choice("the convention", self.convention, CONVENTIONS)
        require_axis(self.los)

    def flat(self) -> dict[str, Any]:
        """For the result and its file."""
        return {
            "smoothing": float(self.smoothing),
            "bias": float(self.bias),
            "growth_rate": float(self.growth_rate),
            "los": self.los,
            "convention": self.convention,
        }


@dataclass
class StandardReconstruction:
    """The result of `standard_reconstruction`.

    Attributes
    ----------
    delta : Field
        The density contrast of the shifted data minus that of the shifted randoms, at the input's epoch.
    shifted_position : numpy.ndarray of shape (N, 3)
        The shifted data in Mpc/h, with one row for each of this rank's input rows. They are not wrapped into the box.
    settings : dict
        The smoothing, bias, growth_rate, los and convention that made this result.
    input : dict of str to str
        How the command line understood its input file, with the source of each fact. It is empty for arrays.
    """

    delta: Field
    shifted_position: np.ndarray
    settings: dict[str, Any]
    input: dict[str, str] = field(default_factory=dict)

    def save(self, path: str | PathLike[str], *, ids: np.ndarray | None = None, overwrite: bool = False) -> None:
        """Write the result as one HDF5 file, whose mesh `read_field` opens. Every rank must call it.

        Parameters
        ----------
        path : str or path
            The file to write. Every rank must be able to reach it.
        ids : numpy.ndarray of shape (N,), optional
            The IDs of this rank's rows, to store beside them. By default the file has none.
        overwrite : bool, default False
            Whether to replace a file that exists.
        """
        rows = {"particles/shifted_position": [self.shifted_position]}
        if ids is not None:
            rows["particles/id"] = [ids]
        attributes = {"box": self.delta.boxsize, "settings": json.dumps(self.settings), "input": json.dumps(self.input)}
        write_hdf5(Path(path), "standard", mesh_of(self.delta).comm, overwrite, attributes, rows, self.delta)


def standard_bytes(points: float, voxels: float) -> float:
    """The memory that a rank needs for this many points and voxels of its own."""
    return BYTES_PER_POINT * points + BYTES_PER_VOXEL * voxels


def _potential(mesh: Mesh, points: np.ndarray, masses: np.ndarray | None, settings: StandardSettings) -> np.ndarray:
    """Collective. The modes of the field whose gradient is the displacement Psi."""
    potential = compensated_modes(density_contrast(mesh, points, masses))
    inverse_k2 = mesh.inverse_k_squared()
    k_along = mesh.wavenumbers()[axis_of(settings.los)]
    kaiser_factor = settings.bias + settings.growth_rate * k_along**2 * inverse_k2
    potential *= mesh.gaussian(settings.smoothing) * inverse_k2 / kaiser_factor
    return potential


def _shifted_data_and_randoms(
    mesh: Mesh, potential: np.ndarray, points: np.ndarray, settings: StandardSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The points and the mesh's nodes, each less its shift."""
    stencil = Stencil(mesh, points, WINDOW)
    data = points.copy()
    randoms = np.column_stack(np.unravel_index(mesh.flat_indices().ravel(), mesh.shape)) * mesh.cell
    for axis in range(3):
        displacement = potential * mesh.derivative(axis)
        data_factor = 1 + settings.growth_rate if axis == axis_of(settings.los) else 1
        randoms_factor = data_factor if settings.convention == "recsym" else 1
        # Reading smooths the flow. Unless that is undone, the data move less than the randoms, which adds power.
        data[:, axis] -= data_factor * stencil.read(mesh.backward(displacement / mesh.window(WINDOW)))
        randoms[:, axis] -= randoms_factor * mesh.backward(displacement).ravel()
    return data, randoms


def standard_reconstruction(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    masses: ArrayLike | None = None,
    nmesh: ArrayLike | None = None,
    smoothing: float = 20.0,
    bias: float = 1.0,
    growth_rate: float = 0.0,
    los: str = "z",
    convention: str = "recsym",
    fft: str = DEFAULT_BACKEND,
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> StandardReconstruction:
    """Reconstruct a periodic box by the standard method (Eisenstein et al. 2007). Every rank must call it.

    The density contrast is multiplied by ``exp(-k^2 R^2 / 2) / (b + f mu^2)``. The points, and the mesh's nodes as
    randoms, then move back along the Zel'dovich displacement of that field.

    Parameters
    ----------
    positions : array_like of shape (N, 3), or None
        This rank's points, in comoving Mpc/h. They may lie outside the box. With `mpiroot`, that rank passes all the
        points, and the others may pass None.
    boxsize : float or array_like of shape (3,)
        The box's sides in Mpc/h.
    masses : array_like of shape (N,), optional
        The points' positive weights, in any unit. By default they are equal.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default there is about one node per point.
    smoothing : float, default 20
        The Gaussian's radius R, in Mpc/h.
    bias : float, default 1
        The points' linear bias b.
    growth_rate : float, default 0
        The growth rate f. A value above 0 says that the positions are in redshift space along `los`. The points then
        also lose their large-scale redshift-space shift.
    los : {"x", "y", "z"}, default "z"
        The line of sight.
    convention : {"recsym", "reciso"}, default "recsym"
        With "recsym" the randoms lose the redshift-space shift too, which keeps the Kaiser anisotropy in the field.
        With "reciso" they do not, which removes it.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for Fourier transforms.
    check_box : bool, default True
        Whether points that do not fill the box just once give an `InputWarning`.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    mpiroot : int, optional
        The rank that passes and gets all the rows. By default each rank passes its own, and gets theirs back.

    Returns
    -------
    StandardReconstruction
        This rank's shifted points, and its block of the field.
    """
    settings = StandardSettings(smoothing, bias, growth_rate, los, convention)
    comm = comm_or_world(mpicomm)
    points, point_masses, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    if nmesh is None:
        nmesh = default_nmesh(comm.allreduce(len(points)), box)
    needed = standard_bytes(len(points), local_voxels(nmesh, comm, fft))
    require_memory(needed, comm, "--subsample or a smaller --nmesh")

    mesh = Mesh(nmesh, box, comm, fft)
    potential = _potential(mesh, points, point_masses, settings)
    data, randoms = _shifted_data_and_randoms(mesh, potential, points, settings)
    delta = density_contrast(mesh, data, point_masses)
    delta.values -= density_contrast(mesh, randoms, None).values
    return StandardReconstruction(delta, return_to_root(data, comm, mpiroot), settings.flat())
