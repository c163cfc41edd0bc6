"""A survey's reconstruction from files to files.

Randoms are never kept. So the catalogues are read again for each step: to check them, to paint them, to shift them,
and for their checksums. One whose weights are corrected takes further passes. The ranks share every pass.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.io.outputs.atomic import remove
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults, require_shared_folder
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.mesh.sizing import fields_bytes
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.peak import job_peak_memory_bytes
from mak_mpi.parallel.report import Timings, log, warn
from mak_mpi.survey.geometry import SurveyBox, box_around, joined_bounds
from mak_mpi.survey.job.bias import bias_of_table, estimated_bias
from mak_mpi.survey.job.earlier import list_outputs_in_record
from mak_mpi.survey.job.identities import content_checksums
from mak_mpi.survey.job.inputs import SurveyInputs, read_inputs
from mak_mpi.survey.job.outputs import write_linear_field, write_picture, write_shifted
from mak_mpi.survey.job.progress import RowProgress
from mak_mpi.survey.job.record import Stamp, write_record
from mak_mpi.survey.job.request import CHECKPOINT, RECORD, Bias, SurveyRequest
from mak_mpi.survey.job.space import output_bytes
from mak_mpi.survey.recon.bias_estimate import warn_of_other_bias
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.pipeline import Findings, examine_union, reconstruct_survey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import MESHES_PER_TRACER, SurveySize, default_cell, survey_bytes
from mak_mpi.survey.recon.sketch import Sketch
from mak_mpi.survey.recon.thinning import thinning_mismatch
from mak_mpi.survey.recon.tracers import OfDistance, TracerModel
from mak_mpi.survey.recon.union import Tracer
from mak_mpi.survey.selection.mismatch import refuse_or_warn
from mak_mpi.survey.selection.places import Places

BOX_REMEDY = "Enlarge --box, or leave it and --boxcenter to their defaults"


def _joint_size(all_inputs: list[SurveyInputs]) -> SurveySize:
    """For the memory, the tracers are taken not to overlap."""
    sizes = [inputs.size for inputs in all_inputs]
    if len(sizes) == 1:
        return sizes[0]
    spacing = min(size.typical_spacing for size in sizes)
    return SurveySize(sum(size.galaxies for size in sizes), sum(size.volume for size in sizes), spacing)


def _require_memory(
    request: SurveyRequest, size: SurveySize, box: SurveyBox, transport: TransportSettings | None, comm: Comm
) -> None:
    needed = survey_bytes(size, box, transport, comm, request.fft, request.velocities)
    if request.other_tracers:
        needed += fields_bytes(MESHES_PER_TRACER * len(request.by_tracer()), box.nmesh, "f8", comm, request.fft)
    sides = " x ".join(f"{side:.0f}" for side in box.size)
    log(comm, f"box {sides} Mpc/h, mesh {box.nmesh}; needs about {comm.allreduce(needed) / 1e9:.2g} GB in all")
    remedy = "a smaller box" if request.box.shapes_box else "a narrower --zrange"
    remedy += ", or a larger --cellsize"
    if request.is_mak:
        remedy += " or --dust-spacing"
    require_memory(needed, comm, remedy)


def _require_space(request: SurveyRequest, all_inputs: list[SurveyInputs], folder: OutputFolder, comm: Comm) -> None:
    require_shared_folder(folder.path / RECORD, comm)
    sizes = on_root(comm, lambda: output_bytes(request, all_inputs))
    require_disk_space({folder.path / name: size for name, size in sizes.items()}, comm, "smaller catalogues")


def _epoch(request: SurveyRequest, all_inputs: list[SurveyInputs]) -> float:
    """The redshift that is given, or else that of the galaxies' mean distance."""
    if request.redshift is not None:
        return request.redshift
    censuses = [inputs.galaxies.census for inputs in all_inputs]
    distance = np.average([each.mean_distance() for each in censuses], weights=[each.count for each in censuses])
    return float(request.distances.redshift(np.array(distance)))


def _growth_rate(request: SurveyRequest, redshift: float, comm: Comm) -> float:
    if request.growth_rate is not None:
        return request.growth_rate
    rate = Background(request.omega_m).growth_rate_at_redshift(redshift)
    which = "the galaxies' mean" if request.redshift is None else "the"
    log(comm, f"growth rate {rate:.4f} (assumed: from Omega_m, at {which} redshift {redshift:.3f})")
    return rate


def _read_tracers(request: SurveyRequest, folder: OutputFolder, comm: Comm) -> list[SurveyInputs]:
    """Collective. All give their positions in the frame of the first."""
    first, *others = request.by_tracer()
    inputs = read_inputs(first, folder, comm)
    all_inputs = [inputs, *(read_inputs(other, folder, comm, inputs.galaxies.frame) for other in others)]
    proxy = request.galaxy_options.carried
    for other in all_inputs[1:]:
        (catalog,) = other.galaxies.catalogs
        if proxy is not None and catalog.carried_column is None:
            warn(comm, f"{catalog.label} has no column {proxy}, so that tracer gets no mass proxy.")
    return all_inputs


def _paint(inputs: SurveyInputs, painted: PaintedSurvey, comm: Comm, clock: Timings) -> None:
    painted.is_corrected = inputs.is_corrected
    progress = RowProgress("painted", inputs.kept, comm)
    for catalogs in (inputs.galaxies, inputs.randoms):
        for batch in catalogs.given_batches():
            with clock.phase("painting"):
                weights = catalogs.corrected(batch).weights
                given_weights = batch.weights if catalogs.factors else None
                if catalogs is inputs.galaxies:
                    painted.add_galaxies(batch.positions, weights, given_weights, batch.carried)
                else:
                    painted.add_randoms(batch.positions, weights, given_weights)
            progress.advance(len(batch.positions))


def _painted_tracers(
    request: SurveyRequest,
    all_inputs: list[SurveyInputs],
    box: SurveyBox,
    growth_rate: float,
    comm: Comm,
    clock: Timings,
) -> list[Tracer]:
    """Collective. Each with its bias."""
    tracers: list[Tracer] = []
    for own, inputs in zip(request.by_tracer(), all_inputs, strict=True):
        bias: OfDistance | Bias = own.bias
        if isinstance(bias, Path):
            bias = bias_of_table(bias, inputs.galaxies.census, request.distances, comm)
        if tracers:
            painted = tracers[0].painted.emptied()
        else:
            painted = PaintedSurvey(box, comm, keep_galaxies=request.is_mak, fft=request.fft)
        if request.other_tracers:
            painted.galaxy_sketch = Sketch()
        _paint(inputs, painted, comm, clock)
        growth = Background(request.omega_m).growth_at_redshift(_epoch(request, [inputs]))
        if request.other_tracers:
            log(comm, f"tracer {len(tracers) + 1}: {own.galaxy_files[0]}")
        if bias is None:
            bias = estimated_bias(painted, growth, growth_rate, comm)
        elif isinstance(bias, float) and request.estimator and not request.calibration:
            warn_of_other_bias(painted, bias, growth, growth_rate, f"the galaxies of {own.galaxy_files[0]}")
        model = TracerModel.tabulated(growth_rate, bias, None, painted.reach)
        tracers.append(Tracer(painted, model, str(own.galaxy_files[0])))
    return tracers


def _examined(
    request: SurveyRequest, all_inputs: list[SurveyInputs], tracers: list[Tracer], flow: FlowSettings, comm: Comm
) -> tuple[Tracer, Findings, list[SurveyInputs]]:
    """Collective. The tracers as one sample, and the inputs with the warnings of what only the mesh has shown."""
    # Drawn randoms have one depth everywhere, which leaves no strays.
    union, all_strays, thinning = examine_union(tracers, flow, strays="ignore" if request.mask else "drop")
    found = [strays.mismatch(are_dropped=True) for strays in all_strays if strays is not None]
    first, *others = all_inputs
    if not request.is_mak:
        found += thinning_mismatch(thinning, Places(first.galaxies.frame, request.distances))
    refuse_or_warn(found, request.force, comm)
    return union, Findings(thinning=thinning), [first.warned_of(found), *others]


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
            all_inputs = _read_tracers(request, folder, comm)
            redshift = _epoch(request, all_inputs)
            if transport is not None and request.estimator and not request.calibration:
                transport = replace(transport, galaxy_redshift=round(redshift, 3))
            cell = min(default_cell(inputs.size, flow, transport) for inputs in all_inputs)
            box = box_around(joined_bounds([inputs.bounds for inputs in all_inputs]), request.box, cell, BOX_REMEDY)
            _require_memory(request, _joint_size(all_inputs), box, transport, comm)
            _require_space(request, all_inputs, folder, comm)
            growth_rate = _growth_rate(request, redshift, comm)
            tracers = _painted_tracers(request, all_inputs, box, growth_rate, comm, clock)

        biases = [float(tracer.model.bias.values.mean()) for tracer in tracers]
        with clock.phase("checks"):
            union, findings, all_inputs = _examined(request, all_inputs, tracers, flow, comm)
        del tracers
        result = reconstruct_survey(union.painted, union.model, flow, transport, clock, findings)
        if result.checkpoint is not None:
            after_solve.enter_context(result.checkpoint.guarding())

        statistics: dict[str, Any] = {}
        with clock.phase("writing"):
            statistics["rms_shift"], flow_slice = write_shifted(
                request, all_inputs, box, result.shifts, growth_rate, folder, comm, clock
            )
            if transport is not None and transport.gives_linear_field:
                write_linear_field(request, all_inputs, result, transport.calibration, box, folder, comm)
        with clock.phase("picture, checksums"):
            draw = partial(write_picture, request, all_inputs[0], flow_slice, folder)
            checksums = content_checksums(request.inputs, comm, other_work=draw)
        statistics |= result.statistics
        statistics["ranks"] = comm.size
        statistics["peak_memory_bytes"] = job_peak_memory_bytes(comm)
        write_record(
            request,
            all_inputs,
            folder,
            comm,
            box=box,
            growth_rate=growth_rate,
            biases=biases,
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
