"""A table of multipoles, of the power spectrum or of the correlation function, with what is needed to predict it."""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.survey.spectra.clustering import Clustering, separation_edges
from mak_mpi.survey.spectra.window import SurveyWindow

POWER = "power"
CORRELATION = "correlation"
STATISTICS = (CORRELATION, POWER)
SCALE_NAMES = {CORRELATION: "s", POWER: "k"}
VALUE_NAMES = {CORRELATION: "xi", POWER: "P"}
UNITS = {CORRELATION: "Mpc/h", POWER: "h/Mpc"}

K_WIDTH = 0.005  # h/Mpc; twice that in a box whose fundamental frequency is larger
HIGHEST_K = 0.4  # h/Mpc, of a table of our own
EVEN_SPACING = 1e-4  # the share by which the steps between bins' centres may differ


@dataclass(frozen=True)
class Measurement:
    """
    Attributes
    ----------
    scales
        Rising, in h/Mpc or Mpc/h. They are the bins' centres if they are evenly spaced, and else their means.
    values
        A row for the monopole and, if there is one, another for the quadrupole.
    window
        That which a spectrum still has in it. A correlation function has had its own divided out.
    nyquist
        That of the mesh on which a correlation function was measured, or None if pairs were counted.
    """

    statistic: str
    scales: np.ndarray
    values: np.ndarray
    window: SurveyWindow | None = None
    nyquist: float | None = None

    @property
    def orders(self) -> list[int]:
        return [2 * number for number in range(len(self.values))]

    def bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Their lower and upper edges."""
        steps = np.diff(self.scales)
        widths = np.gradient(self.scales)
        centres = self.scales
        if np.ptp(steps) > EVEN_SPACING * steps.mean():
            is_nearly_even = np.ptp(np.percentile(steps, (25, 75))) < 0.2 * np.median(steps)
            if is_nearly_even:
                widths = np.full(len(centres), np.median(steps))
            centres = centres - widths**2 / (6 * np.maximum(centres, widths))  # a shell has more volume outside
        return np.maximum(centres - widths / 2, 0), centres + widths / 2

    def rows_within(self, limits: tuple[float, float]) -> np.ndarray:
        return np.flatnonzero((self.scales >= limits[0]) & (self.scales <= limits[1]))

    def monopole_alone(self) -> "Measurement":
        return replace(self, values=self.values[:1])


def correlation_of(clustering: Clustering) -> Measurement:
    """In the default bins."""
    xi = clustering.correlation_function(separation_edges(clustering.modes.cell.max()))
    if len(xi.r) < 2:
        raise InputError("the survey is too thin for a correlation function. Give --statistic power.")
    return Measurement(CORRELATION, xi.r, np.array([xi.xi, xi.quadrupole]), nyquist=clustering.modes.nyquist)


def measurement_of(clustering: Clustering, statistic: str) -> Measurement:
    """For a fit, in the default bins."""
    clustering = clustering.for_fitting()
    if statistic == CORRELATION:
        return correlation_of(clustering)
    modes = clustering.modes
    width = K_WIDTH if 2 * np.pi / modes.boxsize.min() < 1.1 * K_WIDTH else 2 * K_WIDTH
    spectrum = clustering.power_spectrum(width * np.arange(int(min(HIGHEST_K, modes.nyquist) / width) + 1))
    return Measurement(POWER, spectrum.k, np.array([spectrum.power, spectrum.quadrupole]), clustering.window)
