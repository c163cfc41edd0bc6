"""The simulations that `calibrate` makes for a given density, redshift and bias."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.simulation.run import START_REDSHIFT, Snapshot, simulate

POINTS, LATTICE_POINTS = 60_000, 56**3  # a box, by default
LARGEST_SHARE = 1 / 12  # of the particles: a sample of more has less than Poisson's noise
TRACER_SIGMA = 0.8  # the rms of the field that `simulate` draws tracers by, over sigma8


@dataclass(frozen=True)
class SimulationPlan:
    density: float
    bias: float
    redshift: float = 0.0
    omega_m: float = PLANCK15_OMEGA_M
    lattice: bool = False
    spectrum: LinearSpectrum = field(default_factory=LinearSpectrum.planck15)
    boxsize: ArrayLike | None = None
    ngrid: ArrayLike | None = None

    def __post_init__(self) -> None:
        require_number("the density", self.density, above=1e-8, most=1e3)
        require_number("the bias", self.bias, above=0, most=10)
        require_number("the redshift", self.redshift, least=0, most=START_REDSHIFT)
        if self.lattice and self.bias != 1:
            raise InputError("a whole lattice is the matter itself. Leave out --lattice or --bias.")

    def _share(self) -> float:
        """Few enough that the densest places still have particles to draw tracers from."""
        growth = Background(self.omega_m).growth(1 / (1 + self.redshift))
        spread = abs(self.bias - 1) * TRACER_SIGMA * self.spectrum.sigma8() * growth
        return 1.0 if self.lattice else min(LARGEST_SHARE, math.exp(-2 * spread - spread**2 / 2))

    def geometry(self) -> tuple[np.ndarray, tuple[int, ...], float]:
        """The box, the lattice, and the share of its particles to keep."""
        step = (self._share() / self.density) ** (1 / 3)
        if self.ngrid is not None:
            ngrid = as_nmesh(self.ngrid)
        elif self.boxsize is not None:
            ngrid = tuple(max(4, 2 * round(side / step / 2)) for side in as_boxsize(self.boxsize))
        else:
            ngrid = as_nmesh(8 * round(((LATTICE_POINTS if self.lattice else POINTS) / self._share()) ** (1 / 3) / 8))
        box = step * np.array(ngrid) if self.boxsize is None else as_boxsize(self.boxsize)
        share = self.density * box.prod() / math.prod(ngrid)
        if share > 1.2 or (self.lattice and share < 0.8):
            raise InputError(
                f"that lattice has {self.density / share:.3g} particles per (Mpc/h)^3, and the density is "
                f"{self.density:.3g}. Leave out --ngrid or --box."
            )
        return box, ngrid, 1.0 if self.lattice else min(share, 1.0)

    def simulations(self, count: int, seed: int, fft: str, comm: Comm) -> Iterator[Snapshot]:
        """Collective. Without wiggles, so that the weights cannot learn the BAO scale."""
        require_count("the seed", seed, least=0)
        box, ngrid, share = self.geometry()
        sides = " x ".join(f"{side:.4g}" for side in box)
        log(
            comm,
            f"making {count} boxes of {sides} Mpc/h at redshift {self.redshift:.3g}, for Omega_m {self.omega_m:.4g}",
        )
        smooth = self.spectrum.without_wiggles()
        for number in range(count):
            yield simulate(
                boxsize=box,
                ngrid=ngrid,
                seed=seed + number,
                spectrum=smooth,
                redshift=self.redshift,
                omega_m=self.omega_m,
                subsample=share,
                tracer_bias=self.bias,
                fft=fft,
                mpicomm=comm,
            )
