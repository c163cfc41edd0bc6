"""Any other text: plain, CSV or ECSV."""

from pathlib import Path

from mak_mpi.io.labels import names_of, sky_names
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet


def recognises(probe: Probe) -> bool:
    return probe.is_text


def _other_labels(text: TextSet) -> list[str]:
    width = text.first.width
    for line in reversed(text.lines):
        labels = text.first.labels_of(line)
        # Over three columns, a comment of three words is more likely prose than names.
        is_prose = width <= 3 and line.lstrip().startswith("#") and not sky_names(names_of(labels))
        if len(labels) == width and not is_prose:
            return labels
    return [""] * width


def describe(path: Path, selection: ReadOptions) -> Source:
    text = TextSet([path])
    columns = text.columns(text.position_labels() or _other_labels(text), selection)
    return text.source("ECSV" if "%ECSV" in text.header.text else "plain", columns)
