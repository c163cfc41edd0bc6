"""The cell and the memory that a survey's reconstruction needs, from a census taken before any mesh exists.

The memory is that of the stage which needs most. benchmarks/survey_memory.py compares it with measured peaks.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.box.resources import FEATURE_BYTES_PER_POINT, reconstruction_bytes
from mak_mpi.estimators.calibrated.calibration import feature_spacing
from mak_mpi.estimators.calibrated.features import feature_nmesh
from mak_mpi.io.tables.table import BATCH_ROWS
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.mesh.sizing import fields_bytes
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.recon.dust_lattice import FINE_SPACING, lattice_shape, wanted_spacing
from mak_mpi.survey.recon.galaxy_field import USUAL_VOXEL, feature_spacing_for
from mak_mpi.survey.recon.painting import BYTES_OF_CENSUSES, MESHES_AT_PEAK
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.selection.census import COUNT, Census
from mak_mpi.survey.selection.pixels import LAYER_EDGES

# The dust around the survey, for each node on the six faces of its box.
DUST_PER_FACE_NODE = 1.8
DUST_PER_FACE_NODE_WITH_MARGIN = 3.4

# Fields in double precision on the survey's mesh.
MESHES_OF_CLAIMS = 1.5
MESHES_OF_FLOW = 3
MESHES_OF_LINEAR_FIELD = 3  # with a calibration: the field, its window, and their modes
MESHES_OF_SHIPPED_WEIGHTS = 5  # more: the local density, and each anchor's field and share
MESHES_PER_TRACER = 3  # if there are several: each one's galaxies and randoms, and the modes of those
# Fields on the dust's lattice.
LATTICES_DURING_SOLVE = 3
LATTICES_AT_PEAK = 13  # while the dust's displacements become a flow

BYTES_PER_CLAIM = 64  # a galaxy's position and volume, in the claims and in the target
BYTES_PER_SOLVED_CELL = 200
BYTES_PER_FEATURE_VOXEL = 80
BYTES_PER_DISPLACEMENT = 90  # a galaxy's row of displacements.h5, which is held until all are known
BYTES_PER_VELOCITY = 60  # and what --velocities adds to it
BYTES_PER_BATCH_ROW = 350  # of a catalogue that is read, shifted and written
BYTES_LEFT_PER_BATCH_ROW = 200  # which the allocator keeps afterwards, and cannot use for a mesh
ASSUMED_RANDOMS_PER_GALAXY = 20  # which tells whether a batch is full


@dataclass(frozen=True)
class SurveySize:
    """The number of galaxies that have a weight, and roughly the volume that they fill in (Mpc/h)^3.

    `typical_spacing` is their local spacing in Mpc/h, averaged over them. Where it is not known, 0 is the safe guess.
    """

    galaxies: int
    volume: float
    typical_spacing: float = 0.0

    @classmethod
    def of(cls, galaxies: int, randoms: Census) -> "SurveySize":
        """From the number of galaxies, and the whole census of their randoms."""
        shares = randoms.joint[COUNT, randoms.layers()].sum(axis=1) / randoms.count
        layer_volumes = randoms.sky_fraction() * 4 / 3 * np.pi * np.diff(LAYER_EDGES**3)[randoms.layers()]
        typical_spacing = np.cbrt(shares**2 * layer_volumes / galaxies).sum()  # each layer's, times its share
        return cls(galaxies, randoms.volume(), float(typical_spacing))

    @property
    def galaxy_spacing(self) -> float:
        return (self.volume / self.galaxies) ** (1 / 3)


def default_cell(size: SurveySize, flow: FlowSettings, transport: TransportSettings | None) -> float:
    """The side of the mesh's voxels in Mpc/h. `transport` is None for the standard method.

    That method's answer lies on the mesh. MAK needs the mesh only for the distortion, and for the dust's volumes.
    """
    if transport is None:
        return flow.smoothing / 2
    if transport.dust_spacing is not None:
        return min(flow.smoothing, transport.dust_spacing)
    cell = min(flow.smoothing, FINE_SPACING * size.galaxy_spacing)
    if transport.uses_shipped_weights and size.typical_spacing:
        return min(cell, USUAL_VOXEL * size.typical_spacing)
    return cell


def _lattice_shape(size: SurveySize, box: SurveyBox, transport: TransportSettings) -> list[int]:
    typical_spacing = min(size.typical_spacing, size.galaxy_spacing)
    spacing = wanted_spacing(transport, size.galaxy_spacing, typical_spacing)
    return lattice_shape(box.size, box.nmesh, spacing)


def expected_cell_count(size: SurveySize, box: SurveyBox, transport: TransportSettings) -> int:
    """The galaxies and the dust, of which much lies in a margin around the survey."""
    nx, ny, nz = _lattice_shape(size, box, transport)
    within = size.volume / box.size.prod() * nx * ny * nz
    per_face_node = DUST_PER_FACE_NODE_WITH_MARGIN if transport.needs_cells else DUST_PER_FACE_NODE
    around = per_face_node * 2 * (nx * ny + ny * nz + nz * nx)
    return size.galaxies + round(min(within + around, nx * ny * nz))


def _batch_rows(size: SurveySize, comm: Comm) -> float:
    return min(BATCH_ROWS, ASSUMED_RANDOMS_PER_GALAXY * size.galaxies / comm.size)


def _writing_bytes(size: SurveySize, velocities: bool, comm: Comm) -> float:
    """While the catalogues are shifted: a batch, and the table of displacements."""
    bytes_per_galaxy = BYTES_PER_DISPLACEMENT
    if velocities:
        bytes_per_galaxy += BYTES_PER_VELOCITY
    return BYTES_PER_BATCH_ROW * _batch_rows(size, comm) + bytes_per_galaxy * size.galaxies / comm.size


def _transport_bytes(size: SurveySize, box: SurveyBox, transport: TransportSettings, comm: Comm, fft: str) -> float:
    """For MAK's stages from the dust on, without what lies on the survey's mesh."""
    lattice = _lattice_shape(size, box, transport)
    cells = expected_cell_count(size, box, transport)
    own_cells = cells / comm.size
    for_target = fields_bytes(LATTICES_DURING_SOLVE, lattice, "f8", comm, fft)
    stages = [
        for_target + reconstruction_bytes(cells, comm.size),
        fields_bytes(LATTICES_AT_PEAK, lattice, "f8", comm, fft) + BYTES_PER_SOLVED_CELL * own_cells,
    ]
    if transport.gives_linear_field:
        spacing = feature_spacing_for(float(np.cbrt(box.size.prod() / np.prod(lattice))))
        if transport.calibration is not None:
            spacing = feature_spacing(transport.calibration)
        feature_voxels = local_voxels(feature_nmesh(box.size, spacing), comm, fft)
        stages.append(for_target + FEATURE_BYTES_PER_POINT * own_cells + BYTES_PER_FEATURE_VOXEL * feature_voxels)
    return max(stages)


def survey_bytes(
    size: SurveySize,
    box: SurveyBox,
    transport: TransportSettings | None,
    comm: Comm,
    fft: str,
    velocities: bool = True,
) -> float:
    """The memory that this rank needs at the peak. `transport` is None for the standard method."""

    def on_mesh(fields: float) -> float:
        return fields_bytes(fields, box.nmesh, "f8", comm, fft)

    left_by_batches = BYTES_LEFT_PER_BATCH_ROW * _batch_rows(size, comm)
    for_writing = left_by_batches + on_mesh(MESHES_OF_FLOW) + _writing_bytes(size, velocities, comm)
    if transport is None:
        return BYTES_OF_CENSUSES + max(left_by_batches + on_mesh(MESHES_AT_PEAK), for_writing)

    kept_meshes = MESHES_OF_CLAIMS + MESHES_OF_FLOW
    if transport.gives_linear_field:
        kept_meshes += MESHES_OF_LINEAR_FIELD
    if transport.uses_shipped_weights:
        kept_meshes += MESHES_OF_SHIPPED_WEIGHTS
    for_claims = BYTES_PER_CLAIM * size.galaxies / comm.size
    for_linear_flow = left_by_batches + on_mesh(MESHES_AT_PEAK + MESHES_OF_CLAIMS)
    for_transport = on_mesh(kept_meshes) + _transport_bytes(size, box, transport, comm, fft)
    return BYTES_OF_CENSUSES + for_claims + max(for_linear_flow, for_transport, for_writing)
