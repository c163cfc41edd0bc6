"""The points that a box's job works on."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.estimators.mass_proxy import MassProxy


@dataclass(frozen=True)
class Particles:
    """This rank's rows, already checked. They are the input's *tracers* alone, or those followed by dust.

    Attributes
    ----------
    positions
        Of shape (N, 3), in Mpc/h.
    masses
        Of shape (N,), or None if all are equal.
    ids
        Of shape (N,).
    proxy
        The mass proxy that the masses came from, if they did.
    """

    positions: np.ndarray
    masses: np.ndarray | None
    ids: np.ndarray
    proxy: MassProxy | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def masses_or_ones(self) -> np.ndarray:
        return np.ones(len(self)) if self.masses is None else self.masses
