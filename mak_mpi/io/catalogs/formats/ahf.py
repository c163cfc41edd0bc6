"""AHF's .AHF_halos lists. An MPI run writes one for each task, and only the first has the header."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.pieces import sibling_files
from mak_mpi.io.catalogs.probe import Probe
from mak_mpi.io.catalogs.source import Selection, Source
from mak_mpi.io.catalogs.text_rows import TextSet
from mak_mpi.io.facts import inferred
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS


def recognises(probe: Probe) -> bool:
    has_header = re.search(r"(?im)^[#\"\s]*id(\(1\))?\W+hosthalo\b", probe.opening) is not None
    return has_header or (
        not probe.is_folder and probe.path.suffix == ".AHF_halos" and (probe.is_text or not probe.head)
    )


def describe(path: Path, selection: Selection) -> Source:
    text = TextSet(sibling_files(path, r".*\.(\d{4})\.z\d+\.\d+\.AHF_halos(?:\.gz)?", selection.force))
    labels = text.position_labels()
    if labels is None and selection.columns is None:
        raise InputError(f"{path} lacks AHF's header. Put it beside the first file of its set, or give --columns.")
    columns = text.columns(labels or [], selection)
    if text.first.sample[0][1] == "0":  # the first halo is a host; versions mark them -1 or 0
        columns.host_marker = 0
    source, rule = text.source("AHF", columns), "AHF's convention"
    source.holds = "halos"
    source.length = source.length or inferred(UNITS["kpc/h"], rule)
    source.mass = source.mass or inferred(SUN_PER_H, rule)
    source.speed = source.speed or inferred(KM_PER_S, rule)
    return source
