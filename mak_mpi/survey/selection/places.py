"""How messages name a place in a survey."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.points.sky import to_sky

ANGLE_NAMES = {"equatorial": ("RA", "Dec"), "galactic": ("l", "b")}


@dataclass(frozen=True)
class Places:
    """Without `distances`, as in the Python classes, no redshifts are known."""

    frame: str = "equatorial"
    distances: Distances | None = None

    def on_sky(self, direction: np.ndarray) -> str:
        (longitude,), (latitude,), _ = to_sky(direction[None])
        longitude_name, latitude_name = ANGLE_NAMES[self.frame]
        return f"{longitude_name} {round(longitude) % 360}, {latitude_name} {round(latitude)}"

    def in_distance(self, near: float, far: float) -> str:
        if self.distances is None:
            return f"{near:.4g} to {far:.4g} Mpc/h"
        low, high = self.distances.redshift(np.array([near, far]))
        return f"z = {low:.3g} to {high:.3g}"
