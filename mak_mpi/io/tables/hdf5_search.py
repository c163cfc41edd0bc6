"""Which table of an HDF5 file to read: a pandas frame, a compound dataset, a group of columns, or a bare array."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from mak_mpi.errors import InputError
from mak_mpi.io.labels import names_of, sky_names
from mak_mpi.io.tables.arrays import labels_of
from mak_mpi.io.tables.choice import MissingTable, TableChoice, choose_table, listed
from mak_mpi.io.tables.hdf5_arrays import (
    DatasetReader,
    StoredAt,
    dataset_storage,
    dtype_of,
    group_storage,
    member_path,
)
from mak_mpi.io.tables.pandas_frames import RECORDS, frame_storage, is_fixed, is_frame
from mak_mpi.io.tables.table import TableQuery

FEWEST_COLUMNS = 3
# What a node may raise that is not laid out as it seems to be. That must not keep the others from being read.
_UNREADABLE = (InputError, OSError, ValueError, LookupError, TypeError)

LabelsByTable = dict[str, list[str]]


def nodes_under(
    node: Any, name: str, follow_external: bool, ancestors: tuple[Any, ...] = ()
) -> Iterator[tuple[str, Any]]:
    """A node and all below it, with their paths in this file, which behind a link are not their own names.

    Soft links are left out, since they only repeat what is there. So is the inside of a pandas frame.
    """
    if not isinstance(node, h5py.Group | h5py.Dataset) or node in ancestors:
        return
    yield name, node
    if isinstance(node, h5py.Dataset) or is_frame(node):
        return
    for key in node:
        link = node.get(key, getlink=True)
        if isinstance(link, h5py.HardLink) or (follow_external and isinstance(link, h5py.ExternalLink)):
            yield from nodes_under(node.get(key), member_path(name, key), follow_external, (*ancestors, node))


def _columns_in_step(name: str, group: h5py.Group) -> dict[str, StoredAt]:
    """The group's own plain datasets of its most common length."""
    lengths = {}
    for key in group_storage(name, group):
        is_soft_link = isinstance(group.get(key, getlink=True), h5py.SoftLink)
        if not is_soft_link and not dtype_of(group[key]).names:
            lengths[key] = len(group[key])
    counts = Counter(lengths.values())
    rows = max(counts, key=counts.__getitem__, default=None)
    return {key: StoredAt(member_path(name, key)) for key, length in lengths.items() if length == rows}


def _storage_as_stored(name: str, node: Any, query: TableQuery) -> dict[str, StoredAt]:
    """The arrays under HDF5's own names, which for a frame are not those of pandas."""
    if isinstance(node, h5py.Dataset):
        return dataset_storage(name, node)
    if is_frame(node) and not is_fixed(node):
        return dataset_storage(member_path(name, RECORDS), node[RECORDS])
    return _columns_in_step(name, node) if query.is_survey else group_storage(name, node)


def storage_of(path: Path, name: str, node: Any, query: TableQuery) -> dict[str, StoredAt]:
    """Where each array of the table at this node lies.

    A survey numbers a frame's columns as they are stored, from the index on, and has pandas' names after those.
    """
    if not is_frame(node):
        return _storage_as_stored(name, node, query)
    by_pandas = frame_storage(path, name, node)
    if not query.is_survey:
        return by_pandas
    as_stored = _storage_as_stored(name, node, query)
    return as_stored | {label: where for label, where in by_pandas.items() if label not in as_stored}


def may_lie_sideways(node: Any, query: TableQuery) -> bool:
    """In a survey's group the lengths decide which datasets are columns, so there only a bare array may."""
    if is_frame(node):
        return False
    return not query.is_survey or isinstance(node, h5py.Dataset)


def _is_bare_array(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and not dtype_of(node).names


class _Search:
    """The possible tables of a file, in the order of their paths.

    Tables that have the coordinates by name are preferred. Only if there are none do less certain kinds count.
    """

    def __init__(self, path: Path, file: h5py.File, nodes: Mapping[str, Any], query: TableQuery) -> None:
        self._path = path
        self._file = file
        self._query = query
        self._nodes = dict(sorted(nodes.items()))
        self._tables = {name: self._labels(name) for name, node in self._nodes.items() if not _is_bare_array(node)}
        self._frames = {name: labels for name, labels in self._tables.items() if is_frame(self._nodes[name])}

    def _labels(self, name: str, as_stored: bool = False) -> list[str]:
        node = self._nodes[name]
        with suppress(*_UNREADABLE):
            if as_stored:
                storage = _storage_as_stored(name, node, self._query)
            else:
                storage = storage_of(self._path, name, node, self._query)
            reader = DatasetReader(self._path, self._file, may_lie_sideways(node, self._query))
            return labels_of(reader.arrays(storage), self._query)
        return []

    def _with_named_coordinates(self) -> LabelsByTable:
        """Numbers would fit nearly any group, so with them it is the usual names that mark a table."""
        gives_names = any(not str(column).isdecimal() for column in self._query.columns or ())
        is_marked = self._query.is_served_by if gives_names else self._query.has_usual_names
        return {name: labels for name, labels in self._tables.items() if is_marked(labels)}

    def _with_enough_columns(self) -> LabelsByTable:
        return {
            name: labels
            for name, labels in self._tables.items()
            if len(labels) >= FEWEST_COLUMNS or name in self._frames
        }

    def _bare_arrays(self) -> LabelsByTable:
        return {
            name: self._labels(name)
            for name, node in self._nodes.items()
            if _is_bare_array(node) and len(node.shape or ()) == 2 and min(node.shape) >= FEWEST_COLUMNS
        }

    def for_box(self) -> LabelsByTable:
        """Frames come first. A table of angles is found so that the user can be told that it is a survey."""
        serving_frames = {name: labels for name, labels in self._frames.items() if self._query.is_served_by(labels)}
        named = serving_frames | self._with_named_coordinates()
        with_angles = {name: labels for name, labels in self._tables.items() if sky_names(names_of(labels))}
        return named or with_angles or self._bare_arrays() or self._with_enough_columns()

    def for_survey(self) -> LabelsByTable:
        """Tables that are stored under usual names come first, and so before frames that keep theirs in blocks."""
        named = self._with_named_coordinates()
        usual = {name: named[name] for name in named if self._query.has_usual_names(self._labels(name, as_stored=True))}
        return (usual | named) or self._with_enough_columns() or self._bare_arrays()


def _given_table(path: Path, file: h5py.File, dataset: str, query: TableQuery) -> str:
    name = "/" + dataset.strip("/")
    if name not in file:
        raise MissingTable(f"{path} has no {dataset}: its top level has {listed(list(file))}. Fix --dataset.")
    if not query.is_survey:
        return name
    parent, _, key = name.rpartition("/")
    if key == RECORDS and parent and is_frame(file[parent]):
        name = parent
    if all(found != name for found, _ in nodes_under(file, "/", follow_external=True)):
        raise InputError(f"{dataset} of {path} is a link, or part of a frame. Give --dataset the table's own path.")
    return name


def find_table(path: Path, file: h5py.File, query: TableQuery) -> TableChoice:
    """The table's name is its path from the root."""
    if query.dataset:
        return TableChoice(_given_table(path, file, query.dataset, query))
    nodes = dict(nodes_under(file, "/", follow_external=query.is_survey))
    search = _Search(path, file, nodes, query)
    candidates = search.for_survey() if query.is_survey else search.for_box()
    if not candidates:
        raise InputError(
            f"cannot tell which table of {path} has the coordinates: none has three numeric columns, "
            f"and its top level has {listed(list(file))}. Choose with --dataset and --columns."
        )
    return choose_table(path, candidates, query)
