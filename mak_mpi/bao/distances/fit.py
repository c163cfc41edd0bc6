"""The fit of one measurement. It is for one rank."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.bao.distances.covariance import TableCovariance, gaussian_covariance
from mak_mpi.bao.distances.measurement import Measurement
from mak_mpi.bao.distances.model import Epoch, Likelihood
from mak_mpi.bao.distances.posterior import Posterior, posterior_of
from mak_mpi.bao.distances.settings import FitSettings
from mak_mpi.bao.distances.template import Template
from mak_mpi.bao.distances.verdict import Doubt, doubts_of
from mak_mpi.errors import InputError
from mak_mpi.survey.spectra.clustering import Clustering

SPECTRUM_STEP = 0.005  # h/Mpc, of the bins from which a Gaussian covariance takes the power


@dataclass(frozen=True)
class Fit:
    """
    Attributes
    ----------
    rows
        Those of the measurement that were fitted.
    best, without_wiggles
        The two models at those rows, with a row for each fitted multipole.
    chi2
        That of the best model, with Hartlap's factor but not Percival's.
    significance
        The square root of what the wiggles take off chi^2.
    """

    measurement: Measurement
    covariance: TableCovariance
    settings: FitSettings
    posterior: Posterior
    rows: np.ndarray
    best: np.ndarray
    without_wiggles: np.ndarray
    chi2: float
    freedom: int
    percival: float
    significance: float

    @property
    def doubts(self) -> list[Doubt]:
        return doubts_of(self.posterior, self.significance, self.chi2, self.freedom)


def covariance_of(measurement: Measurement, clustering: Clustering, template: Template) -> TableCovariance:
    """The Gaussian one, for a measurement of this clustering."""
    spectrum = clustering.modes.binned(np.arange(0, clustering.modes.nyquist, SPECTRUM_STEP))
    return gaussian_covariance(measurement, spectrum, clustering.geometry.coupling, template, clustering.window)


def fit_measurement(
    measurement: Measurement, covariance: TableCovariance, template: Template, epoch: Epoch, settings: FitSettings
) -> Fit:
    if not settings.isotropic and len(measurement.orders) == 1:
        raise InputError("the table has no quadrupole, without which there is only alpha_iso. Give --isotropic.")
    fitted = measurement.monopole_alone() if settings.isotropic else measurement
    likelihood = Likelihood(fitted, covariance, template, epoch, settings)
    posterior = posterior_of(likelihood, settings.isotropic)
    smooth = likelihood.solve(None, likelihood.start())
    return Fit(
        measurement=measurement,
        covariance=covariance,
        settings=settings,
        posterior=posterior,
        rows=likelihood.rows,
        best=likelihood.prediction(posterior.near.best, posterior.solution.parameters),
        without_wiggles=likelihood.prediction(None, smooth.parameters),
        chi2=posterior.solution.chi2 * likelihood.percival,
        freedom=likelihood.freedom,
        percival=likelihood.percival,
        significance=float(np.sqrt(max(smooth.chi2 - posterior.solution.chi2, 0))),
    )
