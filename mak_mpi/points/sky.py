"""Between angles on the sky and Cartesian positions. The observer is at the origin, and angles are in degrees."""

from functools import cache

import numpy as np

from mak_mpi._kernels import vectorised

FRAMES = ("equatorial", "galactic")
SQUARE_DEGREES_PER_STERADIAN = (180 / np.pi) ** 2


def to_cartesian(longitude: np.ndarray, latitude: np.ndarray, distance: np.ndarray | float) -> np.ndarray:
    columns = (np.ascontiguousarray(each, np.float64) for each in np.broadcast_arrays(longitude, latitude, distance))
    return vectorised("angles").to_cartesian(*columns)


def distance_of(positions: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", positions, positions))


def to_sky(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitude in [0, 360), latitude and distance."""
    longitude, latitude, distance = vectorised("angles").to_sky(np.ascontiguousarray(positions, np.float64))
    return longitude, latitude, distance


def direction_of(positions: np.ndarray) -> np.ndarray:
    """Unit vectors, and 0 at the observer."""
    distance = distance_of(positions)[:, None]
    return np.divide(positions, distance, out=np.zeros_like(positions), where=distance > 0)


@cache
def _equatorial_to_galactic() -> np.ndarray:
    """The matrix whose rows are the equatorial axes x, y and z, in the galactic frame."""
    from astropy.coordinates import SkyCoord

    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").galactic
    return to_cartesian(axes.l.deg, axes.b.deg, 1.0)


def rotated(positions: np.ndarray, source: str, target: str) -> np.ndarray:
    """From one of FRAMES to another."""
    if source == target:
        return positions
    matrix = _equatorial_to_galactic()
    if target == "galactic":
        return positions @ matrix
    return positions @ matrix.T
