"""Comparing a linear field with the density of its own catalogue on large scales. field_checks.py judges the result.

The field is first evolved by second-order perturbation theory, into a *prediction* of the density. That takes out the
bulk flows, so the two agree closely even in a small box. Both are on a mesh of a bounded size, about 64^3 at most,
which one rank can hold whatever the simulation's size.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import fft

from mak_mpi.calibration.sample import nyquist_of
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.estimators.calibrated.conditions import FEWEST_NODES, LINEAR_REACH, TABULATED_K
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, compensated_modes, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.simulation.initial import perturbed_lattice

REACH_IN_FUNDAMENTALS = (4, 16)  # the least and the most, which give 270 and 17,000 modes
OVERSAMPLING = 2  # the mesh's Nyquist frequency over the reach
STRENGTH_REACH = 1.5  # the field's own power is measured out to this many reaches
EVOLVED_STRENGTHS = (0.85, 1.15)  # a field beyond these is scaled before it is evolved, since its scale may be wrong
KAISER_REACH = 0.13  # h/Mpc; beyond it, the damping along the line of sight hides redshift space
FEWEST_MODES = 20  # for a regression
USUAL_AXES = (0, 1, 2)


class Estimate(NamedTuple):
    value: float
    error: float


UNKNOWN = Estimate(0.0, np.inf)


class Placement(NamedTuple):
    """A way to lay the field in the box: `field.transpose(axes)`, mirrored along some axes, and then moved."""

    axes: tuple[int, ...]
    mirrored: tuple[int, ...]
    shift: np.ndarray  # in Mpc/h
    correlation: float


@dataclass(frozen=True)
class Agreement:
    """How a linear field and its catalogue compare up to the wavenumber `reach`, in h/Mpc.

    Attributes
    ----------
    strength
        The field's rms at the catalogue's epoch, over that of Planck 2015.
    skewness
        That of the field, which is 0 if it is Gaussian.
    correlation
        Between the catalogue and the prediction. Its error is the scatter for unrelated fields.
    plain_correlation
        The same for the field as it is. Unlike the prediction, that just changes its sign with the field's.
    bias
        The catalogue's response to the field.
    stretches
        For each axis, how much more it responds to modes along that axis. That is about f along a line of sight.
    offsets
        For each axis, the small distance in Mpc/h by which the catalogue lies beyond the field.
    best_placement
        Of all turns, mirrorings and shifts of the field, that with the highest correlation.
    """

    reach: float
    strength: Estimate
    skewness: Estimate
    correlation: Estimate
    plain_correlation: Estimate
    bias: Estimate
    stretches: list[Estimate]
    offsets: list[Estimate]
    best_placement: Placement


def _wavevectors(shape: tuple[int, ...], box: np.ndarray) -> np.ndarray:
    """Of shape (3, *shape), for a complex transform."""
    along_axes = [2 * np.pi * fft.fftfreq(size, side / size) for size, side in zip(shape, box, strict=True)]
    return np.array(np.meshgrid(*along_axes, indexing="ij"))


def _modes_of(values: np.ndarray) -> np.ndarray:
    return fft.fftn(values, norm="forward")


def _planck_power(k: np.ndarray, points: Catalog) -> np.ndarray:
    growth = Background(points.omega_m).growth_at_redshift(points.redshift)
    return LinearSpectrum.planck15()(np.clip(k, *TABULATED_K)) * growth**2


def _strength_and_skewness(values: np.ndarray, points: Catalog, reach: float) -> tuple[Estimate, Estimate]:
    k = np.linalg.norm(_wavevectors(values.shape, points.boxsize), axis=0)
    is_used = (k > 0) & (k < reach)
    modes = _modes_of(values) * is_used
    smooth = fft.ifftn(modes).real
    if not smooth.std():
        return UNKNOWN, UNKNOWN
    count = int(is_used.sum())
    power = points.boxsize.prod() * np.abs(modes[is_used]) ** 2
    strength = float(np.mean(power / _planck_power(k[is_used], points)) ** 0.5)
    skewness = float(np.mean((smooth / smooth.std()) ** 3))
    return Estimate(strength, strength / (2 * count) ** 0.5), Estimate(skewness, (6 / count) ** 0.5)


def _regression(target: np.ndarray, terms: list[np.ndarray]) -> list[Estimate]:
    """The real coefficients of the terms that best give the target, with White's (1980) errors.

    The modes have been weighted already, and both k and -k are among them.
    """
    if len(target) < FEWEST_MODES:
        return [UNKNOWN] * len(terms)
    design = np.array(terms)
    inverse = np.linalg.pinv((design.conj() @ design.T).real, hermitian=True)
    coefficients = inverse @ (design.conj() @ target).real
    scores = (design.conj() * (target - coefficients @ design)).real
    # Each independent mode has been counted twice, and the fit has taken up some of the scatter.
    inflation = 2 * len(target) / (len(target) - 2 * len(terms))
    errors = np.sqrt(inflation * np.sum((inverse @ scores) ** 2, axis=1))
    return [Estimate(float(value), float(error) or np.inf) for value, error in zip(coefficients, errors, strict=True)]


def _orientations(box: np.ndarray, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The orders of the axes that keep the box's shape, each with every choice of axes to mirror."""
    for axes in permutations(USUAL_AXES):
        if not np.allclose(box[list(axes)], box) or tuple(shape[axis] for axis in axes) != shape:
            continue
        for is_mirrored in product((False, True), repeat=3):
            yield axes, tuple(axis for axis in USUAL_AXES if is_mirrored[axis])


def _best_placement(observed: np.ndarray, predicted: np.ndarray, box: np.ndarray) -> Placement:
    """From whole meshes of weighted modes. One transform gives the correlation for every shift by whole voxels."""
    shape = np.array(observed.shape)
    norm = np.linalg.norm(observed) * np.linalg.norm(predicted) or 1.0
    stored_half = np.s_[..., : shape[2] // 2 + 1]
    placements = []
    for axes, mirrored in _orientations(box, observed.shape):
        turned = predicted.transpose(axes)
        for axis in mirrored:
            turned = turned.take(-np.arange(shape[axis]), axis)
        cross = observed[stored_half] * turned[stored_half].conj()
        correlations = fft.irfftn(cross, observed.shape, norm="forward") / norm
        voxel = np.array(np.unravel_index(correlations.argmax(), observed.shape))
        signed_voxel = np.where(voxel > shape // 2, voxel - shape, voxel)
        placements.append(Placement(axes, mirrored, signed_voxel * box / shape, float(correlations.max())))
    return max(placements, key=lambda placement: placement.correlation)


@dataclass(frozen=True)
class _Comparison:
    """The modes within reach of the catalogue and of the prediction, each over its expected rms."""

    wavevectors: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray

    def correlation(self) -> Estimate:
        norm = np.linalg.norm(self.observed) * np.linalg.norm(self.predicted)
        if len(self.observed) < FEWEST_MODES or not norm:
            return UNKNOWN
        value = np.vdot(self.predicted, self.observed).real / norm
        return Estimate(float(value), float(np.linalg.norm(self.observed * self.predicted) / norm))

    def response(self) -> Estimate:
        return _regression(self.observed, [self.predicted])[0]

    def stretches(self) -> list[Estimate]:
        k = np.linalg.norm(self.wavevectors, axis=0)
        is_used = k < KAISER_REACH
        predicted = self.predicted[is_used]
        cosines = self.wavevectors[:, is_used] / k[is_used]
        return [_regression(self.observed[is_used], [predicted, predicted * mu**2])[1] for mu in cosines]

    def offsets(self) -> list[Estimate]:
        """A small shift s multiplies the modes by 1 - i k.s."""
        response, *slopes = _regression(self.observed, [self.predicted, *(-1j * self.wavevectors * self.predicted)])
        if response.value <= 0:
            return [UNKNOWN] * 3
        return [Estimate(slope.value / response.value, slope.error / response.value) for slope in slopes]


def _reach(points: Catalog, linear: Field, comm: Comm) -> float:
    volume = points.boxsize.prod()
    fundamental = 2 * np.pi / volume ** (1 / 3)
    least, most = np.multiply(REACH_IN_FUNDAMENTALS, fundamental)
    points_nyquist = np.pi * (comm.allreduce(len(points.positions)) / volume) ** (1 / 3)
    return float(min(np.clip(LINEAR_REACH, least, most), nyquist_of(linear), points_nyquist))


def _on_first_rank(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    """Collective. The whole mesh's values on rank 0, and no values on the others."""
    whole = Field(mesh, mesh.backward(modes)).gather()
    return np.empty(0) if whole is None else whole


def _prediction(mesh: Mesh, modes: np.ndarray, points: Catalog) -> np.ndarray:
    """Collective. The modes of the density that grows from these linear ones, which are at the points' epoch."""
    background = Background(points.omega_m)
    scale_factor = 1 / (1 + points.redshift)
    positions, _ = perturbed_lattice(mesh, modes / background.growth(scale_factor), background, scale_factor)
    return compensated_modes(density_contrast(mesh, positions, None))


def measure_agreement(points: Catalog, linear: Field, comm: Comm) -> Agreement:
    """Collective. The points and the field are in the same box."""
    box = points.boxsize
    reach = _reach(points, linear, comm)
    nmesh = np.maximum(2 * np.ceil(OVERSAMPLING * reach * box / (2 * np.pi)), FEWEST_NODES).astype(int)
    mesh = Mesh(nmesh, box, comm)
    linear_modes = modes_on(mesh, linear) / linear.growth
    linear_modes *= mesh.k_squared() > 0

    linear_values = _on_first_rank(mesh, linear_modes)
    strength_reach = min(STRENGTH_REACH * reach, nyquist_of(linear))
    strength, skewness = on_root(comm, lambda: _strength_and_skewness(linear_values, points, strength_reach))
    scaling = np.clip(strength.value, *EVOLVED_STRENGTHS) / strength.value if strength.value else 0.0
    predicted_values = _on_first_rank(mesh, _prediction(mesh, scaling * linear_modes, points))
    contrast = density_contrast(mesh, points.positions, points.masses)
    observed_values = _on_first_rank(mesh, compensated_modes(contrast))

    def compare() -> Agreement:
        wavevectors = _wavevectors(mesh.shape, box)
        k = np.linalg.norm(wavevectors, axis=0)
        is_used = (k > 0) & (k < reach)
        weights = is_used / np.sqrt(_planck_power(k, points) + contrast.shotnoise)
        observed = _modes_of(observed_values) * weights
        predicted = _modes_of(predicted_values) * weights
        comparison = _Comparison(wavevectors[:, is_used], observed[is_used], predicted[is_used])
        with_plain_field = replace(comparison, predicted=(_modes_of(linear_values) * weights)[is_used])
        response = comparison.response()
        return Agreement(
            reach=reach,
            strength=strength,
            skewness=skewness,
            correlation=comparison.correlation(),
            plain_correlation=with_plain_field.correlation(),
            bias=Estimate(response.value * scaling, response.error * scaling) if scaling else UNKNOWN,
            stretches=comparison.stretches(),
            offsets=comparison.offsets(),
            best_placement=_best_placement(observed, predicted, box),
        )

    return on_root(comm, compare)
