"""The covariance of P(k) over a set of realisations.

For n independent realisations P_r of the monopole, with the mean <P>, the sample covariance of bins i and j is

    C_ij = sum over r of (P_r(k_i) - <P(k_i)>) (P_r(k_j) - <P(k_j)>) / (n - 1).

A Gaussian field's would be diagonal, with C_ii = 2 (P + shot noise)^2 / modes, where modes counts both k and -k.

C is unbiased, but its inverse is not. For p bins and n > p + 2, the unbiased inverse is C^-1 times
(n - p - 2) / (n - 1) (Hartlap, Simon & Schneider 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.spectra import read_table, table_text
from mak_mpi.io.parsing import parsing
from mak_mpi.mesh.spectra import PowerSpectrum

BIN_TOLERANCE = 1e-6  # the relative difference in k up to which two bins are the same


def require_same_bins(bins: Sequence[np.ndarray]) -> None:
    if not bins:
        raise InputError("there are no spectra. Give at least one.")
    first = bins[0]
    for k in bins:
        if k.shape != first.shape or not np.allclose(k, first, rtol=BIN_TOLERANCE):
            raise InputError("the spectra have different bins in k. Measure them all with the same box, mesh and bins.")


def realisations_to_invert(bins: int) -> int:
    """The fewest for which Hartlap's factor is positive."""
    return bins + 3


def _is_singular(matrix: np.ndarray) -> bool:
    # P(k) spans decades, so the rank is taken of the matrix scaled to a diagonal of 1.
    variance = np.diag(matrix)
    scaled = np.diag(variance**-0.5) @ matrix / np.sqrt(variance)
    return bool(np.linalg.matrix_rank(scaled) < len(matrix))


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
            If there are fewer than C + 3 realisations, or the matrix is singular.
        """
        matrix = self.matrix if chosen is None else self.matrix[np.ix_(chosen, chosen)]
        bins = len(matrix)
        factor = self.hartlap(bins)
        if factor <= 0:
            raise InputError(
                f"{self.realisations} realisations are too few to invert the covariance of {bins} bins. "
                f"Use at least {realisations_to_invert(bins)}, or fewer bins (a wider --dk or a narrower range)."
            )
        if _is_singular(matrix):
            raise InputError("the covariance is singular. Check that no realisation is given twice.")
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
    """
    values = read_table(Path(path), "covariance")
    with parsing(Path(path)):
        columns = [values[f"covariance_{number}"] for number in range(len(values["k"]))]
        return Covariance(
            k=values["k"],
            mean=values["mean"],
            matrix=np.column_stack(columns),
            gaussian_variance=values["gaussian_variance"],
            realisations=int(values["realisations"]),
        )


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
    """
    require_same_bins([spectrum.k for spectrum in spectra])
    first = spectra[0]
    chosen = (first.k >= kmin) & (first.k <= kmax)
    if len(spectra) < 2 or not chosen.any():
        raise InputError(f"there are {len(spectra)} spectra and {chosen.sum()} bins in range. Give at least 2 and 1.")

    powers = np.array([spectrum.power[chosen] for spectrum in spectra])
    matrix = np.atleast_2d(np.cov(powers, rowvar=False))
    if not np.all(np.diag(matrix) > 0):
        raise InputError("the spectra do not differ in every bin. Give independent realisations.")
    mean = powers.mean(axis=0)
    shotnoise = np.mean([spectrum.shotnoise for spectrum in spectra])
    gaussian_variance = 2 * (mean + shotnoise) ** 2 / first.modes[chosen]
    return Covariance(first.k[chosen], mean, matrix, gaussian_variance, len(spectra))
