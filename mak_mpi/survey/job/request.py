"""What the `survey` command is asked to do, checked before any work, and the names of what it writes."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import require_backend
from mak_mpi.survey.catalogs.file import SkyReadOptions
from mak_mpi.survey.recon.tracers import require_tracer_model
from mak_mpi.transport.solver import require_tolerance

METHODS = ("mak", "standard")
DEFAULT_SMOOTHING = {"mak": 10.0, "standard": 15.0}  # Mpc/h
RECORD, PICTURE, DISPLACEMENTS, CHECKPOINT = "survey.json", "survey.png", "displacements.h5", "survey.checkpoint"
LINEAR, WINDOW = "linear.h5", "window.h5"
DRAWN, DRAWN_SHIFTED = "randoms_unshifted.fits", "randoms_shifted.fits"


@dataclass(frozen=True)
class SurveyRequest:
    data: list[Path]
    randoms: list[Path]
    mask: Path | None
    data_reading: SkyReadOptions
    randoms_reading: SkyReadOptions
    omega_m: float
    distance_table: Path | None
    method: str
    convention: str
    bias: float
    growth_rate: float | None
    smoothing: float
    iterations: int
    tol: float
    dust_spacing: float | None
    cellsize: float | None
    nmesh: list[int] | None
    boxsize: list[float] | None
    boxcenter: list[float] | None
    boxpad: float | None
    fft: str
    randoms_factor: float
    seed: int
    velocities: bool
    force: bool
    calibration: Path | None

    def __post_init__(self) -> None:
        if bool(self.randoms) == (self.mask is not None):
            raise InputError("a survey needs its selection, once. Give either --randoms or --mask.")
        require_choice("the method", self.method, METHODS)
        require_choice("the convention", self.convention, CONVENTIONS)
        if self.calibration and not self.is_mak:
            raise InputError("a calibration weighs the transport's cells. Leave out --calibration or --method.")
        require_tracer_model(self.growth_rate, self.bias)
        require_tolerance(self.tol)
        require_backend(self.fft)
        require_count("--iterations", self.iterations, least=0)
        require_count("--seed", self.seed, least=0)
        for name in ("smoothing", "dust_spacing", "cellsize", "boxpad", "randoms_factor"):
            if getattr(self, name) is not None:
                require_number(f"--{name.replace('_', '-')}", getattr(self, name), above=0)

    @property
    def is_mak(self) -> bool:
        return self.method == "mak"

    @property
    def randoms_field(self) -> str:
        return "disp+rsd" if self.convention == "recsym" else "disp"

    @property
    def inputs(self) -> list[Path]:
        paths = (*self.data, *self.randoms, self.mask, self.distance_table, self.calibration)
        return [path for path in paths if path is not None]

    @property
    def catalogue_names(self) -> list[str]:
        """Of the shifted galaxies and then the shifted randoms."""
        return [path.name for path in (*self.data, *self.randoms)] + [DRAWN_SHIFTED] * (self.mask is not None)

    @property
    def output_names(self) -> list[str]:
        """The record comes last, so it marks a finished run."""
        optional = [DRAWN] * (self.mask is not None) + [LINEAR, WINDOW] * (self.calibration is not None)
        return [*self.catalogue_names, *optional, DISPLACEMENTS, PICTURE, RECORD]

    def settings(self) -> dict[str, Any]:
        """In JSON's types."""

        def plain(value: Any) -> Any:
            if isinstance(value, SkyReadOptions):
                return plain(
                    asdict(value.choices) | {key: getattr(value, key) for key in ("weights", "dataset", "zrange")}
                )
            if isinstance(value, dict):
                return {key: plain(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return [plain(item) for item in value]
            return str(value) if isinstance(value, Path) else value

        return {each.name: plain(getattr(self, each.name)) for each in fields(self)}

    def conventions(self, frame: str) -> dict[str, str]:
        return {
            "positions": f"comoving Mpc/h, Cartesian, about the observer, in the {frame} frame",
            "distances": "from the table" if self.distance_table else "flat LambdaCDM without radiation",
            "line_of_sight": "radial",
            "smoothing": "exp(-k^2 R^2 / 2)",
            "shifted_position": "position - shift",
            "galaxies_shift": "disp+rsd",
            "randoms_shift": self.randoms_field,
        }
