"""The simulations that `calibrate` makes for galaxies in halos: boxes that just resolve the halos which they need."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.calibration.simulations import NGRID_MULTIPLE, SAMPLE_POINTS, SMALLER_BOXES, SimulationPlan
from mak_mpi.calibration.sizing import SimulationSize
from mak_mpi.checks import require_count
from mak_mpi.errors import InputError
from mak_mpi.halos.finder import find_halos
from mak_mpi.halos.galaxies import mass_function_of, populate_halos, sample_kind
from mak_mpi.halos.occupation import MassFunction, OccupationSolver
from mak_mpi.halos.theory import halo_bias, halos_per_log_mass
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.simulation.epochs import steps_for_halos
from mak_mpi.simulation.run import FORCE_MESH_FACTOR, START_REDSHIFT, simulate, simulation_bytes

POISSON = "poisson"  # in place of a kind of galaxies: points that are drawn from the particles
USUAL_KINDS = ("lrg", "elg")  # the first that can have the bias is taken
LOG_MASSES = np.arange(11.0, 15.6, 0.02)  # of the halos that a plan considers, in Msun/h
FEWEST_PARTICLES = 10  # in a halo
BELOW_CUT = 0.25  # dex, by which the lightest halo should lie below the occupation's cut
LARGEST_NGRID = 256  # by default
FEWEST_GALAXIES = 3000  # in a box
BIAS_SLACK = 0.15  # the share by which the halos may miss the bias


@dataclass(frozen=True)
class HaloPlan:
    points: SimulationPlan
    kind: str
    ngrid: tuple[int, ...]
    box: np.ndarray

    @property
    def size(self) -> SimulationSize:
        count = math.ceil(self.points.density * self.box.prod())
        return SimulationSize(count, self.box, self.ngrid, self.points.omega_m)


def _reachable_bias(solver: OccupationSolver, plan: SimulationPlan) -> float:
    """The plan's, or the nearest that the halos give if that is close."""
    least, greatest = solver.bias_range()
    nearest = float(np.clip(plan.bias, least, greatest))
    return nearest if abs(nearest / plan.bias - 1) <= BIAS_SLACK else plan.bias


def _kind_and_cut(plan: SimulationPlan, kinds: tuple[str, ...]) -> tuple[str, float]:
    """For one rank. By the published abundance of halos. The last kind's refusal is raised."""
    masses = 10**LOG_MASSES
    densities = halos_per_log_mass(masses, plan.redshift, plan.omega_m, plan.spectrum) * np.gradient(np.log(masses))
    halos = MassFunction(masses, densities, halo_bias(masses, plan.redshift, plan.omega_m, plan.spectrum))
    for kind in kinds:
        solver = OccupationSolver(sample_kind(kind, plan.density), halos)
        if kind == kinds[-1] or plan.bias >= solver.bias_range()[0]:
            break
    return kind, solver.with_bias(_reachable_bias(solver, plan)).log_cut


def _ngrid_and_box(plan: SimulationPlan, widest_spacing: float) -> tuple[tuple[int, ...], np.ndarray]:
    def in_multiples(side: float) -> int:
        return NGRID_MULTIPLE * math.ceil(side / widest_spacing / NGRID_MULTIPLE)

    if plan.ngrid is not None:
        ngrid = as_nmesh(plan.ngrid)
    elif plan.boxsize is not None:
        ngrid = tuple(map(in_multiples, as_boxsize(plan.boxsize)))
    else:
        ngrid = as_nmesh(min(LARGEST_NGRID, in_multiples((SAMPLE_POINTS / plan.density) ** (1 / 3))))
    return ngrid, widest_spacing * np.array(ngrid) if plan.boxsize is None else as_boxsize(plan.boxsize)


def plan_halos(plan: SimulationPlan, kind: str | None, fft: str, comm: Comm) -> HaloPlan:
    """Collective. It is refused if halos cannot give these galaxies, or if the boxes cannot resolve those halos."""
    kind, log_cut = on_root(comm, lambda: _kind_and_cut(plan, USUAL_KINDS if kind is None else (kind,)))
    volume_per_particle = 10 ** (log_cut - BELOW_CUT) / FEWEST_PARTICLES / (plan.omega_m * CRITICAL_DENSITY)
    widest_spacing = volume_per_particle ** (1 / 3)
    ngrid, box = _ngrid_and_box(plan, widest_spacing)
    if box.prod() / math.prod(ngrid) > 10**BELOW_CUT * volume_per_particle:
        raise InputError(
            f"these galaxies' halos need particles at most {widest_spacing:.2g} Mpc/h apart. "
            "Give a larger --ngrid or a smaller --box, or leave both out."
        )
    if plan.density * box.prod() < FEWEST_GALAXIES:
        least_side = (FEWEST_GALAXIES / plan.density) ** (1 / 3)
        remedy = f"a --box of at least {math.ceil(least_side)}"
        if plan.boxsize is None:
            remedy = f"an --ngrid of at least {math.ceil(least_side / widest_spacing)}"
        raise InputError(
            f"a box that resolves these galaxies' halos holds only {plan.density * box.prod():.0f} galaxies. "
            f"Give {remedy}."
        )
    require_memory(simulation_bytes(ngrid, FORCE_MESH_FACTOR, comm, fft), comm, SMALLER_BOXES)
    return HaloPlan(plan, kind, ngrid, box)


def _galaxies_and_field(plan: HaloPlan, seed: int, fft: str, comm: Comm) -> tuple[Catalog, Field]:
    points = plan.points
    snapshot = simulate(
        boxsize=plan.box,
        ngrid=plan.ngrid,
        seed=seed,
        spectrum=points.spectrum.without_wiggles(),
        redshift=points.redshift,
        omega_m=points.omega_m,
        steps=steps_for_halos(START_REDSHIFT, points.redshift),
        fft=fft,
        mpicomm=comm,
    )
    halos = find_halos(snapshot, min_particles=FEWEST_PARTICLES, mpicomm=comm)
    solver = OccupationSolver(sample_kind(plan.kind, points.density), mass_function_of(halos, points.spectrum, comm))
    bias = on_root(comm, lambda: _reachable_bias(solver, points))
    galaxies = populate_halos(
        halos, plan.kind, seed=seed, density=points.density, bias=bias, spectrum=points.spectrum, mpicomm=comm
    )
    return galaxies, snapshot.linear


def halo_simulations(
    plan: HaloPlan, count: int, first_seed: int, fft: str, comm: Comm
) -> Iterator[tuple[Catalog, Field]]:
    """Collective. Each box is made when it is asked for. They have no wiggles, so that no fit learns the BAO scale."""
    require_count("the seed", first_seed, least=0)
    sides = " x ".join(f"{side:.4g}" for side in plan.box)
    particles = " x ".join(map(str, plan.ngrid))
    log(
        comm,
        f"making {count} boxes of {sides} Mpc/h and {particles} particles, with {plan.kind} galaxies in their halos",
    )
    for seed in range(first_seed, first_seed + count):
        yield _galaxies_and_field(plan, seed, fft, comm)
