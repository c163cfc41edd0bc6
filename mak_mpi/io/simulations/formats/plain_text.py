"""Any other text: plain, CSV or ECSV."""

from pathlib import Path

from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet
from mak_mpi.io.tables.text import box_labels


def recognises(probe: Probe) -> bool:
    return probe.is_text


def describe(path: Path, options: ReadOptions) -> Source:
    text = TextSet([path])
    columns = text.columns(box_labels(text.first), options)
    kind = "ECSV" if "%ECSV" in text.header.text else "plain"
    return text.source(kind, columns)
