"""The choices that define a box's reconstruction, by concern. Each is checked when it is made, before any work is done.

`reconstruct` documents them. A result's `settings`, and its file, hold the same choices in one flat table, whose keys
are the names of the fields here, in this order.

A new setting is a field of one of the classes below, an argument of `reconstruct` in api.py, and an option in
cli/reconstruct.py. Released files do not have it, so it needs a default. If it changes the solution, it must enter
`problem`, but only where it differs from that default: released checkpoints hold the hash of that list, which has every
field of DustSettings.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from mak_mpi.checks import axis_of, require_axis, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.redshift_space import LARGEST_GROWTH_RATE
from mak_mpi.errors import InputError
from mak_mpi.estimators.analytic import ANALYTIC_ESTIMATORS
from mak_mpi.mesh.fft import DEFAULT_BACKEND, require_backend
from mak_mpi.mesh.mesh import as_nmesh, default_nmesh
from mak_mpi.transport.solver import DEFAULT_TOLERANCE, require_tolerance

CALIBRATED = "calibrated"
ESTIMATORS = (*ANALYTIC_ESTIMATORS, CALIBRATED)
DEFAULT_ESTIMATOR = "zeldovich"
DEFAULT_REDSHIFT_OUT = 9.0
CELLS_PER_SPACING = 1.5  # keeps the mesh's aliases away from the scales that the points resolve
DUST_MODELS = ("uniform", "smoothed")


def _use_python_scalars(settings: Any) -> None:
    """Replace NumPy's scalars in a frozen dataclass, since JSON cannot hold them."""
    for each in fields(settings):
        value = getattr(settings, each.name)
        if isinstance(value, np.generic):
            object.__setattr__(settings, each.name, value.item())


@dataclass(frozen=True)
class Epoch:
    """When the input was taken, and in which universe."""

    redshift: float = 0.0
    omega_m: float = PLANCK15_OMEGA_M

    def __post_init__(self) -> None:
        _use_python_scalars(self)
        require_number("the redshift", self.redshift, above=-1)
        Background(self.omega_m)  # which checks it

    def growth_to(self, redshift: float) -> float:
        """The growth factor at another redshift, over that of this epoch."""
        background = Background(self.omega_m)
        return background.growth_at_redshift(redshift) / background.growth_at_redshift(self.redshift)


@dataclass(frozen=True)
class RedshiftSpace:
    """Plane-parallel, along the axis `los`. A growth rate of 0 is real space."""

    growth_rate: float = 0.0
    los: str = "z"

    def __post_init__(self) -> None:
        _use_python_scalars(self)
        require_number("the growth rate", self.growth_rate, least=0, most=LARGEST_GROWTH_RATE)
        require_axis(self.los)

    @property
    def distortion(self) -> np.ndarray:
        """What it multiplies displacements by along each axis: 1 + f along the line of sight, and 1 across it."""
        factors = np.ones(3)
        factors[axis_of(self.los)] += self.growth_rate
        return factors


@dataclass(frozen=True)
class DustSettings:
    """`dust` is the model, or None, which makes these settings false. A number that is None takes its default."""

    dust: str | None = None
    bias: float | None = None
    mass_fraction: float | None = None
    dust_points: int | None = None
    dust_smoothing: float | None = None

    def __post_init__(self) -> None:
        _use_python_scalars(self)
        numbers = {name: value for name, value in asdict(self).items() if name != "dust" and value is not None}
        if self.dust is None:
            if numbers:
                flag = "--" + next(iter(numbers)).replace("_", "-")
                remedy = "Add --dust or --estimator calibrated" if flag == "--bias" else "Add --dust"
                raise InputError(f"{flag} applies only with dust. {remedy}, or leave it out.")
            return
        require_choice("the dust model", self.dust, DUST_MODELS)
        for name, value in numbers.items():
            most = 1 if name == "mass_fraction" else None
            require_number(name, value, above=0, most=most)
        if self.dust_points is not None:
            require_count("the number of dust points", self.dust_points)
        if self.dust == "smoothed" and self.bias is None:
            raise InputError("smoothed dust follows the tracers' field divided by their bias. Give --bias.")

    def __bool__(self) -> bool:
        return self.dust is not None


@dataclass(frozen=True)
class MeshSettings:
    """`mesh` says whether one is wanted, and is the truth value of these settings. Dust uses `fft` either way."""

    mesh: bool = True
    nmesh: Any = None  # becomes a list of three sizes, unless it is None
    redshift_out: float = DEFAULT_REDSHIFT_OUT
    estimator: str = DEFAULT_ESTIMATOR
    fft: str = DEFAULT_BACKEND

    def __post_init__(self) -> None:
        _use_python_scalars(self)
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
        return self.estimator == CALIBRATED

    def shape(self, points: int, box: np.ndarray) -> tuple[int, ...]:
        """The mesh's shape for this many points in all, dust included."""
        if self.nmesh is not None:
            return tuple(self.nmesh)
        return default_nmesh(points, box, CELLS_PER_SPACING)


@dataclass(frozen=True)
class BoxSettings:
    """All the choices. `tol` is the largest relative error in a cell's volume to accept."""

    tol: float = DEFAULT_TOLERANCE
    epoch: Epoch = field(default_factory=Epoch)
    space: RedshiftSpace = field(default_factory=RedshiftSpace)
    dust: DustSettings = field(default_factory=DustSettings)
    mesh: MeshSettings = field(default_factory=MeshSettings)

    def __post_init__(self) -> None:
        _use_python_scalars(self)
        require_tolerance(self.tol)
        if self.mesh and self.mesh.redshift_out <= self.epoch.redshift:
            raise InputError(
                f"the output redshift, {self.mesh.redshift_out:g}, is not above the input's, {self.epoch.redshift:g}. "
                "Raise --redshift-out, or use --no-mesh."
            )

    @classmethod
    def from_flat(cls, **table: Any) -> "BoxSettings":
        """From the flat table of a result, a file or a study's configuration. What it lacks takes its default."""

        def take(part: Any) -> Any:
            names = [each.name for each in fields(part) if each.name in table]
            return part(**{name: table.pop(name) for name in names})

        epoch = take(Epoch)
        space = take(RedshiftSpace)
        dust = take(DustSettings)
        mesh = take(MeshSettings)
        return cls(epoch=epoch, space=space, dust=dust, mesh=mesh, **table)

    def flat(self) -> dict[str, Any]:
        """For a result and its file. A finished run is recognised by this table's JSON, so the order must stay."""
        return {"tol": self.tol} | asdict(self.epoch) | asdict(self.space) | asdict(self.dust) | asdict(self.mesh)

    @property
    def are_for_galaxies(self) -> bool:
        """Whether the shipped weights would be those for galaxies. Uniform dust has no other use for a bias."""
        return self.mesh.is_calibrated and self.dust.dust == "uniform" and self.dust.bias is not None

    @property
    def growth(self) -> float:
        """The growth factor at the output's redshift, over that at the input's."""
        return self.epoch.growth_to(self.mesh.redshift_out)

    def problem(self) -> list[Any]:
        """The settings that psi depends on. Checkpoints hold their hash, so the list must stay as it is."""
        values = list(self.space.distortion)
        if self.dust:
            values += [*asdict(self.dust).values(), self.epoch.omega_m]
        # As floats, so that a bias of 2 and one of 2.0 have the same hash.
        return [value if value is None or isinstance(value, str) else float(value) for value in values]
