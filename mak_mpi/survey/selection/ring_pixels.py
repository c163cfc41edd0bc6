"""HEALPix pixels in RING order, for an NSIDE that is no power of 2, which astropy-healpix refuses.

In HEALPix's projection, which keeps areas, each pixel is a square that stands on a corner. There
x runs from 0 to 8 around the sky, y from -2 to 2 between the poles, and a pixel's diagonal is 2 / NSIDE.
"""

import numpy as np

from mak_mpi.points.sky import direction_of


def _centres(pixels: np.ndarray, nside: int) -> tuple[np.ndarray, np.ndarray]:
    rings = np.arange(1, 4 * nside)
    per_quadrant = np.minimum(np.minimum(rings, 4 * nside - rings), nside)
    ring_ends = np.cumsum(4 * per_quadrant)
    place = np.searchsorted(ring_ends, pixels, side="right")
    ring = rings[place]
    width = per_quadrant[place]
    quadrant, within = np.divmod(pixels - ring_ends[place] + 4 * width, width)
    starts_on_meridian = (width == nside) & ((ring - nside) % 2 == 1)
    from_middle = 2 * within + 1 - width - starts_on_meridian
    return 2 * quadrant + 1 + from_middle / nside, 2 - ring / nside


def ring_directions(pixels: np.ndarray, nside: int, offsets: np.ndarray) -> np.ndarray:
    """Unit vectors, from (n, 2) offsets in (0, 1) along the sides of each pixel."""
    centre_x, centre_y = _centres(pixels, nside)
    first, second = offsets.T
    x = centre_x + (first - second) / nside
    y = centre_y + (first + second - 1) / nside

    # Beyond |y| = 1, each quadrant narrows to its pole.
    narrowing = np.minimum(2 - np.abs(y), 1)
    middle = 2 * np.floor(x / 2) + 1
    longitude = np.pi / 4 * (middle + (x - middle) / narrowing)
    z = np.where(narrowing < 1, np.sign(y) * (1 - narrowing**2 / 3), 2 / 3 * y)
    across = np.sqrt(1 - z**2)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), z])


def ring_pixels(positions: np.ndarray, nside: int) -> np.ndarray:
    """The pixel in the direction of each position. It is found by counting the pixels' slanting edges."""
    x, y, z = direction_of(positions).T
    quadrants = np.arctan2(y, x) / (np.pi / 2) % 4

    rising = np.floor(nside * (quadrants + 1 / 2 - 3 / 4 * z)).astype(np.int64)
    falling = np.floor(nside * (quadrants + 1 / 2 + 3 / 4 * z)).astype(np.int64)
    belt_ring = rising - falling + nside  # from 0, at the northern cap's edge
    along_belt = (rising + falling - nside + 1 + belt_ring % 2) // 2 % (4 * nside)
    in_belt = 2 * nside * (nside - 1) + 4 * nside * belt_ring + along_belt

    from_pole = nside * np.sqrt(3 * (1 - np.minimum(np.abs(z), 1)))
    share = quadrants % 1
    cap_ring = (np.floor(share * from_pole) + np.floor((1 - share) * from_pole)).astype(np.int64) + 1
    along_cap = np.floor(quadrants * cap_ring).astype(np.int64) % (4 * cap_ring)
    ring_start = np.where(z > 0, 2 * cap_ring * (cap_ring - 1), 12 * nside**2 - 2 * cap_ring * (cap_ring + 1))
    return np.where(np.abs(z) <= 2 / 3, in_belt, ring_start + along_cap)
