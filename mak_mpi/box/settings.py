"""The choices that define a reconstruction, by concern, checked before any work is done.

`reconstruct` documents them. Its arguments, and a result's `settings`, are the same choices in one flat table.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from mak_mpi.checks import axis_of, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND, require_backend
from mak_mpi.mesh.mesh import as_nmesh, default_nmesh
from mak_mpi.transport.solver import DEFAULT_TOLERANCE, require_tolerance

ESTIMATORS = ("zeldovich", "linear", "2lpt", "hybrid", "calibrated")
CELLS_PER_SPACING = 1.5  # keeps the mesh's aliases away from the scales that the points resolve
DUST_MODELS = ("uniform", "smoothed")


@dataclass(frozen=True)
class Epoch:
    """When the input was taken, and in which universe."""

    redshift: float = 0.0
    omega_m: float = PLANCK15_OMEGA_M

    def __post_init__(self) -> None:
        require_number("the redshift", self.redshift, above=-1)
        Background(self.omega_m)

    def growth_to(self, redshift: float) -> float:
        """D(redshift) / D of this epoch."""
        background = Background(self.omega_m)
        return background.growth(1 / (1 + redshift)) / background.growth(1 / (1 + self.redshift))


@dataclass(frozen=True)
class RedshiftSpace:
    """Plane-parallel. A growth rate of 0 is real space."""

    growth_rate: float = 0.0
    los: str = "z"

    def __post_init__(self) -> None:
        require_number("the growth rate", self.growth_rate, least=0, most=10)
        axis_of(self.los)

    @property
    def distortion(self) -> np.ndarray:
        """What it multiplies displacements by, along each axis."""
        return 1.0 + self.growth_rate * (np.arange(3) == axis_of(self.los))


@dataclass(frozen=True)
class DustSettings:
    """`dust` is the model, or None."""

    dust: str | None = None
    bias: float | None = None
    mass_fraction: float | None = None
    dust_points: int | None = None
    dust_smoothing: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in asdict(self).items() if name != "dust" and value is not None}
        if self.dust is None:
            for name in given:
                raise InputError(f"--{name.replace('_', '-')} applies only with dust. Add --dust, or leave it out.")
            return
        require_choice("the dust model", self.dust, DUST_MODELS)
        for name, value in given.items():
            require_number(name, value, above=0, most=1 if name == "mass_fraction" else None)
        require_count("the number of dust points", self.dust_points or 1)
        if self.dust == "smoothed" and self.bias is None:
            raise InputError("smoothed dust follows the tracers' field divided by their bias. Give --bias.")

    def __bool__(self) -> bool:
        return self.dust is not None


@dataclass(frozen=True)
class MeshSettings:
    """`mesh` says whether one is wanted."""

    mesh: bool = True
    nmesh: Any = None
    redshift_out: float = 9.0
    estimator: str = "zeldovich"
    fft: str = DEFAULT_BACKEND

    def __post_init__(self) -> None:
        require_choice("the estimator", self.estimator, ESTIMATORS)
        require_backend(self.fft)
        if self.nmesh is not None:
            object.__setattr__(self, "nmesh", list(as_nmesh(self.nmesh)))
        if self.redshift_out != np.inf:
            require_number("the output redshift", self.redshift_out, above=-1)

    def __bool__(self) -> bool:
        return bool(self.mesh)

    @property
    def is_calibrated(self) -> bool:
        return self.estimator == "calibrated"

    def shape(self, points: int, box: np.ndarray) -> tuple[int, ...]:
        return tuple(self.nmesh or default_nmesh(points, box, CELLS_PER_SPACING))


@dataclass(frozen=True)
class BoxSettings:
    tol: float = DEFAULT_TOLERANCE
    epoch: Epoch = field(default_factory=Epoch)
    space: RedshiftSpace = field(default_factory=RedshiftSpace)
    dust: DustSettings = field(default_factory=DustSettings)
    mesh: MeshSettings = field(default_factory=MeshSettings)

    def __post_init__(self) -> None:
        require_tolerance(self.tol)
        if self.mesh and self.mesh.redshift_out <= self.epoch.redshift:
            raise InputError(
                f"the output redshift, {self.mesh.redshift_out:g}, is not above the input's, {self.epoch.redshift:g}. "
                "Raise --redshift-out, or use --no-mesh."
            )

    @classmethod
    def from_flat(cls, **choices: Any) -> "BoxSettings":
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in choices.items()}

        def part(kind: Any) -> Any:
            return kind(**{each.name: plain.pop(each.name) for each in fields(kind) if each.name in plain})

        parts = {"epoch": Epoch, "space": RedshiftSpace, "dust": DustSettings, "mesh": MeshSettings}
        made = {name: part(kind) for name, kind in parts.items()}
        return cls(**made, **plain)

    def flat(self) -> dict[str, Any]:
        return {"tol": self.tol} | asdict(self.epoch) | asdict(self.space) | asdict(self.dust) | asdict(self.mesh)

    @property
    def growth(self) -> float:
        """D(z_out) / D(z_in)."""
        return self.epoch.growth_to(self.mesh.redshift_out)

    def problem(self) -> list[Any]:
        """The settings that psi depends on. Checkpoints hold their hash, so the list must stay as it is."""
        values = list(self.space.distortion)
        if self.dust:
            values += [*asdict(self.dust).values(), self.epoch.omega_m]
        return [value if value is None or isinstance(value, str) else float(value) for value in values]
