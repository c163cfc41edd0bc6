"""The cell and the memory that a survey's reconstruction needs, from a census taken before any mesh exists.

The memory is that of the stage which needs most. benchmarks/survey_memory.py compares it with measured peaks.
"""

from dataclasses import dataclass

from mak_mpi.box.resources import BYTES_KEPT_PER_POINT, reconstruction_bytes
from mak_mpi.estimators.calibrated.calibration import feature_spacing
from mak_mpi.estimators.calibrated.features import feature_nmesh
from mak_mpi.io.tables.table import BATCH_ROWS
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.mesh.sizing import fields_bytes
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.recon.dust import FINEST_RESAMPLING, SPACING_IN_GALAXY_SPACINGS
from mak_mpi.survey.recon.painting import BYTES_OF_CENSUSES, MESHES_AT_PEAK
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings

DUST_PER_FACE_NODE = 3.4  # in the margin around the survey, for each node on the six faces of its box
FFT_ROUNDING = 1.05  # by this factor a lattice may be finer than was asked, to transform quickly

# Fields in double precision on the survey's mesh.
MESHES_OF_CLAIMS = 1.5
MESHES_OF_FLOW = 3
MESHES_OF_LINEAR_FIELD = 3  # with a calibration: the field, its window, and their modes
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
    """The number of galaxies that have a weight, and roughly the volume that they fill in (Mpc/h)^3."""

    galaxies: int
    volume: float


def _expected_dust_spacing(size: SurveySize, transport: TransportSettings) -> float:
    if transport.dust_spacing is not None:
        return transport.dust_spacing
    galaxy_spacing = (size.volume / size.galaxies) ** (1 / 3)
    return SPACING_IN_GALAXY_SPACINGS * galaxy_spacing


def default_cell(size: SurveySize, flow: FlowSettings, transport: TransportSettings | None) -> float:
    """The side of the mesh's voxels in Mpc/h. `transport` is None for the standard method.

    That method's answer lies on the mesh. MAK needs the mesh only for the distortion, and for the dust's volumes.
    """
    if transport is None:
        return flow.smoothing / 2
    return min(flow.smoothing, _expected_dust_spacing(size, transport))


def _lattice_spacing(size: SurveySize, box: SurveyBox, transport: TransportSettings) -> float:
    """The dust's lattice is the mesh itself, or clearly coarser. Where it could be either, this takes the finer."""
    cell = float(box.cell.prod()) ** (1 / 3)
    wanted = _expected_dust_spacing(size, transport)
    if wanted <= FFT_ROUNDING * cell:
        return cell
    return max(wanted, cell / FINEST_RESAMPLING)


def _lattice_shape(box: SurveyBox, spacing: float) -> list[int]:
    return [max(2, round(side / spacing)) for side in box.size]


def expected_cell_count(size: SurveySize, box: SurveyBox, transport: TransportSettings) -> int:
    """The galaxies and the dust, of which much lies in a margin around the survey."""
    spacing = _lattice_spacing(size, box, transport)
    nx, ny, nz = _lattice_shape(box, spacing)
    within = size.volume / box.size.prod() * nx * ny * nz
    around = DUST_PER_FACE_NODE * 2 * (nx * ny + ny * nz + nz * nx)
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
    lattice = _lattice_shape(box, _lattice_spacing(size, box, transport))
    cells = expected_cell_count(size, box, transport)
    own_cells = cells / comm.size
    for_target = fields_bytes(LATTICES_DURING_SOLVE, lattice, "f8", comm, fft)
    stages = [
        for_target + reconstruction_bytes(cells, comm.size),
        fields_bytes(LATTICES_AT_PEAK, lattice, "f8", comm, fft) + BYTES_PER_SOLVED_CELL * own_cells,
    ]
    if transport.calibration is not None:
        feature_voxels = local_voxels(feature_nmesh(box.size, feature_spacing(transport.calibration)), comm, fft)
        stages.append(for_target + BYTES_KEPT_PER_POINT * own_cells + BYTES_PER_FEATURE_VOXEL * feature_voxels)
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
    if transport.calibration is not None:
        kept_meshes += MESHES_OF_LINEAR_FIELD
    for_claims = BYTES_PER_CLAIM * size.galaxies / comm.size
    for_linear_flow = left_by_batches + on_mesh(MESHES_AT_PEAK + MESHES_OF_CLAIMS)
    for_transport = on_mesh(kept_meshes) + _transport_bytes(size, box, transport, comm, fft)
    return BYTES_OF_CENSUSES + for_claims + max(for_linear_flow, for_transport, for_writing)
