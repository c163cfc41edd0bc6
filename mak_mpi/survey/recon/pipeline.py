"""The stages in their order. The command, `calibrate` and the study all reconstruct a survey through this module."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.estimator import NO_PROXY_WEIGHTS, CalibratedEstimator
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.io.outputs.checkpoint import Checkpoint, stored_fingerprint
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.cell_flow import cell_flow
from mak_mpi.survey.recon.claims import Claims, claim_volumes, galaxy_spacing, in_real_space, typical_spacing
from mak_mpi.survey.recon.contrast import Contrast, require_weight, smoothed_contrast
from mak_mpi.survey.recon.dust import Target, add_dust
from mak_mpi.survey.recon.dust_lattice import wanted_spacing
from mak_mpi.survey.recon.fingerprint import is_from_before_corrections, survey_fingerprints
from mak_mpi.survey.recon.galaxy_field import GalaxyEstimator
from mak_mpi.survey.recon.linear_field import survey_cells, survey_conditions
from mak_mpi.survey.recon.linear_flow import solve_linear_flow
from mak_mpi.survey.recon.occupied import occupied_nodes
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.shifts import LinearShifts, Shifts, TransportShifts
from mak_mpi.survey.recon.strays import Strays, find_strays
from mak_mpi.survey.recon.thinning import Thinning, find_thinning
from mak_mpi.survey.recon.tracers import Profile, TracerModel
from mak_mpi.survey.recon.transport import solve_target
from mak_mpi.survey.recon.union import Tracer, union_of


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


@dataclass
class Findings:
    """What only the mesh shows of a survey. Each is None if there is nothing of the kind."""

    strays: Strays | None = None
    thinning: Thinning | None = None

    def release(self) -> None:
        """Free their meshes, so that later stages have the memory."""
        self.strays = None
        self.thinning = None


def examine(
    painted: PaintedSurvey,
    bias: Profile,
    flow: FlowSettings,
    strays: Literal["drop", "keep", "ignore"],
) -> Findings:
    """Collective. Look for strays, unless they are to be ignored, and then for thinning in what is left."""
    require_weight(painted)
    if painted.randoms is None:
        return Findings()
    nodes = occupied_nodes(painted)
    found = None if strays == "ignore" else find_strays(painted, nodes)
    if found is not None and strays == "drop":
        del nodes  # they would keep the old painting in memory
        painted.drop_nodes(found.is_outside)
        nodes = occupied_nodes(painted)
    return Findings(found, find_thinning(painted, nodes, bias, flow))


def examine_union(
    tracers: Sequence[Tracer], flow: FlowSettings, strays: Literal["drop", "keep", "ignore"]
) -> tuple[Tracer, list[Strays | None], Thinning | None]:
    """Collective. The tracers as one sample, the strays of each, and the thinning of them all together."""
    findings = [examine(tracer.painted, tracer.model.bias, flow, strays) for tracer in tracers]
    union = union_of(tracers)
    of_union = findings[0] if len(tracers) == 1 else examine(union.painted, union.model.bias, flow, "ignore")
    return union, [each.strays for each in findings], of_union.thinning


def _damped_contrast_and_claims(
    painted: PaintedSurvey,
    tracers: TracerModel,
    flow: FlowSettings,
    transport: TransportSettings,
    findings: Findings | None,
) -> tuple[Contrast, Claims]:
    """Collective. All that MAK needs of the paintings."""
    if findings is None:
        findings = examine(painted, tracers.bias, flow, strays="ignore")
    thinning = findings.thinning
    contrast = smoothed_contrast(painted, tracers, flow, thinning)
    return contrast, claim_volumes(painted, tracers.bias, flow, thinning, transport.uses_shipped_weights)


def _target(claims: Claims, bias: Profile, settings: TransportSettings, is_former: bool) -> Target:
    spacing = wanted_spacing(settings, galaxy_spacing(claims, bias), typical_spacing(claims, bias), is_former)
    has_margin = is_former or settings.needs_cells
    return add_dust(claims, bias, spacing, has_margin, is_former)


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
    is_former = False  # whether the checkpoint has the dust of version 0.2.0
    if settings.checkpoint is not None:
        fingerprints = survey_fingerprints(painted, claims, tracers, flow, settings)
        is_former = stored_fingerprint(settings.checkpoint, mesh.comm) == fingerprints.former
        fingerprint = fingerprints.former if is_former else fingerprints.present
        is_outdated = partial(is_from_before_corrections, fingerprint)
        checkpoint = Checkpoint(settings.checkpoint, fingerprint, settings.stop, mesh.comm, clock, is_outdated)
    if is_former:
        log(mesh.comm, "the checkpoint is from version 0.2.0, so this run keeps that version's dust")
    if claims.damped_share:
        share = f"{claims.damped_share:.0%}"
        log(mesh.comm, f"the sample thins out into shot noise, so the pull of about {share} of its volume is damped")

    with clock.phase("dust"):
        target = _target(in_real_space(claims, linear_shifts), tracers.bias, settings, is_former)

    # Weights that do not suit this survey are refused before the solve, so that no time is lost.
    conditions = survey_conditions(claims, target, tracers, flow.smoothing)
    estimator: CalibratedEstimator | GalaxyEstimator | None = None
    if settings.calibration is not None:
        if claims.proxy is not None:
            raise InputError(NO_PROXY_WEIGHTS)
        estimator = CalibratedEstimator(settings.calibration, conditions, mesh.comm)
    elif settings.galaxy_redshift is not None:
        with clock.phase("calibrated mesh"):
            estimator = GalaxyEstimator(claims, tracers, target.dust_spacing, flow.smoothing, settings.galaxy_redshift)

    transport = solve_target(target, settings, checkpoint, clock)
    transport.statistics["damped_share"] = claims.damped_share
    if claims.proxy is not None:
        transport.statistics["proxy_strength"] = claims.proxy.strength

    linear_field = None
    window = None
    if estimator is not None:
        with clock.phase("calibrated mesh"):
            cells = survey_cells(claims, target, transport, tracers.bias)
            if isinstance(estimator, GalaxyEstimator):
                linear_field = estimator.field(cells)
                window = estimator.window
                transport.statistics["calibration"] = estimator.name
            else:
                linear_field, calibration = estimator.field(cells, mesh, growth=1.0)
                window = cells.survey_window
                transport.statistics["calibration"] = calibration.name

    with clock.phase("flow"):
        shifts = TransportShifts(linear_shifts, cell_flow(target, transport, flow.smoothing), flow.smoothing)

    result = SurveyResult(shifts, transport.statistics, checkpoint, conditions, linear_field, window)
    if settings.keep_cells:
        result.cells = survey_cells(claims, target, transport, tracers.bias)
    return result


def reconstruct_survey(
    painted: PaintedSurvey,
    tracers: TracerModel,
    flow: FlowSettings,
    transport: TransportSettings | None,
    clock: Timings,
    findings: Findings | None = None,
) -> SurveyResult:
    """Collective. Every stage after the painting, whose memory is released on the way, as is that of the `findings`.

    The method is MAK, or the standard one if `transport` is None. Give the findings if `examine` has been called.
    """
    with clock.phase("contrast"):
        if transport is None:
            contrast = smoothed_contrast(painted, tracers, flow)
        else:
            contrast, claims = _damped_contrast_and_claims(painted, tracers, flow, transport, findings)
        painted.release()
        if findings is not None:
            findings.release()

    with clock.phase("iterative FFT"):
        linear_shifts = solve_linear_flow(contrast, flow.iterations)
    del contrast

    if transport is None:
        return SurveyResult(linear_shifts)
    return transport_matter(painted, claims, linear_shifts, flow, transport, clock)
