"""The paper's analysis over pairs of boxes with and without baryon wiggles."""

import json
import time
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from mak_mpi.bao.fit import fit_bao, measured_template
from mak_mpi.bao.study.boxes import measure_box
from mak_mpi.bao.study.checks import require_fitting_calibration, require_room
from mak_mpi.bao.study.config import MEMBERS, Pair, StudyConfig
from mak_mpi.bao.study.figures import plot_bao_signal
from mak_mpi.bao.study.folder import (
    FIGURE,
    TABLE_JSON,
    TABLE_MARKDOWN,
    StudyBox,
    count_aliased_boxes,
    count_otherwise_normalised,
    read_paired_spectra,
    stored_settings,
    tie_folder_to_settings,
)
from mak_mpi.bao.study.markdown import as_markdown
from mak_mpi.bao.study.methods import INITIAL
from mak_mpi.bao.study.read import read_config
from mak_mpi.bao.study.surveys import measure_survey
from mak_mpi.bao.study.table import few_pairs_warning, summarise
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.parallel.report import log, warn


def _chosen_pairs(config: StudyConfig, numbers: Sequence[int] | None) -> list[Pair]:
    pairs = config.pairs()
    if numbers is None:
        return pairs
    if not all(0 <= number < len(pairs) for number in numbers):
        raise InputError(f"the pairs are numbered 0 to {len(pairs) - 1}, not {list(numbers)}.")
    distinct_numbers = dict.fromkeys(numbers)
    return [pairs[number] for number in distinct_numbers]


def _warn_of_aliased_boxes(folder: Path, comm: Comm) -> None:
    aliased = on_root(comm, lambda: count_aliased_boxes(folder))
    if aliased:
        warn(
            comm,
            f"{aliased} boxes in {folder} have MAK spectra from the ngp window, which aliases. "
            "Remove their folders to measure them again.",
        )


def _warn_of_other_normalisation(folder: Path, comm: Comm) -> None:
    count = on_root(comm, lambda: count_otherwise_normalised(folder))
    if count:
        warn(
            comm,
            f"{count} surveys in {folder} have spectra with the normalisation of version 0.2.0 or earlier, whose "
            "amplitude differs from that of any measured now. Remove their folders to measure them again.",
        )


def _measure(config: StudyConfig, box: StudyBox, comm: Comm) -> None:
    """Collective. Write the spectra that the box lacks, and then its record."""
    began = time.perf_counter()
    on_root(comm, lambda: box.folder.mkdir(parents=True, exist_ok=True))
    missing = on_root(comm, lambda: box.missing(config.methods()))
    calibration_name = None
    if config.survey is None:
        calibration_name = measure_box(config, box, missing, comm)
    else:
        if on_root(comm, box.may_hide_other_normalisation):
            missing = list(config.methods())
        measure_survey(config, box, missing, comm)
    core_seconds = (time.perf_counter() - began) * comm.size
    on_root(comm, lambda: box.record_run(core_seconds, calibration_name))


def _conclude(config: StudyConfig, folder: Path) -> dict[str, Any]:
    """For one rank. Fit every spectrum, write the tables and the figure, and return what table.json holds."""
    pairs = config.pairs()
    fit = config.fit
    spectra = {method: read_paired_spectra(folder, pairs, method) for method in config.methods()}
    template = measured_template(spectra[INITIAL].wiggle, spectra[INITIAL].no_wiggle)
    fits = {
        method: fit_bao(wiggle, no_wiggle, template=template, kmin=fit.kmin, kmax=fit.kmax, errors=fit.errors)
        for method, (wiggle, no_wiggle) in spectra.items()
    }
    boxes = [StudyBox(folder, pair, member) for member in MEMBERS for pair in pairs]
    table = {
        "format_version": FORMAT_VERSION,
        **summarise(fits, fit.sound_horizon),
        "core_seconds": sum(box.core_seconds() for box in boxes),
        "settings": stored_settings(config),
    }
    write_text(folder / TABLE_JSON, json.dumps(table, indent=1))
    write_text(folder / TABLE_MARKDOWN, as_markdown(table))
    plot_bao_signal(spectra, fit.kmin, fit.kmax, folder / FIGURE)
    return table


def run_study(
    config: str | PathLike[str],
    folder: str | PathLike[str],
    *,
    pairs: Sequence[int] | None = None,
    mpicomm: Comm | None = None,
) -> dict[str, Any] | None:
    """Measure how well each method recovers the BAO scale, over pairs of simulations. Every rank must call it.

    A pair is two boxes with the same phases, one with baryon wiggles and one without. For each box, the study measures
    the power spectrum of the initial field, of the final particles, and of each reconstruction. It then fits the BAO
    scale to them, and writes ``table.json``, ``table.md`` and ``figure2.png``.

    Spectra that the folder already holds are not measured again, so the same call resumes a study that was stopped.
    The folder accepts more pairs, other estimators or smoothing radii, and another fit, but no other change.

    Parameters
    ----------
    config : str or path
        A TOML file, or the name of a shipped one: "minutes", "laptop", "workstation", "survey" or "paper".
    folder : str or path
        The folder to write to, or to resume. It is made if it does not exist.
    pairs : sequence of int, optional
        The pairs to measure, numbered from 0, so that separate jobs can share a study. Nothing is then fitted. By
        default all pairs are measured and fitted.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.

    Returns
    -------
    dict or None
        What ``table.json`` holds, the same on every rank, or None if `pairs` is given. Under ``"methods"``, each method
        has the ``"alpha"`` and ``"sigma"`` (in Mpc/h) of every pair, and the bias and the scatter of the scale in Mpc.
        ``"improvement"`` has the factors by which one method's scatter is smaller than another's.
    """
    comm = comm_or_world(mpicomm)
    output = Path(folder)
    study = on_root(comm, lambda: read_config(Path(config)))
    boxes = [StudyBox(output, pair, member) for pair in _chosen_pairs(study, pairs) for member in MEMBERS]
    finished = on_root(comm, lambda: [box.is_finished(study.methods()) for box in boxes])
    if not all(finished):
        require_room(study, comm)  # before the folder is tied to settings that cannot run
        require_fitting_calibration(study, output, comm)
    on_root(comm, lambda: tie_folder_to_settings(output, study))
    _warn_of_aliased_boxes(output, comm)
    if study.survey is not None:
        _warn_of_other_normalisation(output, comm)

    for box, is_finished in zip(boxes, finished, strict=True):
        title = f"{box.pair.name}, {box.member}"
        if is_finished:
            log(comm, f"{title}: already measured")
        else:
            log(comm, title)
            _measure(study, box, comm)
    if pairs is not None:
        return None

    warning = few_pairs_warning(len(study.pairs()))
    if warning is not None:
        warn(comm, warning)
    return on_root(comm, lambda: _conclude(study, output))
