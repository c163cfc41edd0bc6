"""The fixed bins of a census: pixels on the sky, and shells in distance. Each comes fine and coarse."""

from functools import cache

import numpy as np

from mak_mpi._kernels import binning
from mak_mpi.points.sky import to_cartesian

SKY_SHAPE = (256, 512)  # pixels of equal area: even steps in the sine of the latitude, and in longitude
PIXEL_AREA = 4 * np.pi / (SKY_SHAPE[0] * SKY_SHAPE[1])  # steradians
SECTOR_SIDE = 16  # a sector is a coarse pixel, with this many pixels along a side
SECTORS = SKY_SHAPE[0] * SKY_SHAPE[1] // SECTOR_SIDE**2

DISTANCE_DECADES = (-2, 6)  # from 0.01 to a million Mpc/h
SHELLS_PER_DECADE = 1000
DISTANCE_EDGES = np.logspace(*DISTANCE_DECADES, SHELLS_PER_DECADE * int(np.ptp(DISTANCE_DECADES)) + 1)
SHELLS_PER_LAYER = 5  # a layer is a coarse shell
LAYER_EDGES = DISTANCE_EDGES[::SHELLS_PER_LAYER]
_BINS = binning.Bins(SKY_SHAPE, DISTANCE_DECADES[0], SHELLS_PER_DECADE, len(DISTANCE_EDGES) - 1)


def shells_of(distance: np.ndarray) -> np.ndarray:
    return _BINS.shells(np.asarray(distance, np.float64))


def pixels_and_shells(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, its pixel's place in a flattened map, and the number of its shell."""
    return _BINS.pixels_and_shells(np.asarray(positions, np.float64))


def coarse_pixels(pixels: np.ndarray, side: int) -> np.ndarray:
    """The places of these pixels in a flattened map whose pixels are `side` times as wide and as high."""
    row, column = np.divmod(pixels, SKY_SHAPE[1])
    return row // side * (SKY_SHAPE[1] // side) + column // side


@cache
def sector_of_pixel() -> np.ndarray:
    return coarse_pixels(np.arange(SKY_SHAPE[0] * SKY_SHAPE[1]), SECTOR_SIDE).astype(np.int16)


def whole_sectors(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The sectors in which the map `part` has pixels, and has all those of the map `whole`."""
    sectors = sector_of_pixel()
    return np.setdiff1d(sectors[part.ravel()], sectors[(whole & ~part).ravel()])


def pixel_directions(pixels: np.ndarray) -> np.ndarray:
    """The unit vectors to the centres of these pixels."""
    row, column = np.divmod(pixels, SKY_SHAPE[1])
    latitude = np.degrees(np.arcsin(2 * (row + 0.5) / SKY_SHAPE[0] - 1))
    longitude = (column + 0.5) * 360 / SKY_SHAPE[1]
    return to_cartesian(longitude, latitude, 1.0)


def central_direction(directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """That of these directions which is nearest to their mean, since the mean itself may lie in a gap."""
    return directions[np.argmax(directions @ (weights @ directions))]


def coarsened(sky_map: np.ndarray, side: int) -> np.ndarray:
    """The sums in pixels that are `side` times as wide and as high."""
    return sky_map.reshape(SKY_SHAPE[0] // side, side, -1, side).sum(axis=(1, 3))


def nearest_labels(labels: np.ndarray) -> np.ndarray:
    """A copy of a map in which every pixel that is negative takes the label of the nearest one that is not."""
    from scipy.ndimage import distance_transform_edt  # not above, where every rank would load it

    columns = SKY_SHAPE[1]
    thrice = np.tile(labels, 3)  # longitude wraps round
    row, column = distance_transform_edt(thrice < 0, return_distances=False, return_indices=True)
    return thrice[row, column][:, columns : 2 * columns]
