"""The BAO errors that a field would give, forecast from how well it follows the linear field.

If a mode has the correlation r with the linear field, its wiggles are r^2 of its power. In a Gaussian field it then
holds the Fisher information (Seo & Eisenstein 2007)

    r^4 (d ln(P / P_smooth) / d ln k)^2 L^2 / 2,

with the lever L = 1 for the isotropic scale alpha_iso, and L = mu^2 - 1/3 for the anisotropic one alpha_ap. A real fit
also pays for its broadband terms, and for a covariance that is not Gaussian. So compare fields by the ratio of these
errors, and do not quote them as a survey's.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi.checks import axis_of
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of, modes_on
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import on_root, reduce_array

K_EDGES = np.arange(0.01, 0.411, 0.025)  # h/Mpc, of the bins in which r is measured
ANGLE_BINS = 4
BIN_COUNT = (len(K_EDGES) - 1) * ANGLE_BINS
VOLUME = 1e9  # (Mpc/h)^3, for which the errors are given
SLOPE_K = np.linspace(0.005, 0.45, 1000)


class Forecast(NamedTuple):
    """The errors as shares, and the k in h/Mpc up to which both meshes have modes."""

    alpha_iso: float
    alpha_ap: float
    reach: float


def _wiggle_slope() -> np.ndarray:
    spectrum = LinearSpectrum.planck15()
    return np.gradient(np.log(spectrum(SLOPE_K) / spectrum.without_wiggles()(SLOPE_K)), np.log(SLOPE_K))


def forecast_errors(field: Field, linear: Field, los: str) -> Forecast:
    """Collective. The wiggles are Planck 2015's, so the fields themselves need have none."""
    mesh = mesh_of(field)
    reach = min(K_EDGES[-1], np.pi / mesh.cell.max(), np.pi / mesh_of(linear).cell.max())
    all_k = np.sqrt(mesh.k_squared())
    is_used = (all_k > K_EDGES[0]) & (all_k < reach)
    k = all_k[is_used]
    mu = np.abs(np.broadcast_to(mesh.wavenumbers()[axis_of(los)], all_k.shape)[is_used]) / k
    counts = np.broadcast_to(multiplicity(mesh), all_k.shape)[is_used]
    angles = np.minimum(mu * ANGLE_BINS, ANGLE_BINS - 1).astype(np.int64)
    bins = (np.searchsorted(K_EDGES, k) - 1) * ANGLE_BINS + angles

    def summed(values: np.ndarray) -> np.ndarray:
        return reduce_array(mesh.comm, np.bincount(bins, counts * values, BIN_COUNT).astype(np.float64))

    found = compensated_modes(field)[is_used]
    true = modes_on(mesh, linear)[is_used]
    powers = summed(np.abs(found) ** 2) * summed(np.abs(true) ** 2)
    r_squared = np.divide(summed((found * true.conj()).real) ** 2, powers, out=np.zeros(BIN_COUNT), where=powers > 0)
    per_mode = np.interp(k, SLOPE_K, on_root(mesh.comm, _wiggle_slope)) ** 2 / 2 * VOLUME / mesh.boxsize.prod()

    def error(lever: np.ndarray | float) -> float:
        information = r_squared**2 @ summed(per_mode * lever**2)
        return float(information**-0.5) if information > 0 else np.inf

    return Forecast(error(1.0), error(mu**2 - 1 / 3), float(reach))
