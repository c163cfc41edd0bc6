"""The fingerprint of a survey's transport problem, by which a checkpoint is known to belong to it."""

import json
import zlib
from typing import NamedTuple

import numpy as np

from mak_mpi._kernels import passes
from mak_mpi.survey.recon.claims import Claims
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.tracers import TracerModel

# Ends the fingerprint of a survey whose weights were corrected, or whose thin parts were damped.
CORRECTED = "-corrected"
# Comes before that, except on the former lattice of dust (dust_lattice.py).
_JITTERED = "-jittered"


class Fingerprints(NamedTuple):
    """Of one survey, with today's lattice of dust and with the former one."""

    present: str
    former: str


def _hashes(painted: PaintedSurvey, tracers: TracerModel, flow: FlowSettings, dust_spacing: float | None) -> str:
    """A hash of the points, and of the settings that the solution depends on.

    Released checkpoints hold this text, so neither the values nor their order and types may change.
    """
    box = painted.box
    sight = np.empty(0) if tracers.los is None else tracers.los
    numbers = np.concatenate([box.nmesh, box.size, box.centre, tracers.growth_rate.values, tracers.bias.values, sight])
    settings = [
        [numbers.astype(np.float32).tolist(), painted.grid.window, painted.grid.mesh.dtype.name],
        [float(flow.ran_min), float(flow.smoothing)],
        [int(flow.iterations), float(dust_spacing or 0)],
    ]
    settings_hash = zlib.crc32(json.dumps(settings).encode())
    point_hashes = "-".join(f"{painting.digest:016x}" for painting in painted.paintings.values())
    return f"{point_hashes}-{settings_hash:08x}"


def _additions(claims: Claims, settings: TransportSettings) -> str:
    """Collective. What released versions could not do."""
    additions = "-galaxies-level" if settings.uses_shipped_weights else ""
    if claims.proxy is not None:
        digest = claims.grid.mesh.comm.allreduce(passes.digest(claims.positions, claims.proxy.masses))
        additions += f"-{digest % 2**64:016x}"
    return additions


def survey_fingerprints(
    painted: PaintedSurvey, claims: Claims, tracers: TracerModel, flow: FlowSettings, settings: TransportSettings
) -> Fingerprints:
    """Collective. The claims must still be in redshift space."""
    hashes = _hashes(painted, tracers, flow, settings.dust_spacing) + _additions(claims, settings)
    ending = CORRECTED if painted.is_corrected or claims.damped_share > 0 else ""
    return Fingerprints(present=hashes + _JITTERED + ending, former=hashes + ending)


def is_from_before_corrections(fingerprint: str, stored: str) -> bool:
    """Whether a stored fingerprint is of the same galaxies, but of the problem as 0.2.0 posed it, uncorrected."""
    has_same_galaxies = stored.partition("-")[0] == fingerprint.partition("-")[0]
    return has_same_galaxies and fingerprint.endswith(CORRECTED) and not stored.endswith(CORRECTED)
