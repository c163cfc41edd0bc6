"""MAK's third stage: optimal transport from the uniform box to the target, and the flow that the dust then shows."""

import numpy as np

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.mesh.flow import Flow, linear_flow
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.dust import Target
from mak_mpi.survey.recon.settings import TransportSettings
from mak_mpi.transport.solver import Problem, Progress, Transport

# Mpc/h. Real-space positions are uncertain by about this much, so finer structure in the displacement is noise.
FLOW_BLUR = 3.5
LEAST_BLUR = 0.5  # in the lattice's spacings, which hides where its nodes happen to fall among the galaxies


def solve_target(target: Target, settings: TransportSettings, checkpoint: Progress | None, clock: Timings) -> Transport:
    """Collective. Give each of the target's points its cell. The result's statistics describe the dust too."""
    mesh = target.grid.mesh
    comm = mesh.comm
    cell_count = comm.allreduce(len(target.volumes))
    dust_count = comm.allreduce(len(target.dust.centres))
    galaxy_count = cell_count - dust_count
    log(comm, f"{galaxy_count} galaxies and {dust_count} points of dust, {mesh.cell.mean():.3g} Mpc/h apart")
    require_memory(reconstruction_bytes(cell_count, comm.size), comm, "a wider --dust-spacing")

    problem = Problem(target.positions, target.volumes, mesh.boxsize, settings.tol, comm, clock)
    transport = problem.solve(settings.petsc_options, checkpoint)
    transport.statistics["dust_points"] = dust_count
    transport.statistics["dust_lattice"] = list(mesh.shape)
    transport.statistics["max_volume_error"] = transport.max_volume_error
    return transport


def _flow_at_nodes(target: Target, transport: Transport) -> Flow:
    """A single node moves as its dust did, plus the linear flow of the contrast that the points do not carry.

    Blocks are too coarse to read, so there the linear flow of the whole contrast stands in.
    """
    mesh = target.grid.mesh
    nodes = target.dust.nodes
    is_single = mesh.zeros()
    mesh.add_at(is_single, nodes, np.ones(len(nodes)))
    flow = linear_flow(target.grid, target.contrast)
    solved = linear_flow(target.grid, target.remainder)
    for axis in range(3):
        dust_displacement = transport.displacement[: len(nodes), axis].copy()
        mesh.add_at(solved.components[axis], nodes, dust_displacement)
        np.copyto(flow.components[axis], solved.components[axis], where=is_single > 0)
    return flow


def transport_flow(target: Target, transport: Transport, smoothing: float) -> Flow:
    """Collective. The displacement of the matter that is now at each node. `smoothing` is the linear flow's."""
    blur = min(FLOW_BLUR, smoothing / 2)
    blur = max(blur, LEAST_BLUR * target.grid.mesh.cell.min())
    return _flow_at_nodes(target, transport).smoothed(blur)
