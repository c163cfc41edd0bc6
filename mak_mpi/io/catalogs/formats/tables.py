"""Binary tables: .npy and .npz files, FITS tables, and HDF5 datasets, groups and compound tables.

Each is opened as a mapping from names to arrays that read their rows when sliced.
"""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.columns import POSITIONS, TABLE_OPTIONS, Columns
from mak_mpi.io.catalogs.formats.hdf5_checks import attribute, require_stored
from mak_mpi.io.catalogs.source import (
    CRITICAL_DENSITY,
    UNITS,
    Chunk,
    Piece,
    Selection,
    Source,
    chunk_ranges,
    optional_module,
    require_bytes,
    truncated,
)
from mak_mpi.io.hdf5 import open_hdf5

WIDEST_COLUMN = 1000


class Array(NamedTuple):
    """`rows(start, stop)` slices the first axis of `shape`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]


Opener = Callable[[], AbstractContextManager[dict[str, Array]]]


def _lies_sideways(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and ((shape[0] == 3 and shape[1] != 3) or (3 < shape[0] <= 16 and shape[1] > 256))


def _fields(name: str, array: Array) -> dict[str, Array]:
    if not array.dtype.names:
        return {name: array}

    def field_rows(field: str, start: int, stop: int) -> np.ndarray:
        return array.rows(start, stop)[field]

    return {
        field: Array(array.shape + array.dtype[field].shape, array.dtype[field].base, partial(field_rows, field))
        for field in array.dtype.names
    }


def npy_array(path: Path, stream: IO[bytes], size: int) -> Array:
    """A .npy file, or a member of a .npz file, of `size` bytes."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    offset = stream.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects. Save a plain array of numbers.")
    if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > size:
        raise truncated(path, f"its header claims the shape {shape}, but it has {size} bytes")
    by_column = len(shape) == 2 and fortran != _lies_sideways(shape)
    shape = shape[::-1] if _lies_sideways(shape) else shape

    def run(first: int, count: int) -> np.ndarray:
        stream.seek(offset + first * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

    def rows(start: int, stop: int) -> np.ndarray:
        if by_column:
            return np.column_stack([run(column * shape[0] + start, stop - start) for column in range(shape[1])])
        width = math.prod(shape[1:])
        return run(start * width, (stop - start) * width).reshape(stop - start, *shape[1:])

    return Array(shape, dtype, rows)


@contextmanager
def _open_npy(path: Path) -> Iterator[dict[str, Array]]:
    with open(path, "rb") as stream:
        yield _fields("", npy_array(path, stream, path.stat().st_size))


@contextmanager
def _open_npz(path: Path, dataset: str | None) -> Iterator[dict[str, Array]]:
    with zipfile.ZipFile(path) as archive, ExitStack() as streams:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if dataset is not None and dataset not in members:
            raise InputError(f"{path} has no array {dataset}. Choose among {', '.join(members)} with --dataset.")
        arrays: dict[str, Any] = {}
        for name in members if dataset is None else [dataset]:
            array = npy_array(path, streams.enter_context(archive.open(members[name])), members[name].file_size)
            arrays |= _fields(name if dataset is None and len(members) > 1 else "", array)
        yield arrays


@contextmanager
def _open_fits(path: Path, extension: int) -> Iterator[dict[str, Array]]:
    with optional_module("astropy.io.fits", "fits", path).open(path, memmap=True) as file:
        table = file[extension].data

        def rows(name: str, start: int, stop: int) -> np.ndarray:
            return np.array(table[start:stop][name])

        samples = {name: rows(name, 0, 1) for name in table.names}
        yield {
            name: Array((len(table), *one.shape[1:]), one.dtype, partial(rows, name)) for name, one in samples.items()
        }


def _hdf5_array(path: Path, dataset: h5py.Dataset) -> Array:
    require_stored(path, dataset)
    if _lies_sideways(dataset.shape):
        return Array(dataset.shape[::-1], dataset.dtype, lambda start, stop: dataset[:, start:stop].T)
    return Array(dataset.shape, dataset.dtype, lambda start, stop: dataset[start:stop])


@contextmanager
def _open_hdf5(path: Path, name: str) -> Iterator[dict[str, Array]]:
    with open_hdf5(path) as file:
        node = file[name]
        if isinstance(node, h5py.Dataset):
            yield _fields("", _hdf5_array(path, node))
        else:
            yield {key: _hdf5_array(path, item) for key, item in node.items() if getattr(item, "shape", None)}


def _read(opener: Opener, flat: list[tuple[str, int]], columns: Columns, start: int, stop: int) -> Iterator[Chunk]:
    wanted = {number: flat[number] for numbers in columns.chosen.values() for number in numbers}
    with opener() as arrays:
        for first, last in chunk_ranges(start, stop):
            read = {name: arrays[name].rows(first, last).reshape(last - first, -1) for name, _ in wanted.values()}
            yield columns.chunk({number: read[name][:, part] for number, (name, part) in wanted.items()})


def _source(kind: str, path: Path, opener: Opener, selection: Selection, units: dict[str, str] | None = None) -> Source:
    with opener() as arrays:
        shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "fiu"}
    if list(arrays) == [""] and (len(shapes.get("", ())) != 2 or shapes[""][1] < 3):
        raise InputError(
            f"{path} holds {arrays[''].dtype} of shape {arrays[''].shape}. Give an (N, 3) array of numbers."
        )
    widths = {name: math.prod(shape[1:]) for name, shape in shapes.items() if len(shape) in (1, 2)}
    flat = [(name, part) for name, width in widths.items() if width <= WIDEST_COLUMN for part in range(width)]
    columns = Columns(
        path, [f"{name}[{part}]" if name and widths[name] > 1 else name for name, part in flat], selection
    )
    lengths = {flat[number][0]: shapes[flat[number][0]][0] for numbers in columns.chosen.values() for number in numbers}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns of {path} differ in length: {lengths}. Choose ones that belong together.")
    piece = Piece(path, max(lengths.values()), partial(_read, opener, flat, columns))
    source = Source(kind, [piece], TABLE_OPTIONS | (set() if kind == "npy" else {"dataset"}))
    columns.describe(source, [(units or {}).get(name, "") for name, _ in flat])
    return source


def _take_metadata(source: Source, attributes: dict[str, Any]) -> None:
    lower = {name.lower(): value for name, value in attributes.items()}

    def first(*names: str) -> Any:
        return next(
            (lower[name] for name in names if name in lower and np.asarray(lower[name]).dtype.kind in "fiu"), None
        )

    if (box := first("boxsize", "box", "box_size", "lbox")) is not None:
        source.boxsize = np.ones(3) * np.ravel(box)
    source.redshift, source.omega_m, source.hubble = (
        None if value is None else float(np.ravel(value)[0])
        for value in (first("redshift"), first("omega_m", "omegam", "omega0"), first("hubbleparam", "h"))
    )


def describe_npy(path: Path, selection: Selection) -> Source:
    return _source("npy", path, partial(_open_npy, path), selection)


def describe_npz(path: Path, selection: Selection) -> Source:
    source = _source("npz", path, partial(_open_npz, path, selection.dataset), selection)
    with _open_npz(path, None) as arrays:
        small = [name for name, array in arrays.items() if math.prod(array.shape) <= 3]
    with np.load(path) as archive:
        _take_metadata(source, {name: archive[name] for name in small if name in archive})
    return source


def describe_fits(path: Path, selection: Selection) -> Source:
    fits = optional_module("astropy.io.fits", "fits", path)
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # what matters among them is checked here
        file = stack.enter_context(fits.open(path, memmap=True))
        tables = [n for n, unit in enumerate(file) if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        chosen = [n for n in tables if selection.dataset is None or selection.dataset.upper() in (str(n), file[n].name)]
        if len(chosen) != 1:
            listing = ", ".join(file[n].name or str(n) for n in tables) or "none"
            raise InputError(f"cannot tell which table of {path} to read (it has: {listing}). Choose with --dataset.")
        table = file[chosen[0]]
        require_bytes(path, table.fileinfo()["datLoc"] + table.header["NAXIS1"] * table.header["NAXIS2"])
        units, header = {column.name: column.unit or "" for column in table.columns}, {**file[0].header, **table.header}
    source = _source("FITS", path, partial(_open_fits, path, chosen[0]), selection, units)
    _take_metadata(source, header)
    return source


def _find_table(path: Path, file: h5py.File, selection: Selection) -> str:
    """The one group or compound table that has positions, or else the one array that could be them."""
    names = [str(name).lower() for name in selection.columns or () if not str(name).isdecimal()]
    triples = [{name.partition("[")[0] for name in triple} for triple in ([names] if names else POSITIONS)]
    tables, arrays = [], []

    def visit(name: str, node: Any) -> None:
        members = node if isinstance(node, h5py.Group) else getattr(getattr(node, "dtype", None), "names", None) or ()
        if any(triple <= {member.lower() for member in members} for triple in triples):
            tables.append(name)
        elif len(getattr(node, "shape", None) or ()) == 2 and min(node.shape) >= 3:
            arrays.append(name)

    visit("/", file)
    file.visititems(visit)
    if len(found := tables or arrays) != 1:
        listing = f"it could be {', '.join(found[:20])}" if found else f"its top level has {', '.join(list(file)[:20])}"
        raise InputError(
            f"cannot tell where {path} keeps its positions: {listing}. Choose with --dataset and --columns."
        )
    return found[0]


def _read_fof_groups(read: Callable, particle_mass: float, weighted: bool, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        length = chunk.pop("mass")
        chunk.pop("velocity", None)  # they are not in km/s
        yield chunk | {"keep": length > 0} | ({"mass": length * particle_mass} if weighted else {})


def _describe_fof_groups(path: Path, opener: Opener, attributes: dict[str, Any], selection: Selection) -> Source:
    """nbodykit's early catalogues: positions are box fractions, and row 0 stands for the particles in no group."""
    source = _source("nbodykit FOFGroups", path, opener, Selection(selection.columns, "Length"))
    _take_metadata(source, attributes)
    source.unit, source.unit_reason, source.honours = UNITS["box"], "nbodykit's convention", {"columns", "dataset"}
    mass = PLANCK15_OMEGA_M * CRITICAL_DENSITY * np.prod(np.ones(3) * attributes["BoxSize"]) / attributes["Ntot"]
    source.notes.append("masses are Length times the particle mass for Planck 2015; rows of Length 0 are dropped")
    source.pieces[0].read = partial(_read_fof_groups, source.pieces[0].read, mass, not selection.equal_masses)
    return source


def describe_hdf5(path: Path, selection: Selection) -> Source:
    with open_hdf5(path) as file:
        name = selection.dataset or _find_table(path, file, selection)
        if name not in file:
            raise InputError(f"{path} has no {name}: its top level has {', '.join(list(file)[:20])}. Fix --dataset.")
        node = file[name]
        holders = [file, *(file[key] for key in ("Header", "header") if key in file), node.parent, node]
        attributes = {key: value for holder in holders for key, value in holder.attrs.items()}
        items = node.items() if isinstance(node, h5py.Group) else [("", node)]
        units = {key: str(attribute([item], "units", "unit") or "") for key, item in items if item is not None}
    opener = partial(_open_hdf5, path, name)
    if name.endswith("FOFGroups") and {"LinkLength", "Ntot", "BoxSize"} <= set(attributes):
        return _describe_fof_groups(path, opener, attributes, selection)
    source = _source(f"HDF5 table ({name})", path, opener, selection, units)
    _take_metadata(source, attributes)
    return source
