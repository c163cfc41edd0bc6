"""How messages name a place in a survey."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.points.sky import to_sky

ANGLE_NAMES = {"equatorial": ("RA", "Dec"), "galactic": ("l", "b")}


@dataclass(frozen=True)
class Places:
    """Without `distances`, as in the Python classes, no redshifts are known. `is_masked` if the randoms are drawn."""

    frame: str = "equatorial"
    distances: Distances | None = None
    is_masked: bool = False

    def on_sky(self, direction: np.ndarray) -> str:
        (longitude,), (latitude,), _ = to_sky(direction[None])
        longitude_name, latitude_name = ANGLE_NAMES[self.frame]
        return f"{longitude_name} {round(longitude) % 360}, {latitude_name} {round(latitude)}"

    def at_distance(self, distance: float) -> str:
        if self.distances is None:
            return f"{distance:.4g} Mpc/h"
        return f"z = {float(self.distances.redshift(np.array(distance))):.3g}"

    def cut(self, near: float, far: float) -> str:
        """The way to keep only the points between two distances."""
        if self.distances is None:
            return f"limits of {near:.0f} and {far:.0f} Mpc/h"
        low, high = self.distances.redshift(np.array([near, far]))
        return f"--zrange {low if near else 0:.3g} {high:.3g}"

    def in_distance(self, near: float, far: float) -> str:
        if self.distances is None:
            return f"{near:.4g} to {far:.4g} Mpc/h"
        low, high = self.distances.redshift(np.array([near, far]))
        return f"z = {low:.3g} to {high:.3g}"
