"""Optimal transport in a survey: from a uniform box to uniform + galaxies - randoms.

Each galaxy claims the volume of matter that it stands for. Dust on a lattice holds the rest: all of each voxel, less
the volume that the randoms would claim there. So randoms never become cells, and the dust's displacements are a field
that can be read anywhere.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.mesh.flow import Flow, linear_flow
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.dust import (
    Target,
)
from mak_mpi.transport.solver import Problem, Progress, Transport

LEAST_BLUR = 0.5  # in the lattice's spacings, which hides where its nodes happen to fall among the galaxies


@dataclass
class Solver:
    tol: float
    petsc_options: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    stop: Callable[[], bool] | None = None


def _flow_of(target: Target, displacement: np.ndarray) -> Flow:
    """Linear theory adds what the points do not carry, and stands in for blocks, which are too coarse to read."""
    lattice, nodes = target.grid.mesh, target.dust.nodes
    flow, correction = linear_flow(target.grid, target.contrast), linear_flow(target.grid, target.remainder)
    is_single = lattice.zeros()
    lattice.add_at(is_single, nodes, np.ones(len(nodes)))
    for axis, (component, solved) in enumerate(zip(flow.components, correction.components, strict=True)):
        lattice.add_at(solved, nodes, displacement[: len(nodes), axis].copy())
        np.copyto(component, solved, where=is_single > 0)
    return flow


def transport_flow(target: Target, transport: Transport, blur: float) -> Flow:
    """Collective. The displacement of the matter now at each node, smoothed over `blur`."""
    return _flow_of(target, transport.displacement).smoothed(max(blur, LEAST_BLUR * target.grid.mesh.cell.min()))


def solve_target(target: Target, solver: Solver, progress: Progress | None, clock: Timings) -> Transport:
    """Collective. Its statistics describe the dust too."""
    lattice, comm = target.grid.mesh, target.grid.mesh.comm
    cells, dust_points = comm.allreduce(len(target.volumes)), comm.allreduce(len(target.dust.centres))
    log(comm, f"{cells - dust_points} galaxies and {dust_points} points of dust, {lattice.cell.mean():.3g} Mpc/h apart")
    require_memory(reconstruction_bytes(cells, comm.size), comm, "a wider --dust-spacing")
    problem = Problem(target.positions, target.volumes, lattice.boxsize, solver.tol, comm, clock)
    transport = problem.solve(solver.petsc_options, progress)
    transport.statistics |= {"dust_points": dust_points, "dust_lattice": list(lattice.shape)}
    transport.statistics["max_volume_error"] = transport.max_volume_error
    return transport
