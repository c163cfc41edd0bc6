"""Checks of power spectra that are used together. A message calls each by its name, such as that of its file."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import PowerSpectrum

BIN_TOLERANCE = 1e-6  # the relative difference in k up to which two bins are the same

# Two spectra are one realisation if they differ in every bin by far less than realisations do.
TABLE_ROUNDING = 1e-11  # of a value in our own tables
WIDEST_LIKENESS = 0.01  # of the scatter between the realisations
LEAST_SPREAD = 0.1  # of that scatter, along a direction in which they count as scattering
CHANCE_OF_LIKENESS = 1e-6  # among all pairs of independent ones


class NamedSpectrum(NamedTuple):
    name: str
    spectrum: PowerSpectrum


def named_by_place(argument: str, spectra: Iterable[PowerSpectrum]) -> list[NamedSpectrum]:
    """As the caller would write them: spectra[0], spectra[1], ..."""
    return [NamedSpectrum(f"{argument}[{place}]", spectrum) for place, spectrum in enumerate(spectra)]


def difference_in_bins(k: np.ndarray, other_k: np.ndarray) -> str | None:
    """In words, or None if they are the same."""
    if k.shape != other_k.shape:
        return f"{k.size} bins against {other_k.size}"
    differs = ~np.isclose(k, other_k, rtol=BIN_TOLERANCE)
    if not differs.any():
        return None
    first = differs.argmax()
    return f"k = {k[first]:.8g} against {other_k[first]:.8g}"


def require_same_bins(spectra: Sequence[NamedSpectrum]) -> None:
    if not spectra:
        raise InputError("there are no spectra. Give at least one.")
    first = spectra[0]
    for name, spectrum in spectra:
        difference = difference_in_bins(spectrum.k, first.spectrum.k)
        if difference:
            raise InputError(
                f"{name} and {first.name} have different bins in k: {difference}. "
                "Measure them all with the same box, mesh and bins, and keep all their rows and digits."
            )


def require_finite(spectra: Sequence[NamedSpectrum], columns: Sequence[str], chosen: np.ndarray) -> None:
    """Only the `chosen` bins of these columns matter."""
    for name, spectrum in spectra:
        for column in columns:
            values = getattr(spectrum, column)
            bad_bins = np.flatnonzero(chosen & ~np.isfinite(values))
            if len(bad_bins):
                first = bad_bins[0]
                raise InputError(
                    f"the {column} of {name} is {values[first]} at k = {spectrum.k[first]:.4g}, which is not finite. "
                    "Measure it again, or leave it out."
                )
        if not np.isfinite(spectrum.shotnoise):
            raise InputError(f"the shot noise of {name} is {spectrum.shotnoise}. Measure it again, or leave it out.")


def require_modes(named: NamedSpectrum, chosen: np.ndarray) -> None:
    """For the spectrum whose numbers of modes give the errors."""
    name, spectrum = named
    empty_bins = np.flatnonzero(chosen & ~(spectrum.modes > 0))
    if len(empty_bins):
        raise InputError(
            f"{name} counts no modes at k = {spectrum.k[empty_bins[0]]:.4g}. Leave out the bins that have none."
        )


def _likeness(powers: np.ndarray) -> np.ndarray:
    """For each bin, the difference within which two of these rows count as the same.

    Rows that scatter along d directions all fall within a share t of their spread with a chance of about t^d per pair.
    Few bins, or bins that move together, therefore leave room for no more than the rounding of our own tables.
    """
    rounding = TABLE_ROUNDING * np.abs(powers).max(axis=0)
    scatter = powers.std(axis=0)
    varies = scatter > rounding
    if not varies.any():
        return rounding
    standardised = (powers - powers.mean(axis=0))[:, varies] / scatter[varies]
    directions = np.linalg.matrix_rank(standardised / np.sqrt(len(powers)), tol=LEAST_SPREAD)
    pairs = len(powers) ** 2 / 2
    share = LEAST_SPREAD * (CHANCE_OF_LIKENESS / pairs) ** (1 / directions)
    return np.maximum(rounding, min(share, WIDEST_LIKENESS) * scatter)


def first_repeat(spectra: Sequence[NamedSpectrum]) -> tuple[str, str] | None:
    """The names of two spectra with the same monopole, apart from rounding and from the shot noise's subtraction."""
    powers = np.array([spectrum.power + spectrum.shotnoise for _, spectrum in spectra])
    powers = powers[:, np.isfinite(powers).all(axis=0) & powers.any(axis=0)]
    if powers.size == 0:
        return None
    scaled = powers / _likeness(powers)
    tree = cKDTree(scaled)
    for place, row in enumerate(scaled):
        alike = sorted(tree.query_ball_point(row, r=1, p=np.inf))
        if len(alike) > 1:
            return spectra[place].name, spectra[alike[1]].name
    return None
