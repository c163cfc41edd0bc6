"""A footprint that is given as a HEALPix map of completeness."""

from pathlib import Path

import numpy as np

from mak_mpi.io.parsing import optional_module
from mak_mpi.points.sky import SQUARE_DEGREES_PER_STERADIAN, rotated
from mak_mpi.survey.selection.healpix_file import HealpixMap, read_healpix_map
from mak_mpi.survey.selection.ring_pixels import ring_directions, ring_pixels

OBLIQUITY = np.radians(23.4392911)  # of the ecliptic at J2000
# Its rows are the equatorial axes x, y and z, in the ecliptic frame.
_EQUATORIAL_TO_ECLIPTIC = np.array(
    [[1, 0, 0], [0, np.cos(OBLIQUITY), -np.sin(OBLIQUITY)], [0, np.sin(OBLIQUITY), np.cos(OBLIQUITY)]]
)


def _completeness_of(stored: HealpixMap) -> np.ndarray:
    return stored.values / max(1.0, stored.values.max())


def map_description(stored: HealpixMap, assumed_frame: str) -> str:
    area = 4 * np.pi * _completeness_of(stored).sum() / (12 * stored.nside**2) * SQUARE_DEGREES_PER_STERADIAN
    ordering = stored.ordering or "ring (assumed)"
    frame = f"{stored.frame} (stated)" if stored.frame else f"{assumed_frame} (assumed)"
    return f"{ordering}, NSIDE {stored.nside}, {area:.0f} square degrees, {frame}, from the column {stored.column}"


def map_warnings(stored: HealpixMap, path: Path) -> list[str]:
    found = []
    if stored.ordering is None:
        found.append(f"the mask {path} does not state its ORDERING, so RING is assumed. Set it to RING or NESTED.")
    if stored.rival_columns:
        found.append(
            f"the mask {path} has several maps: reading {stored.column}, and not {', '.join(stored.rival_columns)}. "
            "To be sure of the choice, save the completeness in a file of its own."
        )
    return found


class HealpixMask:
    """A Footprint for positions in `frame`. Values above 1 are taken relative to the largest.

    Attributes
    ----------
    warnings
        Doubts about how the file is understood, for the caller to show.
    """

    def __init__(self, path: Path, frame: str = "equatorial") -> None:
        healpix = optional_module("astropy_healpix", "mask", path)
        stored = read_healpix_map(path)
        self._nside = stored.nside
        is_power_of_two = stored.nside.bit_count() == 1
        self._healpix = healpix.HEALPix(stored.nside, stored.ordering or "ring") if is_power_of_two else None
        self._frame = frame
        self._map_frame = stored.frame or frame
        self._pixels = stored.pixels
        self._values = _completeness_of(stored)
        self._cumulative = np.cumsum(self._values)
        self.description = map_description(stored, frame)
        self.warnings = map_warnings(stored, path)

    @property
    def solid_angle(self) -> float:
        return float(4 * np.pi * self._cumulative[-1] / (12 * self._nside**2))

    def _to_map_frame(self, positions: np.ndarray) -> np.ndarray:
        if self._map_frame == "ecliptic":
            return rotated(positions, self._frame, "equatorial") @ _EQUATORIAL_TO_ECLIPTIC
        return rotated(positions, self._frame, self._map_frame)

    def _from_map_frame(self, positions: np.ndarray) -> np.ndarray:
        if self._map_frame == "ecliptic":
            return rotated(positions @ _EQUATORIAL_TO_ECLIPTIC.T, "equatorial", self._frame)
        return rotated(positions, self._map_frame, self._frame)

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        in_map_frame = self._to_map_frame(positions)
        if self._healpix is None:
            pixels = ring_pixels(in_map_frame, self._nside)
        else:
            pixels = self._healpix.xyz_to_healpix(*in_map_frame.T)
        places = np.searchsorted(self._pixels, pixels)
        places = np.minimum(places, len(self._pixels) - 1)
        return np.where(self._pixels[places] == pixels, self._values[places], 0.0)

    def directions(self, draws: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._cumulative, draws[:, 0] * self._cumulative[-1])
        pixels = self._pixels[places]
        # HEALPix keeps areas, so even offsets within a pixel are even on the sky.
        if self._healpix is None:
            return self._from_map_frame(ring_directions(pixels, self._nside, draws[:, 1:]))
        vectors = self._healpix.healpix_to_xyz(pixels, dx=draws[:, 1], dy=draws[:, 2])
        return self._from_map_frame(np.column_stack(vectors))
