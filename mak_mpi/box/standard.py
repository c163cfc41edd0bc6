"""Standard reconstruction (Eisenstein et al. 2007): move data and randoms back along the smoothed Zel'dovich flow."""

import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import axis_of, require_choice, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.mesh import Mesh, default_nmesh, local_voxels
from mak_mpi.mesh.painting import Stencil, density_contrast
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.rows import return_to_root
from mak_mpi.points.boxed import boxed_points

BYTES_PER_POINT, BYTES_PER_VOXEL = 104, 110  # measured


@dataclass
class StandardReconstruction:
    """The result of the standard method in a box.

    delta: shifted data minus shifted randoms.
    shifted_position: one row per input row, not wrapped.
    """

    delta: Field
    shifted_position: np.ndarray
    settings: dict[str, Any]
    input: dict[str, str] = field(default_factory=dict)

    def save(self, path: str | PathLike[str], *, ids: np.ndarray | None = None, overwrite: bool = False) -> None:
        """Collective. Write an HDF5 file. It holds the rows' `ids` if they are given."""
        rows = {"particles/shifted_position": [self.shifted_position]} | (
            {} if ids is None else {"particles/id": [ids]}
        )
        attributes = {"box": self.delta.boxsize, "settings": json.dumps(self.settings), "input": json.dumps(self.input)}
        write_hdf5(Path(path), "standard", mesh_of(self.delta).comm, overwrite, attributes, rows, self.delta)


def standard_bytes(points: float, voxels: float) -> float:
    return BYTES_PER_POINT * points + BYTES_PER_VOXEL * voxels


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
    fft: str = "mpi4py-fft",
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> StandardReconstruction:
    """Collective. Standard reconstruction of a periodic box.

    The kernel is exp(-k^2 R^2 / 2) / (b + f mu^2), with R = `smoothing` in Mpc/h.

    The data also lose their large-scale redshift-space shift. With recsym the randoms move in the same way, which
    keeps the Kaiser anisotropy; with reciso they do not, which removes it. The randoms are the mesh's nodes.
    """
    require_number("the smoothing", smoothing, above=0)
    require_number("the bias", bias, above=0)
    require_number("the growth rate", growth_rate, least=0, most=10)
    require_choice("the convention", convention, CONVENTIONS)
    comm, along = comm_or_world(mpicomm), axis_of(los)
    points, weights, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    if nmesh is None:
        nmesh = default_nmesh(comm.allreduce(len(points)), box)
    require_memory(
        standard_bytes(len(points), local_voxels(nmesh, comm, fft)), comm, "--subsample or a smaller --nmesh"
    )
    mesh = Mesh(nmesh, box, comm, fft)
    potential = compensated_modes(density_contrast(mesh, points, weights))
    inverse = mesh.inverse_k_squared()
    potential *= mesh.gaussian(smoothing) * inverse / (bias + growth_rate * mesh.wavenumbers()[along] ** 2 * inverse)
    stencil, data = Stencil(mesh, points, "tsc"), points.copy()
    randoms = np.column_stack(np.unravel_index(mesh.flat_indices().ravel(), mesh.shape)) * mesh.cell
    for axis in range(3):
        flow = potential * mesh.derivative(axis)
        stretch = 1 + growth_rate * (axis == along)
        # Reading smooths the flow. Unless that is undone, the data move less than the randoms, which adds power.
        data[:, axis] -= stretch * stencil.read(mesh.backward(flow / mesh.window("tsc")))
        randoms[:, axis] -= (stretch if convention == "recsym" else 1) * mesh.backward(flow).ravel()
    delta = density_contrast(mesh, data, weights)
    delta.values -= density_contrast(mesh, randoms, None).values
    numbers = {"smoothing": float(smoothing), "bias": float(bias), "growth_rate": float(growth_rate)}
    return StandardReconstruction(
        delta, return_to_root(data, comm, mpiroot), numbers | {"los": los, "convention": convention}
    )
