"""A study's folder, which lets it resume, and lets separate jobs share its pairs.

    study.json                           the settings that the spectra depend on
    PAIR/MEMBER/METHOD.txt               a box's spectra
    PAIR/MEMBER/box.json                 its record, which is written last and so marks a finished box
    table.json, table.md, figure2.png    the conclusions

All that is here is for one rank to call, unless it is marked as collective.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mak_mpi.bao.study.config import (
    DEFAULT_FIRST_SEED,
    NO_WIGGLE,
    WIGGLE,
    Pair,
    SimulatedPair,
    StudyConfig,
    given_keys,
)
from mak_mpi.errors import InputError
from mak_mpi.estimators.analytic import CELL_WINDOW
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION, require_readable_version
from mak_mpi.io.outputs.spectra import read_power_spectrum, write_power_spectrum
from mak_mpi.io.parsing import parsing
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root

STUDY_RECORD = "study.json"
BOX_RECORD = "box.json"
TABLE_JSON = "table.json"
TABLE_MARKDOWN = "table.md"
FIGURE = "figure2.png"
NORMALISATION = (
    "fixed lattice"  # of a survey's spectra. Up to version 0.2.0 it was on their own mesh, and not recorded.
)

StoredSettings = dict[str, dict[str, Any]]


def _read_json(path: Path) -> dict[str, Any]:
    with parsing(path):
        content = json.loads(path.read_text())
        require_readable_version(path, content["format_version"])
        return content


def stored_settings(config: StudyConfig) -> StoredSettings:
    """Every table, as table.json holds it."""
    settings: StoredSettings = {"simulation": {"first_seed": DEFAULT_FIRST_SEED}}  # a study of given pairs has this too
    if config.simulation is not None:
        settings["simulation"] = given_keys(config.simulation)
    settings["input"] = given_keys(config.input)
    settings["spectra"] = given_keys(config.spectra)
    if config.survey is not None:
        settings["survey"] = given_keys(config.survey)
    settings["mak"] = given_keys(config.mak)
    settings["standard"] = given_keys(config.standard)
    settings["fit"] = given_keys(config.fit)
    return settings


def _without_methods(settings: StoredSettings) -> StoredSettings:
    method_lists = {("mak", "estimators"), ("standard", "smoothing")}
    kept = {}
    for name, table in settings.items():
        kept[name] = {key: value for key, value in table.items() if (name, key) not in method_lists}
    return kept


def measurement_settings(config: StudyConfig) -> StoredSettings:
    """What a box's spectra depend on, as study.json holds it. Pairs, methods and the fit may change between runs."""
    settings = _without_methods(stored_settings(config))
    del settings["fit"]
    settings["simulation"].pop("pairs", None)
    del settings["simulation"]["first_seed"]
    return settings


def tie_folder_to_settings(folder: Path, config: StudyConfig) -> None:
    """Spectra that were measured with different settings must never meet in one folder."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder to write to.")
    record = folder / STUDY_RECORD
    settings = measurement_settings(config)
    if not record.exists():
        if any((folder / name).exists() for name in (TABLE_JSON, TABLE_MARKDOWN, FIGURE)):
            raise InputError(f"{folder} holds tables that are not from this study. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        content = {"format_version": FORMAT_VERSION, "settings": settings, "normalisation": NORMALISATION}
        write_text(record, json.dumps(content, indent=1))
    stored = _without_methods(_read_json(record)["settings"])  # the records of version 0.1.0 list the methods
    for name in settings | stored:
        if settings.get(name) != stored.get(name):
            raise InputError(f"{folder} holds a study with another [{name}]. Restore that, or choose another folder.")


def _box_records(folder: Path) -> list[dict[str, Any]]:
    return [_read_json(path) for path in folder.glob(f"*/*/{BOX_RECORD}")]


def count_aliased_boxes(folder: Path) -> int:
    """Version 0.1.0 averaged the cells over voxels, and recorded no window."""
    return sum(record.get("window") != CELL_WINDOW for record in _box_records(folder))


def _has_other_normalisation(record: dict[str, Any]) -> bool:
    return record.get("normalisation") != NORMALISATION


def count_otherwise_normalised(folder: Path) -> int:
    """The boxes whose spectra, if they are of surveys, differ in amplitude from those that are measured now."""
    return sum(map(_has_other_normalisation, _box_records(folder)))


def recorded_calibrations(folder: Path) -> set[str]:
    """The names of the weights that its boxes were measured with."""
    return {record["calibration"] for record in _box_records(folder) if "calibration" in record}


@dataclass(frozen=True)
class StudyBox:
    """One member of one pair, with its files in the study's folder."""

    study_folder: Path
    pair: Pair
    member: str

    @property
    def folder(self) -> Path:
        return self.study_folder / self.pair.name / self.member

    @property
    def snapshot_file(self) -> Path:
        return self.folder / "snapshot.h5"

    @property
    def result_file(self) -> Path:
        return self.folder / "mak.h5"

    @property
    def checkpoint_file(self) -> Path:
        return self.folder / "mak.checkpoint"

    @property
    def _record_file(self) -> Path:
        return self.folder / BOX_RECORD

    @property
    def _source(self) -> int | dict[str, str]:
        """Where its points come from, as its record says it."""
        return self.pair.seed if isinstance(self.pair, SimulatedPair) else self.pair.files

    def _spectrum_file(self, method: str) -> Path:
        return self.folder / f"{method}.txt"

    def write_spectrum(self, method: str, spectrum: PowerSpectrum, comm: Comm) -> None:
        """Collective. Rank 0 writes it."""
        on_root(comm, lambda: write_power_spectrum(self._spectrum_file(method), spectrum, overwrite=True))

    def read_spectrum(self, method: str) -> PowerSpectrum:
        return read_power_spectrum(self._spectrum_file(method))

    def missing(self, methods: Sequence[str]) -> list[str]:
        """Those of the methods that have no spectrum yet."""
        return [method for method in methods if not self._spectrum_file(method).exists()]

    def may_hide_other_normalisation(self) -> bool:
        """Whether an older version may have been stopped in this box, leaving spectra that no record describes."""
        if self._record_file.exists():
            return False
        return _has_other_normalisation(_read_json(self.study_folder / STUDY_RECORD))

    def is_finished(self, methods: Sequence[str]) -> bool:
        if not self._record_file.exists():
            return False
        if _read_json(self._record_file)["source"] != self._source:
            raise InputError(
                f"{self.folder} was measured on other files. Restore the pairs' order, or remove that folder."
            )
        return not self.missing(methods)

    def record_run(self, core_seconds: float, calibration_name: str | None) -> None:
        """Add a run to the record. What an earlier one wrote stays, since its spectra do."""
        record: dict[str, Any] = {"window": CELL_WINDOW, "normalisation": NORMALISATION}
        if self._record_file.exists():
            record = _read_json(self._record_file)
        record["format_version"] = FORMAT_VERSION
        record["core_seconds"] = record.get("core_seconds", 0) + core_seconds
        record["source"] = self._source
        if calibration_name is not None:
            record["calibration"] = calibration_name
        write_text(self._record_file, json.dumps(record))

    def core_seconds(self) -> float:
        """Of all the runs that have worked on it."""
        return _read_json(self._record_file)["core_seconds"]


class PairedSpectra(NamedTuple):
    """One method's spectra, with one per pair in each list."""

    wiggle: list[PowerSpectrum]
    no_wiggle: list[PowerSpectrum]


def read_paired_spectra(folder: Path, pairs: Sequence[Pair], method: str) -> PairedSpectra:
    return PairedSpectra(
        wiggle=[StudyBox(folder, pair, WIGGLE).read_spectrum(method) for pair in pairs],
        no_wiggle=[StudyBox(folder, pair, NO_WIGGLE).read_spectrum(method) for pair in pairs],
    )
