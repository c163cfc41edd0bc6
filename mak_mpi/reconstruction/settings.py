"""The choices that define a reconstruction, checked before any work is done. `reconstruct` documents them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mak_mpi.checks import axis_of, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import require_backend
from mak_mpi.mesh.grid import as_nmesh

ESTIMATORS = ("zeldovich", "linear", "2lpt", "hybrid")
CELLS_PER_SPACING = 1.5  # keeps the mesh's aliases away from the scales that the points resolve
DUST_MODELS = ("uniform", "smoothed")


def distortion_of(growth_rate: float, los: str) -> np.ndarray:
    """What redshift space multiplies displacements by, along each axis."""
    return 1.0 + growth_rate * (np.arange(3) == axis_of(los))


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-3
    redshift: float = 0.0
    omega_m: float = PLANCK15_OMEGA_M
    growth_rate: float = 0.0
    los: str = "z"
    dust: str | None = None
    bias: float | None = None
    mass_fraction: float | None = None
    dust_points: int | None = None
    dust_smoothing: float | None = None
    mesh: bool = True
    nmesh: Any = None
    redshift_out: float = 9.0
    estimator: str = "zeldovich"
    fft: str = "mpi4py-fft"

    def __post_init__(self) -> None:
        require_number("the tolerance", self.tol, least=1e-13, most=0.5)
        require_number("the redshift", self.redshift, above=-1)
        require_number("the growth rate", self.growth_rate, least=0, most=10)
        axis_of(self.los)
        Background(self.omega_m)
        self._check_dust()
        require_choice("the estimator", self.estimator, ESTIMATORS)
        require_backend(self.fft)
        if self.nmesh is not None:
            object.__setattr__(self, "nmesh", list(as_nmesh(self.nmesh)))
        if self.redshift_out != np.inf:
            require_number("the output redshift", self.redshift_out, above=-1)
        if self.mesh and self.redshift_out <= self.redshift:
            raise InputError(
                f"the output redshift, {self.redshift_out:g}, is not above the input's, {self.redshift:g}. "
                "Raise --redshift-out, or use --no-mesh."
            )
        for name, value in asdict(self).items():
            if isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())

    def _check_dust(self) -> None:
        given = [
            name
            for name in ("bias", "mass_fraction", "dust_points", "dust_smoothing")
            if getattr(self, name) is not None
        ]
        if self.dust is None:
            if given:
                raise InputError(f"--{given[0].replace('_', '-')} applies only with dust. Add --dust, or leave it out.")
            return
        require_choice("the dust model", self.dust, DUST_MODELS)
        for name in given:
            require_number(name, getattr(self, name), above=0, most=1 if name == "mass_fraction" else None)
        require_count("the number of dust points", self.dust_points or 1)
        if self.dust == "smoothed" and self.bias is None:
            raise InputError("smoothed dust follows the tracers' field divided by their bias. Give --bias.")

    @property
    def growth(self) -> float:
        """D(z_out) / D(z_in)."""
        background = Background(self.omega_m)
        return background.growth(1 / (1 + self.redshift_out)) / background.growth(1 / (1 + self.redshift))

    @property
    def distortion(self) -> np.ndarray:
        return distortion_of(self.growth_rate, self.los)

    def problem(self) -> list[Any]:
        """The settings that psi depends on."""
        dust = [self.dust, self.bias, self.mass_fraction, self.dust_points, self.dust_smoothing, self.omega_m]
        values = [*self.distortion, *(dust if self.dust else [])]
        return [value if value is None or isinstance(value, str) else float(value) for value in values]
