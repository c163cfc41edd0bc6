"""The paper's analysis over pairs of boxes with and without baryon wiggles."""

import json
import time
from collections.abc import Sequence
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from mak_mpi.bao.fit import fit_bao, measured_template
from mak_mpi.bao.study import figures
from mak_mpi.bao.study.boxes import measure_box, require_room
from mak_mpi.bao.study.config import MEMBERS, StudyConfig, read_config, without_methods
from mak_mpi.bao.study.surveys import measure_survey
from mak_mpi.bao.study.table import as_markdown, summarise, too_few_pairs
from mak_mpi.errors import InputError
from mak_mpi.estimators.analytic import CELL_WINDOW
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, write_text
from mak_mpi.io.outputs.reading import require_readable_version
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.io.parsing import parsing
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.parallel.report import log, warn

RECORD = "box.json"  # written last, so it marks a finished box


def _read_json(path: Path) -> dict[str, Any]:
    with parsing(path):
        content = json.loads(path.read_text())
        require_readable_version(path, content["format_version"])
        return content


def _claim(folder: Path, config: StudyConfig) -> None:
    """Spectra measured with different settings must never meet in one folder."""
    record, settings = folder / "study.json", config.measurement()
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder to write to.")
    if not record.exists():
        if any((folder / name).exists() for name in ("table.json", "table.md", "figure2.png")):
            raise InputError(f"{folder} holds tables that are not from this study. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        write_text(record, json.dumps({"format_version": FORMAT_VERSION, "settings": settings}, indent=1))
    stored = without_methods(_read_json(record)["settings"])
    if changed := [name for name in settings | stored if settings.get(name) != stored.get(name)]:
        raise InputError(f"{folder} holds a study with another [{changed[0]}]. Restore that, or choose another folder.")


def _missing(config: StudyConfig, box: Path) -> list[str]:
    return [name for name in config.methods() if not (box / f"{name}.txt").exists()]


def _is_finished(config: StudyConfig, box: Path, source: Any) -> bool:
    if (box / RECORD).exists() and _read_json(box / RECORD)["source"] != source:
        raise InputError(f"{box} was measured on other files. Restore the pairs' order, or remove that folder.")
    return (box / RECORD).exists() and not _missing(config, box)


def _unfinished(config: StudyConfig, folder: Path, names: list[str]) -> list[tuple[str, str]]:
    boxes = product(names, MEMBERS)
    return [
        (name, member) for name, member in boxes if not _is_finished(config, folder / name / member, config.pairs[name])
    ]


def _aliased_boxes(folder: Path) -> int:
    """Version 0.1.0 averaged the cells over voxels, and recorded no window."""
    return sum(_read_json(record).get("window") != CELL_WINDOW for record in folder.glob(f"*/*/{RECORD}"))


def _measure(config: StudyConfig, pair: Any, member: str, box: Path, comm: Comm) -> None:
    """Collective. What an earlier run has finished is not done again."""
    began = time.perf_counter()
    on_root(comm, lambda: box.mkdir(parents=True, exist_ok=True))
    missing = on_root(comm, lambda: _missing(config, box))
    earlier: dict[str, Any] = on_root(
        comm, lambda: _read_json(box / RECORD) if (box / RECORD).exists() else {"window": CELL_WINDOW}
    )
    facts = (measure_survey if "survey" in config.tables else measure_box)(config, pair, member, box, missing, comm)
    seconds = earlier.get("core_seconds", 0) + (time.perf_counter() - began) * comm.size
    record = earlier | {"format_version": FORMAT_VERSION, "core_seconds": seconds, "source": pair} | (facts or {})
    on_root(comm, lambda: write_text(box / RECORD, json.dumps(record)))


def _conclude(config: StudyConfig, folder: Path) -> dict[str, Any]:
    boxes = {member: [folder / name / member for name in config.pairs] for member in MEMBERS}
    spectra = {
        method: [[read_power_spectrum(box / f"{method}.txt") for box in boxes[member]] for member in MEMBERS]
        for method in config.methods()
    }
    options = dict(config.tables["fit"])
    horizon, options["template"] = options.pop("sound_horizon"), measured_template(*spectra["initial"])
    table = summarise({method: fit_bao(*pair, **options) for method, pair in spectra.items()}, horizon)
    seconds = sum(_read_json(box / RECORD)["core_seconds"] for member in MEMBERS for box in boxes[member])
    table = {"format_version": FORMAT_VERSION, **table, "core_seconds": seconds, "settings": config.tables}
    write_text(folder / "table.json", json.dumps(table, indent=1))
    write_text(folder / "table.md", as_markdown(table))
    figures.bao_signal(spectra, (options["kmin"], options["kmax"]), folder / "figure2.png")
    return table


def run_study(
    config: str | PathLike[str],
    folder: str | PathLike[str],
    *,
    pairs: Sequence[int] | None = None,
    mpicomm: Comm | None = None,
) -> dict[str, Any] | None:
    """Collective. Measure the boxes that the folder lacks, write the table and the figure, and return the table.

    With `pairs` (numbered from 0), measure only those and return None, so that they can run as separate jobs.
    """
    comm, output = comm_or_world(mpicomm), Path(folder)
    study = on_root(comm, lambda: read_config(Path(config)))
    names = list(study.pairs)
    if pairs is not None and not all(0 <= number < len(names) for number in pairs):
        raise InputError(f"the pairs are numbered 0 to {len(names) - 1}, not {list(pairs)}.")
    chosen = names if pairs is None else [names[number] for number in dict.fromkeys(pairs)]
    unfinished = on_root(comm, lambda: _unfinished(study, output, chosen))
    if unfinished:  # before the folder is tied to settings that cannot run
        require_room(study, comm)
    on_root(comm, lambda: _claim(output, study))
    if aliased := on_root(comm, lambda: _aliased_boxes(output)):
        warn(
            comm,
            f"{aliased} boxes in {output} have MAK spectra from the ngp window, which aliases. "
            "Remove their folders to measure them again.",
        )
    for name, member in product(chosen, MEMBERS):
        finished = (name, member) not in unfinished
        log(comm, f"{name}, {member}{': already measured' if finished else ''}")
        if not finished:
            _measure(study, study.pairs[name], member, output / name / member, comm)
    if pairs is not None:
        return None
    if caution := too_few_pairs(len(names)):
        warn(comm, caution)
    return on_root(comm, lambda: _conclude(study, output))
