"""MAK's last stage: the flow that the solved cells show, at each node of the dust's lattice.

Let L be the linear flow of a contrast. The flow is L of the whole contrast, plus a *departure*, which is by how much
the cells have moved otherwise than L of the contrast that they carry. So linear theory moves whatever they do not
carry, and stands in for the larger blocks of dust, which are too coarse to read.

The dust gives the departure at the nodes. The galaxies lie between those, where the flow matters most, so each node's
value is then drawn towards what the galaxies around it show.
"""

import numpy as np

from mak_mpi.mesh.flow import Flow, linear_flow, potential_modes
from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.recon.dust import Target
from mak_mpi.transport.solver import Transport

# Mpc/h. Real-space positions are uncertain by about this much, so finer structure in the displacement is noise.
FLOW_BLUR = 3.5
LATTICE_BLUR = 0.5  # in the lattice's spacings, which hides where its nodes happen to fall among the galaxies
COARSE_LATTICE_BLUR = 1 / 3  # the same, where that is more than FLOW_BLUR: a sparse sample's flow is noisy
DUST_WEIGHT = 0.15  # a node's own say against the galaxies', whose weights are their volumes in voxels


def _carried_contrast(target: Target, transport: Transport) -> np.ndarray:
    """The contrast that the cells carry with the volumes that they have, which are not quite their targets."""
    grid = target.grid
    comm = grid.mesh.comm
    to_voxels = comm.allreduce(target.volumes.sum()) / comm.allreduce(transport.volume.sum())
    carried = target.contrast - target.remainder
    grid.paint(target.positions + grid.offset, to_voxels * transport.volume - target.volumes, carried)
    return carried


def _painted(grid: Grid, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = grid.mesh.zeros()
    grid.paint(positions, weights, values)
    return values


def _departure_of_dust(target: Target, departures: np.ndarray) -> list[np.ndarray]:
    """Painting gives a single point to its own node alone, and a block of two nodes a side evenly to its eight."""
    counts = target.dust.node_counts
    is_read = target.dust.block_sizes <= (1 if target.is_former else 2)
    places = target.dust.centres[is_read] * target.grid.mesh.cell + target.grid.offset
    weights = departures[is_read] * counts[is_read, None]
    return [_painted(target.grid, places, weights[:, axis]) for axis in range(3)]


def _draw_towards_galaxies(components: list[np.ndarray], target: Target, departures: np.ndarray) -> None:
    """Add to each node the weighted mean of what the dust's departure misses at the galaxies around it."""
    grid = target.grid
    galaxies = slice(len(target.dust.centres), None)
    positions = target.positions[galaxies] + grid.offset
    volumes = target.volumes[galaxies]
    missed = departures - grid.read(components, positions)
    weight = _painted(grid, positions, volumes)
    weight += DUST_WEIGHT
    for axis in range(3):
        pull = _painted(grid, positions, volumes * missed[:, axis])
        pull /= weight
        components[axis] += pull


def _departure(target: Target, transport: Transport) -> list[np.ndarray]:
    grid = target.grid
    linear = linear_flow(grid, _carried_contrast(target, transport)).at(target.positions + grid.offset)
    of_dust, of_galaxies = np.split(transport.displacement - linear, [len(target.dust.centres)])
    components = _departure_of_dust(target, of_dust)
    if not target.is_former:
        _draw_towards_galaxies(components, target, of_galaxies)
    return components


def _blur(target: Target, smoothing: float) -> float:
    spacing = float(target.grid.mesh.cell.min())
    of_lattice = LATTICE_BLUR * spacing
    if target.is_former:
        return max(min(FLOW_BLUR, smoothing / 2), of_lattice)
    return max(min(FLOW_BLUR, max(smoothing / 2, of_lattice)), COARSE_LATTICE_BLUR * spacing)


def cell_flow(target: Target, transport: Transport, smoothing: float) -> Flow:
    """Collective. The displacement of the matter that is now at each node. `smoothing` is the linear flow's."""
    mesh = target.grid.mesh
    components = _departure(target, transport)
    potential = potential_modes(mesh, target.contrast)
    blur = _blur(target, smoothing)
    for axis in range(3):
        modes = mesh.forward(components[axis])
        modes += potential * mesh.derivative(axis)
        components[axis] = mesh.backward_smoothed(modes, blur)
    return Flow(target.grid, components)
