"""What weights were fitted for, and whether they suit other points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import power_spectrum
from mak_mpi.parallel.collective import Comm, on_root

BIAS_TOLERANCE = 0.15
# For each number, the share by which it may differ from the calibration's, and its wording in messages.
_TOLERANCES = {
    "spacing": (0.15, "a mean spacing of {:.3g} Mpc/h"),
    "growth_rate": (0.15, "a growth rate of {:.3g}"),
    "mass_fraction": (0.15, "a mass fraction of {:.3g}"),
    "dust_spacing": (0.3, "dust {:.3g} Mpc/h apart"),
    "bias": (BIAS_TOLERANCE, "a bias of {:.3g}"),
    "smoothing": (0.35, "a smoothing of {:.3g} Mpc/h"),
}
GROWTH_TOLERANCE = 0.1

# For measuring the clustering.
LINEAR_REACH = 0.2  # h/Mpc
LEAST_REACH = 1.5  # in fundamentals, so that even a small box has some modes
SHELLS = 20
FEWEST_NODES = 4  # along a side
TABULATED_K = (1e-4, 100)  # h/Mpc; where the linear spectrum can be read


@dataclass(frozen=True)
class Conditions:
    """The kind of points that weights were fitted to, or that a job has. A number that does not apply is 0.

    The fields' names and their order are those of a calibration's file.

    Attributes
    ----------
    spacing
        The mean spacing of the input's points, without dust, in Mpc/h.
    growth_rate
        The f of redshift space, or 0 in real space.
    has_masses
        Whether the points' masses differ.
    dust, dust_spacing
        The dust's model or None, and the spacing of its lattice in Mpc/h.
    mass_fraction
        The tracers' share of the matter.
    bias, smoothing
        The tracers' bias, and the Gaussian radius in Mpc/h, with which the dust or a survey's flow was made.
    """

    spacing: float
    is_survey: bool = False
    redshift: float = 0.0
    omega_m: float = PLANCK15_OMEGA_M
    growth_rate: float = 0.0
    has_masses: bool = False
    dust: str | None = None
    mass_fraction: float = 0.0
    dust_spacing: float = 0.0
    bias: float = 0.0
    smoothing: float = 0.0

    @property
    def growth(self) -> float:
        """The growth factor at this redshift, which is 1 today."""
        return Background(self.omega_m).growth_at_redshift(self.redshift)

    def _kinds(self) -> list[str]:
        """In words, what has to match exactly."""
        return [
            "a survey" if self.is_survey else "a box",
            "redshift space (--growth-rate)" if self.growth_rate else "real space",
            f"{self.dust} dust" if self.dust else "no dust",
            "unequal masses" if self.has_masses else "equal masses",
        ]

    def mismatch(self, found: "Conditions") -> str | None:
        """The first way in which weights for these conditions do not suit the others, as "for this, not that"."""
        for our_kind, their_kind in zip(self._kinds(), found._kinds(), strict=True):
            if our_kind != their_kind:
                return f"for {our_kind}, not {their_kind}"
        for name, (tolerance, wording) in _TOLERANCES.items():
            ours = getattr(self, name)
            theirs = getattr(found, name)
            if abs(theirs - ours) > tolerance * ours:
                return f"for {wording.format(ours)}, not {wording.format(theirs)}"
        if not self.is_survey and abs(found.growth / self.growth - 1) > GROWTH_TOLERANCE:
            return f"for redshift {self.redshift:.3g}, not redshift {found.redshift:.3g}"
        return None


class Clustering(NamedTuple):
    """How strongly points cluster on large scales."""

    amplitude: float  # sqrt(P / P_linear), with the shot noise in P, and P_linear that of Planck 2015 today
    relative_error: float  # from the number of modes


def clustering_of(
    positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, spacing: float, comm: Comm
) -> Clustering:
    """Collective. Measure the clustering of points in a periodic box, on the scales that are linear and resolved."""
    reach = min(LINEAR_REACH, 1 / spacing)
    reach = max(reach, LEAST_REACH * 2 * np.pi / box.max())
    # The mesh's Nyquist frequency is twice the reach.
    nmesh = np.maximum(2 * np.ceil(box * reach / np.pi), FEWEST_NODES).astype(int)
    field = density_contrast(Mesh(nmesh, box, comm), positions, masses)
    spectrum = power_spectrum(field, kmin=0, kmax=reach, dk=reach / SHELLS, subtract_shotnoise=False)

    k = np.clip(spectrum.k, *TABULATED_K)
    linear_power = on_root(comm, lambda: LinearSpectrum.planck15()(k))
    amplitude = np.average(spectrum.power / linear_power, weights=spectrum.modes) ** 0.5
    relative_error = float(2 * spectrum.modes.sum()) ** -0.5
    return Clustering(float(amplitude), relative_error)
