"""The simulations that `calibrate` makes for a given density, redshift and bias, if the user gives none."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.calibration.sizing import SimulationSize
from mak_mpi.checks import require_count, require_number
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.simulation.run import FORCE_MESH_FACTOR, START_REDSHIFT, Snapshot, simulate, simulation_bytes

# Points per box, by default.
SAMPLE_POINTS = 60_000
LATTICE_POINTS = 56**3
NGRID_MULTIPLE = 8  # for fast transforms
FEWEST_PARTICLES = 4  # along a side
LARGEST_SHARE = 1 / 12  # of the particles: a sample of more has less than Poisson's noise
TRACER_SIGMA = 0.8  # the rms of the field that `simulate` draws tracers by, over sigma8
DENSITY_TOLERANCE = 0.2  # the share by which all of a lattice's particles may miss the density
SMALLER_BOXES = "a smaller --box or --ngrid"


@dataclass(frozen=True)
class SimulationPlan:
    """What the boxes are to be like.

    Attributes
    ----------
    density, bias
        Of the points to fit to. The density is per (Mpc/h)^3.
    lattice
        Whether those points are all the particles. Otherwise they are a random sample of them.
    boxsize, ngrid
        The box's sides in Mpc/h, and its particles along each. What is None follows from the density.
    """

    density: float
    bias: float
    redshift: float
    omega_m: float
    lattice: bool
    spectrum: LinearSpectrum
    boxsize: ArrayLike | None
    ngrid: ArrayLike | None

    def __post_init__(self) -> None:
        require_number("the density", self.density, above=1e-8, most=1e3)
        require_number("the bias", self.bias, above=0, most=10)
        require_number("the redshift", self.redshift, least=0, most=START_REDSHIFT)
        if self.lattice and self.bias != 1:
            raise InputError("a whole lattice is the matter itself. Leave out --lattice or --bias.")


def _wanted_share(plan: SimulationPlan) -> float:
    """Of the particles to keep: few enough that the densest places still have particles to draw tracers from.

    A particle is kept with a chance of about share exp(x - s^2 / 2), where x = (b - 1) delta has the rms s. At this
    share, that reaches 1 only where x is 2 s + s^2, which is two standard deviations above the tracers' mean x.
    """
    if plan.lattice:
        return 1.0
    growth = Background(plan.omega_m).growth_at_redshift(plan.redshift)
    spread = abs(plan.bias - 1) * TRACER_SIGMA * plan.spectrum.sigma8() * growth
    return min(LARGEST_SHARE, math.exp(-2 * spread - spread**2 / 2))


def _ngrid_and_box(plan: SimulationPlan) -> tuple[tuple[int, ...], np.ndarray]:
    share = _wanted_share(plan)
    particle_spacing = (share / plan.density) ** (1 / 3)
    if plan.ngrid is not None:
        ngrid = as_nmesh(plan.ngrid)
    elif plan.boxsize is not None:
        even_counts = (2 * round(side / particle_spacing / 2) for side in as_boxsize(plan.boxsize))
        ngrid = tuple(max(FEWEST_PARTICLES, count) for count in even_counts)
    else:
        points = LATTICE_POINTS if plan.lattice else SAMPLE_POINTS
        per_side = (points / share) ** (1 / 3)
        ngrid = as_nmesh(NGRID_MULTIPLE * round(per_side / NGRID_MULTIPLE))

    if plan.boxsize is None:
        return ngrid, particle_spacing * np.array(ngrid)
    return ngrid, as_boxsize(plan.boxsize)


def _kept_share(plan: SimulationPlan, ngrid: tuple[int, ...], box: np.ndarray) -> float:
    """The share of this lattice's particles that has the plan's density."""
    share = plan.density * box.prod() / math.prod(ngrid)
    has_too_few = share > 1 + DENSITY_TOLERANCE
    has_too_many = plan.lattice and share < 1 - DENSITY_TOLERANCE
    if has_too_few or has_too_many:
        raise InputError(
            f"that lattice has {plan.density / share:.3g} particles per (Mpc/h)^3, and the density is "
            f"{plan.density:.3g}. Leave out --ngrid or --box."
        )
    return 1.0 if plan.lattice else min(share, 1.0)


def planned_size(plan: SimulationPlan, fft: str, comm: Comm) -> SimulationSize:
    """Collective. That of each box. It is refused if simulating it does not fit in memory."""
    ngrid, box = _ngrid_and_box(plan)
    points = math.ceil(_kept_share(plan, ngrid, box) * math.prod(ngrid))
    require_memory(simulation_bytes(ngrid, FORCE_MESH_FACTOR, comm, fft), comm, SMALLER_BOXES)
    return SimulationSize(points, box, ngrid, plan.omega_m)


def planned_simulations(plan: SimulationPlan, count: int, first_seed: int, fft: str, comm: Comm) -> Iterator[Snapshot]:
    """Collective. Each box is made when it is asked for. They have no wiggles, so that no fit learns the BAO scale."""
    require_count("the seed", first_seed, least=0)
    ngrid, box = _ngrid_and_box(plan)
    share = _kept_share(plan, ngrid, box)
    sides = " x ".join(f"{side:.4g}" for side in box)
    log(comm, f"making {count} boxes of {sides} Mpc/h at redshift {plan.redshift:.3g}, for Omega_m {plan.omega_m:.4g}")
    smooth_spectrum = plan.spectrum.without_wiggles()
    for number in range(count):
        yield simulate(
            boxsize=box,
            ngrid=ngrid,
            seed=first_seed + number,
            spectrum=smooth_spectrum,
            redshift=plan.redshift,
            omega_m=plan.omega_m,
            subsample=share,
            tracer_bias=plan.bias,
            fft=fft,
            mpicomm=comm,
        )
