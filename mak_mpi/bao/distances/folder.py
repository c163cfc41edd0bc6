"""The folder that holds a fit. All is for one rank."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mak_mpi.bao.distances.analysis import Analysis
from mak_mpi.bao.distances.figure import draw_analysis
from mak_mpi.bao.distances.files import matrix_text, multipoles_text, window_text
from mak_mpi.bao.distances.record import KIND, covariance_of_distances, distances_of, record_of
from mak_mpi.bao.distances.verdict import is_gaussian
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.digests import NamedDigest, stored_digests, stored_object
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.format_version import FORMAT_VERSION

RECORD = "distances.json"
PICTURE = "distances.png"
MEASURED = "measured.txt"
COVARIANCE = "covariance.txt"
MODEL = "model.txt"
WINDOW = "window.txt"
COBAYA_MEAN = "cobaya_mean.txt"
COBAYA_COVARIANCE = "cobaya_cov.txt"
ALL_NAMES = (MEASURED, COVARIANCE, MODEL, WINDOW, COBAYA_MEAN, COBAYA_COVARIANCE, PICTURE, RECORD)


def _cobaya_texts(analysis: Analysis) -> dict[str, str]:
    """Cobaya takes the distances to be Gaussian, so it gets none that are not."""
    covariance = covariance_of_distances(analysis)
    if covariance is None or not is_gaussian(analysis.main.fit.doubts) or not analysis.redshift:
        return {}
    names, matrix = covariance
    distances = distances_of(analysis)
    rows = [f"{analysis.redshift:.6g} {distances[name].value:.8g} {name.replace('_rd', '_rs')}\n" for name in names]
    header = f"# [z] [value at z] [quantity]; mak_mpi distances, format_version = {FORMAT_VERSION}\n"
    return {COBAYA_MEAN: header + "".join(rows), COBAYA_COVARIANCE: matrix_text(matrix, "covariance of distances")}


def _texts(analysis: Analysis) -> dict[str, str]:
    fit = analysis.main.fit
    measurement = fit.measurement
    multipoles = min(len(measurement.values), len(fit.covariance.matrix) // len(measurement.scales))
    size = multipoles * len(measurement.scales)
    statistic = measurement.statistic
    texts = {
        MEASURED: multipoles_text(statistic, measurement.scales, measurement.values[:multipoles], measurement.nyquist),
        COVARIANCE: matrix_text(np.asarray(fit.covariance.matrix)[:size, :size], "covariance of multipoles"),
        MODEL: multipoles_text(statistic, measurement.scales[fit.rows], fit.best),
    }
    if measurement.window is not None:
        texts[WINDOW] = window_text(measurement.window)
    return texts | _cobaya_texts(analysis)


def _earlier_outputs(path: Path) -> list[NamedDigest]:
    record = stored_object(path / RECORD)
    return stored_digests(record.get("outputs")) if record.get("kind") == KIND else []


def require_folder(path: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Make it, and refuse before the work what could not be written after it."""
    OutputFolder(path, ALL_NAMES, overwrite, inputs, MPI.COMM_SELF)


def write_folder(analysis: Analysis, path: Path, overwrite: bool, inputs: Sequence[Path] = ()) -> list[str]:
    """Return the names of the files."""
    texts = _texts(analysis)
    names = [*texts, PICTURE, RECORD]
    folder = OutputFolder(path, names, overwrite, inputs, MPI.COMM_SELF, earlier=_earlier_outputs(path))
    with folder.filling():
        try:
            for name, text in texts.items():
                folder.partial[name].write_text(text, encoding="utf-8")
            draw_analysis(analysis, folder.partial[PICTURE])
            record = record_of(analysis) | {"outputs": dict(folder.digests(names[:-1]))}
            folder.partial[RECORD].write_text(json.dumps(record, indent=1, default=str), encoding="utf-8")
        except OSError as error:
            raise cannot_write(path, error) from error
    return names
