"""Which datasets of an HDF5 file have a part in each row of a table, so that a copy must cut them alike."""

from collections.abc import Mapping
from typing import Any

import h5py

from mak_mpi.io.tables.arrays import lies_sideways
from mak_mpi.io.tables.hdf5_arrays import ASTROPY_META
from mak_mpi.io.tables.hdf5_copy import scales_of
from mak_mpi.io.tables.hdf5_references import identity_of
from mak_mpi.io.tables.hdf5_search import nodes_under

AxesByDataset = dict[str, list[int]]  # by its path, the axes along which a dataset counts the table's rows


def _datasets_under(node: Any, name: str) -> dict[str, h5py.Dataset]:
    """Those that have axes."""
    nodes = nodes_under(node, name, follow_external=True)
    return {path: each for path, each in nodes if isinstance(each, h5py.Dataset) and each.shape}


def _by_length(table: Any, name: str, rows: int) -> AxesByDataset:
    axes = {}
    for path, dataset in _datasets_under(table, name).items():
        if len(dataset) == rows and not path.endswith(ASTROPY_META):
            axes[path] = [0]
        elif lies_sideways(dataset.shape) and dataset.shape[1] == rows:
            axes[path] = [1]
    return axes


def _by_scales(file: h5py.File, known: Mapping[str, list[int]], rows: int) -> AxesByDataset:
    """The dimension scales of the rows, and all that shares them, anywhere in the file."""
    scales = {identity_of(scale) for path, (axis,) in known.items() for scale in scales_of(file[path], axis)}
    if not scales:
        return {}
    found = {}
    for path, dataset in _datasets_under(file, "/").items():
        axes = []
        for axis, length in enumerate(dataset.shape):
            is_marked = any(identity_of(each) in scales for each in [dataset, *scales_of(dataset, axis)])
            if is_marked and length == rows:
                axes.append(axis)
        if axes:
            found[path] = axes
    return found


def row_axes(file: h5py.File, name: str, rows: int) -> AxesByDataset:
    """For the group or the compound dataset of this path."""
    by_length = _by_length(file[name], name, rows)
    return by_length | _by_scales(file, by_length, rows)
