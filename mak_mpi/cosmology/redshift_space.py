"""Redshift space, in which a point's peculiar velocity v moves it along the line of sight n.

A point at x is seen at (Kaiser 1987)

    s = x + (v . n) n / (a H).
"""

import numpy as np

from mak_mpi.checks import axis_of
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.points.sky import direction_of

# A reconstruction shifts the randoms as it shifts the galaxies (RecSym), or by the displacement alone (RecIso).
CONVENTIONS = ("recsym", "reciso")
LARGEST_GROWTH_RATE = 10
MOVED_ALONG = "moved to redshift space along"  # in the description of points that are known to have been moved
RADIAL = "radial"  # a line of sight that points away from an observer at the origin


def component_along(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The dot product of each row of `vectors` with the same row of `directions`."""
    return np.einsum("ij,ij->i", vectors, directions)


def require_unmoved(moved_along: str | None, name: object) -> None:
    """Refuse to move points that are known to be in redshift space. `name` is what the message calls their source."""
    if moved_along is not None:
        raise InputError(
            f"the points of {name} are in redshift space along {moved_along} already, and would be moved twice. "
            "Give --to-redshift-space only once, and not at all for the simulation of a mock survey."
        )


def move_to_redshift_space(
    positions: np.ndarray, velocities: np.ndarray, los: str, background: Background, redshift: float
) -> None:
    """Move (N, 3) positions in Mpc/h, in place, by their velocities in km/s. `los` is x, y, z or RADIAL."""
    shift_per_velocity = background.redshift_shift_per_velocity(1 / (1 + redshift))
    if los == RADIAL:
        sight = direction_of(positions)
        along = component_along(velocities * shift_per_velocity, sight)
        positions += along[:, None] * sight
    else:
        axis = axis_of(los)
        positions[:, axis] += velocities[:, axis] * shift_per_velocity
