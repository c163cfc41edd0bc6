"""The stages in their order. The command, `calibrate` and the study all reconstruct a survey through this module."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.io.outputs.checkpoint import Checkpoint
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.claims import Claims, claim_volumes, in_real_space
from mak_mpi.survey.recon.contrast import Contrast, require_weight, smoothed_contrast
from mak_mpi.survey.recon.dust import add_dust
from mak_mpi.survey.recon.fingerprint import CORRECTED, is_from_before_corrections, survey_fingerprint
from mak_mpi.survey.recon.linear_field import survey_cells, survey_conditions
from mak_mpi.survey.recon.linear_flow import solve_linear_flow
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.shifts import LinearShifts, Shifts, TransportShifts
from mak_mpi.survey.recon.thinning import find_thinning
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.survey.recon.transport import solve_target, transport_flow


@dataclass
class SurveyResult:
    """The standard method gives only the shifts.

    Attributes
    ----------
    statistics
        Counts that describe the solve.
    checkpoint
        It holds the solution, and is for the caller to remove once the outputs are safe.
    conditions
        What a calibration has to be made for, to suit this survey.
    linear, window
        With a calibration: an estimate of the linear field times the window, and that window.
    cells
        The solved cells, if the settings ask to keep them.
    """

    shifts: Shifts
    statistics: dict[str, Any] = field(default_factory=dict)
    checkpoint: Checkpoint | None = None
    conditions: Conditions | None = None
    linear: Field | None = None
    window: Field | None = None
    cells: Cells | None = None


def damped_contrast_and_claims(
    painted: PaintedSurvey, tracers: TracerModel, flow: FlowSettings
) -> tuple[Contrast, Claims]:
    """Collective. All that MAK needs of the paintings."""
    require_weight(painted)
    thinning = find_thinning(painted, tracers.bias, flow)
    return smoothed_contrast(painted, tracers, flow, thinning), claim_volumes(painted, tracers.bias, flow, thinning)


def transport_matter(
    painted: PaintedSurvey,
    claims: Claims,
    linear_shifts: LinearShifts,
    flow: FlowSettings,
    settings: TransportSettings,
    clock: Timings,
) -> SurveyResult:
    """Collective. MAK's stages after the linear flow. They change no argument, so a failure can be tried again."""
    mesh = painted.grid.mesh
    tracers = linear_shifts.tracers
    checkpoint = None
    if settings.checkpoint is not None:
        fingerprint = survey_fingerprint(painted, tracers, flow, settings.dust_spacing)
        if painted.is_corrected or claims.damped_share:
            fingerprint += CORRECTED
        is_outdated = partial(is_from_before_corrections, fingerprint)
        checkpoint = Checkpoint(settings.checkpoint, fingerprint, settings.stop, mesh.comm, clock, is_outdated)
    if claims.damped_share:
        share = f"{claims.damped_share:.0%}"
        log(mesh.comm, f"the sample thins out into shot noise, so the pull of about {share} of its volume is damped")

    with clock.phase("dust"):
        target = add_dust(in_real_space(claims, linear_shifts), tracers.bias, settings.dust_spacing)

    # Weights that do not suit this survey are refused before the solve, so that no time is lost.
    conditions = survey_conditions(claims, target, tracers, flow.smoothing)
    estimator = None
    if settings.calibration is not None:
        estimator = CalibratedEstimator(settings.calibration, conditions, mesh.comm)

    transport = solve_target(target, settings, checkpoint, clock)
    transport.statistics["damped_share"] = claims.damped_share

    linear_field = None
    window = None
    if estimator is not None:
        with clock.phase("calibrated mesh"):
            cells = survey_cells(claims, target, transport)
            linear_field, _ = estimator.field(cells, mesh, growth=1.0)
            window = cells.survey_window

    with clock.phase("flow"):
        shifts = TransportShifts(linear_shifts, transport_flow(target, transport, flow.smoothing), flow.smoothing)

    result = SurveyResult(shifts, transport.statistics, checkpoint, conditions, linear_field, window)
    if settings.keep_cells:
        result.cells = survey_cells(claims, target, transport)
    return result


def reconstruct_survey(
    painted: PaintedSurvey,
    tracers: TracerModel,
    flow: FlowSettings,
    transport: TransportSettings | None,
    clock: Timings,
) -> SurveyResult:
    """Collective. Every stage after the painting, whose memory is released on the way.

    The method is MAK, or the standard one if `transport` is None.
    """
    with clock.phase("contrast"):
        if transport is None:
            contrast = smoothed_contrast(painted, tracers, flow)
        else:
            contrast, claims = damped_contrast_and_claims(painted, tracers, flow)
        painted.release()

    with clock.phase("iterative FFT"):
        linear_shifts = solve_linear_flow(contrast, flow.iterations)
    del contrast

    if transport is None:
        return SurveyResult(linear_shifts)
    return transport_matter(painted, claims, linear_shifts, flow, transport, clock)
