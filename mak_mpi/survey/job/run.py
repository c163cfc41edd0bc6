"""A survey's reconstruction from files to files.

Randoms are never kept. So the catalogues are read again for each step: to check them, to paint them, to shift them,
and for their checksums. One whose weights are corrected takes further passes. The ranks share every pass.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.io.outputs.atomic import remove
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults, require_shared_folder
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.peak import job_peak_memory_bytes
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.geometry import SurveyBox, box_around
from mak_mpi.survey.job.earlier import list_outputs_in_record
from mak_mpi.survey.job.identities import content_checksums
from mak_mpi.survey.job.inputs import SurveyInputs, read_inputs
from mak_mpi.survey.job.outputs import write_linear_field, write_picture, write_shifted
from mak_mpi.survey.job.progress import RowProgress
from mak_mpi.survey.job.record import Stamp, write_record
from mak_mpi.survey.job.request import CHECKPOINT, RECORD, SurveyRequest
from mak_mpi.survey.job.space import output_bytes
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.pipeline import Findings, examine, reconstruct_survey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import default_cell, survey_bytes
from mak_mpi.survey.recon.thinning import thinning_mismatch
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.survey.selection.mismatch import Mismatch, refuse_or_warn
from mak_mpi.survey.selection.places import Places

BOX_REMEDY = "Enlarge --box, or leave it and --boxcenter to their defaults"


def _require_memory(
    request: SurveyRequest, inputs: SurveyInputs, box: SurveyBox, transport: TransportSettings | None, comm: Comm
) -> None:
    needed = survey_bytes(inputs.size, box, transport, comm, request.fft, request.velocities)
    sides = " x ".join(f"{side:.0f}" for side in box.size)
    log(comm, f"box {sides} Mpc/h, mesh {box.nmesh}; needs about {comm.allreduce(needed) / 1e9:.2g} GB in all")
    remedy = "a smaller box" if request.box.shapes_box else "a narrower --zrange"
    remedy += ", or a larger --cellsize"
    if request.is_mak:
        remedy += " or --dust-spacing"
    require_memory(needed, comm, remedy)


def _require_space(request: SurveyRequest, inputs: SurveyInputs, folder: OutputFolder, comm: Comm) -> None:
    require_shared_folder(folder.path / RECORD, comm)
    sizes = on_root(comm, lambda: output_bytes(request, inputs))
    require_disk_space({folder.path / name: size for name, size in sizes.items()}, comm, "smaller catalogues")


def _growth_rate(request: SurveyRequest, inputs: SurveyInputs, comm: Comm) -> float:
    if request.growth_rate is not None:
        return request.growth_rate
    mean_distance = inputs.galaxies.census.mean_distance()
    redshift = float(request.distances.redshift(np.array(mean_distance)))
    rate = Background(request.omega_m).growth_rate(1 / (1 + redshift))
    log(comm, f"growth rate {rate:.4f} (assumed: from Omega_m, at the galaxies' mean redshift {redshift:.3f})")
    return rate


def _paint(request: SurveyRequest, inputs: SurveyInputs, box: SurveyBox, comm: Comm, clock: Timings) -> PaintedSurvey:
    painted = PaintedSurvey(box, comm, keep_galaxies=request.is_mak, fft=request.fft, is_corrected=inputs.is_corrected)
    progress = RowProgress("painted", inputs.kept, comm)
    for catalogs, add in ((inputs.galaxies, painted.add_galaxies), (inputs.randoms, painted.add_randoms)):
        for batch in catalogs.given_batches():
            with clock.phase("painting"):
                if catalogs.factors:
                    add(batch.positions, catalogs.corrected(batch).weights, batch.weights)
                else:
                    add(batch.positions, batch.weights)
            progress.advance(len(batch.positions))
    return painted


def _warn_of(findings: Findings, request: SurveyRequest, inputs: SurveyInputs, comm: Comm) -> list[Mismatch]:
    """Collective. Warn of what only the mesh has shown."""
    found = []
    if findings.strays is not None:
        found.append(findings.strays.mismatch(are_dropped=True))
    if not request.is_mak:
        found += thinning_mismatch(findings.thinning, Places(inputs.galaxies.frame, request.distances))
    refuse_or_warn(found, request.force, comm)
    return found


def run_survey_job(
    request: SurveyRequest,
    transport: TransportSettings | None,
    folder: OutputFolder,
    stamps: list[Stamp],
    comm: Comm,
    clock: Timings,
) -> dict[str, Any]:
    """Collective. Fill the folder, and return the run's statistics. `transport` is None for the standard method."""
    flow = FlowSettings(request.smoothing, iterations=request.iterations)
    with ExitStack() as after_solve, folder.filling():
        with clock.phase("reading"):
            inputs = read_inputs(request, folder, comm)
            cell = default_cell(inputs.size, flow, transport)
            box = box_around(inputs.bounds, request.box, cell, BOX_REMEDY)
            _require_memory(request, inputs, box, transport, comm)
            _require_space(request, inputs, folder, comm)
            growth_rate = _growth_rate(request, inputs, comm)
            painted = _paint(request, inputs, box, comm, clock)

        tracers = TracerModel.constant(growth_rate, request.bias)
        with clock.phase("checks"):
            # Drawn randoms have one depth everywhere, which leaves no strays.
            findings = examine(painted, tracers.bias, flow, strays="ignore" if request.mask else "drop")
            inputs = inputs.warned_of(_warn_of(findings, request, inputs, comm))
        result = reconstruct_survey(painted, tracers, flow, transport, clock, findings)
        if result.checkpoint is not None:
            after_solve.enter_context(result.checkpoint.guarding())

        statistics: dict[str, Any] = {}
        with clock.phase("writing"):
            statistics["rms_shift"], flow_slice = write_shifted(
                request, inputs, box, result.shifts, growth_rate, folder, comm, clock
            )
            if transport is not None and transport.calibration is not None:
                write_linear_field(result, transport.calibration, box, inputs.galaxies.frame, folder, comm)
                statistics["calibration"] = transport.calibration.name
        with clock.phase("picture, checksums"):
            draw = partial(write_picture, request, inputs, flow_slice, folder)
            checksums = content_checksums(request.inputs, comm, other_work=draw)
        statistics |= result.statistics
        statistics["ranks"] = comm.size
        statistics["peak_memory_bytes"] = job_peak_memory_bytes(comm)
        write_record(
            request,
            inputs,
            folder,
            comm,
            box=box,
            growth_rate=growth_rate,
            statistics=statistics,
            timings=clock.seconds,
            stamps=stamps,
            checksums=checksums,
        )
        with reporting_write_faults(folder.path / RECORD, comm):
            if comm.rank == 0:
                list_outputs_in_record(folder)
    on_root(comm, lambda: remove(folder.path / CHECKPOINT))  # under the standard method, it is another run's
    return statistics
