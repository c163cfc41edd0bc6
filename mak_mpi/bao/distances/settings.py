"""The choices of a fit. The defaults are DESI's, but for the damping after MAK, whose origin docs/tuning.md gives."""

from dataclasses import dataclass
from typing import NamedTuple

from mak_mpi.bao.distances.measurement import CORRELATION, POWER
from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError


class Damping(NamedTuple):
    """The lengths in Mpc/h over which the wiggles are blurred, along and across the line of sight."""

    along: float
    across: float


UNRECONSTRUCTED = "none"
LINEAR_FIELD = "calibrated"
DAMPINGS = {
    UNRECONSTRUCTED: Damping(9.0, 4.5),
    "standard": Damping(6.0, 3.0),
    "mak": Damping(5.0, 2.0),
    LINEAR_FIELD: Damping(2.0, 1.5),
}
DAMPING_WIDTHS = Damping(2.0, 1.0)
STREAMING = 2.0  # Mpc/h: both the centre and the width of the prior on the fingers of God
ALPHA_LIMITS = (0.8, 1.2)
BIAS_LIMITS = (0.2, 4.0)
GROWTH_RATE_LIMITS = (0.7, 1.3)  # times the fiducial one
FIT_RANGES = {CORRELATION: (60.0, 150.0), POWER: (0.02, 0.3)}


@dataclass(frozen=True)
class FitSettings:
    """
    Attributes
    ----------
    method
        The reconstruction that the sample has had. It chooses the default `damping`.
    convention, smoothing
        That reconstruction's. The model depends on them only for RecIso.
    real_space
        Whether the sample has no redshift-space distortion, as a linear field has none.
    """

    method: str = UNRECONSTRUCTED
    convention: str | None = None
    smoothing: float | None = None
    real_space: bool = False
    isotropic: bool = False
    fit_range: tuple[float, float] | None = None
    damping: Damping | None = None
    fix_damping: bool = False

    def __post_init__(self) -> None:
        require_choice("the method", self.method, DAMPINGS)
        if self.convention is not None:
            require_choice("the convention", self.convention, CONVENTIONS)
            if self.method in (UNRECONSTRUCTED, LINEAR_FIELD):
                raise InputError(f"the method {self.method} shifts no catalogue. Leave out --convention or --method.")
        if self.smoothing is not None:
            require_number("the smoothing", self.smoothing, above=0)
            if self.convention is None:
                raise InputError("a smoothing belongs to a reconstruction. Give its --convention too.")
        elif self.convention == "reciso":
            raise InputError("the model of RecIso depends on the reconstruction's smoothing radius. Give --smoothing.")

    @property
    def damping_centres(self) -> Damping:
        return self.damping or DAMPINGS[self.method]

    @property
    def has_distortion(self) -> bool:
        return not self.real_space and self.method != LINEAR_FIELD

    def range_for(self, statistic: str) -> tuple[float, float]:
        return self.fit_range or FIT_RANGES[statistic]
