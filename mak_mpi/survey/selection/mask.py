"""A footprint that is given as a HEALPix map of completeness, in a FITS file as healpy writes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module, parsing
from mak_mpi.points.sky import SQUARE_DEGREES_PER_STERADIAN, rotated

UNSEEN_BELOW = -1e29  # HEALPix marks a pixel without data by -1.6375e30
ORDERINGS = {"RING": "ring", "NESTED": "nested", "NEST": "nested"}
FRAME_OF_INITIAL = {"C": "equatorial", "Q": "equatorial", "G": "galactic"}


@dataclass(frozen=True)
class _StoredMap:
    """The pixels that are not empty, in rising order, with their values and the header's keywords."""

    pixels: np.ndarray
    values: np.ndarray
    nside: int
    ordering: str
    coordsys: str


def _keyword(table: Any, name: str) -> str:
    return str(table.header.get(name, "")).strip().upper()


def _map_in(table: Any, path: Path) -> _StoredMap:
    lists_pixels = _keyword(table, "INDXSCHM") == "EXPLICIT"
    values = np.ravel(table.data.field(1 if lists_pixels else 0)).astype(np.float64)
    nside = int(table.header.get("NSIDE", round((len(values) / 12) ** 0.5)))
    has_nside = "NSIDE" in table.header if lists_pixels else len(values) == 12 * nside**2
    if not has_nside:
        raise InputError(f"{path} is not a HEALPix map: its {len(values)} values do not match an NSIDE. Give one.")

    covered = np.flatnonzero((values != 0) & (values > UNSEEN_BELOW))  # NaN too means no data
    values = values[covered]
    if not len(values):
        raise InputError(f"the mask {path} is empty. Give one that is above 0 inside the survey.")
    if values.min() < 0 or np.isinf(values).any():
        raise InputError(f"the mask {path} has negative or infinite values. Give completeness, from 0 up.")

    pixels = covered
    if lists_pixels:
        pixels = np.ravel(table.data.field(0))[covered].astype(np.int64)
    order = np.argsort(pixels)
    return _StoredMap(pixels[order], values[order], nside, _keyword(table, "ORDERING"), _keyword(table, "COORDSYS"))


def _read_map(path: Path) -> _StoredMap:
    from astropy.io import fits  # not above, where it would slow the start of every job

    try:
        file = fits.open(path, memmap=False)
    except OSError as error:
        if error.errno:  # the system's own error, and not astropy's verdict on the content
            raise
        raise InputError(f"{path} is not a FITS file. Give a HEALPix map as healpy writes it.") from None
    with file:
        table = next((part for part in file if isinstance(part, fits.BinTableHDU)), None)
        if table is None or _keyword(table, "ORDERING") not in ORDERINGS:
            raise InputError(f"{path} has no HEALPix table with ORDERING set to RING or NESTED. Add that.")
        return _map_in(table, path)


def _stated_frame(coordsys: str, path: Path) -> str | None:
    if not coordsys:
        return None
    if coordsys in ("EQUATORIAL", "ICRS"):
        return "equatorial"
    if coordsys[0] not in FRAME_OF_INITIAL:
        raise InputError(f"the mask {path} has COORDSYS {coordsys}. Give an equatorial or a Galactic one.")
    return FRAME_OF_INITIAL[coordsys[0]]


class HealpixMask:
    """A Footprint for positions in `frame`. Values above 1 are taken relative to the largest."""

    def __init__(self, path: Path, frame: str = "equatorial") -> None:
        healpix = optional_module("astropy_healpix", "mask", path)
        with parsing(path):
            stored = _read_map(path)
            self._healpix = healpix.HEALPix(stored.nside, ORDERINGS[stored.ordering])
        stated_frame = _stated_frame(stored.coordsys, path)
        self._frame = frame
        self._map_frame = stated_frame or frame
        self._pixels = stored.pixels
        self._values = stored.values / max(1.0, stored.values.max())
        self._cumulative = np.cumsum(self._values)
        area = self.solid_angle * SQUARE_DEGREES_PER_STERADIAN
        origin = "stated" if stated_frame else "assumed"
        self.description = (
            f"{stored.ordering}, NSIDE {stored.nside}, {area:.0f} square degrees, {self._map_frame} ({origin})"
        )

    @property
    def solid_angle(self) -> float:
        return float(4 * np.pi * self._cumulative[-1] / self._healpix.npix)

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        x, y, z = rotated(positions, self._frame, self._map_frame).T
        pixels = self._healpix.xyz_to_healpix(x, y, z)
        places = np.searchsorted(self._pixels, pixels)
        places = np.minimum(places, len(self._pixels) - 1)
        return np.where(self._pixels[places] == pixels, self._values[places], 0.0)

    def directions(self, draws: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._cumulative, draws[:, 0] * self._cumulative[-1])
        # HEALPix keeps areas, so even offsets within a pixel are even on the sky.
        vectors = self._healpix.healpix_to_xyz(self._pixels[places], dx=draws[:, 1], dy=draws[:, 2])
        return rotated(np.column_stack(vectors), self._map_frame, self._frame)
