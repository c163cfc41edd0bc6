"""Choosing weights that suit the points, before the solve, and applying them after it."""

from dataclasses import replace

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import anisotropy_of
from mak_mpi.estimators.calibrated.calibration import Calibration, weights_of
from mak_mpi.estimators.calibrated.conditions import Conditions, clustering_of
from mak_mpi.estimators.calibrated.features import Cells, Features
from mak_mpi.estimators.calibrated.shipped import REMEDY, shipped_weights
from mak_mpi.estimators.calibrated.verdict import shortcoming_of
from mak_mpi.estimators.calibrated.weighted_sum import calibrated_modes
from mak_mpi.estimators.calibrated.weights import FeatureWeights, blended, smoothstep
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn_user

SHIPPED = "shipped weights"  # how their origin begins, in stored results too
SPACE_REMEDY = (
    "Give points in real space, or give --growth-rate: for galaxies with --bias, and for matter with weights from "
    "calibrate --to-redshift-space"
)
NO_PROXY_WEIGHTS = "only the shipped weights take a mass proxy. Leave out the calibration or the proxy."
# Points may cluster more or less strongly than the weights expect by this factor, and by this many errors more.
CLUSTERING_FACTOR = 1.3
CLUSTERING_ERRORS = 3
QUIET_CLUSTERING_FACTOR = 1.15  # the same without a warning, for the shipped weights for galaxies
QUIET_SMOOTHING = 0.1  # the share by which a survey's smoothing may differ from the weights' without a warning
# Where the blend of the shipped weights begins and ends, on the way from a lattice's irregularity to a random
# sample's. Stronger clustering moves both of those a little.
BLENDING_RANGE = (0.25, 0.75)


def _sampling_in_words(random_share: float) -> str:
    if random_share == 0:
        return "a whole lattice"
    if random_share == 1:
        return "a random sample"
    return f"a sample that is {random_share:.0%} random"


def unsuitable(mismatch: str) -> InputError:
    """The refusal of a calibration that is "for this, not that"."""
    return InputError(f"the calibration is {mismatch}. Match its options, or run calibrate for these points.")


def _require_like_conditions(fitted: Conditions, found: Conditions, comm: Comm) -> None:
    """Collective. A survey's smoothing is easily left at another default: that of the classes is not calibrate's."""
    mismatch = fitted.mismatch(found)
    if mismatch:
        raise unsuitable(mismatch)
    if found.is_survey and abs(found.smoothing - fitted.smoothing) > QUIET_SMOOTHING * fitted.smoothing:
        warn_user(
            comm,
            f"the calibration is for a smoothing of {fitted.smoothing:.3g} Mpc/h, not {found.smoothing:.3g}, which "
            f"changes the linear field's amplitude. Set --smoothing, or smoothing_radius, to {fitted.smoothing:.3g}.",
        )


def _warn_if_failed(calibration: Calibration, comm: Comm) -> None:
    """Collective. Version 0.2.0 wrote weights that had failed their test."""
    if not calibration.report:
        return
    shortcoming = shortcoming_of(weights_of(calibration), calibration.report)
    if shortcoming is not None and shortcoming.is_failure:
        warn_user(comm, f"on the simulation that the calibration left out, {shortcoming.text}. Run calibrate again.")


class CalibratedEstimator:
    """Applies the `given` calibration, or else the shipped weights, to points of the conditions `found`.

    Making one refuses weights that do not suit those conditions. That and the public methods are collective.
    """

    def __init__(self, given: Calibration | None, found: Conditions, comm: Comm) -> None:
        self._given = given
        self._found = found
        self._comm = comm
        self._candidates: list[FeatureWeights]
        if given is None:
            self._candidates = on_root(comm, lambda: shipped_weights(found))
        else:
            weights = weights_of(given)
            _require_like_conditions(weights.conditions, found, comm)
            _warn_if_failed(given, comm)
            self._candidates = [weights]
        self._feature_spacing = self._candidates[0].spacing

    def require_clustering(self, positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray) -> None:
        """Refuse points in a box that cluster unlike those that the weights were fitted to.

        Nothing else tells galaxies from matter, or a redshift that was only assumed from the true one.
        """
        measured = clustering_of(positions, masses, box, self._found.spacing, self._comm)
        expected = [candidate.clustering for candidate in self._candidates]
        nearest_expected = np.clip(measured.amplitude, min(expected), max(expected))
        ratio = measured.amplitude / nearest_expected
        factor = max(ratio, 1 / max(ratio, 1e-9))  # a perfect lattice has a ratio of 0
        if factor > CLUSTERING_FACTOR * (1 + CLUSTERING_ERRORS * measured.relative_error):
            advice = " If they are galaxies, give their --bias." if self._given is None else ""
            facts = "--redshift" if self._candidates[0].tracer_bias in (None, 1) else "--redshift and --bias"
            raise InputError(
                f"these points cluster {ratio:.2f} times as strongly as those that the weights are for, at redshift "
                f"{self._found.redshift:.3g}. Check {facts}. Otherwise they are other tracers or of another "
                f"universe. {REMEDY}.{advice}"
            )
        is_shipped_for_galaxies = self._given is not None and self._given.name.startswith(SHIPPED)
        if is_shipped_for_galaxies and factor > QUIET_CLUSTERING_FACTOR * (1 + measured.relative_error):
            warn_user(
                self._comm,
                f"these galaxies cluster {ratio:.2f} times as strongly as their bias and redshift imply, so the linear "
                "field's amplitude may be wrong by about that factor. Check --bias and --redshift.",
            )

    def require_space(self, positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, los: str) -> None:
        """Refuse points in a box that are not in the space, real or along `los`, that they are said to be in."""
        anisotropy = anisotropy_of(positions, masses, box, self._found.spacing, self._comm)
        in_redshift_space = self._found.growth_rate > 0
        is_unbiased = self._candidates[0].tracer_bias in (None, 1)
        is_matter = is_unbiased and not self._found.dust and not self._found.has_masses
        stretch = anisotropy.unexpected_stretch(los if in_redshift_space else None, is_matter)
        if stretch is not None:
            if in_redshift_space:
                problem = f"the line of sight is {los}, but these points seem to be in {stretch}. Check --los."
            else:
                problem = f"the weights are for real space, but these points seem to be in {stretch}. {SPACE_REMEDY}."
            if stretch.is_certain:
                raise InputError(problem)
            warn_user(self._comm, problem)

        for expected, measured in zip(self._candidates[0].quadrupoles, anisotropy.about(los), strict=False):
            if not measured.differs_from(expected):
                continue
            raise InputError(
                f"the calibration is for redshift space, where its points' power had a quadrupole of "
                f"{expected.value:.2f}, but these have {measured.value:.2f} about {los}. Check that they have been "
                "moved to redshift space just once, or run calibrate for these points."
            )

    def _shipped_blend(self, irregularity: float) -> Calibration:
        """The shipped weights for cells this irregular: a lattice's, a random sample's, or a mean of the two."""
        lattice, random = self._candidates
        place = (irregularity - lattice.irregularity) / (random.irregularity - lattice.irregularity)
        random_share = round(float(smoothstep(place, *BLENDING_RANGE)), 2)
        weights = blended([lattice, random], [1 - random_share, random_share], self._feature_spacing)
        origin = (
            f"{SHIPPED} for {_sampling_in_words(random_share)}, "
            f"{self._feature_spacing:.3g} Mpc/h apart at redshift {self._found.redshift:.3g}"
        )
        return Calibration(replace(weights, origin=origin))

    def field(self, cells: Cells, mesh: Mesh, growth: float) -> tuple[Field, Calibration]:
        """The linear field times `growth`, and the calibration that gave it."""
        features = Features(cells, self._feature_spacing, mesh.fft)
        calibration = self._given
        if calibration is None:
            calibration = self._shipped_blend(features.irregularity)
        log(self._comm, f"calibration: {calibration.name}")

        modes = calibrated_modes(features, weights_of(calibration))
        feature_mesh = features.mesh
        del features
        values = mesh.backward(resized_modes(modes, feature_mesh, mesh))
        values *= growth
        return Field(mesh, values, "none", growth), calibration


def unless_shipped(calibration: Calibration | None) -> Calibration | None:
    """A result's calibration if the user gave it. Shipped weights give None, since they are chosen afresh each time."""
    if calibration is None or weights_of(calibration).origin.startswith(SHIPPED):
        return None
    return calibration
