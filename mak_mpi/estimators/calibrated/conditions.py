"""What weights were fitted for, and whether they suit other points."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import power_spectrum
from mak_mpi.parallel.collective import Comm, on_root

# The share by which a number may differ from the calibration's, and its name in messages.
_TOLERANCES = {
    "spacing": (0.15, "a mean spacing of {:.3g} Mpc/h"),
    "growth_rate": (0.15, "a growth rate of {:.3g}"),
    "mass_fraction": (0.15, "a mass fraction of {:.3g}"),
    "dust_spacing": (0.3, "dust {:.3g} Mpc/h apart"),
    "bias": (0.15, "a bias of {:.3g}"),
    "smoothing": (0.35, "a smoothing of {:.3g} Mpc/h"),
}
GROWTH_TOLERANCE = 0.1
LINEAR_REACH = 0.2  # h/Mpc


@dataclass(frozen=True)
class Conditions:
    """`spacing` is the input points' own, without dust. A number that does not apply is 0."""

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
        return Background(self.omega_m).growth(1 / (1 + self.redshift))

    def _kinds(self) -> list[str]:
        return [
            "a survey" if self.is_survey else "a box",
            "redshift space (--growth-rate)" if self.growth_rate else "real space",
            f"{self.dust} dust" if self.dust else "no dust",
            "unequal masses" if self.has_masses else "equal masses",
        ]

    def mismatch(self, found: "Conditions") -> str | None:
        """The first way in which weights for these conditions do not suit the others."""
        pairs = [(ours, theirs) for ours, theirs in zip(self._kinds(), found._kinds(), strict=True) if ours != theirs]
        for name, (tolerance, words) in _TOLERANCES.items():
            ours, theirs = getattr(self, name), getattr(found, name)
            if abs(theirs - ours) > tolerance * ours:
                pairs.append((words.format(ours), words.format(theirs)))
        if not self.is_survey and abs(found.growth / self.growth - 1) > GROWTH_TOLERANCE:
            pairs.append((f"redshift {self.redshift:.3g}", f"redshift {found.redshift:.3g}"))
        return "for {}, not {}".format(*pairs[0]) if pairs else None


def clustering_of(
    positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, spacing: float, comm: Comm
) -> tuple[float, float]:
    """Collective. The amplitude on large scales, noise included, over Planck 2015's today; and its relative error."""
    reach = max(min(LINEAR_REACH, 1 / spacing), 1.5 * 2 * np.pi / box.max())
    nmesh = np.maximum(2 * np.ceil(box * reach / np.pi), 4).astype(int)
    field = density_contrast(Mesh(nmesh, box, comm), positions, masses)
    spectrum = power_spectrum(field, kmin=0, kmax=reach, dk=reach / 20, subtract_shotnoise=False)
    expected = on_root(comm, lambda: LinearSpectrum.planck15()(np.clip(spectrum.k, 1e-4, 100)))
    amplitude = np.average(spectrum.power / expected, weights=spectrum.modes) ** 0.5
    return float(amplitude), float(2 * spectrum.modes.sum()) ** -0.5
