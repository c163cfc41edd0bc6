"""What a fit is asked to do, and all that it has found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.bao.distances.covariance import TableCovariance, mock_covariance
from mak_mpi.bao.distances.files import read_covariance_of, read_measurement
from mak_mpi.bao.distances.fit import Fit
from mak_mpi.bao.distances.measurement import STATISTICS, Measurement
from mak_mpi.bao.distances.model import Epoch
from mak_mpi.bao.distances.settings import UNRECONSTRUCTED, Damping, FitSettings
from mak_mpi.bao.distances.template import Template
from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.distances import HIGHEST_REDSHIFT, Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.parallel.report import logger

REDSHIFT_STEP = 1e-4  # of the difference that gives D_H


@dataclass(frozen=True)
class Fiducial:
    """The flat universe in which the redshifts were turned into distances, and the template."""

    template: Template
    distances: Distances
    omega_m: float

    def epoch(self, redshift: float) -> Epoch:
        background = Background(self.omega_m)
        return Epoch(background.growth_at_redshift(redshift), background.growth_rate_at_redshift(redshift))

    def over_sound_horizon(self, redshift: float) -> dict[str, float]:
        """D_M, D_H and D_V, by the alpha that multiplies each."""
        nearer, across, further = self.distances.distance(redshift + REDSHIFT_STEP * np.array([-1, 0, 1]))
        along = (further - nearer) / (2 * REDSHIFT_STEP)
        lengths = {"alpha_perp": across, "alpha_par": along, "alpha_iso": np.cbrt(redshift * across**2 * along)}
        return {name: float(length / self.template.sound_horizon) for name, length in lengths.items()}


@dataclass(frozen=True)
class FitRequest:
    """The arguments of the function `distances` that apply to every kind of input. None leaves a choice open."""

    statistic: str | None = None
    redshift: float | None = None
    method: str | None = None
    convention: str | None = None
    smoothing: float | None = None
    real_space: bool = False
    isotropic: bool = False
    fit_range: Sequence[float] | None = None
    damping: Sequence[float] | None = None
    fix_damping: bool = False
    covariance: Any = None
    mocks: int | None = None
    mock_measurements: Sequence[Any] | None = None
    cellsize: float | None = None
    fft: str = DEFAULT_BACKEND

    def __post_init__(self) -> None:
        if self.statistic is not None:
            require_choice("the statistic", self.statistic, STATISTICS)
        if self.redshift is not None:
            require_number("the redshift", self.redshift, least=0, most=HIGHEST_REDSHIFT)
        if self.covariance is not None and self.mock_measurements:
            raise InputError("--covariance and --mock-measurements both give the covariance. Give one of them.")
        if self.mocks is not None and self.covariance is None:
            raise InputError("--mocks is the number of mocks behind a --covariance. Give that too, or leave it out.")
        for name, pair in (("fit_range", self.fit_range), ("damping", self.damping)):
            if pair is not None and np.shape(pair) != (2,):
                raise InputError(f"{name} is {pair!r}. Give two numbers.")
        if self.fit_range is not None:
            require_number("the start of the fitted range", self.fit_range[0], above=0)
            require_number("the end of the fitted range", self.fit_range[1], above=self.fit_range[0])
        for length in () if self.damping is None else self.damping:
            require_number("each damping in Mpc/h", length, least=0, most=30)

    def settings(self) -> FitSettings:
        """A convention without a method means the standard one."""
        return FitSettings(
            method=self.method or ("standard" if self.convention else UNRECONSTRUCTED),
            convention=self.convention,
            smoothing=self.smoothing,
            real_space=self.real_space,
            isotropic=self.isotropic,
            fit_range=None if self.fit_range is None else (self.fit_range[0], self.fit_range[1]),
            damping=None if self.damping is None else Damping(*self.damping),
            fix_damping=self.fix_damping,
        )

    def given_covariance(self, measurement: Measurement, multipoles: int) -> TableCovariance | None:
        """For one rank. `multipoles` is the number that the measurement's table has."""
        if self.mock_measurements:
            names = [str(each) if np.ndim(each) == 0 else "a mock's table" for each in self.mock_measurements]
            mocks = [read_measurement(each, "a mock's table")[0] for each in self.mock_measurements]
            return mock_covariance(measurement, list(zip(names, mocks, strict=True)))
        if self.covariance is None:
            return None
        if self.mocks is None:
            logger.info("the covariance is taken to have no noise; if it is from mocks, give their number as --mocks")
        return read_covariance_of(measurement, multipoles, self.covariance, self.mocks, self.isotropic)


class Peak(NamedTuple):
    """The monopole of a correlation function, for the picture."""

    s: np.ndarray
    xi: np.ndarray
    error: np.ndarray

    @classmethod
    def of(cls, measurement: Measurement, covariance: TableCovariance) -> "Peak":
        variances = np.diag(covariance.matrix)[: len(measurement.scales)]
        return cls(measurement.scales, measurement.values[0], np.sqrt(np.abs(variances)))


class Stage(NamedTuple):
    """A sample before or after its reconstruction."""

    fit: Fit
    peak: Peak | None


@dataclass(frozen=True)
class Analysis:
    """`sources` says what was read, for the record."""

    main: Stage
    before: Stage | None
    fiducial: Fiducial
    redshift: float
    sources: dict[str, Any] = field(default_factory=dict)
