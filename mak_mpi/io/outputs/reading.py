"""Reading the HDF5 files that mak_mpi wrote."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.atomic import FORMAT_VERSION
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.parsing import parsing
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import WINDOW_ORDER, Mesh, local_voxels
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, on_root
from mak_mpi.parallel.memory import require_memory

BYTES_PER_VOXEL = 32  # the values, their modes, and the transform's buffers


def require_readable_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later mak_mpi. Upgrade mak_mpi to read it.")


@contextmanager
def open_stored(path: Path, kind: str | None = None) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    with parsing(path):
        wanted = f"{path} is not a {kind or 'file'} that mak_mpi wrote. Give one that is."
        if not h5py.is_hdf5(path):
            raise InputError(wanted)
        with open_hdf5(path) as file:
            if "format_version" not in file.attrs or kind not in (None, file.attrs.get("kind")):
                raise InputError(wanted)
            require_readable_version(path, file.attrs["format_version"])
            yield file


def _npy_mesh(path: Path) -> np.ndarray | None:
    with parsing(path), open(path, "rb") as file:
        values = np.load(path, mmap_mode="r") if file.read(6) == b"\x93NUMPY" else None
    return values if values is not None and values.ndim == 3 and values.dtype.kind == "f" else None


def holds_mesh(path: Path) -> bool:
    if path.is_file() and h5py.is_hdf5(path):
        with parsing(path), open_hdf5(path) as file:
            return "mesh/delta" in file
    return path.is_file() and _npy_mesh(path) is not None


@contextmanager
def open_mesh(path: Path, boxsize: ArrayLike | None = None) -> Iterator[tuple[h5py.Dataset, ArrayLike, dict]]:
    """The unread values, the box, and the attributes of a Field."""
    if path.is_file() and (values := _npy_mesh(path)) is not None:
        if boxsize is None:
            raise InputError(f"{path} does not give the size of its box. Give --box, in Mpc/h.")
        yield values, boxsize, {}
        return
    with open_stored(path) as file:
        if "mesh/delta" not in file:
            raise InputError(f"{path} has no mesh. Make one with the remesh command.")
        delta = file["mesh/delta"]
        if delta.attrs["window"] not in WINDOW_ORDER:
            raise ValueError(f"its window is {delta.attrs['window']}")
        yield delta, file.attrs["box"], {name: delta.attrs[name] for name in ("window", "growth", "shotnoise")}


def read_field(
    path: str | PathLike[str], *, boxsize: ArrayLike | None = None, fft: str = "mpi4py-fft", mpicomm: Comm | None = None
) -> Field:
    """Collective. The `mesh/delta` of a file that mak_mpi wrote, or a 3-D .npy array, which needs `boxsize`."""
    comm = comm_or_world(mpicomm)
    require_intact(Path(path), comm)
    return load_field(Path(path), comm, boxsize, fft)


def load_field(name: Path, comm: Comm, boxsize: ArrayLike | None = None, fft: str = DEFAULT_BACKEND) -> Field:
    """Collective. For a file whose checksums have been checked."""

    def geometry() -> tuple:
        with open_mesh(name, boxsize) as (values, box, _):
            return values.shape, box

    shape, box = on_root(comm, geometry)
    require_memory(BYTES_PER_VOXEL * local_voxels(shape, comm, fft), comm, "a file with a coarser mesh")
    mesh = Mesh(shape, box, comm, fft)
    with fail_together(comm), open_mesh(name, boxsize) as (values, _, attributes):
        field = Field(mesh, np.array(values[mesh.block], np.float64, order="C"), **attributes)
        if not np.isfinite(field.values).all():
            raise InputError(f"the mesh of {name} has values that are not finite. Make it again.")
    return field
