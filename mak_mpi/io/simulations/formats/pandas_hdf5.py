"""The data frames of pandas' `to_hdf`, fixed or as a table. Its pickled attributes are scanned, never unpickled."""

import pickletools
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import attribute, open_hdf5, readable_attributes
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.hdf5_arrays import array_of, dtype_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import Array, fields_of, table_source, take_metadata


def _frames(path: Path) -> list[str]:
    frames = []
    with open_hdf5(path) as file:
        file.visititems(lambda name, node: frames.append(name) if _kind_of(node).startswith("frame") else None)
    return frames


def _kind_of(node: Any) -> str:
    return str(attribute([node], "pandas_type") or "")


def recognises(probe: Probe) -> bool:
    return probe.is_hdf5 and bool(_frames(probe.path))


def _texts(names: np.ndarray) -> list[str]:
    return [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names.tolist()]


def _pickled_items(holder: Any, name: str) -> list[str]:
    """The strings and integers in a pickle, in order. One that is named twice is given only once."""
    operations = pickletools.genops(bytes(holder.attrs[name]))
    return [str(value) for code, value, _ in operations if "UNICODE" in code.name or code.name in ("STRING", "INT")]


def _split(block: Array, names: list[str]) -> dict[str, Array]:
    def rows(place: int, start: int, stop: int) -> np.ndarray:
        return block.rows(start, stop).reshape(stop - start, -1)[:, place]

    return {name: block._replace(shape=block.shape[:1], rows=partial(rows, place)) for place, name in enumerate(names)}


def _fixed_columns(path: Path, frame: h5py.Group) -> tuple[dict[str, Array], list[str]]:
    if "axis0" not in frame:
        raise InputError(f"the columns of {frame.name} in {path} have several levels. Flatten their names.")
    arrays: dict[str, Array] = {}
    for number in range(int(frame.attrs["nblocks"])):
        values = frame[f"block{number}_values"]
        if dtype_of(values).kind in "fiu" and values.ndim == 2 and "shape" not in values.attrs:  # or it is empty
            arrays |= _split(array_of(path, values), _texts(frame[f"block{number}_items"][()]))
    return arrays, _texts(frame["axis0"][()])


def _table_columns(path: Path, frame: h5py.Group) -> tuple[dict[str, Array], list[str]]:
    table = frame["table"]
    arrays: dict[str, Array] = {}
    for name, array in fields_of("", array_of(path, table)).items():
        if name != "index":
            arrays |= _split(array, _pickled_items(table, f"{name}_kind"))
    return arrays, _pickled_items(frame, "non_index_axes")[1:]  # after the axis's number


@contextmanager
def _open(path: Path, name: str) -> Iterator[dict[str, Array]]:
    """In the frame's order, so that --columns counts as pandas does."""
    with open_hdf5(path) as file:
        arrays, order = (_fixed_columns if _kind_of(file[name]) == "frame" else _table_columns)(path, file[name])
        yield {label: arrays[label] for label in order if label in arrays}


def describe(path: Path, selection: ReadOptions) -> Source:
    frames = _frames(path)
    chosen = [name for name in frames if selection.dataset is None or selection.dataset.strip("/") == name]
    if not chosen:
        return hdf5_table.describe(path, selection)
    if len(chosen) > 1:
        raise InputError(
            f"cannot tell which frame of {path} to read: it has {', '.join(frames)}. Choose with --dataset."
        )
    source = table_source(f"pandas HDF5 ({chosen[0]})", {path: partial(_open, path, chosen[0])}, selection)
    source.honours.add("dataset")
    with open_hdf5(path) as file:
        take_metadata(source, readable_attributes(file) | readable_attributes(file[chosen[0]]))
    return source
