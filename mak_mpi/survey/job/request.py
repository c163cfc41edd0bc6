"""What the survey command is asked to do, checked before any work, and the names of the files that it writes."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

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
LINEAR_CATALOG = "linear_at_randoms.fits"
DRAWN = "randoms_unshifted.fits"
DRAWN_SHIFTED = "randoms_shifted.fits"


def _copy_name(path: Path) -> str:
    """An input's own name. A folder that is given as . or .. has that name only in full."""
    if path.name in ("", ".."):
        return path.resolve().name
    return path.name


Bias = float | Path | None  # a number, a table by redshift, or None for an estimate


class TracerFiles(NamedTuple):
    galaxies: Path
    bias: Bias
    randoms: list[Path]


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
    bias: Bias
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
    estimator: str | None = None
    redshift: float | None = None
    other_tracers: tuple[TracerFiles, ...] = ()
    name_prefix: str = ""  # of the shifted copies

    def __post_init__(self) -> None:
        if bool(self.random_files) == (self.mask is not None):
            raise InputError("a survey needs its selection, once. Give either --randoms or --mask.")
        require_choice("the method", self.method, METHODS)
        require_choice("the convention", self.convention, CONVENTIONS)
        if self.calibration and not self.is_mak:
            raise InputError("a calibration weighs the transport's cells. Leave out --calibration or --method.")
        if not self.is_mak and (self.estimator or self.galaxy_options.carried):
            flag = "--estimator" if self.estimator else "--mass-proxy"
            raise InputError(f"{flag} needs the transport's cells. Leave out {flag} or --method.")
        if self.calibration and (self.galaxy_options.carried or self.other_tracers):
            raise InputError(
                "a calibration is for one tracer without a mass proxy. Give --estimator calibrated in its place."
            )
        if self.other_tracers and self.mask is not None:
            raise InputError("with several tracers, each needs its own randoms. Give --randoms in place of --mask.")
        for bias in self._biases:
            require_tracer_model(self.growth_rate, None if isinstance(bias, Path) else bias)
        if self.tol is not None:
            require_tolerance(self.tol)
        if self.redshift is not None:
            require_number("--redshift", self.redshift, least=0)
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
    def _biases(self) -> list[Bias]:
        return [self.bias, *(tracer.bias for tracer in self.other_tracers)]

    @property
    def gives_linear_field(self) -> bool:
        return self.calibration is not None or self.estimator is not None

    def require_bias_tables(self) -> None:
        """For one rank. A mistyped number is taken for a table's name."""
        for bias in self._biases:
            if isinstance(bias, Path) and not os.path.exists(bias):
                raise InputError(f"the bias {str(bias)!r} is neither a number nor a file. Give one such as 1.9.")

    def by_tracer(self) -> list["SurveyRequest"]:
        """The request of each tracer, as if it were the only one."""
        requests = [replace(self, other_tracers=())]
        for number, (galaxies, bias, randoms) in enumerate(self.other_tracers, start=2):
            galaxy_partners = self.galaxy_options.partners._replace(paths=randoms)
            galaxy_options = replace(self.galaxy_options, partners=galaxy_partners, may_lack_carried=True)
            random_partners = self.random_options.partners._replace(paths=[galaxies])
            files = replace(requests[0], galaxy_files=[galaxies], random_files=randoms, bias=bias)
            taken_names = {name for earlier in requests for name in earlier.shifted_names}
            if taken_names.intersection(files.shifted_names):
                files = replace(files, name_prefix=f"tracer{number}_")
            random_options = replace(self.random_options, partners=random_partners)
            requests.append(replace(files, galaxy_options=galaxy_options, random_options=random_options))
        return requests

    @property
    def distances(self) -> Distances:
        return self.galaxy_options.distances

    @property
    def catalog_paths(self) -> list[Path]:
        return [*self.galaxy_files, *self.random_files, *self._other_catalog_paths]

    @property
    def _other_catalog_paths(self) -> list[Path]:
        return [path for tracer in self.other_tracers for path in (tracer.galaxies, *tracer.randoms)]

    @property
    def inputs(self) -> list[Path]:
        """Readers of a record count on this order, so what is new comes last."""
        paths = [*self.galaxy_files, *self.random_files, self.mask, self.distance_table, self.calibration]
        return [path for path in (*paths, *self._other_catalog_paths, *self._biases) if isinstance(path, Path)]

    @property
    def shifted_galaxy_names(self) -> list[str]:
        return [self.name_prefix + _copy_name(path) for path in self.galaxy_files]

    @property
    def shifted_random_names(self) -> list[str]:
        if self.mask is not None:
            return [DRAWN_SHIFTED]
        return [self.name_prefix + _copy_name(path) for path in self.random_files]

    @property
    def shifted_names(self) -> list[str]:
        return self.shifted_galaxy_names + self.shifted_random_names

    @property
    def output_names(self) -> list[str]:
        """The record comes last, so that it marks a finished run."""
        names = [name for tracer in self.by_tracer() for name in tracer.shifted_names]
        if self.mask is not None:
            names.append(DRAWN)
        if self.gives_linear_field:
            names += [LINEAR, WINDOW, LINEAR_CATALOG]
        return [*names, DISPLACEMENTS, PICTURE, RECORD]

    def copied_folders(self) -> dict[str, Path]:
        """For one rank. The catalogues that are folders, by the names of their shifted copies."""
        return {
            tracer.name_prefix + _copy_name(path): path
            for tracer in self.by_tracer()
            for path in tracer.catalog_paths
            if path.is_dir()
        }
