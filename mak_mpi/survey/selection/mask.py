"""A footprint that is given as a HEALPix map."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module, parsing
from mak_mpi.points.sky import rotated

UNSEEN_BELOW = -1e29  # HEALPix marks a pixel without data by -1.6375e30
_FRAMES = {"": None, "C": "equatorial", "Q": "equatorial", "G": "galactic"}


def _map_of(path: Path, table: Any) -> tuple[int, np.ndarray, np.ndarray]:
    """NSIDE, and the pixels that are not empty with their values."""
    header, columns = table.header, [np.ravel(table.data.field(number)) for number in range(len(table.columns[:2]))]
    explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
    values = columns[1 if explicit else 0].astype(np.float64)
    nside = int(header.get("NSIDE", round((len(values) / 12) ** 0.5)))
    if (explicit and "NSIDE" not in header) or (not explicit and len(values) != 12 * nside**2):
        raise InputError(f"{path} is not a HEALPix map: its {len(values)} values do not match an NSIDE. Give one.")
    covered = np.flatnonzero((values != 0) & (values > UNSEEN_BELOW))  # NaN too means no data
    if not len(covered):
        raise InputError(f"the mask {path} is empty. Give one that is above 0 inside the survey.")
    if values[covered].min() < 0 or np.isinf(values[covered]).any():
        raise InputError(f"the mask {path} has negative or infinite values. Give completeness, from 0 up.")
    pixels = columns[0][covered].astype(np.int64) if explicit else covered
    order = np.argsort(pixels)
    return nside, pixels[order], values[covered][order]


class HealpixMask:
    """A map in a FITS file, for positions in `frame`. Values above 1 are taken relative to the largest."""

    def __init__(self, path: Path, frame: str = "equatorial") -> None:
        fits = optional_module("astropy.io.fits", "mask", path)
        healpix = optional_module("astropy_healpix", "mask", path)
        with parsing(path):
            try:
                file = fits.open(path, memmap=False)
            except OSError as error:
                if error.errno:
                    raise
                raise InputError(f"{path} is not a FITS file. Give a HEALPix map as healpy writes it.") from None
            with file:
                table = next((part for part in file if isinstance(part, fits.BinTableHDU)), None)
                ordering = "" if table is None else str(table.header.get("ORDERING", "")).strip().upper()
                if table is None or ordering not in ("RING", "NESTED", "NEST"):
                    raise InputError(f"{path} has no HEALPix table with ORDERING set to RING or NESTED. Add that.")
                nside, self._pixels, values = _map_of(path, table)
                stated = str(table.header.get("COORDSYS", "")).strip().upper()
            self._grid = healpix.HEALPix(nside, "ring" if ordering == "RING" else "nested")
        initial = "C" if stated in ("EQUATORIAL", "ICRS") else stated[:1]
        if initial not in _FRAMES:
            raise InputError(f"the mask {path} has COORDSYS {stated}. Give an equatorial or a Galactic one.")
        self._frame, self._own_frame = frame, _FRAMES[initial] or frame
        self._values = values / max(1.0, values.max())
        self._cumulative = np.cumsum(self._values)
        self.description = (
            f"{ordering}, NSIDE {nside}, {self.solid_angle * np.degrees(1) ** 2:.0f} square degrees, "
            f"{self._own_frame} ({'stated' if stated else 'assumed'})"
        )

    @property
    def solid_angle(self) -> float:
        return float(4 * np.pi * self._cumulative[-1] / self._grid.npix)

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        pixels = self._grid.xyz_to_healpix(*rotated(positions, self._frame, self._own_frame).T)
        places = np.minimum(np.searchsorted(self._pixels, pixels), len(self._pixels) - 1)
        return np.where(self._pixels[places] == pixels, self._values[places], 0.0)

    def directions(self, draws: np.ndarray) -> np.ndarray:
        pixels = self._pixels[np.searchsorted(self._cumulative, draws[:, 0] * self._cumulative[-1])]
        # HEALPix keeps areas, so even offsets within a pixel are even on the sky.
        vectors = np.column_stack(self._grid.healpix_to_xyz(pixels, dx=draws[:, 1], dy=draws[:, 2]))
        return rotated(vectors, self._own_frame, self._frame)
