"""The covariance of P(k) over a set of realisations.

For n independent realisations P_r of the monopole, with the mean <P>, the sample covariance of bins i and j is

    C_ij = sum over r of (P_r(k_i) - <P(k_i)>) (P_r(k_j) - <P(k_j)>) / (n - 1).

A Gaussian field's would be diagonal, with C_ii = 2 (P + shot noise)^2 / modes, where modes counts both k and -k.

C is unbiased, but its inverse is not. For p bins and n > p + 2, the unbiased inverse is C^-1 times
(n - p - 2) / (n - 1) (Hartlap, Simon & Schneider 2007).
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError, InputWarning
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.spectra import StoredTable, table_text
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.mesh.spectrum_checks import (
    NamedSpectrum,
    first_repeat,
    named_by_place,
    require_finite,
    require_same_bins,
)

ROUNDING = 1e-4  # of a correlation, in a table that a spreadsheet has saved
_COLUMNS = ("k", "mean", "gaussian_variance")
_MATRIX_COLUMN = re.compile(r"covariance_(\d+)")


def realisations_to_invert(bins: int) -> int:
    """The fewest for which Hartlap's factor is positive."""
    return bins + 3


def _require_invertible(matrix: np.ndarray, k: np.ndarray) -> None:
    variance = np.diag(matrix)
    bad_bins = np.flatnonzero(~(np.isfinite(matrix).all(axis=1) & (variance > 0)))
    if len(bad_bins):
        raise InputError(
            f"at k = {k[bad_bins[0]]:.4g}, the covariance is not finite or its variance is not positive. "
            "Measure it again."
        )
    # P(k) spans decades, so the rank is taken of the matrix scaled to a diagonal of 1.
    scaled = matrix / np.sqrt(variance) / np.sqrt(variance)[:, None]
    if np.linalg.matrix_rank(scaled) < len(matrix):
        raise InputError("the covariance is singular. Check that no realisation is given twice.")
    if np.linalg.eigvalsh(scaled).min() <= 0:
        raise InputError(
            "the covariance is not positive definite, as happens if its numbers are rounded or edited. "
            "Measure it again, and keep all its digits."
        )


@dataclass
class Covariance:
    """How the monopole of the power spectrum scatters between realisations, from `power_covariance`.

    Attributes
    ----------
    k : numpy.ndarray of shape (B,)
        The mean wavenumber of each of the B bins, in h/Mpc.
    mean : numpy.ndarray of shape (B,)
        The monopole averaged over the realisations, in (Mpc/h)^3.
    matrix : numpy.ndarray of shape (B, B)
        The sample covariance, in (Mpc/h)^6.
    gaussian_variance : numpy.ndarray of shape (B,)
        The variance that a Gaussian field would have, 2 (P + shot noise)^2 / modes, in (Mpc/h)^6.
    realisations : int
        The number of spectra that were used.
    """

    k: np.ndarray
    mean: np.ndarray
    matrix: np.ndarray
    gaussian_variance: np.ndarray
    realisations: int

    @property
    def correlation(self) -> np.ndarray:
        """The correlation between bins, of shape (B, B). It is the matrix scaled to a diagonal of 1."""
        sigma = np.sqrt(np.diag(self.matrix))
        return self.matrix / np.outer(sigma, sigma)

    def hartlap(self, bins: int | None = None) -> float:
        """Give the factor that makes the matrix's inverse unbiased (Hartlap, Simon & Schneider 2007).

        Parameters
        ----------
        bins : int, optional
            The number of bins that are inverted together. By default these are all bins.

        Returns
        -------
        float
            (realisations - bins - 2) / (realisations - 1). If it is not positive, there is no unbiased inverse.
        """
        bins = bins or len(self.k)
        return (self.realisations - bins - 2) / (self.realisations - 1)

    def precision(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Invert the matrix, and multiply it by Hartlap's factor.

        Parameters
        ----------
        chosen : numpy.ndarray of bool, of shape (B,), optional
            True for the C bins to keep. By default all are kept.

        Returns
        -------
        numpy.ndarray of shape (C, C)
            The unbiased inverse, in (Mpc/h)^-6.

        Raises
        ------
        InputError
            If there are fewer than C + 3 realisations, or the matrix is not finite and positive definite.
        """
        matrix = self.matrix if chosen is None else self.matrix[np.ix_(chosen, chosen)]
        bins = len(matrix)
        factor = self.hartlap(bins)
        if factor <= 0:
            raise InputError(
                f"{self.realisations} realisations are too few to invert the covariance of {bins} bins. "
                f"Use at least {realisations_to_invert(bins)}, or fewer bins (a wider --dk or a narrower range)."
            )
        _require_invertible(matrix, self.k if chosen is None else self.k[chosen])
        return factor * np.linalg.inv(matrix)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a text table with one row per bin, which `read_covariance` reads. Call it on one rank only.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, default False
            Whether to replace a file that exists.
        """
        values = {
            "realisations": self.realisations,
            "hartlap": self.hartlap(),
            "k": self.k,
            "mean": self.mean,
            "variance": np.diag(self.matrix),
            "gaussian_variance": self.gaussian_variance,
        }
        for name, matrix in (("covariance", self.matrix), ("correlation", self.correlation)):
            for number, column in enumerate(matrix.T):
                values[f"{name}_{number}"] = column
        write_text(Path(path), table_text("covariance", values), overwrite)


def _is_symmetric(matrix: np.ndarray) -> bool:
    """Values that are not finite are passed over: they matter only if their bins are used."""
    sigma = np.sqrt(np.abs(np.diag(matrix)))
    with np.errstate(invalid="ignore"):
        return not np.any(np.abs(matrix - matrix.T) > ROUNDING * np.outer(sigma, sigma))


def _matrix_in(path: Path, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Only its place says which column a row belongs to. So rows may be cut from the end, but from nowhere else."""
    found = [match for match in map(_MATRIX_COLUMN.fullmatch, columns) if match]
    names = [match[0] for match in sorted(found, key=lambda match: int(match[1]))]
    rows = len(columns["k"])
    remedy = "Restore the table, and choose the bins with --kmin and --kmax."
    not_square = f"the matrix of {path} is not square: it has {rows} rows and {len(names)} columns"
    if len(names) < rows:
        raise InputError(f"{not_square}. {remedy}")
    matrix = np.column_stack([columns[name] for name in names[:rows]])
    if len(names) == rows:
        if not _is_symmetric(matrix):
            raise InputError(f"the matrix of {path} is not symmetric, as if rows were moved or edited. {remedy}")
        return matrix
    keeps_diagonal = "variance" in columns and np.allclose(np.diag(matrix), columns["variance"], ROUNDING, atol=0)
    if not keeps_diagonal or not _is_symmetric(matrix):
        raise InputError(f"{not_square}. {remedy}")
    warnings.warn(
        f"{not_square}. Its last rows are missing, so their columns are left out.", InputWarning, stacklevel=3
    )
    return matrix


def read_covariance(path: str | PathLike[str]) -> Covariance:
    """Read a covariance from its text table. Any rank may call it alone.

    Parameters
    ----------
    path : str or path
        A file that `Covariance.save`, or the command ``covariance``, wrote.

    Returns
    -------
    Covariance
        What was saved, to 12 digits.

    Raises
    ------
    InputError
        If rows were removed or moved, so that they no longer match the matrix's columns.

    Warns
    -----
    InputWarning
        If only the last rows are missing. The matrix of the other bins is then returned.
    """
    table = StoredTable(Path(path), "covariance", _COLUMNS)
    realisations = table.number("realisations")
    if realisations is None or not realisations.is_integer() or realisations < 2:
        raise InputError(f'{path} does not count its realisations. Restore its line "# realisations = NUMBER".')
    columns = table.columns([*_COLUMNS, "variance", *filter(_MATRIX_COLUMN.fullmatch, table.names)])
    return Covariance(
        k=columns["k"],
        mean=columns["mean"],
        matrix=_matrix_in(Path(path), columns),
        gaussian_variance=columns["gaussian_variance"],
        realisations=int(realisations),
    )


def repetition_in(spectra: Sequence[NamedSpectrum]) -> str | None:
    """What to say if a realisation is there twice."""
    repeat = first_repeat(spectra)
    if repeat is None:
        return None
    first, second = repeat
    return (
        f"{first} and {second} have the same spectrum, so they are not independent, and the covariance would claim "
        "more realisations than it has. Give each realisation once, and each simulation its own seed."
    )


def sample_covariance(spectra: Sequence[NamedSpectrum], kmin: float = 0.0, kmax: float = np.inf) -> Covariance:
    """As `power_covariance`, without looking for repeats."""
    require_same_bins(spectra)
    first = spectra[0].spectrum
    chosen = (first.k >= kmin) & (first.k <= kmax)
    if len(spectra) < 2 or not chosen.any():
        raise InputError(f"there are {len(spectra)} spectra and {chosen.sum()} bins in range. Give at least 2 and 1.")
    require_finite(spectra, ["power"], chosen)

    k = first.k[chosen]
    powers = np.array([spectrum.power[chosen] for _, spectrum in spectra])
    is_constant = np.ptp(powers, axis=0) == 0
    if is_constant.any():
        raise InputError(
            f"{spectra[0].name} and all the other spectra have the same power at k = {k[is_constant][0]:.4g}. "
            "Give independent realisations."
        )
    matrix = np.atleast_2d(np.cov(powers, rowvar=False))
    mean = powers.mean(axis=0)
    shotnoise = np.mean([spectrum.shotnoise for _, spectrum in spectra])
    gaussian_variance = 2 * (mean + shotnoise) ** 2 / first.modes[chosen]
    return Covariance(k, mean, matrix, gaussian_variance, len(spectra))


def power_covariance(spectra: Sequence[PowerSpectrum], *, kmin: float = 0.0, kmax: float = np.inf) -> Covariance:
    """Estimate the covariance of the monopole from independent realisations. Any rank may call it alone.

    Parameters
    ----------
    spectra : sequence of PowerSpectrum
        One spectrum per realisation, all with the same bins. There must be at least two.
    kmin : float, default 0
        Bins whose mean wavenumber is below this, in h/Mpc, are left out.
    kmax : float, default infinity
        Bins whose mean wavenumber is above this, in h/Mpc, are left out.

    Returns
    -------
    Covariance
        The mean, the sample covariance and the Gaussian variance of the bins in that range.

    Warns
    -----
    InputWarning
        If two spectra are the same. Unless you resample on purpose, `Covariance.realisations` is then too large.
    """
    named = named_by_place("spectra", spectra)
    covariance = sample_covariance(named, kmin, kmax)
    repetition = repetition_in(named)
    if repetition:
        warnings.warn(repetition, InputWarning, stacklevel=2)
    return covariance
