"""The choices that define a survey's reconstruction. Each is checked when it is made, before any work is done."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mak_mpi.box.settings import CALIBRATED
from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.transport.solver import require_tolerance

METHODS = ("mak", "standard")
DEFAULT_SMOOTHING = {"mak": 10.0, "standard": 15.0}  # Mpc/h
DEFAULT_RAN_MIN = 0.01
DEFAULT_ITERATIONS = 3


@dataclass(frozen=True)
class FlowSettings:
    """For the contrast and the linear flow, which both methods need.

    Attributes
    ----------
    smoothing
        The radius R of the Gaussian exp(-k^2 R^2 / 2), in Mpc/h.
    ran_min
        A node is outside the survey if the smoothed randoms there weigh less than this share of one random.
    iterations
        How often the estimate of the redshift-space distortion is improved.
    """

    smoothing: float
    ran_min: float = DEFAULT_RAN_MIN
    iterations: int = DEFAULT_ITERATIONS

    def __post_init__(self) -> None:
        require_number("ran_min", self.ran_min, least=0)
        require_number("the smoothing radius", self.smoothing, above=0)
        require_count("niterations", self.iterations, least=0)


def galaxy_redshift(estimator: str | None, has_calibration: bool, redshift: float | None) -> float | None:
    """That of the TransportSettings, from the arguments of `run`."""
    if estimator is not None:
        require_choice("a survey's estimator", estimator, [CALIBRATED])
    uses_shipped_weights = estimator is not None and not has_calibration
    if uses_shipped_weights and redshift is None:
        raise InputError("the shipped weights depend on the galaxies' redshift. Give redshift, or a calibration.")
    if redshift is not None and not uses_shipped_weights:
        raise InputError(
            'only the shipped weights need the redshift. Leave it out, or give only estimator="calibrated".'
        )
    return redshift


@dataclass(frozen=True)
class TransportSettings:
    """For the stages that MAK adds.

    Attributes
    ----------
    tol
        The largest relative error in a cell's volume to accept, or None to bound the root mean square error instead.
    dust_spacing
        The spacing of the dust's lattice in Mpc/h, or None to follow the galaxies' spacing.
    calibration
        Weights with which to estimate the linear field, or None for no such field.
    galaxy_redshift
        In place of a calibration: the redshift at which the shipped weights for galaxies give that field.
    keep_cells
        Whether the result holds the solved cells, to which `calibrate` fits its weights.
    petsc_options
        Options for the linear solves.
    checkpoint
        A file that is written after each Newton step, and resumed from if it exists.
    stop
        Asked after each checkpoint whether the run should end there.
    """

    tol: float | None = None
    dust_spacing: float | None = None
    calibration: Calibration | None = None
    keep_cells: bool = False
    petsc_options: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    stop: Callable[[], bool] | None = None
    galaxy_redshift: float | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_tolerance(self.tol)
        if self.dust_spacing is not None:
            require_number("the dust's spacing", self.dust_spacing, above=0)
        if self.galaxy_redshift is not None:
            require_number("the redshift", self.galaxy_redshift, above=-1)

    @property
    def uses_shipped_weights(self) -> bool:
        return self.galaxy_redshift is not None

    @property
    def gives_linear_field(self) -> bool:
        return self.calibration is not None or self.uses_shipped_weights

    @property
    def needs_cells(self) -> bool:
        """Whether the cells themselves are used, and not only the smooth flow that they give."""
        return self.gives_linear_field or self.keep_cells
