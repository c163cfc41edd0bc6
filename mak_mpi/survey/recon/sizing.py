"""The cell and the memory that a survey's reconstruction needs, from a census taken before any mesh exists."""

from dataclasses import dataclass

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.estimators.calibrated.calibration import feature_spacing
from mak_mpi.estimators.calibrated.features import VOXELS_PER_SPACING
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.recon.dust import SPACING_IN_GALAXY_SPACINGS
from mak_mpi.survey.recon.painting import mesh_bytes
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings

DUST_WITH_MARGINS = 1.3  # points of dust for each node within the survey
MESHES_DURING_SOLVE = 8
BYTES_PER_FEATURE_VOXEL = 80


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


def survey_bytes(size: SurveySize, box: SurveyBox, transport: TransportSettings | None, comm: Comm, fft: str) -> float:
    """The memory that this rank needs at the peak. `transport` is None for the standard method."""
    for_linear_flow = mesh_bytes(box, "f8", comm, fft)
    if transport is None:
        return for_linear_flow
    dust_voxel = max(_expected_dust_spacing(size, transport) ** 3, box.cell.prod())
    cells = size.galaxies + round(DUST_WITH_MARGINS * size.volume / dust_voxel)
    for_transport = reconstruction_bytes(cells, comm.size)
    for_transport += MESHES_DURING_SOLVE * 8 * local_voxels(box.nmesh, comm, fft)
    if transport.calibration is not None:
        feature_voxels = box.size.prod() * (VOXELS_PER_SPACING / feature_spacing(transport.calibration)) ** 3
        for_transport += BYTES_PER_FEATURE_VOXEL * feature_voxels / comm.size
    return max(for_linear_flow, for_transport)
