"""The covariance of P(k) over a set of realisations."""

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


def require_same_bins(bins: Sequence[np.ndarray]) -> None:
    if not bins:
        raise InputError("there are no spectra. Give at least one.")
    if any(k.shape != bins[0].shape or not np.allclose(k, bins[0], rtol=1e-6) for k in bins):
        raise InputError("the spectra have different bins in k. Measure them all with the same box, mesh and bins.")


@dataclass
class Covariance:
    """How the monopole scatters about its `mean` at `k`, over some `realisations`.

    matrix: the sample covariance.
    gaussian_variance: 2 (P + shot noise)^2 / modes.
    """

    k: np.ndarray
    mean: np.ndarray
    matrix: np.ndarray
    gaussian_variance: np.ndarray
    realisations: int

    @property
    def correlation(self) -> np.ndarray:
        """The matrix, scaled to a diagonal of 1."""
        sigma = np.sqrt(np.diag(self.matrix))
        return self.matrix / np.outer(sigma, sigma)

    def hartlap(self, bins: int | None = None) -> float:
        """The factor that makes the inverse unbiased (Hartlap et al. 2007). It is not positive if there is none."""
        return (self.realisations - (bins or len(self.k)) - 2) / (self.realisations - 1)

    def precision(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """The corrected inverse, for all bins or for those of a mask."""
        matrix = self.matrix if chosen is None else self.matrix[np.ix_(chosen, chosen)]
        if self.hartlap(len(matrix)) <= 0:
            raise InputError(
                f"{self.realisations} realisations are too few to invert the covariance of {len(matrix)} bins. "
                f"Use at least {len(matrix) + 3}, or fewer bins (a wider --dk or a narrower range)."
            )
        if np.linalg.matrix_rank(np.diag(np.diag(matrix) ** -0.5) @ matrix / np.sqrt(np.diag(matrix))) < len(matrix):
            raise InputError("the covariance is singular. Check that no realisation is given twice.")
        return self.hartlap(len(matrix)) * np.linalg.inv(matrix)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a text table. Call it on one rank."""
        values = {"realisations": self.realisations, "hartlap": self.hartlap(), "k": self.k, "mean": self.mean}
        values |= {"variance": np.diag(self.matrix), "gaussian_variance": self.gaussian_variance}
        for name, matrix in (("covariance", self.matrix), ("correlation", self.correlation)):
            values |= {f"{name}_{number}": column for number, column in enumerate(matrix.T)}
        write_text(Path(path), table_text("covariance", values), overwrite)


def read_covariance(path: str | PathLike[str]) -> Covariance:
    """A table that `Covariance.save`, or the command `covariance`, wrote."""
    values = read_table(Path(path), "covariance")
    with parsing(Path(path)):
        matrix = np.column_stack([values[f"covariance_{number}"] for number in range(len(values["k"]))])
        return Covariance(values["k"], values["mean"], matrix, values["gaussian_variance"], int(values["realisations"]))


def power_covariance(spectra: Sequence[PowerSpectrum], *, kmin: float = 0.0, kmax: float = np.inf) -> Covariance:
    """The sample covariance of the monopole, over independent realisations that have the same bins."""
    require_same_bins([spectrum.k for spectrum in spectra])
    chosen = (spectra[0].k >= kmin) & (spectra[0].k <= kmax)
    if len(spectra) < 2 or not chosen.any():
        raise InputError(f"there are {len(spectra)} spectra and {chosen.sum()} bins in range. Give at least 2 and 1.")
    powers = np.array([spectrum.power[chosen] for spectrum in spectra])
    matrix, mean = np.atleast_2d(np.cov(powers, rowvar=False)), powers.mean(axis=0)
    if not np.all(np.diag(matrix) > 0):
        raise InputError("the spectra do not differ in every bin. Give independent realisations.")
    noise = np.mean([spectrum.shotnoise for spectrum in spectra])
    return Covariance(
        spectra[0].k[chosen], mean, matrix, 2 * (mean + noise) ** 2 / spectra[0].modes[chosen], len(spectra)
    )
