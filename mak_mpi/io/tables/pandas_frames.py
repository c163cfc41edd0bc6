"""The data frames of pandas' `to_hdf`, in its two layouts. Pickles in the file are scanned, never unpickled.

A frame is a group, and its columns of one type form a block. In the fixed layout, each block is a dataset
blockN_values beside its columns' names, and the index is axis1. In the table layout, the index, the blocks and any
"data columns" are the fields of one compound dataset, named table.
"""

import pickletools
import re
from pathlib import Path
from typing import Any

import h5py

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import attribute, load_filters
from mak_mpi.io.tables.arrays import NUMERIC_KINDS
from mak_mpi.io.tables.hdf5_arrays import StoredAt, dtype_of, member_path

RECORDS = "table"
SEARCH_INDEXES = "_i_table"  # which PyTables builds of a table's columns, and can do without
INDEX_NAMES = ("index", "axis1")
_FIXED_ROW_DATASETS = re.compile(r"axis1(_label\d+)?|block\d+_values")


def _layout_of(node: Any) -> str:
    return str(attribute([node], "pandas_type") or "")


def is_frame(node: Any) -> bool:
    return _layout_of(node).startswith("frame")


def is_fixed(frame: h5py.Group) -> bool:
    return _layout_of(frame) == "frame"


def _labels_in(path: Path, dataset: h5py.Dataset) -> list[str]:
    load_filters(path, dataset)  # pandas compresses these too
    labels = dataset[()].tolist()
    return [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]


def _pickled_items(holder: Any, name: str) -> list[str]:
    """The strings and integers in a pickled attribute, in order. One that is named twice is given only once."""
    operations = pickletools.genops(bytes(holder.attrs[name]))
    return [str(value) for code, value, _ in operations if "UNICODE" in code.name or code.name in ("STRING", "INT")]


def _fixed_storage(path: Path, name: str, frame: h5py.Group) -> dict[str, StoredAt]:
    if "axis0" not in frame:
        raise InputError(f"the columns of {frame.name} in {path} have several levels. Flatten their names.")
    storage = {}
    for number in range(int(frame.attrs["nblocks"])):
        key = f"block{number}_values"
        block = frame[key]
        is_empty = "shape" in block.attrs  # pandas then stores a dummy element, and the true shape beside it
        if dtype_of(block).kind in NUMERIC_KINDS and block.ndim == 2 and not is_empty:
            for place, label in enumerate(_labels_in(path, frame[f"block{number}_items"])):
                storage[label] = StoredAt(member_path(name, key), place=place)
    return {label: storage[label] for label in _labels_in(path, frame["axis0"]) if label in storage}


def _table_storage(name: str, frame: h5py.Group) -> dict[str, StoredAt]:
    records = frame[RECORDS]
    storage = {}
    for field in dtype_of(records).names or ():
        if field not in INDEX_NAMES:
            for place, label in enumerate(_pickled_items(records, f"{field}_kind")):
                storage[label] = StoredAt(member_path(name, RECORDS), field, place)
    _axis_number, *order = _pickled_items(frame, "non_index_axes")
    return {label: storage[label] for label in order if label in storage}


def frame_storage(path: Path, name: str, frame: h5py.Group) -> dict[str, StoredAt]:
    """The frame's columns, by the names and in the order that pandas gives them."""
    return _fixed_storage(path, name, frame) if is_fixed(frame) else _table_storage(name, frame)


def frame_row_datasets(name: str, frame: h5py.Group) -> list[str]:
    """The datasets that hold something for each row."""
    if not is_fixed(frame):
        return [member_path(name, RECORDS)]
    return [member_path(name, key) for key in frame if _FIXED_ROW_DATASETS.fullmatch(key)]
