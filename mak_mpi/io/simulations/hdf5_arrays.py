"""The arrays of a group whose name a simulation code fixes, through the table layer's reader of HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.tables.arrays import Array
from mak_mpi.io.tables.hdf5_arrays import DatasetReader, dataset_storage, group_storage


@contextmanager
def open_arrays(path: Path, name: str) -> Iterator[dict[str, Array]]:
    """A dataset, or the datasets of a group; nothing if the file has neither of that name."""
    with open_hdf5(path) as file:
        node = file.get(name)
        storage = {}
        if isinstance(node, h5py.Dataset):
            storage = dataset_storage(name, node)
        elif isinstance(node, h5py.Group):
            storage = group_storage(name, node)
        yield DatasetReader(path, file, may_lie_sideways=False).arrays(storage)
