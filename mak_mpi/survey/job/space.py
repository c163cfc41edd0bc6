"""The disk space that a survey's job needs."""

from pathlib import Path

from mak_mpi.io.tables.registry import files_of
from mak_mpi.survey.catalogs.file import CatalogSummary
from mak_mpi.survey.job.inputs import SurveyInputs
from mak_mpi.survey.job.linear_catalog import BYTES_PER_ROW, sampling_randoms
from mak_mpi.survey.job.request import DISPLACEMENTS, LINEAR_CATALOG, SurveyRequest

STORED_BYTES_PER_DISPLACEMENT = 84  # a galaxy's file, row, position, shift and displacement
STORED_BYTES_PER_VELOCITY = 56  # and what --velocities adds


def displacements_bytes(galaxies: int, velocities: bool) -> int:
    return galaxies * (STORED_BYTES_PER_DISPLACEMENT + velocities * STORED_BYTES_PER_VELOCITY)


def _copy_bytes(path: Path, summary: CatalogSummary) -> dict[Path, float]:
    """For one rank. Roughly, for the shifted copy of each of a table's files."""
    return {file: file.stat().st_size * summary.kept / summary.rows for file in files_of(path)}


def output_bytes(request: SurveyRequest, all_inputs: list[SurveyInputs]) -> dict[str, float]:
    """For one rank. Roughly, by what messages call each large file that will be written."""
    galaxy_count = sum(inputs.galaxies.kept for inputs in all_inputs)
    sizes: dict[str, float] = {DISPLACEMENTS: displacements_bytes(galaxy_count, request.velocities)}
    if request.gives_linear_field:
        rows = sum(sampling_randoms(inputs.randoms, inputs.galaxies.kept).kept for inputs in all_inputs)
        sizes[LINEAR_CATALOG] = BYTES_PER_ROW * rows
    for tracer, inputs in zip(request.by_tracer(), all_inputs, strict=True):
        summaries = [*inputs.galaxies.with_summaries(), *inputs.randoms.with_summaries()]
        for (catalog, summary), name in zip(summaries, tracer.shifted_names, strict=True):
            copies = _copy_bytes(catalog.path, summary)
            for file, size in copies.items():
                sizes[name if len(copies) == 1 else f"{name} ({file.name})"] = size
    return sizes
