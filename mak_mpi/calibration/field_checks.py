"""Refusing a linear field that is not its catalogue's own, before any solve.

A fit cannot notice a wrong sign or amplitude, since it then gives just that wrong field on every box.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.calibration.agreement import USUAL_AXES, Agreement, measure_agreement
from mak_mpi.calibration.sample import nyquist_of
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import AXES
from mak_mpi.estimators.calibrated.conditions import BIAS_TOLERANCE
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log, warn_user

# In errors: the room that a value has for chance, and what it takes to claim an effect.
SLACK_ERRORS = 3
CERTAIN_ERRORS = 5
SEARCHED_ERRORS = 6.5  # after a search of millions of placements

BETTER_PLACEMENT = 1.25  # the factor by which another placement must raise the correlation
NO_CORRELATION = 0.3
POOR_CORRELATION = 0.5  # which sparse tracers may have, but not with less than this share of their bias:
POOR_RESPONSE = 0.5
LARGEST_SKEWNESS = 0.5
# An offset matters if it turns the phase of the finest useful mode by this many radians.
LARGEST_PHASE = 0.5
FINEST_USEFUL_K = 0.5  # h/Mpc
LEAST_STRETCH = 0.2  # that is taken for redshift space
LEAST_KAISER_SHARE = 0.4  # of f, which fingers of God leave of the stretch

NONLINEAR_EXCESS = 1.5  # a small box's response exceeds its bias by up to this share, times (k D)^2
USUAL_STRENGTH = 0.1  # the share by which the usual cosmologies differ from Planck 2015
LARGEST_VALUE = 1e30  # beyond which the spectra could overflow
POSSIBLE_STRENGTHS = (0.5, 2.0)
LAYOUT = "Element [i, j, k] must lie at (i, j, k) x box / nmesh, in the coordinates of the points."


@dataclass(frozen=True)
class Expectation:
    """What the user has said of the points, as they are given.

    Attributes
    ----------
    bias
        Their linear bias, or None.
    are_tracers
        Whether they have dust, so that an unstated bias need not be 1.
    growth_rate, los
        Their redshift space. A growth rate of 0 is real space.
    """

    bias: float | None = None
    are_tracers: bool = False
    growth_rate: float = 0.0
    los: str = "z"


def _vector_text(vector: np.ndarray) -> str:
    return "(" + ", ".join(f"{component + 0.0:.3g}" for component in vector.round(1)) + ") Mpc/h"


def _uniform(agreement: Agreement) -> str | None:
    if agreement.strength.value > 0:
        return None
    return "its linear field is uniform on large scales. Give the field that the simulation started from."


def _negated(agreement: Agreement) -> str | None:
    correlation, error = agreement.plain_correlation
    if correlation > -CERTAIN_ERRORS * error:
        return None
    return (
        f"its linear field has the opposite sign to its points' density (r = {correlation:.2f}). "
        "Give the density contrast, which is positive where matter gathers, of this very simulation."
    )


def _misplaced(agreement: Agreement) -> str | None:
    correlation, error = agreement.correlation
    best = agreement.best_placement
    if best.correlation < max(BETTER_PLACEMENT * correlation, SEARCHED_ERRORS * error):
        return None
    changes = []
    if best.axes != USUAL_AXES:
        changes.append(f"transposed to the axes {best.axes}")
    if best.mirrored:
        changes.append("mirrored along " + " and ".join(AXES[axis] for axis in best.mirrored))
    if best.shift.any():
        changes.append(f"moved by about {_vector_text(best.shift)}")
    return (
        f"its linear field follows its points with r = {correlation:.2f}, but with r = {best.correlation:.2f} once it "
        f"is {' and '.join(changes)}. {LAYOUT}"
    )


def _unrelated(agreement: Agreement, expected: Expectation) -> str | None:
    correlation, error = agreement.correlation
    if not np.isfinite(error):  # too few modes to tell
        return None
    is_undetected = correlation < min(NO_CORRELATION, SLACK_ERRORS * error)
    # Times the strength, the response does not depend on the field's scale.
    largest_response = (agreement.bias.value + SLACK_ERRORS * agreement.bias.error) * agreement.strength.value
    is_weak = correlation < POOR_CORRELATION and largest_response < POOR_RESPONSE * min(expected.bias or 1, 1)
    if not is_undetected and not is_weak:
        return None
    return (
        f"its linear field follows its points with only r = {correlation:.2f} below k = {agreement.reach:.2g} h/Mpc. "
        "Check that each field is its simulation's own, and that the fields are in the order of the simulations."
    )


def _evolved(agreement: Agreement) -> str | None:
    skewness, error = agreement.skewness
    if skewness < LARGEST_SKEWNESS + SLACK_ERRORS * error:
        return None
    return (
        f"its linear field has a skewness of {skewness:.2f}, like an evolved density. "
        "Give the Gaussian field that the simulation started from."
    )


def _offset(agreement: Agreement, linear: Field) -> str | None:
    offsets, errors = np.array(agreement.offsets).T
    is_certain = np.linalg.norm(offsets / errors) > CERTAIN_ERRORS + 1  # there are three of them
    phase = np.linalg.norm(offsets) * min(nyquist_of(linear), FINEST_USEFUL_K)
    if not is_certain or phase < LARGEST_PHASE:
        return None
    voxels = ", ".join(f"{count + 0.0:.1f}" for count in (offsets * linear.nmesh / linear.boxsize).round(1))
    return (
        f"its points lie about {_vector_text(offsets)}, or ({voxels}) voxels, beyond its linear field. {LAYOUT} "
        "Move the points or the field."
    )


def _other_space(agreement: Agreement, expected: Expectation) -> str | None:
    los = expected.los if expected.growth_rate else None
    for axis, (stretch, error) in zip(AXES, agreement.stretches, strict=True):
        if axis == los or stretch < max(LEAST_STRETCH, CERTAIN_ERRORS * error):
            continue
        found = f"its points are in redshift space along {axis}, with a growth rate of about {stretch:.1f}"
        if los is not None:
            return f"{found}, but the line of sight is {los}. Give --los {axis}."
        return (
            f"{found}. Give points in real space. For a box you may instead give --growth-rate and --los {axis}, "
            "without --to-redshift-space."
        )
    if los is None:
        return None
    stretch, error = agreement.stretches[AXES.index(los)]
    if stretch + SLACK_ERRORS * error > LEAST_KAISER_SHARE * expected.growth_rate:
        return None
    return (
        f"--growth-rate says that its points are in redshift space along {los}, but they are not stretched along it. "
        f"Give --to-redshift-space {los} to move them there, or leave out --growth-rate."
    )


def _allowed_responses(agreement: Agreement, expected: Expectation, points: Catalog) -> tuple[float, float]:
    """The least and the greatest. Averaged over angles, redshift space adds up to f / 3 to the bias."""
    bias = expected.bias or 1.0
    growth = Background(points.omega_m).growth_at_redshift(points.redshift)
    nonlinear = 1 + NONLINEAR_EXCESS * (agreement.reach * growth) ** 2
    return bias / (1 + BIAS_TOLERANCE), (bias + expected.growth_rate / 3) * (1 + BIAS_TOLERANCE) * nonlinear


def _check_amplitude(agreement: Agreement, expected: Expectation, points: Catalog, title: str, comm: Comm) -> None:
    """Collective. Only the product of the points' bias and the field's scale is measured.

    The field is to blame if no cosmology has its strength, or if Planck's strength would give the expected bias.
    Otherwise the bias is, and the weights still give the right field.
    """
    least, greatest = _allowed_responses(agreement, expected, points)
    bias, bias_error = agreement.bias
    strength, strength_error = agreement.strength

    def is_allowed(scale: float) -> bool:
        slack = SLACK_ERRORS * bias_error
        return (bias + slack) * scale >= least and (bias - slack) * scale <= greatest

    if is_allowed(1.0):
        return
    found = (
        f"{title}: its points have a bias of {bias:.2g} against its linear field, where {expected.bias or 1:g} is "
        f"expected. At their redshift of {points.redshift:.3g}, that field has {strength:.2g} times the amplitude of "
        "Planck 2015's."
    )
    field_remedy = "Check --linear-redshift (in Python, the field's growth), --redshift and the field's scale"
    is_unusual = abs(strength - 1) > USUAL_STRENGTH + SLACK_ERRORS * strength_error
    is_possible = POSSIBLE_STRENGTHS[0] < strength < POSSIBLE_STRENGTHS[1]
    if not is_possible or (is_unusual and is_allowed(strength)):
        raise InputError(f"{found} {field_remedy}. If all are right, give that --bias.")
    if is_unusual or expected.bias is not None or not expected.are_tracers:
        warn_user(comm, f"{found} Unless that is their true bias, the weights are wrong. {field_remedy}.")


def require_own_field(points: Catalog, linear: Field, expected: Expectation, title: str, comm: Comm) -> Agreement:
    """Collective. Refuse a field of the wrong sign, simulation, orientation or amplitude. `title` begins a message."""
    if not np.isfinite(linear.growth) or linear.growth == 0:
        raise InputError(f"{title}: its linear field has a growth of {linear.growth:g}. Give one above 0.")
    if comm.allreduce(not np.abs(linear.values).max(initial=0) < LARGEST_VALUE):
        raise InputError(f"{title}: its linear field has values that are huge or not finite. Make it again.")
    agreement = measure_agreement(points, linear, comm)
    problem = (
        _uniform(agreement)
        or _negated(agreement)
        or _misplaced(agreement)
        or _unrelated(agreement, expected)
        or _evolved(agreement)
        or _offset(agreement, linear)
        or _other_space(agreement, expected)
    )
    if problem:
        raise InputError(f"{title}: {problem}")
    _check_amplitude(agreement, expected, points, title, comm)
    log(
        comm,
        f"below k = {agreement.reach:.2g} h/Mpc, its points follow its linear field with "
        f"r = {agreement.correlation.value:.2f} and a bias of {agreement.bias.value:.2f}",
    )
    return agreement
