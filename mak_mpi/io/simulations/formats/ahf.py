"""AHF's .AHF_halos lists. An MPI run writes one for each task, and only the first has the header."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred
from mak_mpi.io.simulations.columns import BoxColumns
from mak_mpi.io.simulations.file_sets import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS

# A line that starts "#ID(1) hostHalo", or any that has both "hostHalo(2)" and "Xc(n)".
_HEADER = re.compile(r"(?im)^(?:[#\"\s]*id(?:\(1\))?\W+hosthalo\b|(?=.*\bhost ?halo\(2\)).*\bxc\(\d\))")
_TASK_FILE = r".*\.(\d{4})\.z\d+\.\d+\.AHF_halos(?:\.gz)?"


def recognises(probe: Probe) -> bool:
    if not probe.is_folder and probe.path.suffix == ".AHF_halos":
        is_empty = not probe.head  # a task that found no halos
        return is_empty or probe.is_text
    return _HEADER.search(probe.opening) is not None


def _marks_hosts_with_zero(text: TextSet, columns: BoxColumns) -> bool:
    """Some versions give a host the parent 0, and others -1. The first halo is always a host."""
    if "parent" not in columns.chosen:
        return False
    (parent_column,) = columns.chosen["parent"]
    first_row = text.first.sample[0]
    return first_row[parent_column] == "0"


def describe(path: Path, options: ReadOptions) -> Source:
    text = TextSet(sibling_files(path, _TASK_FILE, options.force))
    labels = text.position_labels()
    if labels is None and options.columns is None:
        raise InputError(f"{path} lacks AHF's header. Put it beside the first file of its set, or give --columns.")
    columns = text.columns(labels or [], options)
    if _marks_hosts_with_zero(text, columns):
        columns.host_marker = 0
    source = text.source("AHF", columns)
    source.holds = "halos"
    convention = "AHF's convention"
    source.length = source.length or inferred(UNITS["kpc/h"], convention)
    source.mass = source.mass or inferred(SUN_PER_H, convention)
    source.speed = source.speed or inferred(KM_PER_S, convention)
    return source
