"""What the survey command is asked to do, checked before any work, and the names of the files that it writes."""

from dataclasses import dataclass
from pathlib import Path

from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import require_backend
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.recon.settings import METHODS
from mak_mpi.survey.recon.tracers import require_tracer_model
from mak_mpi.transport.solver import require_tolerance

RECORD = "survey.json"
PICTURE = "survey.png"
DISPLACEMENTS = "displacements.h5"
CHECKPOINT = "survey.checkpoint"
LINEAR = "linear.h5"
WINDOW = "window.h5"
DRAWN = "randoms_unshifted.fits"
DRAWN_SHIFTED = "randoms_shifted.fits"


def _copy_name(path: Path) -> str:
    """An input's own name. A folder that is given as . or .. has that name only in full."""
    if path.name in ("", ".."):
        return path.resolve().name
    return path.name


@dataclass(frozen=True)
class SurveyRequest:
    """The command's options, which its help explains. A `growth_rate` of None follows from `omega_m`."""

    galaxy_files: list[Path]
    random_files: list[Path]
    mask: Path | None
    galaxy_options: SkyReadOptions
    random_options: SkyReadOptions
    omega_m: float
    distance_table: Path | None
    method: str
    convention: str
    bias: float
    growth_rate: float | None
    smoothing: float
    iterations: int
    tol: float | None
    dust_spacing: float | None
    box: SurveyBoxOptions
    fft: str
    randoms_factor: float
    seed: int
    velocities: bool
    force: bool
    one_ratio: bool
    calibration: Path | None

    def __post_init__(self) -> None:
        if bool(self.random_files) == (self.mask is not None):
            raise InputError("a survey needs its selection, once. Give either --randoms or --mask.")
        require_choice("the method", self.method, METHODS)
        require_choice("the convention", self.convention, CONVENTIONS)
        if self.calibration and not self.is_mak:
            raise InputError("a calibration weighs the transport's cells. Leave out --calibration or --method.")
        require_tracer_model(self.growth_rate, self.bias)
        if self.tol is not None:
            require_tolerance(self.tol)
        require_backend(self.fft)
        require_count("--iterations", self.iterations, least=0)
        require_count("--seed", self.seed, least=0)
        must_be_positive = {
            "--smoothing": self.smoothing,
            "--dust-spacing": self.dust_spacing,
            "--cellsize": self.box.cellsize,
            "--randoms-factor": self.randoms_factor,
        }
        for flag, value in must_be_positive.items():
            if value is not None:
                require_number(flag, value, above=0)
        if self.box.boxpad is not None:
            require_number("--boxpad", self.box.boxpad, least=1)

    @property
    def is_mak(self) -> bool:
        return self.method == "mak"

    @property
    def distances(self) -> Distances:
        return self.galaxy_options.distances

    @property
    def catalog_paths(self) -> list[Path]:
        return [*self.galaxy_files, *self.random_files]

    @property
    def inputs(self) -> list[Path]:
        paths = [*self.catalog_paths, self.mask, self.distance_table, self.calibration]
        return [path for path in paths if path is not None]

    @property
    def shifted_galaxy_names(self) -> list[str]:
        return [_copy_name(path) for path in self.galaxy_files]

    @property
    def shifted_random_names(self) -> list[str]:
        if self.mask is not None:
            return [DRAWN_SHIFTED]
        return [_copy_name(path) for path in self.random_files]

    @property
    def output_names(self) -> list[str]:
        """The record comes last, so that it marks a finished run."""
        names = self.shifted_galaxy_names + self.shifted_random_names
        if self.mask is not None:
            names.append(DRAWN)
        if self.calibration is not None:
            names += [LINEAR, WINDOW]
        return [*names, DISPLACEMENTS, PICTURE, RECORD]

    def copied_folders(self) -> dict[str, Path]:
        """For one rank. The catalogues that are folders, by the names of their shifted copies."""
        return {_copy_name(path): path for path in self.catalog_paths if path.is_dir()}
