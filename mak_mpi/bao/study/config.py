"""A study's configuration, with a class for each table of its TOML file and a field for each key.

None means that the key was left out, and leaves the choice to the function that it would be passed to. A study's folder
stores the other fields in the order that they have here, and compares them when it resumes. So a new key must default
to None, or else older folders are refused. A key of [simulation] reaches `simulate` only through `simulate_options`.
read.py lists the keys that name files or take lists, and checks.py has the refusals.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

from mak_mpi.bao.fit import KMAX, KMIN
from mak_mpi.bao.study.methods import FINAL, INITIAL, MAK, mak_method, standard_method
from mak_mpi.box.settings import DEFAULT_ESTIMATOR

WIGGLE = "wiggle"
NO_WIGGLE = "no_wiggle"
MEMBERS = (WIGGLE, NO_WIGGLE)

DEFAULT_FIRST_SEED = 1
LINE_OF_SIGHT = "z"  # of a box in redshift space


def given_keys(table: Any, *, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table's keys that have a value, to pass as keywords or to store."""
    return {key: value for key, value in asdict(table).items() if value is not None and key not in without}


@dataclass(frozen=True, kw_only=True)
class SimulationConfig:
    """[simulation]: how many pairs to simulate, from which linear spectrum, and then the arguments of `simulate`.

    Attributes
    ----------
    pk, pk_no_wiggle
        The files of the linear spectrum and of its smooth partner. The next three keys override their headers.
    box
        One side or three, in Mpc/h.
    galaxies
        The kind to place in the halos, which then stand in for the particles. The last keys are theirs.
    """

    pairs: int
    first_seed: int = DEFAULT_FIRST_SEED
    pk: str | None = None
    pk_no_wiggle: str | None = None
    pk_redshift: float | None = None
    pk_units: str | None = None
    pk_hubble: float | None = None
    box: float | list[float]
    ngrid: int | list[int]
    redshift: float | None = None
    omega_m: float | None = None
    steps: int | None = None
    force_mesh_factor: int | None = None
    subsample: float | None = None
    tracer_bias: float | None = None
    galaxies: str | None = None
    galaxy_density: float | None = None
    galaxy_bias: float | None = None
    satellite_fraction: float | None = None
    min_particles: int | None = None

    def simulate_options(self) -> dict[str, Any]:
        """The optional arguments of `simulate` that are given."""
        passed_on = ("redshift", "omega_m", "steps", "force_mesh_factor", "subsample", "tracer_bias")
        return {key: value for key, value in given_keys(self).items() if key in passed_on}


@dataclass(frozen=True, kw_only=True)
class InputConfig:
    """[input]: the arguments of `read_catalog` for the files of [[pairs]]. `box` is its `boxsize`."""

    box: float | list[float] | None = None
    redshift: float | None = None
    omega_m: float | None = None
    hubble: float | None = None
    length_unit: str | None = None
    columns: list[str | int] | None = None
    mass_column: str | int | None = None
    equal_masses: bool | None = None
    dataset: str | None = None
    types: list[int] | None = None
    hosts_only: bool | None = None
    subsample: float | None = None
    subsample_seed: int | None = None
    force: bool | None = None

    def read_options(self) -> dict[str, Any]:
        return {"boxsize": self.box} | given_keys(self, without=("box",))


@dataclass(frozen=True, kw_only=True)
class SpectraConfig:
    """[spectra]: a box's mesh, the width of the bins in h/Mpc, and whether a box is moved into redshift space."""

    nmesh: int | list[int] | None = None
    dk: float | None = None
    redshift_space: bool = False

    @property
    def to_redshift_space(self) -> str | None:
        """The axis along which the points move, if they do."""
        return LINE_OF_SIGHT if self.redshift_space else None


@dataclass(frozen=True, kw_only=True)
class SurveyConfig:
    """[survey]: the arguments of `mock_survey`, and then the voxels' side and MAK's smoothing radius in Mpc/h."""

    zrange: list[float]
    density: float | None = None
    nz: str | None = None
    mask: str | None = None
    ra_range: list[float] | None = None
    dec_range: list[float] | None = None
    observer: float | list[float] | None = None
    randoms_factor: float | None = None
    cellsize: float
    mak_smoothing: float

    def mock_options(self) -> dict[str, Any]:
        return given_keys(self, without=("cellsize", "mak_smoothing"))


@dataclass(frozen=True, kw_only=True)
class MakConfig:
    """[mak]: the estimators to compare, and then the arguments of `reconstruct`. A survey takes only `tol`."""

    estimators: list[str] = field(default_factory=lambda: [DEFAULT_ESTIMATOR])
    tol: float | None = None
    redshift_out: float | None = None
    calibration: str | None = None
    dust: str | None = None
    bias: float | None = None
    mass_fraction: float | None = None
    dust_points: int | None = None
    dust_smoothing: float | None = None

    def shared_options(self) -> dict[str, Any]:
        """The given arguments of `reconstruct` that are the same for every estimator."""
        return given_keys(self, without=("estimators", "calibration"))

    def dust_options(self) -> dict[str, Any]:
        """Those of them that describe the dust."""
        return given_keys(self, without=("estimators", "calibration", "tol", "redshift_out"))

    @property
    def uses_galaxy_weights(self) -> bool:
        """Whether the shipped ones for galaxies are meant, which bring their own dust for all the estimators."""
        has_their_dust = self.bias is not None and self.dust in (None, "uniform")
        return "calibrated" in self.estimators and self.calibration is None and has_their_dust

    def calibration_for(self, estimator: str) -> str | None:
        return self.calibration if estimator == "calibrated" else None


@dataclass(frozen=True, kw_only=True)
class StandardConfig:
    """[standard]: the smoothing radii to compare, in Mpc/h. In a survey, MAK has this bias and convention too."""

    smoothing: list[float] = field(default_factory=lambda: [20.0])
    bias: float = 1.0
    convention: str = "reciso"


@dataclass(frozen=True, kw_only=True)
class FitConfig:
    """[fit]: the arguments of `fit_bao`, and the true BAO scale in Mpc, which turns alpha into a length."""

    kmin: float = KMIN
    kmax: float = KMAX
    errors: str = "paper"
    sound_horizon: float = 147.5  # the paper's


@dataclass(frozen=True)
class SimulatedPair:
    seed: int

    @property
    def name(self) -> str:
        return f"seed-{self.seed:04}"


@dataclass(frozen=True)
class GivenPair:
    """One of [[pairs]]. `files` has each member's snapshot and initial conditions, as a box's record stores them."""

    number: int
    files: dict[str, str]

    @property
    def name(self) -> str:
        return f"pair-{self.number:04}"

    def snapshot_file(self, member: str) -> str:
        return self.files[member]

    def initial_file(self, member: str) -> str:
        return self.files[initial_key(member)]


Pair = SimulatedPair | GivenPair


def initial_key(member: str) -> str:
    """The key of [[pairs]] that names a member's initial conditions."""
    return f"initial_{member}"


@dataclass(frozen=True, kw_only=True)
class StudyConfig:
    """The whole file. It has either a `simulation` or `given_pairs`, and a `survey` needs the first.

    With `keep_files`, each box's snapshot and reconstruction stay in its folder.
    """

    simulation: SimulationConfig | None
    given_pairs: list[GivenPair]
    input: InputConfig
    spectra: SpectraConfig
    survey: SurveyConfig | None
    mak: MakConfig
    standard: StandardConfig
    fit: FitConfig
    keep_files: bool

    def pairs(self) -> list[Pair]:
        if self.simulation is None:
            return list(self.given_pairs)
        first = self.simulation.first_seed
        return [SimulatedPair(seed) for seed in range(first, first + self.simulation.pairs)]

    def methods(self) -> list[str]:
        """In the order of the table's rows."""
        mak = [MAK]
        if self.survey is None:
            mak = [mak_method(estimator) for estimator in self.mak.estimators]
        standard = [standard_method(smoothing) for smoothing in self.standard.smoothing]
        return [INITIAL, *mak, *standard, FINAL]
