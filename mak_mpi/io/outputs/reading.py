"""Reading the HDF5 files that mak_mpi wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.lib.format import MAGIC_PREFIX
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.format_version import require_readable_version
from mak_mpi.io.outputs.hdf5_output import MESH_ATTRIBUTES, MESH_DATASET
from mak_mpi.io.parsing import parsing
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import WINDOW_ORDER, Mesh, local_voxels
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, on_root
from mak_mpi.parallel.memory import require_memory

BYTES_PER_VOXEL = 32  # the values, their modes, and the transform's buffers


class StoredMesh(NamedTuple):
    """The values, which are read only when they are sliced, the box in Mpc/h, and the attributes of a Field."""

    values: "h5py.Dataset | np.ndarray"
    boxsize: ArrayLike
    attributes: dict[str, Any]


@contextmanager
def open_stored(path: Path, kind: str | None = None) -> Iterator["h5py.File"]:
    """Open a file that mak_mpi wrote, of this kind or of any. What the block cannot parse becomes an InputError."""
    if not path.is_file():
        fault = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Check the path.")
    refusal = f"{path} is not a {kind or 'file'} that mak_mpi wrote. Give one that is."
    with parsing(path):
        if not h5py.is_hdf5(path):
            raise InputError(refusal)
        with open_hdf5(path) as file:
            if "format_version" not in file.attrs:
                raise InputError(refusal)
            if kind is not None and file.attrs.get("kind") != kind:
                raise InputError(refusal)
            require_readable_version(path, file.attrs["format_version"])
            yield file


def _npy_mesh(path: Path) -> np.ndarray | None:
    """The unread array, if this is a .npy file of real numbers in three dimensions."""
    if not path.is_file():
        return None
    with parsing(path), open(path, "rb") as file:
        if file.read(len(MAGIC_PREFIX)) != MAGIC_PREFIX:
            return None
        values = np.load(path, mmap_mode="r")
    is_mesh = values.ndim == 3 and values.dtype.kind == "f"
    return values if is_mesh else None


def holds_mesh(path: Path) -> bool:
    if path.is_file() and h5py.is_hdf5(path):
        with parsing(path), open_hdf5(path) as file:
            return MESH_DATASET in file
    return _npy_mesh(path) is not None


@contextmanager
def open_mesh(path: Path, boxsize: ArrayLike | None = None) -> Iterator[StoredMesh]:
    """The mesh of one of our files, or a .npy array, for which alone `boxsize` is used."""
    array = _npy_mesh(path)
    if array is not None:
        if boxsize is None:
            raise InputError(f"{path} does not give the size of its box. Give --box, in Mpc/h.")
        yield StoredMesh(array, boxsize, attributes={})
        return
    with open_stored(path) as file:
        if MESH_DATASET not in file:
            raise InputError(f"{path} has no mesh. Make one with the remesh command.")
        delta = file[MESH_DATASET]
        if delta.attrs["window"] not in WINDOW_ORDER:
            raise InputError(
                f"the mesh of {path} has the unknown window {delta.attrs['window']}. "
                f"Set that attribute to one of {', '.join(WINDOW_ORDER)}."
            )
        attributes = {name: delta.attrs[name] for name in MESH_ATTRIBUTES}
        yield StoredMesh(delta, file.attrs["box"], attributes)


def read_field(
    path: str | PathLike[str],
    *,
    boxsize: ArrayLike | None = None,
    fft: str = DEFAULT_BACKEND,
    mpicomm: Comm | None = None,
) -> Field:
    """Read a density contrast on a mesh, from a file that mak_mpi wrote or from a NumPy array.

    Every rank must call this function, and each reads its own block of the mesh. The number of ranks need not be that
    which wrote the file.

    Parameters
    ----------
    path : str or path-like
        An HDF5 file with the dataset ``mesh/delta``, such as a reconstruction or a simulated snapshot. Or a ``.npy``
        file of floating-point numbers with the shape (nx, ny, nz).
    boxsize : float or array_like of shape (3,), optional
        The side of the box, or its three sides, in Mpc/h. A ``.npy`` file needs it. It is ignored for an HDF5 file,
        which gives its own.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for the field's Fourier transforms.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the mesh. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    Field
        The field in double precision. That of a ``.npy`` file has no window, no shot noise and a growth of 1.

    Raises
    ------
    InputError
        If the file has no mesh, does not match its checksums, or has values that are not finite.
    """
    comm = comm_or_world(mpicomm)
    require_intact(Path(path), comm)
    return load_field(Path(path), comm, boxsize, fft)


def _shape_and_box(path: Path, boxsize: ArrayLike | None) -> tuple[tuple[int, ...], ArrayLike]:
    with open_mesh(path, boxsize) as stored:
        return stored.values.shape, stored.boxsize


def load_field(path: Path, comm: Comm, boxsize: ArrayLike | None = None, fft: str = DEFAULT_BACKEND) -> Field:
    """Collective. As `read_field`, for a file whose checksums have been checked."""
    shape, box = on_root(comm, lambda: _shape_and_box(path, boxsize))
    require_memory(BYTES_PER_VOXEL * local_voxels(shape, comm, fft), comm, "a file with a coarser mesh")
    mesh = Mesh(shape, box, comm, fft)
    with fail_together(comm), open_mesh(path, boxsize) as stored:
        values = np.array(stored.values[mesh.block], np.float64, order="C")
        field = Field(mesh, values, **stored.attributes)
        if not np.isfinite(values).all():
            raise InputError(f"the mesh of {path} has values that are not finite. Make it again.")
    return field
