"""The files of a sample whose spectrum is to be measured, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.job.request import DISPLACEMENTS, RECORD


@dataclass(frozen=True)
class Cosmology:
    """What the user has said of the distances. None leaves a choice to the default, or to a run's record."""

    omega_m: float | None = None
    distance_table: Path | None = None

    @property
    def is_given(self) -> bool:
        return self.omega_m is not None or self.distance_table is not None


@dataclass(frozen=True)
class SampleRequest:
    """With `shifted_random_files`, the galaxies are shifted too. The range of redshift is of the original positions.

    Attributes
    ----------
    is_masked
        Whether the randoms are known to have been drawn from a mask.
    run_files
        If the sample is that of some runs' folders, all their inputs and outputs that have been found.
    """

    galaxy_files: list[Path]
    random_files: list[Path]
    shifted_random_files: list[Path]
    galaxy_options: SkyReadOptions
    random_options: SkyReadOptions
    cosmology: Cosmology
    force: bool
    one_ratio: bool
    is_masked: bool = False
    run_files: Sequence[Path] = ()

    @property
    def is_from_records(self) -> bool:
        """Whether the records named the files, which must then agree with them in full."""
        return bool(self.run_files)

    @property
    def zrange(self) -> tuple[float, float] | None:
        return self.galaxy_options.zrange

    def files_to_keep(self) -> list[Path]:
        """For one rank. The inputs, and the files beside them that a run wrote and that may be read."""
        catalogs = [*self.galaxy_files, *self.random_files, *self.shifted_random_files]
        beside = [path.parent / name for path in catalogs for name in (RECORD, DISPLACEMENTS)]
        paths = [*catalogs, *beside, *self.run_files, self.cosmology.distance_table]
        return [path for path in paths if path is not None and path.exists()]
