"""What the record of a finished reconstruction says, and which run wrote a file. All is for one rank to call."""

import json
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.format_version import require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.survey.catalogs.columns import ColumnChoices
from mak_mpi.survey.job.displacements import displacements_group
from mak_mpi.survey.job.record import Stamp
from mak_mpi.survey.job.request import CHECKPOINT, DISPLACEMENTS, DRAWN, RECORD

GALAXIES = "galaxies"
RANDOMS = "randoms"
# With the galaxies themselves, these settings decide the shifts.
SHIFT_SETTINGS = ("method", "bias", "growth_rate", "smoothing", "omega_m")


@dataclass(frozen=True)
class RunInput:
    """A file that a run read. The records of 0.2.0 have no `places` and no `checksum`."""

    as_typed: Path
    stamp: Stamp
    places: list[Path]  # from the run's folder, and from the root
    checksum: int | None


@dataclass(frozen=True)
class RunCatalog:
    """A catalogue that a run shifted. Its `source` is None if the run drew it from a mask."""

    kind: str  # GALAXIES or RANDOMS
    number: int  # among those of its kind
    source: RunInput | None
    shifted: Path
    rows: int
    rows_used: int
    weights: str  # as the run described them


@dataclass(frozen=True)
class RunReading:
    """What the user told a run of how to read one kind of catalogue."""

    choices: ColumnChoices
    weights: list[str] | None
    dataset: str | None


@dataclass(frozen=True)
class SurveyRun:
    """What a run did to one of its tracers, which are numbered from 1."""

    folder: Path
    tracer: int
    tracer_count: int
    galaxies: list[RunCatalog]
    randoms: list[RunCatalog]
    galaxy_reading: RunReading
    random_reading: RunReading
    zrange: tuple[float, float] | None
    omega_m: float
    distance_table: RunInput | None
    method: str
    convention: str
    smoothing: float
    is_real_space: bool
    dust_spacing: float  # 0 for the standard method
    shift_settings: str
    one_ratio: bool
    was_forced: bool

    @property
    def catalogs(self) -> list[RunCatalog]:
        return [*self.galaxies, *self.randoms]

    @property
    def has_mask(self) -> bool:
        return self.randoms[0].source is None

    @property
    def drawn_randoms(self) -> Path:
        return self.folder / DRAWN

    @property
    def files(self) -> list[Path]:
        """Those in its folder that a measurement may read."""
        shifted = [catalog.shifted for catalog in self.catalogs]
        return [self.folder / RECORD, self.displacements, self.drawn_randoms, *shifted]

    @property
    def displacements(self) -> Path:
        return self.folder / DISPLACEMENTS

    @property
    def displacements_group(self) -> str:
        return displacements_group(self.tracer - 1)


class Origin(NamedTuple):
    """The run that wrote a shifted catalogue, and what it says of that."""

    run: SurveyRun
    catalog: RunCatalog


def _reading(stored: dict[str, Any]) -> RunReading:
    choices = {field.name: stored[field.name] for field in fields(ColumnChoices) if field.name in stored}
    return RunReading(ColumnChoices(**choices), stored["weights"], stored["dataset"])


def _inputs(folder: Path, record: dict[str, Any]) -> dict[str, RunInput]:
    """By their paths as they were typed."""
    settings = record["settings"]
    others = [settings[name] for name in ("mask", "distance_table", "calibration") if settings[name] is not None]
    paths = [*settings["data"], *settings["randoms"], *others]
    for tracer in settings.get("other_tracers", []):
        paths += [tracer["galaxies"], *tracer["randoms"]]
    identities = record.get("input_identities", {})
    inputs = {}
    for path, stamp in zip(paths, record["input_stamps"][: len(paths)], strict=True):  # tables of the bias follow
        identity = identities.get(path)
        if identity is None:
            inputs[path] = RunInput(Path(path), stamp, [], None)
        else:
            beside_folder = os.path.normpath(folder.resolve() / identity["from_folder"])
            places = [Path(beside_folder), Path(identity["absolute"])]
            inputs[path] = RunInput(Path(path), stamp, places, identity["checksum"])
    return inputs


def _dust_spacing(record: dict[str, Any]) -> float:
    lattice = record["statistics"].get("dust_lattice")
    if lattice is None:
        return 0.0
    return max(side / count for side, count in zip(record["box"]["size"], lattice, strict=True))


def _run_of(folder: Path, record: dict[str, Any], tracer: int) -> SurveyRun:
    settings = record["settings"]
    inputs = _inputs(folder, record)
    all_entries = [record, *record.get("other_tracers", [])]
    if not 1 <= tracer <= len(all_entries):
        raise InputError(f"{folder} has no tracer {tracer}. Give a number from 1 to {len(all_entries)}.")
    galaxy_files = settings["data"]
    random_files = settings["randoms"]
    if tracer > 1:
        files = settings["other_tracers"][tracer - 2]
        galaxy_files = [files["galaxies"]]
        random_files = files["randoms"]

    def catalogs(kind: str, sources: list[str]) -> list[RunCatalog]:
        return [
            RunCatalog(
                kind=kind,
                number=number,
                source=inputs[sources[number]] if sources else None,
                shifted=folder / Path(entry["output"]).name,
                rows=int(entry["rows"]),
                rows_used=int(entry["rows_used"]),
                weights=str(entry["weights"]),
            )
            for number, entry in enumerate(all_entries[tracer - 1][kind])
        ]

    zrange = settings["data_reading"]["zrange"]
    galaxies = catalogs(GALAXIES, galaxy_files)
    shift_settings = [f"{name} {settings[name]}" for name in SHIFT_SETTINGS if settings[name] is not None]
    if len(all_entries) > 1:
        shift_settings.append(f"tracer {tracer}")
    galaxy_count = sum(catalog.rows_used for catalog in galaxies)
    return SurveyRun(
        folder=folder,
        tracer=tracer,
        tracer_count=len(all_entries),
        galaxies=galaxies,
        randoms=catalogs(RANDOMS, random_files),
        galaxy_reading=_reading(settings["data_reading"]),
        random_reading=_reading(settings["randoms_reading"]),
        zrange=None if zrange is None else (float(zrange[0]), float(zrange[1])),
        omega_m=float(settings["omega_m"]),
        distance_table=inputs.get(settings["distance_table"]),
        shift_settings=", ".join([*shift_settings, f"{galaxy_count} galaxies"]),
        method=str(settings["method"]),
        convention=str(settings["convention"]),
        smoothing=float(settings["smoothing"]),
        is_real_space=settings["growth_rate"] == 0,
        dust_spacing=_dust_spacing(record),
        one_ratio=bool(settings.get("one_ratio")),
        was_forced=bool(settings["force"]),
    )


def read_run(folder: Path, tracer: int = 1) -> SurveyRun:
    """From the folder's record alone."""
    path = folder / RECORD
    with parsing(path):
        record = json.loads(path.read_text())
        if not isinstance(record, dict) or record.get("kind") != "survey":
            raise InputError(f"{path} is not a record that survey wrote. Give a folder that it filled.")
        require_readable_version(path, record["format_version"])
        return _run_of(folder, record, tracer)


def is_run_folder(path: Path) -> bool:
    """Whether survey has written there, to the end or not."""
    return path.is_dir() and any((path / name).exists() for name in (RECORD, DISPLACEMENTS, CHECKPOINT))


def finished_run(folder: Path, tracer: int = 1) -> SurveyRun:
    """The run that the folder holds, which must be whole."""
    remedy = "Finish the reconstruction with survey --resume, or run it again."
    record = folder / RECORD
    if not record.is_file():
        raise InputError(
            f"{folder} has no {RECORD}, so it holds no finished reconstruction. {remedy} "
            "If it is a table of galaxies, give --randoms."
        )
    checkpoint = folder / CHECKPOINT
    if checkpoint.exists() and checkpoint.stat().st_mtime_ns >= record.stat().st_mtime_ns:
        raise InputError(f"{folder} is unfinished: its checkpoint is later than its {RECORD}. {remedy}")
    run = read_run(folder, tracer)
    needed = [catalog.shifted for catalog in run.catalogs]
    if run.has_mask:
        needed.append(run.drawn_randoms)
    for path in needed:
        if not path.exists():
            raise InputError(f"{folder} is unfinished, or has lost {path.name}. Restore that, or run survey again.")
    return run


def origin_of(path: Path) -> Origin | None:
    """What the record beside a file, or beside the file that it links to, says of it. A stray one says nothing."""
    target = path.resolve()
    for place in (path, target):
        try:
            first = read_run(place.parent)
        except InputError:
            continue
        for tracer in range(1, first.tracer_count + 1):
            run = read_run(place.parent, tracer)
            for catalog in run.catalogs:
                if catalog.shifted.name == place.name:
                    return Origin(run, catalog)
    return None
