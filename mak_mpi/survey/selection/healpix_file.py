"""Reading a HEALPix map of completeness from a FITS file, in every layout that healpy reads."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.labels import names_of, sky_names
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.tables import fits as fits_tables
from mak_mpi.io.tables.registry import format_of

UNSEEN_BELOW = -1e29  # HEALPix marks a pixel without data by -1.6375e30
LARGEST_NSIDE = 1 << 29
ORDERINGS = {"RING": "ring", "NESTED": "nested", "NEST": "nested"}
FRAME_OF_COORDSYS = {
    "equatorial": re.compile(r"[CQ].*|EQ.*|ICRS|FK5|J2000"),
    "galactic": re.compile(r"G.*"),
    "ecliptic": re.compile(r"E|ECL.*"),
}
_UNSTATED = re.compile(r"\W*|UNKNOWN|UNDEF(INED)?|UNSPECIFIED|NONE|N/A")
_PIXEL_NAME = re.compile(r"(i_?|hpx?_?|heal_?|healpix_)?pix(els?)?(_?(id|index|num|number))?|hpx|index")
_ANGLE_NAME = re.compile(r"ra|dec|g?lon|g?lat|theta|phi|l|b")
_MASK_NAME = re.compile(r".*(mask|complete|footprint|coverage).*|comp|frac(good|det|_?area)?|fraction")


@dataclass(frozen=True)
class HealpixMap:
    """The pixels that are not empty, in rising order, and their values. What the file does not state is None."""

    pixels: np.ndarray
    values: np.ndarray
    nside: int
    ordering: str | None
    frame: str | None
    column: str
    rival_columns: list[str]  # other maps of the file that could be meant


class _Layer(NamedTuple):
    """One column's values where it is not empty, and their places in the column."""

    label: str
    places: np.ndarray
    values: np.ndarray

    @property
    def has_mask_name(self) -> bool:
        return _MASK_NAME.fullmatch(self.label.lower()) is not None

    @property
    def is_usable(self) -> bool:
        return len(self.values) > 0 and self.values.min() > 0 and np.isfinite(self.values).all()

    def equals(self, other: "_Layer") -> bool:
        return np.array_equal(self.places, other.places) and np.array_equal(self.values, other.values)


def _keyword(table: Any, name: str) -> str:
    value = table.header.get(name)
    return "" if value is None else str(value).strip().upper()


def _stated(table: Any, name: str) -> str | None:
    value = _keyword(table, name)
    return None if _UNSTATED.fullmatch(value) else value


def _has_healpix_keywords(table: Any) -> bool:
    return _keyword(table, "PIXTYPE") == "HEALPIX" or "NSIDE" in table.header or "ORDERING" in table.header


@contextmanager
def _tables_of(path: Path) -> Iterator[list[Any]]:
    from astropy.io import fits  # not above, where it would slow the start of every job

    with parsing(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of truncation, which shows when the values are read
        try:
            file = fits.open(path, memmap=False)
        except OSError as error:
            if error.errno:  # the system's own error, and not astropy's verdict on the content
                raise
            raise InputError(f"{path} is not a FITS file. Give a HEALPix map as healpy writes it.") from None
        with file:
            yield [part for part in file if isinstance(part, fits.BinTableHDU | fits.TableHDU)]


def is_healpix_file(path: Path) -> bool:
    """For one rank. Whether a header says so. A catalogue may have such keywords too, so look for coordinates first."""
    try:
        with parsing(path):
            is_fits = path.is_file() and format_of(path) is fits_tables
        if not is_fits:
            return False
        with _tables_of(path) as tables:
            return any(map(_has_healpix_keywords, tables))
    except InputError:
        return False


def _map_table(tables: list[Any], path: Path) -> Any:
    marked = [table for table in tables if _has_healpix_keywords(table)]
    if marked:
        return marked[0]
    if not tables:
        raise InputError(f"{path} has no table, so it is not a HEALPix map as healpy writes it. Convert it to one.")
    if sky_names(names_of(tables[0].columns.names)):
        raise InputError(f"{path} is a catalogue, and not a HEALPix map. If these are randoms, give it as --randoms.")
    return tables[0]


def _numeric_columns(table: Any, path: Path) -> dict[str, np.ndarray]:
    try:
        rows = table.data
    except (TypeError, ValueError):
        raise truncated(path, "it ends before the rows that its header claims") from None
    columns = {label: np.ravel(rows.field(number)) for number, label in enumerate(table.columns.names)}
    return {label: values for label, values in columns.items() if values.dtype.kind in "biuf"}


def _pixel_column(table: Any, columns: dict[str, np.ndarray]) -> str | None:
    """The column that lists the pixels, if one does. healpy goes by either of two keywords."""
    named = [label for label in columns if _PIXEL_NAME.fullmatch(label.lower())]
    if _keyword(table, "INDXSCHM") == "EXPLICIT" or _keyword(table, "OBJECT") == "PARTIAL":
        return next(iter(named or columns), None)
    # A full map may be in a column named PIXELS, say.
    listing = [label for label in named if len(columns) > 1 and len(np.unique(columns[label])) == len(columns[label])]
    return listing[0] if listing else None


def _nside(table: Any, count: int, lists_pixels: bool, path: Path) -> int:
    stated = _stated(table, "NSIDE")
    if stated is not None and not re.fullmatch(r"0*[1-9]\d*(\.0*)?", stated):
        raise InputError(f"the mask {path} has NSIDE {stated}. Set it to a whole number above 0.")
    nside = math.isqrt(count // 12) if stated is None else int(float(stated))
    if nside > LARGEST_NSIDE:
        raise InputError(f"the mask {path} has NSIDE {nside}, which is more than HEALPix allows. Correct it.")
    if count == 12 * nside**2 or (lists_pixels and stated is not None):
        return nside
    if lists_pixels:
        raise InputError(f"the mask {path} lists its pixels, but does not state their NSIDE. Add that keyword.")
    expected = "suit no NSIDE" if stated is None else f"are not the {12 * nside**2} of NSIDE {nside}"
    raise InputError(
        f"{path} is not a HEALPix map: it has {count} values, which {expected}. For a part of the sky, list the "
        "pixels in a column named PIXEL."
    )


def _ordering(table: Any, nside: int, path: Path) -> str | None:
    stated = _stated(table, "ORDERING")
    if stated is None:
        return None
    if stated not in ORDERINGS:
        raise InputError(f"the mask {path} has ORDERING {stated}. Give a map in RING or NESTED order.")
    if ORDERINGS[stated] == "nested" and nside.bit_count() != 1:
        raise InputError(f"the mask {path} is NESTED, which needs a power of 2 for NSIDE, not {nside}. Check both.")
    return ORDERINGS[stated]


def _frame(table: Any, path: Path) -> str | None:
    coordsys = _stated(table, "COORDSYS")
    if coordsys is None:
        return None
    for frame, pattern in FRAME_OF_COORDSYS.items():
        if pattern.fullmatch(coordsys):
            return frame
    raise InputError(
        f"the mask {path} has COORDSYS {coordsys}, which is not known. Set it to C for equatorial coordinates, G for "
        "Galactic or E for ecliptic ones."
    )


def _layer(table: Any, label: str, column: np.ndarray) -> _Layer:
    is_covered = (column != 0) & (column > UNSEEN_BELOW)  # NaN too means no data
    for placeholder in (table.columns[label].null, table.header.get("BAD_DATA")):
        if isinstance(placeholder, int | float):
            is_covered &= column != placeholder
    places = np.flatnonzero(is_covered)
    return _Layer(label, places, column[places].astype(np.float64))


def _choose_layer(layers: list[_Layer], path: Path) -> tuple[_Layer, list[str]]:
    """The first that could be a completeness, and its rivals. A later one needs a mask's name or a mask's values."""
    first = layers[0]
    usable = [layer for layer in layers if layer.is_usable]
    fitting = [layer for layer in usable if layer.has_mask_name or layer.values.max() <= 1]
    # The names that healpy gives say nothing against a column, and any other that is not a mask's does.
    first_is_unnamed = re.fullmatch(r"t|i|temperature|i_stokes|signal|column_?1|col0|", first.label.lower())
    named = [layer for layer in fitting if layer.has_mask_name or (layer is first and first_is_unnamed)]
    candidates = named or fitting or ([first] if first.is_usable else [])
    if candidates:
        chosen = candidates[0]
        others = fitting if chosen.has_mask_name else usable
        return chosen, [layer.label for layer in others if not layer.equals(chosen)]
    if not len(first.values):
        raise InputError(f"the mask {path} is empty. Give one that is above 0 inside the survey.")
    raise InputError(f"the mask {path} has negative or infinite values. Give completeness, from 0 up.")


def _listed_pixels(listed: np.ndarray, nside: int, path: Path) -> np.ndarray:
    is_pixel = (listed >= 0) & (listed < 12 * nside**2) & (listed == np.rint(listed))
    if not is_pixel.all():
        wrong = listed[~is_pixel][0]
        raise InputError(f"the mask {path} lists the pixel {wrong}, which NSIDE {nside} does not have. Check both.")
    return listed.astype(np.int64)


def _map_in(table: Any, path: Path) -> HealpixMap:
    columns = _numeric_columns(table, path)
    pixel_label = _pixel_column(table, columns)
    labels = [label for label in columns if label != pixel_label]
    labels = [label for label in labels if not _ANGLE_NAME.fullmatch(label.lower())] or labels
    if not labels:
        raise InputError(f"the mask {path} has no column of values. Add one, with the completeness of each pixel.")
    count = len(columns[pixel_label]) if pixel_label else max(len(columns[label]) for label in labels)
    layers = [_layer(table, label, columns[label]) for label in labels if len(columns[label]) == count]
    if not layers:
        raise InputError(f"the mask {path} lists {count} pixels, and has no column of as many values. Check it.")
    nside = _nside(table, count, pixel_label is not None, path)
    ordering = _ordering(table, nside, path)
    layer, rivals = _choose_layer(layers, path)

    pixels = layer.places
    values = layer.values
    if pixel_label is not None:
        listed = _listed_pixels(columns[pixel_label][layer.places], nside, path)
        # As in healpy, the last of a pixel's entries counts.
        pixels, from_the_end = np.unique(listed[::-1], return_index=True)
        values = values[::-1][from_the_end]
    return HealpixMap(pixels, values, nside, ordering, _frame(table, path), layer.label, rivals)


def read_healpix_map(path: Path) -> HealpixMap:
    with _tables_of(path) as tables:
        return _map_in(_map_table(tables, path), path)
