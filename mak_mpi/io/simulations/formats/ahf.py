"""AHF's .AHF_halos lists. An MPI run writes one for each task, and only the first has the header."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred
from mak_mpi.io.simulations.pieces import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS

_HEADER = re.compile(r"(?im)^(?:[#\"\s]*id(?:\(1\))?\W+hosthalo\b|(?=.*\bhost ?halo\(2\)).*\bxc\(\d\))")


def recognises(probe: Probe) -> bool:
    is_named_so = not probe.is_folder and probe.path.suffix == ".AHF_halos" and (probe.is_text or not probe.head)
    return is_named_so or _HEADER.search(probe.opening) is not None


def describe(path: Path, selection: ReadOptions) -> Source:
    text = TextSet(sibling_files(path, r".*\.(\d{4})\.z\d+\.\d+\.AHF_halos(?:\.gz)?", selection.force))
    labels = text.position_labels()
    if labels is None and selection.columns is None:
        raise InputError(f"{path} lacks AHF's header. Put it beside the first file of its set, or give --columns.")
    columns = text.columns(labels or [], selection)
    parents = [text.first.sample[0][number] for number in columns.chosen.get("parent", [])]
    if parents == ["0"]:  # the first halo is a host; versions mark them -1 or 0
        columns.host_marker = 0
    source, rule = text.source("AHF", columns), "AHF's convention"
    source.holds = "halos"
    source.length = source.length or inferred(UNITS["kpc/h"], rule)
    source.mass = source.mass or inferred(SUN_PER_H, rule)
    source.speed = source.speed or inferred(KM_PER_S, rule)
    return source
